"""Each row's nearest center, as float64 arithmetic decides it, with ties to the lowest id."""

import threading
from typing import NamedTuple

import numpy as np

from dkmeans.kernels.centers import Centers, Screen
from dkmeans.kernels.direct import STRIP, squared_distance, strip_costs
from dkmeans.kernels.jit import aligned_zeros, frozen, helper, kernel
from dkmeans.kernels.screen import (
    LOWER,
    PANEL,
    SECOND,
    TILE,
    UPPER,
    load_tile,
    lowest_bit,
    not_above,
    scan_tile,
)
from dkmeans.kernels.vectors import LANES

CHUNK = 4096
"""Rows handled together: few enough that their working state stays in the cache."""

_thread = threading.local()


class Workspace(NamedTuple):
    picks: np.ndarray
    """The rows to be screened, padded by `pad_picks`."""
    tile: np.ndarray
    bounds: np.ndarray
    slots: np.ndarray
    costs: np.ndarray

    @classmethod
    def for_width(cls, width: int) -> "Workspace":
        """This thread's own, which is made anew only when the width changes."""
        if getattr(_thread, "width", None) != width:
            _thread.work, _thread.width = cls._allocate(width), width
        return _thread.work

    @classmethod
    def _allocate(cls, width: int) -> "Workspace":
        floats = aligned_zeros(((width + LANES + 3) * TILE + 64,), np.float32)
        return cls(
            picks=np.zeros(CHUNK + 2 * TILE, np.int32),
            tile=floats[3 * TILE :],
            bounds=floats[: 3 * TILE].reshape(3, TILE),
            slots=np.empty(TILE, np.int32),
            costs=np.empty(STRIP),
        )


@helper
def pad_picks(picks: np.ndarray, count: int) -> None:
    """Repeat the last pick, so that a whole tile and the next can be read from any position."""
    last = picks[count - 1] if count else 0
    for position in range(count, count + 2 * TILE):
        picks[position] = last


@helper
def screen_tile(rows: np.ndarray, first: int, screen: Screen, group: int, work: Workspace) -> None:
    """Screen the rows from work.picks[first] on against one group of centers."""
    start, stop = screen.spans[group, 0], screen.spans[group, 1]
    ahead = TILE * PANEL // (stop - start) + 1 if rows.strides[0] >= 64 else 0
    load_tile(rows, work.picks, first, screen.origins, group, work.tile)
    scan_tile(
        work.tile,
        screen.panels,
        screen.norms,
        start,
        stop,
        screen.floor,
        work.bounds,
        work.slots,
        rows,
        work.picks,
        first + TILE,
        ahead,
    )


@helper
def undecided(bounds: np.ndarray) -> np.uint64:
    """A bit for each lane whose best center is not proven to be strictly the nearest."""
    return not_above(bounds, SECOND * TILE, bounds, UPPER * TILE, np.float32(0))


@helper
def first_lanes(count: int) -> np.uint64:
    """A bit for each lane of a tile that holds one of `count` rows."""
    return ~np.uint64(0) >> np.uint64(64 - min(count, TILE))


@helper
def decide(
    rows: np.ndarray,
    row: int,
    screen: Screen,
    group: int,
    costs: np.ndarray,
    best: float,
    label: int,
) -> tuple[float, int]:
    """Improve on (`best`, `label`) with the centers of one group, in float64."""
    for slot in range(screen.spans[group, 0], screen.spans[group, 1], STRIP):
        strip_costs(rows, row, screen.strips, slot // STRIP, True, costs, 0)
        for lane in range(STRIP):
            if costs[lane] <= best:
                center = screen.ids[slot + lane]
                if center >= 0 and (costs[lane] < best or center < label):
                    best, label = costs[lane], center
    return best, label


def improve(
    rows: np.ndarray, centers: Centers, first_id: int, labels: np.ndarray, costs: np.ndarray
) -> None:
    """Where one of `centers` is nearer than the squared distance in `costs`, switch to it."""
    screen, work = centers.screen(rows.dtype), Workspace.for_width(rows.shape[1])
    _improve(frozen(rows), centers.points, screen, work, first_id, labels, costs)


@kernel
def _improve(
    rows: np.ndarray,
    points: np.ndarray,
    screen: Screen,
    work: Workspace,
    first_id: int,
    labels: np.ndarray,
    costs: np.ndarray,
) -> None:
    picks, bounds, slots = work.picks, work.bounds, work.slots
    zero = np.int64(0)  # Not a literal, for which the helpers would be compiled once more.
    for first in range(0, len(rows), TILE):
        for position in range(2 * TILE):
            picks[position] = min(first + position, len(rows) - 1)
        screen_tile(rows, zero, screen, zero, work)
        size, hopeful = min(TILE, len(rows) - first), np.uint64(0)
        for lane in range(size):
            beaten = np.float64(bounds[LOWER, lane]) ** 2 > costs[np.uint64(first + lane)]
            hopeful |= np.uint64(not beaten) << np.uint64(lane)
        doubtful = hopeful & undecided(bounds)
        while doubtful:
            lane = lowest_bit(doubtful)
            doubtful &= doubtful - np.uint64(1)
            slots[lane] = decide(rows, first + lane, screen, zero, work.costs, np.inf, zero)[1]
        while hopeful:
            lane = lowest_bit(hopeful)
            hopeful &= hopeful - np.uint64(1)
            row, label = np.uint64(first + lane), slots[np.uint64(lane)]
            cost = squared_distance(rows, row, points, label)
            if cost < costs[row]:
                costs[row], labels[row] = cost, first_id + label
