"""Dask arrays and frames as pieces: delayed objects that each give one batch."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.system import CPU_COUNT

from dkmeans.errors import InputError
from dkmeans.io.memory import dense, piece_rows
from dkmeans.source import Batch

_SMALL_CHUNK_BYTES = 2**21


def whole_rows(array: da.Array) -> da.Array:
    """The array with every row in one chunk."""
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise InputError(
            f"Expected a 2D array of real numbers, got {array.ndim}D of {array.dtype}. "
            "Reshape your data to rows by columns, as with reshape(-1, 1) for one column."
        )
    if math.isnan(array.shape[1]):
        array = array.copy().compute_chunk_sizes()
    if not array.shape[1]:
        raise InputError("The array has no columns. Give it at least one.")
    return array.rechunk({1: -1}) if array.numblocks[1] > 1 else array


def array_pieces(array: da.Array, weights: Any) -> list[Any]:
    if array.numblocks[0] < CPU_COUNT and array.shape[0] > 0:  # Too few to keep the cores busy.
        step = piece_rows(array.shape[0], array.shape[1] * array.itemsize)
        array = array.rechunk({0: step}) if step < max(array.chunks[0]) else array
    lengths = array.chunks[0]
    chunks = list(array.to_delayed().ravel())
    shares = _weight_chunks(weights, lengths, lambda: array.copy().compute_chunk_sizes().chunks[0])
    return _pieces(chunks, shares, dense, [n * array.shape[1] * array.itemsize for n in lengths])


def frame_pieces(frame: Any, weights: Any, convert: Callable[[Any], np.ndarray]) -> list[Any]:
    unknown = [math.nan] * frame.npartitions
    shares = _weight_chunks(weights, unknown, lambda: tuple(frame.map_partitions(len).compute()))
    return _pieces(frame.to_delayed(), shares, convert, unknown)


def _weight_chunks(
    weights: Any, lengths: Sequence[float], measure: Callable[[], Sequence[int]]
) -> list[Any]:
    """The weights, cut as the rows are."""
    if weights is None:
        return [None] * len(lengths)
    weights = weights.to_dask_array() if hasattr(weights, "to_dask_array") else weights
    if np.ndim(weights) == 0:
        return [weights] * len(lengths)
    if weights.ndim != 1:
        raise InputError(f"sample_weight has {weights.ndim} dimensions. Give one weight a row.")
    if math.isnan(weights.shape[0]):
        if math.isnan(sum(lengths)) and weights.numblocks[0] == len(lengths):
            return list(weights.to_delayed())  # Cut alike, most likely; each task checks.
        weights = weights.copy().compute_chunk_sizes()
    counts = tuple(measure() if math.isnan(sum(lengths)) else lengths)
    if sum(counts) != len(weights):
        raise InputError(_mismatch(len(weights), int(sum(counts))))
    if isinstance(weights, np.ndarray):
        return np.split(weights, np.cumsum(counts)[:-1])
    return list(weights.rechunk((counts,)).to_delayed())


def _mismatch(n_weights: int, n_rows: int) -> str:
    return (
        f"sample_weight has {n_weights:,} values for {n_rows:,} rows. "
        "Give one weight a row, partitioned like the rows if their lengths are unknown."
    )


def _pieces(
    chunks: Sequence[Any], weights: Sequence[Any], convert: Callable, sizes: Sequence[float]
) -> list[Any]:
    """One piece a chunk, or one for a run of chunks that are known to be tiny."""
    task = dask.delayed(partial(_batch, convert), name="dkmeans_rows", pure=False)
    pieces, first, gathered = [], 0, 0.0
    for last, size in enumerate(sizes, 1):
        gathered += size
        if not gathered < _SMALL_CHUNK_BYTES or last == len(sizes):
            pieces.append(task(list(chunks[first:last]), list(weights[first:last])))
            first, gathered = last, 0
    return pieces


def _batch(convert: Callable[[Any], np.ndarray], chunks: list[Any], weights: list[Any]) -> Batch:
    parts = [convert(chunk) for chunk in chunks]
    values = parts[0] if len(parts) == 1 else np.concatenate(parts)
    if weights[0] is None:
        return Batch(values)
    for part, share in zip(parts, weights, strict=True):
        if np.ndim(share) and len(share) != len(part):
            raise InputError(_mismatch(len(share), len(part)))
    shares = [np.broadcast_to(share, len(part)) for part, share in zip(parts, weights, strict=True)]
    return Batch(values, np.concatenate(shares, dtype=np.float64))
