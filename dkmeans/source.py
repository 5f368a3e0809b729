"""The contract between whatever holds rows (files, arrays, frames) and the engine."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from dkmeans.events import Notice

if TYPE_CHECKING:
    import pyarrow as pa

BATCH_BYTES = 32 * 2**20
"""The decoded size that a batch aims for. None is more than about twice this."""

BATCH_ROWS = 2**20
"""No batch has more rows, so that per-row working arrays stay small for narrow tables."""


@dataclass(frozen=True)
class Batch:
    """Consecutive rows as they were read. NaN marks a missing value."""

    values: np.ndarray
    """Rows by columns, C-contiguous, in the source's `dtype`."""
    weights: np.ndarray | None = None
    """One float64 for each row."""
    kept: pa.Table | None = None
    """The columns that are carried to the labels unchanged."""


class Piece(Protocol):
    """A run of consecutive rows that any worker can read by itself. Small when pickled."""

    @property
    def nbytes(self) -> int:
        """An estimate of the decoded size."""

    def read(self) -> Iterator[Batch]:
        """Yield the rows in bounded memory, cut into the same batches on every call."""

    def locate(self, row: int) -> str | None:
        """Say where the piece's `row` (from 0) is, such as "a.csv, line 7", if it has a place."""


@dataclass(frozen=True)
class Source:
    """A table whose rows have not been read yet."""

    columns: tuple[str, ...]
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
