"""Blocks of rows as a task sees them: from the store if they are there, else from the source."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dkmeans.engine.store import Store
from dkmeans.engine.survey import BadValue, Inspection, Rows, Survey
from dkmeans.errors import InputError, JobError
from dkmeans.source import Batch, HeldPiece, Piece

RETRY_DELAYS = (0.1, 0.5, 2.0, 5.0, 15.0)


@dataclass(frozen=True)
class Place:
    """Where a block stands in the source, and among all the rows."""

    number: int
    piece: int
    batch: int
    n_rows: int
    first_row: int
    first_draw: int
    """Rows with weight before this block. Randomness goes by this count, so that a skipped or
    weightless row has no influence even on chance."""


@dataclass(frozen=True)
class View:
    """A change made to every block, such as scaling. The result is stored under `name`."""

    name: str
    change: Callable[[Rows, Place], Rows]


@dataclass(frozen=True)
class Ready(HeldPiece):
    """A piece whose rows Dask computed and holds."""

    rows: Batch
    nbytes = 0

    def batch(self) -> Batch:
        return self.rows


class Reader:
    """Gives a piece's batches in order, reading it once, and again after a passing error."""

    def __init__(self, piece: Piece) -> None:
        self.piece = piece
        self._batches: Iterator[Batch] | None = None
        self._position = 0

    def batch(self, position: int) -> Batch | None:
        for delay in (*RETRY_DELAYS, None):
            try:
                if self._batches is None or position < self._position:
                    self._batches, self._position = self.piece.read(), 0
                while True:
                    batch, self._position = next(self._batches, None), self._position + 1
                    if batch is None or self._position > position:
                        return batch
            except OSError as error:
                self._batches = None
                if delay is None:
                    raise JobError(
                        f"Reading failed {len(RETRY_DELAYS) + 1} times in a row: {error}. "
                        "Check the storage, then run the job again."
                    ) from error
                time.sleep(delay)
        raise AssertionError("unreachable")


@dataclass(frozen=True)
class Loaded:
    """What reading one piece showed."""

    counts: list[tuple[int, int]]
    """For each batch, its rows and how many of them have weight."""
    survey: Survey | None
    stored: bool
    fault: tuple[int, str | None, str, str] | None = None
    """The first bad value: its row in the piece, its place in a file, the cause and the remedy."""


def load_piece(store: Store, inspect: Inspection, number: int, piece: Piece, keep: bool) -> Loaded:
    """Read a piece for the first time; with `keep`, leave its blocks in the store."""
    reader, total, stored = Reader(piece), None, True
    counts: list[tuple[int, int]] = []
    while (batch := reader.batch(len(counts))) is not None:
        store.check_open()
        try:
            rows, survey = inspect(batch)
        except BadValue as bad:
            row = bad.row + (total.n_rows if total else 0)
            return Loaded(counts, total, stored, (row, piece.locate(row), bad.what, bad.remedy))
        if keep:
            stored &= store.keep_rows(("source", (number, len(counts))), rows)
        counts.append((survey.n_rows, survey.n_weighted))
        total = total + survey if total else survey
    return Loaded(counts, total, stored)


@dataclass(frozen=True)
class Lens:
    """How a pass wants to see the blocks."""

    inspect: Inspection
    views: tuple[View, ...]
    live: frozenset[str]
    """The per-row states that are still in use."""


class Block:
    """Consecutive rows, with a private cache for what a step wants to remember about them."""

    def __init__(
        self, store: Store, lens: Lens, places: Sequence[Place], reader: Reader, keep: bool
    ) -> None:
        self._store, self._lens, self._places = store, lens, places
        self._reader, self._keep = reader, keep
        self._seen: dict[int, Rows] = {}
        self.place = places[-1]

    @property
    def rows(self) -> Rows:
        return self.at_depth(len(self._lens.views))

    @property
    def values(self) -> np.ndarray:
        return self.rows.values

    @property
    def weights(self) -> np.ndarray | None:
        return self.rows.weights

    def at_depth(self, depth: int) -> Rows:
        """The rows after only the first `depth` views."""
        if depth not in self._seen:
            self._seen[depth] = self._fetch(depth)
        return self._seen[depth]

    def _fetch(self, depth: int) -> Rows:
        name = self._lens.views[depth - 1].name if depth else "source"
        key = name, (self.place.piece, self.place.batch)
        if (rows := self._store.rows(key)) is not None:
            return rows
        if depth:
            before = self.at_depth(depth - 1)
            rows = self._lens.views[depth - 1].change(before, self._places[depth - 1])
            keep = rows is not before
        else:
            rows, keep = self._read_again(), self._keep
        if keep:
            self._store.keep_rows(key, rows)
        return rows

    def _read_again(self) -> Rows:
        batch = self._reader.batch(self.place.batch)
        if batch is not None and len(batch.values) == self._places[0].n_rows:
            try:
                return self._lens.inspect(batch)[0]
            except BadValue:
                pass
        raise InputError(
            "The input changed while the job ran. Run it again on input that is at rest."
        )

    def take(self, name: str) -> Any:
        """The state kept under `name`, or None if it was lost or never made."""
        return self._store.take_state((name, self.place.number))

    def keep(self, name: str, state: Any) -> None:
        self._store.keep_state((name, self.place.number), state)


Run = tuple[Piece, Sequence[Sequence[Place]]]
"""Consecutive blocks of one piece, each with its place before and after every view."""


def blocks_of(store: Store, lens: Lens, runs: Iterable[Run]) -> Iterator[Block]:
    store.keep_only(lens.live)
    for piece, blocks in runs:
        reader = Reader(piece)
        for places in blocks:
            store.check_open()
            yield Block(store, lens, places, reader, keep=not isinstance(piece, Ready))
