"""Relabel a block after the centers have moved, by the cheapest way that gives the same labels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dkmeans.kernels.dense import search
from dkmeans.kernels.dense.centers import Centers
from dkmeans.kernels.dense.direct import own_squared_distances
from dkmeans.kernels.dense.kd_tree import search_cost, suits_a_tree
from dkmeans.kernels.dense.margins import MOST_GROUPS, QUEUE, Margins, decide_queued, screen_tiles
from dkmeans.kernels.dense.ordering import FEW_COLUMNS, tile_order, tiled
from dkmeans.kernels.dense.screen import PANEL
from dkmeans.kernels.jit import frozen
from dkmeans.kernels.simd.dots import FLOAT32, INT8, INT16, no_coarser_than
from dkmeans.kernels.simd.tiles import MOST_INTEGER_COLUMNS, TILE

LEAST_WORK, SMALL_WORK = 2**16, 2**20
"""Below the first number of rows times centers, a full search is faster than setting up margins.
Below the second, they are set up later, so that a small fit need not compile their kernels."""
FEW_MOVED, MANY_CENTERS = 1 / 8, 256
"""A shortcut for a block that has no margins: if at most this share of at least this many centers
moved, as when empty clusters restart, its rows are compared with the moved centers only."""
RESORT = 0.5
"""Rows are sorted anew once this share of them has changed cluster. In simulated fits of the
benchmark tables, one more sort at about that time saved 5 to 25% of the screening."""


class Moves(NamedTuple):
    """The rows whose label changed, and the label that each had before (-1 for none)."""

    rows: np.ndarray
    sources: np.ndarray


def tile_precision(k: int, width: int) -> int:
    """The precision to store tiles in.

    Pruning leaves few centers to screen, so int8 saves little, and it leaves more distances to
    compute in float64. It is only worth trying with many columns and many centers.
    """
    if not FEW_COLUMNS < width <= MOST_INTEGER_COLUMNS:
        return FLOAT32
    return no_coarser_than(INT8 if width >= 64 and k >= 512 else INT16)


def bytes_per_row(k: int) -> int:
    """What `Bounds` needs for a row, besides its tiles."""
    return 16 + 4 * min(k, MOST_GROUPS) // TILE


@dataclass
class Bounds:
    """The labels of a block of rows, and what is known about their distances."""

    labels: np.ndarray
    squares: np.ndarray | None = None
    """Each row's squared distance from its center, from a first search until a center moves."""
    passes: int = 0
    precision: int = 0
    order: np.ndarray | None = None
    margins: Margins | None = None
    tiles: np.ndarray | None = None
    """Made again whenever they are missing."""
    spill_key: str | None = None
    """The key of the tiles on the scratch disk, if memory has no room for them between passes."""
    moves_since_sort: int = 0
    tied: bool = True
    """Whether some row was (nearly) tied, so that its label may depend on the centers' order."""
    stale: bool = False
    """Whether the centers were renumbered after such a tie, so that labels must be checked."""

    @classmethod
    def unknown(cls, n_rows: int) -> "Bounds":
        return cls(np.full(n_rows, -1, np.int32))

    @classmethod
    def searched(cls, rows: np.ndarray, centers: Centers) -> "Bounds":
        (tied := search.Workspace.of(rows.shape[1]).tied)[0] = False
        labels, squares = search.nearest(rows, centers, 1)
        # For few columns, measuring again takes less time than to set memory aside.
        kept = squares[:, 0] if rows.shape[1] > FEW_COLUMNS else None
        return cls(labels[:, 0], kept, passes=1, tied=bool(tied[0]))

    def renumber(self, order: np.ndarray) -> None:
        """Center i is the one that was `order[i]`."""
        new_ids = np.argsort(order).astype(np.int32)
        self.labels, self.stale = new_ids.take(self.labels), self.tied
        if old := self.margins:
            self.margins = Margins.unknown(new_ids.take(old.labels), len(order))
            if not old.shift:
                old.odometers[: len(order)] = old.odometers[order]
                self.margins = old._replace(
                    labels=self.margins.labels,
                    owners=self.margins.owners,
                    expiries=old.expiries.take(order, axis=1),
                )

    def relabel(self, rows: np.ndarray, centers: Centers, drift: np.ndarray | None) -> Moves:
        """Label `rows` by `centers`, each of which moved by its `drift`, if that is known."""
        moved = None if drift is None or self.stale else np.flatnonzero(drift)
        if moved is not None and not len(moved):
            return Moves(*np.empty((2, 0), np.int32))
        tied, self.squares = search.Workspace.of(rows.shape[1]).tied, None
        searching = self.margins is None and len(centers) >= MANY_CENTERS
        few = FEW_MOVED * search_cost(len(centers), rows.shape[1])
        if searching and moved is not None and len(moved) <= few:
            tied[0] = self.tied
            moves = self._search_moved(rows, centers, moved)
        else:
            tied[0] = False
            moves = self._relabel(rows, centers, drift)
        self.tied, self.stale = bool(tied[0]), False
        return moves

    def _search_moved(self, rows: np.ndarray, centers: Centers, moved: np.ndarray) -> Moves:
        """A row keeps its center if that stood still, and is clearly nearer than any that moved."""
        rival = search.nearest(rows, Centers(centers.points[moved]), 1)[1][:, 0]
        own = own_squared_distances(rows, centers.points, self.labels)
        doubtful = np.flatnonzero(~(own < rival * (1 - 2.0**-20))).astype(np.int32)
        old, new = self.labels[doubtful], search.nearest(rows[doubtful], centers, 1)[0][:, 0]
        self.labels[doubtful] = new
        return Moves(doubtful[old != new], old[old != new])

    def _relabel(self, rows: np.ndarray, centers: Centers, drift: np.ndarray | None) -> Moves:
        (n_rows, width), k = rows.shape, len(centers)
        self.passes += 1
        # Centers move far in the first passes, and tiles sorted by those labels would not last.
        early = self.passes <= (4 if n_rows * k < SMALL_WORK else 1 if width <= FEW_COLUMNS else 2)
        if drift is None or early or n_rows * k < LEAST_WORK or suits_a_tree(k, width):
            self.margins = None
            return self._search(rows, centers)
        scrambled = self.moves_since_sort > RESORT * n_rows and width > FEW_COLUMNS
        if self.margins is None or scrambled:
            self.order = tile_order(rows, centers.points, self.labels)
            self.margins = Margins.unknown(self.labels.take(self.order), k)
            self.tiles, self.moves_since_sort = None, 0
        self.precision = self.precision or tile_precision(k, width)
        moves = self._prune(frozen(rows), centers, drift)
        self.moves_since_sort += len(moves.rows)
        return moves

    def _search(self, rows: np.ndarray, centers: Centers) -> Moves:
        old, self.labels = self.labels, search.nearest(rows, centers, 1)[0][:, 0]
        moved = np.flatnonzero(old != self.labels).astype(np.int32)
        return Moves(moved, old.take(moved))

    def _prune(self, rows: np.ndarray, centers: Centers, drift: np.ndarray) -> Moves:
        margins, order, (k, width) = self.margins, self.order, centers.points.shape
        assert margins and order is not None  # noqa: PT018
        screen = centers.screen(rows.dtype, self.precision)
        if self.tiles is None:
            self.tiles = tiled(rows, order, screen)
        moves = np.empty((2, len(rows) + 1), np.int32)
        queue, work = np.empty(QUEUE + 1, np.int64), search.Workspace.of(width)
        shared = rows, centers.points, order, margins.labels, self.labels, moves, work.tied
        scratch = np.zeros((3, k + PANEL), np.int32), np.empty(k + PANEL, np.float32), queue
        active = margins.advance(drift, screen.gain)
        n_moved = measured = effort = n_lost = 0
        while len(active):
            done, size, spent, lost = screen_tiles(
                frozen(self.tiles), active, screen, work, margins, *scratch
            )
            active = active[done:]
            n_moved, count = decide_queued(queue[:size], *shared, n_moved)
            measured, effort, n_lost = measured + count, effort + spent, n_lost + lost
        if n_lost:
            positions = margins.forget_lost()
            ids = search.nearest(rows[order[positions]], centers, 1)[0][:, 0]
            n_moved, _ = decide_queued(positions << 32 | ids, *shared, n_moved)
        affordable = search.affordable_doubts(effort * TILE, screen.words.shape[1], width)
        if self.precision != FLOAT32 and measured > affordable:
            self.precision, self.tiles = no_coarser_than(self.precision // 2), None
        return Moves(moves[0, :n_moved], moves[1, :n_moved])
