"""k-means for tables of any size, on Dask."""

from dkmeans.version import __version__

__all__ = ["__version__"]
