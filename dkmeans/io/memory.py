"""Arrays that are already in memory, as a source."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dkmeans.source import BATCH_BYTES, BATCH_ROWS, Batch, HeldPiece, Source

_LEAST_PIECE_BYTES = 2**19


def float_type(dtype: Any) -> np.dtype:
    """float32 stays float32; other numbers become float64."""
    return np.dtype(np.float32 if dtype in (np.float32, np.float16) else np.float64)


def dense(values: Any) -> np.ndarray:
    """Contiguous floats from an array, a masked array or a SciPy sparse matrix."""
    if hasattr(values, "toarray"):
        values = values.toarray()
    dtype = float_type(values.dtype)
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(dtype), np.nan)
    return np.ascontiguousarray(values, dtype)


@dataclass(frozen=True)
class MemoryPiece(HeldPiece):
    """A slice of rows. It is converted by the thread that reads it, and copied only if need be."""

    rows: Any
    weights: np.ndarray | None
    convert: Callable[[Any], np.ndarray]
    nbytes: int

    def batch(self) -> Batch:
        return Batch(self.convert(self.rows), self.weights)


def piece_rows(n_rows: int, row_bytes: int) -> int:
    """Pieces of at most a batch, and enough of them to keep every core busy."""
    from dask.system import CPU_COUNT

    most = max(1, min(BATCH_ROWS, BATCH_BYTES // row_bytes))
    count = max(math.ceil(n_rows / most), min(CPU_COUNT, n_rows * row_bytes // _LEAST_PIECE_BYTES))
    if count > CPU_COUNT:
        count += -count % CPU_COUNT
    return max(1, math.ceil(n_rows / max(count, 1)))


def pieces_of(
    rows: Any,
    weights: np.ndarray | None,
    row_bytes: int,
    convert: Callable[[Any], np.ndarray] = dense,
) -> list[MemoryPiece]:
    n_rows = rows.shape[0]
    step = piece_rows(n_rows, row_bytes)
    cuts = [slice(first, min(first + step, n_rows)) for first in range(0, n_rows, step)]
    return [
        MemoryPiece(
            rows[cut],
            None if weights is None else weights[cut],
            convert,
            (cut.stop - cut.start) * row_bytes,
        )
        for cut in cuts
    ]


def positions(width: int) -> tuple[str, ...]:
    return tuple(map(str, range(width)))


def array_source(values: Any, weights: np.ndarray | None = None) -> Source:
    dtype, width = float_type(values.dtype), values.shape[1]
    pieces = pieces_of(values, weights, width * dtype.itemsize)
    return Source(positions(width), False, dtype, pieces, weighted=weights is not None)
