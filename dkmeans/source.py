"""The contract between whatever holds rows (files, arrays, frames) and the engine."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from dkmeans.events import Notice

if TYPE_CHECKING:
    import pyarrow as pa

BATCH_BYTES = 32 * 2**20
"""The decoded size that a batch aims for. None is more than about twice this."""

BATCH_ROWS = 2**20
"""No batch has more rows, so that per-row working arrays stay small for narrow tables."""

WIDE_TYPES: dict[np.dtype, np.dtype] = {
    np.dtype(np.float16): np.dtype(np.float32),
    np.dtype(np.int8): np.dtype(np.float64),
    np.dtype(np.uint8): np.dtype(np.float64),
}
"""The compact types, each with the type in which it is computed."""


@dataclass(frozen=True)
class Batch:
    """Consecutive rows as they were read. NaN marks a missing value."""

    values: np.ndarray
    """Rows by columns, C-contiguous, in the source's `dtype`; or another of the kinds in `rows`."""
    weights: np.ndarray | None = None
    """One float64 for each row."""
    kept: pa.Table | None = None
    """The columns that are carried to the labels unchanged."""
    compact: np.ndarray | None = field(default=None, kw_only=True)
    """The same values in the input's own compact type, which is how they are stored."""

    def __sizeof__(self) -> int:
        """Dask spills, moves and scales by this."""
        return sum(
            part.nbytes for part in (self.values, self.weights, self.kept) if part is not None
        )


def batches_of(batch: Batch) -> Iterator[Batch]:
    """Cut rows that are already in memory into even batches, without copying."""
    n_rows = len(batch.values)
    wide = WIDE_TYPES.get(batch.values.dtype)
    nbytes = batch.values.size * wide.itemsize if wide else batch.values.nbytes
    count = max(-(-n_rows // BATCH_ROWS), round(nbytes / BATCH_BYTES), 1)
    step = max(1, -(-n_rows // count))
    for first in range(0, n_rows, step):
        yield Batch(
            batch.values[first : first + step],
            None if batch.weights is None else batch.weights[first : first + step],
            None if batch.kept is None else batch.kept.slice(first, step),
        )


class Piece(Protocol):
    """A run of consecutive rows that any worker can read by itself. Small when pickled."""

    @property
    def nbytes(self) -> int:
        """An estimate of the decoded size."""

    def read(self) -> Iterator[Batch]:
        """Yield the rows in bounded memory, cut into the same batches on every call."""

    def locate(self, row: int) -> str | None:
        """Say where the piece's `row` (from 0) is, such as "a.csv, line 7", if it has a place."""


class HeldPiece:
    """A piece that carries its rows with it, and so is not small when pickled."""

    def batch(self) -> Batch:
        """Its values may still be of a compact type."""
        raise NotImplementedError

    def read(self) -> Iterator[Batch]:
        return batches_of(self.batch())

    def locate(self, row: int) -> None:
        return None


@dataclass(frozen=True)
class Source:
    """A table whose rows have not been read yet."""

    columns: Sequence[str]
    """The feature names. Without names in the input they are the positions: "0", "1"..."""
    named: bool
    """Whether the names came from the input, and so are to be matched by name."""
    dtype: np.dtype
    """float32 or float64."""
    pieces: Sequence[Piece | Any]
    """In row order. A `dask.delayed` object that gives one `Batch` may stand for a piece."""
    weighted: bool = False
    kept: tuple[str, ...] = ()
    notices: tuple[Notice, ...] = ()
    """How the input was read, and what in it deserves a look."""
    review: Callable[[np.ndarray], Sequence[Notice]] | None = None
    """More notices from the first rows, if seeing those beforehand would compute them twice."""
    compact: np.dtype | None = None
    """The type in which the rows are stored, if that is narrower than `dtype`."""
    nonzeros: int | None = None
    """If the batches hold `SparseRows`: an estimate of the values stored for each row."""
