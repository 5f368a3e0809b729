"""Relabel rows after the centers have moved, skipping those that provably keep their label.

By the triangle inequality a distance changes by no more than its center moved. Each center has an
odometer of how far it has travelled, and bounds are stored relative to the odometers. So a skipped
row is only read, never written. Invariant: every rounding widens a bound, and a row is skipped only
when its center is strictly the nearest, so the labels are those of a full search.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dkmeans.kernels.centers import Centers, Grouping, Screen
from dkmeans.kernels.jit import frozen, helper, kernel
from dkmeans.kernels.screen import LOWER, SECOND, TILE, UPPER, bit_count, lowest_bit, not_above
from dkmeans.kernels.search import (
    CHUNK,
    Workspace,
    decide,
    first_lanes,
    improve,
    pad_picks,
    screen_tile,
    undecided,
)

RIVAL = 3
"""Beside the bounds of a row's leading group: the lowest bound of any other."""
DOWN, UP = np.float32(1 - 2.0**-21), np.float32(1 + 2.0**-21)


class Moves(NamedTuple):
    """The rows whose label changed, and the label that each had before (-1 for none)."""

    rows: np.ndarray
    sources: np.ndarray


def group_count(k: int, width: int) -> int:
    """Groups are large enough that searching one outweighs its bookkeeping, and few enough that
    their bounds take no more room than the row. 0 means one bound for all the centers."""
    groups = min(k * (width + 4) // 1024, k // 12, max(16, min(width // 2, 64)))
    return groups if groups > 5 else 0


def group_centers(points: np.ndarray) -> Grouping:
    """Put nearby centers in one group."""
    count = len(points)
    labels = np.zeros(count, np.int32)
    if groups := group_count(*points.shape):
        means = points[:: count // groups][:groups]
        for _ in range(3):
            improve(points, Centers(means), 0, labels, np.full(count, np.inf))
            labels = np.unique(labels, return_inverse=True)[1].astype(np.int32)
            means = np.array([points[labels == g].mean(0) for g in range(labels.max() + 1)])
    return Grouping.of(points, labels)


class Drift:
    """How far each center has moved, as rounded-up steps for the odometers."""

    def __init__(self, distances: np.ndarray, grouping: Grouping | None) -> None:
        self._distances, self._grouping = distances, grouping
        self.pace = float(distances.sum()) / len(distances)

    @cached_property
    def own(self) -> np.ndarray:
        return _steps(self._distances)

    @cached_property
    def of_groups(self) -> np.ndarray:
        """The farthest that any center of each group moved."""
        assert self._grouping
        farthest = np.zeros(len(self._grouping.spans))
        np.maximum.at(farthest, self._grouping.group_of, self._distances)
        return _steps(farthest)

    @cached_property
    def closing(self) -> np.ndarray:
        """What a margin can have lost: its center's move, and the largest move of another."""
        top, rest = self._distances.argmax(), self._distances.copy()
        closing, rest[top] = rest + rest[top], 0
        closing[top] = self._distances[top] + rest.max()
        return _steps(closing)


def _steps(distances: np.ndarray) -> np.ndarray:
    """What to add to odometers, and the factors that then undo any rounding down."""
    steps = np.empty((2, len(distances)), np.float32)
    steps[0], steps[1] = np.minimum(distances * UP, 1e30), np.where(distances > 0, UP, 1)
    return steps


def _advance(odometers: np.ndarray, steps: np.ndarray) -> None:
    odometers += steps[0]
    odometers *= steps[1]


@dataclass
class Bounds:
    """The labels of a block of rows, and what is known about their distances."""

    labels: np.ndarray
    own: np.ndarray
    """With groups, an upper bound on the distance to the row's center; without, its margin."""
    others: np.ndarray
    """For each group and row, a lower bound on the distance to its other centers."""
    odometers: np.ndarray
    group_odometers: np.ndarray
    grouped: bool | None = None
    """Which kind of bounds is held; None before there are any."""
    retry_below: float = np.inf
    """Group bounds are tried only while the mean drift is below this."""

    @classmethod
    def unknown(cls, n_rows: int, centers: Centers) -> "Bounds":
        groups = len(centers.grouping.spans) if centers.grouping else 1
        padded = -(-n_rows // 64) * 64
        return cls(
            labels=np.full(n_rows, -1, np.int32),
            own=np.zeros(padded, np.float32),
            others=np.zeros((groups if groups > 1 else 0, padded), np.float32),
            odometers=np.zeros(len(centers), np.float32),
            group_odometers=np.zeros(groups, np.float32),
        )

    def relabel(self, rows: np.ndarray, centers: Centers, drift: Drift | None) -> Moves:
        """Label `rows` by `centers`, which moved by `drift`. Without a drift, search in full."""
        pace = np.inf if drift is None else drift.pace
        if self.retry_below == np.inf:  # The first steps are too long for any bound to survive.
            self.retry_below = 0.4 * pace
        grouped = drift is not None and len(self.others) > 0 and pace < self.retry_below
        fresh = drift is None or grouped != self.grouped
        self.grouped = grouped
        if fresh or drift is None:
            self.odometers[:], self.group_odometers[:] = 0, 0
        elif grouped:
            _advance(self.odometers, drift.own)
            _advance(self.group_odometers, drift.of_groups)
        else:
            _advance(self.odometers, drift.closing)

        moves = Moves(np.empty(len(rows), np.int32), np.empty(len(rows), np.int32))
        screen, work = centers.screen(rows.dtype, grouped), Workspace.for_width(rows.shape[1])
        shared = frozen(rows), screen, work, fresh, self.labels, self.own, self.odometers, *moves
        if grouped and centers.grouping:
            count, searched = _yinyang(
                *shared,
                self.others,
                self.group_odometers,
                frozen(centers.grouping.group_of),
                np.empty(CHUNK, np.float32),
                np.empty((CHUNK, 4), np.float32),
                np.zeros(CHUNK, np.int32),
                np.empty(CHUNK, np.int32),
            )
            if not fresh and searched > 0.6 * len(rows) * len(centers):
                self.retry_below = 0.5 * pace
        else:
            count = _hamerly(*shared, np.empty(CHUNK, np.float32))
        return Moves(moves.rows[:count], moves.sources[:count])


@helper
def _pick(
    bounds: np.ndarray, start: int, size: int, limits: np.ndarray, extra: float, picks: np.ndarray
) -> int:
    """List the rows from `start` on whose bound is not above their limit plus `extra`."""
    count = 0
    for word in range(0, size, 64):
        bits = not_above(bounds, start + word, limits, word, extra)
        if bit_count(bits) > 52:  # Taking all 64 is cheaper than picking nearly all.
            for lane in range(64):
                picks[np.uint64(count + lane)] = start + word + lane
            count += 64
        else:
            while bits:
                picks[np.uint64(count)] = start + word + lowest_bit(bits)
                bits &= bits - np.uint64(1)
                count += 1
    while count and picks[count - 1] >= start + size:
        count -= 1
    pad_picks(picks, count)
    return count


@kernel
def _hamerly(
    rows: np.ndarray,
    screen: Screen,
    work: Workspace,
    fresh: bool,
    labels: np.ndarray,
    margins: np.ndarray,
    odometers: np.ndarray,
    moved: np.ndarray,
    sources: np.ndarray,
    limits: np.ndarray,
) -> int:
    """Hamerly (2010): one margin a row, from its own center to the nearest other."""
    picks, bounds, slots = work.picks, work.bounds, work.slots
    zero, n_moved = np.int64(0), 0
    for start in range(0, len(rows), CHUNK):
        size = min(CHUNK, len(rows) - start)
        if not fresh:
            for i in range(size):
                limits[i] = odometers[np.uint32(labels[np.uint64(start + i)])]
        count = _pick(margins, start, size, limits, np.float32(np.inf if fresh else 0), picks)
        for first in range(0, count, TILE):
            screen_tile(rows, first, screen, zero, work)
            changed = np.uint64(0)
            for lane in range(TILE):  # Free of calls and branches, as it runs for every row.
                row, slot = np.uint32(picks[np.uint64(first + lane)]), slots[lane]
                travelled = odometers[np.uint32(slot)]
                margins[row] = (bounds[SECOND, lane] + travelled) * DOWN - bounds[UPPER, lane]
                changed |= np.uint64(labels[row] != slot) << np.uint64(lane)
            doubtful = undecided(bounds)
            lanes = (changed | doubtful) & first_lanes(count - first)
            while lanes:
                lane = lowest_bit(lanes)
                lanes &= lanes - np.uint64(1)
                row, label = np.uint32(picks[np.uint64(first + lane)]), np.int64(slots[lane])
                if doubtful >> np.uint64(lane) & np.uint64(1):
                    label = decide(rows, np.int64(row), screen, zero, work.costs, np.inf, label)[1]
                    margins[row] = 0
                moved[np.uint64(n_moved)], sources[np.uint64(n_moved)] = row, labels[row]
                n_moved += labels[row] != label
                labels[row] = label
    return n_moved


@kernel
def _yinyang(
    rows: np.ndarray,
    screen: Screen,
    work: Workspace,
    fresh: bool,
    labels: np.ndarray,
    uppers: np.ndarray,
    odometers: np.ndarray,
    moved: np.ndarray,
    sources: np.ndarray,
    lowers: np.ndarray,
    group_odometers: np.ndarray,
    group_of: np.ndarray,
    limits: np.ndarray,
    leaders: np.ndarray,
    leader_slots: np.ndarray,
    active: np.ndarray,
) -> tuple[int, int]:
    """Ding et al. (2015): a lower bound for each group; only the groups in doubt are searched."""
    picks, bounds, slots = work.picks, work.bounds, work.slots
    n_moved = searched = 0
    for start in range(0, len(rows), CHUNK):
        size, n_active = min(CHUNK, len(rows) - start), 0
        for i in range(size):
            row = np.uint64(start + i)
            limits[i] = np.inf if fresh else (uppers[row] + odometers[np.uint32(labels[row])]) * UP
        for word in range(0, size, 64):
            lanes = np.uint64(0)
            for group in range(len(lowers)):
                first = group * lowers.shape[1] + start + word
                lanes |= not_above(lowers, first, limits, word, group_odometers[group] * UP)
            while lanes and word + lowest_bit(lanes) < size:
                i = word + lowest_bit(lanes)
                lanes &= lanes - np.uint64(1)
                active[n_active] = i
                n_active += 1
                leaders[i, LOWER] = leaders[i, UPPER] = leaders[i, RIVAL] = np.inf
                if not fresh:  # The row's own group is always searched, which tightens its bound.
                    lowers[group_of[labels[start + i]], start + i] = 0

        for group in range(len(lowers)):
            lower, travelled = lowers[group], group_odometers[group]
            count = _pick(lower, start, size, limits, travelled * UP, picks)
            searched += count * (screen.spans[group, 1] - screen.spans[group, 0])
            for first in range(0, count, TILE):
                screen_tile(rows, first, screen, group, work)
                lanes = np.uint64(0)
                for lane in range(TILE):
                    pick, nearest = picks[np.uint64(first + lane)], bounds[LOWER, lane]
                    lower[np.uint32(pick)] = (nearest + travelled) * DOWN
                    beaten = nearest > limits[np.uint32(pick - start)]  # By the row's old center.
                    lanes |= np.uint64(not beaten) << np.uint64(lane)
                lanes &= first_lanes(count - first)
                while lanes:
                    lane = lowest_bit(lanes)
                    lanes &= lanes - np.uint64(1)
                    at, nearest = np.uint32(picks[first + lane] - start), bounds[LOWER, lane]
                    leaders[at, RIVAL] = min(leaders[at, RIVAL], max(leaders[at, LOWER], nearest))
                    if nearest < leaders[at, LOWER]:
                        leader_slots[at] = slots[lane]
                        for kind in range(3):
                            leaders[at, kind] = bounds[kind, lane]

        for position in range(n_active):
            at = np.uint32(active[position])
            row, upper = np.uint64(start + at), leaders[at, UPPER]
            label = np.int64(screen.ids[np.uint32(leader_slots[at])])
            if upper < min(leaders[at, SECOND], leaders[at, RIVAL]):
                own = np.uint32(group_of[label])
                lowers[own, row] = (leaders[at, SECOND] + group_odometers[own]) * DOWN
            else:
                cost = np.inf
                for group in range(len(lowers)):
                    if not lowers[group, row] > (upper + group_odometers[group]) * UP:
                        cost, label = decide(
                            rows, np.int64(row), screen, group, work.costs, cost, label
                        )
            uppers[row] = upper - odometers[label] * DOWN
            if labels[row] != label:
                moved[n_moved], sources[n_moved], labels[row] = row, labels[row], label
                n_moved += 1
    return n_moved, searched
