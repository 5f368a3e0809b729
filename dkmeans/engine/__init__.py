"""The Dask side: a dataset of blocks, and one verb, "map over the blocks and combine"."""
