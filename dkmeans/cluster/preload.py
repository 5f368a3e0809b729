"""Loads Numba ahead of its first use, by a shorter way than it would take itself."""

import importlib
import sys
from contextlib import suppress

_BLAS = "scipy.linalg.cython_blas"


def load_numba() -> None:
    """Keep Numba from importing half of SciPy only to learn whether there is a BLAS.

    The answer serves np.correlate in compiled code, and nothing else.
    """
    if _BLAS in sys.modules:
        return
    sys.modules[_BLAS] = None  # type: ignore[assignment]
    try:
        with suppress(ImportError):  # a later Numba may have moved it; then only time is lost
            importlib.import_module("numba.np.arraymath")
    finally:
        del sys.modules[_BLAS]


def prepare_numba() -> None:
    """Do now what Numba does before it loads the first kernel, which takes a while."""
    load_numba()
    with suppress(ImportError, AttributeError):
        from numba.core.registry import cpu_target

        cpu_target.target_context.refresh()
