"""Each row's nearest centers, exactly as float64 ranks them, with ties to the lowest id.

The screen or a k-d tree proposes a few candidates for each row. Only those are measured in float64.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dkmeans.kernels.dense.centers import Centers, Subset
from dkmeans.kernels.dense.direct import own_squared_distances, squared_distance
from dkmeans.kernels.dense.kd_tree import suits_a_tree
from dkmeans.kernels.dense.narrow import improve_clear_rows, is_narrow
from dkmeans.kernels.dense.screen import PANEL, Screen, first_lanes, not_above, score, slack, want
from dkmeans.kernels.jit import aligned_zeros, bare_helper, bare_kernel, frozen
from dkmeans.kernels.simd.dots import FLOAT32, INT8, INT16, no_coarser_than
from dkmeans.kernels.simd.tiles import (
    MOST_INTEGER_COLUMNS,
    TILE,
    each,
    load_tile,
    staging_shape,
    store_tile,
)
from dkmeans.kernels.simd.vectors import (
    F32,
    F64,
    LANES,
    Code,
    Value,
    lowest_bit,
    prefetch_row,
    vectorized,
)

MOST_SCORES = 4096
"""Centers whose scores a tile holds at once: at most 1 MB."""
UNSCREENED = 2**20
"""A search of fewer steps measures every pair. A small job then need not compile the screen."""
_WARM_UP = 256
"""A grace period, in rows, so that a few hard rows at the start do not condemn a precision."""
_TREE_ROWS = 2048
"""Screening that many rows takes about as long as building a tree."""
_EXTRA_NEIGHBORS = 1, 16
"""Extra neighbors to ask the tree for: one to rule out a tie, then more to resolve one."""
_NEIGHBORS_AT_ONCE, _STEPS_AT_ONCE = 2**17, 2**35
"""Limits on one call. They keep temporary arrays small, and a call to about a second, because
Python handles signals only between calls."""

_thread = threading.local()


class Workspace(NamedTuple):
    """What one thread needs to screen a tile and keep each row's best centers."""

    picks: np.ndarray
    tile: np.ndarray
    scores: np.ndarray
    uppers: np.ndarray
    limits: np.ndarray
    ceilings: np.ndarray
    """For each row, the squared distance that a center must beat."""
    ids: np.ndarray
    costs: np.ndarray
    wanted: np.ndarray
    """The two ranges of addresses that `want` is prefetching."""
    hits: np.ndarray
    """Centers that passed the screen, each with a bit mask of the rows for which it did."""
    pairs: np.ndarray
    """The same, as center * TILE + lane."""
    tied: np.ndarray
    """Set when two centers were equally near to a row, or nearly so."""

    @classmethod
    def of(cls, width: int, count: int = 1) -> "Workspace":
        """This thread's workspace, which is allocated again only when the sizes change."""
        if getattr(_thread, "sizes", None) != (width, count):
            _thread.work = cls(
                picks=np.zeros(TILE, np.int32),
                tile=aligned_zeros(staging_shape(width), np.float32),
                scores=aligned_zeros((MOST_SCORES + PANEL, TILE), np.float32),
                uppers=aligned_zeros((count, TILE), np.float32),
                limits=aligned_zeros((TILE,), np.float32),
                ceilings=np.zeros(TILE),
                ids=np.zeros((TILE, count), np.int32),
                costs=np.zeros((TILE, count)),
                wanted=np.zeros(4, np.int64),
                hits=np.empty((MOST_SCORES, 2), np.uint64),
                pairs=np.empty(MOST_SCORES * TILE, np.uint32),
                tied=np.zeros(1, bool),
            )
            _thread.sizes = width, count
        return _thread.work


def first_precision(k: int, width: int) -> int:
    """The precision to start with: the coarsest that is likely to be faster overall.

    Rounding a row to integers takes as long as screening 16 centers in float32, so it needs enough
    centers and columns to pay off. int8 also leaves about one more center to measure in float64.
    """
    if not 8 < width <= MOST_INTEGER_COLUMNS or k < 24:
        return FLOAT32
    return no_coarser_than(INT8 if k * width >= 8192 else INT16)


@bare_helper
def affordable_doubts(pairs: float, words: int, width: int) -> float:
    """How many float64 distances take as long as screening `pairs` pairs of a row and a center.

    The next finer precision doubles the screening time. So it is the faster choice once the screen
    leaves more pairs in doubt than this.
    """
    return pairs * words / LANES / (40 + width / 2)


def in_rising_precision(
    n_rows: int, k: int, width: int, run: Callable[[int, int], int], coarsest: int = INT8
) -> None:
    """Call `run(precision, first_row)` in ever finer precisions, until all rows are done.

    `run` returns the row at which it stopped because its screen ruled out too few centers.
    """
    done, precision = 0, no_coarser_than(min(first_precision(k, width), coarsest))
    while (done := run(precision, done)) < n_rows:
        precision = no_coarser_than(precision // 2)


def nearest(rows: np.ndarray, centers: Centers, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each row the ids of its `count` nearest centers, in order, and the squared distances."""
    ids, costs = np.zeros((len(rows), count), np.int32), np.full((len(rows), count), np.inf)
    _search_all(rows, centers, 0, ids, costs)
    return ids, costs


def improve(
    rows: np.ndarray, centers: Centers, first_id: int, labels: np.ndarray, costs: np.ndarray
) -> None:
    """Where one of `centers` is nearer than the squared distance in `costs`, switch to it."""
    _search_all(rows, centers, first_id, labels[:, None], costs[:, None])


def improve_among(
    rows: np.ndarray,
    picks: np.ndarray,
    some: Subset,
    ids: np.ndarray,
    costs: np.ndarray,
    finely: bool,
) -> None:
    """Enter `some` centers in the lists that `nearest` makes, for the rows at `picks`.

    Ask for it `finely` if many of the centers are likely to be about equally near.
    """
    rows, picks, work = frozen(rows), frozen(picks), Workspace.of(rows.shape[1], ids.shape[1])

    def run(precision: int, start: int) -> int:
        screen = some.screen(rows.dtype, precision)
        return _search(rows, start, some.whole, screen, work, 0, ids, costs, picks, some.ids)

    in_rising_precision(len(picks), len(some), rows.shape[1], run, INT16 if finely else INT8)


def _search_all(
    rows: np.ndarray, centers: Centers, first_id: int, ids: np.ndarray, costs: np.ndarray
) -> None:
    (k, width), count = centers.points.shape, ids.shape[1]
    by_tree = (
        suits_a_tree(k, width) and len(rows) >= _TREE_ROWS and count + max(_EXTRA_NEIGHBORS) <= k
    )
    narrow = count == 1 and is_narrow(len(rows), k, width)
    search = _by_tree if by_tree else _directly if narrow else _by_screen
    step = _NEIGHBORS_AT_ONCE // count if by_tree else _STEPS_AT_ONCE // (k * (width + 16))
    for first in range(0, len(rows), step := TILE * (1 + step // TILE)):
        part = slice(first, first + step)
        search(frozen(rows[part]), centers, first_id, ids[part], costs[part])


def _by_tree(
    rows: np.ndarray, centers: Centers, first_id: int, ids: np.ndarray, costs: np.ndarray
) -> None:
    left, count = np.arange(len(rows)), ids.shape[1]
    for spare in _EXTRA_NEIGHBORS:
        decided, found = centers.tree.nearest(rows[left], count, spare)
        at, left = left[decided], np.delete(left, decided)
        own = rows[at]
        for rank, labels in enumerate(found.T):
            squares = own_squared_distances(own, centers.points, labels)
            better = squares < costs[at, rank]
            ids[at[better], rank] = first_id + labels[better]
            costs[at[better], rank] = squares[better]
        if not len(left):
            return
        Workspace.of(rows.shape[1], count).tied[0] = True
    _screen_some(rows, centers, first_id, ids, costs, left)


def _directly(
    rows: np.ndarray, centers: Centers, first_id: int, ids: np.ndarray, costs: np.ndarray
) -> None:
    left = improve_clear_rows(rows, centers.points, first_id, ids[:, 0], costs[:, 0])
    _screen_some(rows, centers, first_id, ids, costs, left)


def _screen_some(
    rows: np.ndarray,
    centers: Centers,
    first_id: int,
    ids: np.ndarray,
    costs: np.ndarray,
    left: np.ndarray,
) -> None:
    rest = ids[left], costs[left]
    _by_screen(frozen(rows[left]), centers, first_id, *rest)
    ids[left], costs[left] = rest


def _by_screen(
    rows: np.ndarray, centers: Centers, first_id: int, ids: np.ndarray, costs: np.ndarray
) -> None:
    work = Workspace.of(rows.shape[1], ids.shape[1])
    if len(centers) <= MOST_SCORES and len(rows) * len(centers) * (rows.shape[1] + 32) < UNSCREENED:
        _search(rows, 0, centers.points, None, work, first_id, ids, costs, None, None)
        return

    def run(precision: int, start: int) -> int:
        screen = centers.screen(rows.dtype, precision)
        return _search(rows, start, centers.points, screen, work, first_id, ids, costs, None, None)

    in_rising_precision(len(rows), len(centers), rows.shape[1], run)


@bare_helper
def chunk_size(screen: Screen, count: int) -> int:
    """How many centers to screen before measuring the survivors in float64.

    Larger chunks leave fewer survivors, but the scores of smaller ones stay in the CPU's cache.
    """
    return min(MOST_SCORES, max(512, 16 * screen.words.shape[1] * count * count))


@bare_helper
def is_too_coarse(screen: Screen, count: int, measured: int, n_rows: int) -> bool:
    """Whether a finer screen would be faster, if `n_rows` took `measured` float64 distances."""
    k = len(screen.words) - PANEL
    needed = count * (1.2 + np.log(1 + k // chunk_size(screen, count)))  # In any precision.
    allowed = needed + affordable_doubts(k, screen.words.shape[1], len(screen.origin))
    return screen.precision != FLOAT32 and measured > allowed * (n_rows + _WARM_UP)


@bare_helper
def screen_chunk(
    rows: np.ndarray,
    picks: np.ndarray | None,
    first: int,
    screen: Screen,
    start: int,
    stop: int,
    work: Workspace,
) -> int:
    """Screen a tile of the rows or picks, from `first` on, against the centers `start` to `stop`.

    Call it for consecutive ranges from 0. It lists in `work.pairs` each pair in which the center
    may be among the row's nearest, and returns their number.
    """
    k, count = len(screen.words) - PANEL, len(work.uppers)
    n_rows = len(rows) if picks is None else len(picks)
    if start == 0:
        for lane in range(TILE):
            work.picks[lane] = _at(picks, min(first + lane, n_rows - 1))
        if picks is None:
            want(work, 0, rows, (first + TILE) * rows.shape[1], TILE * rows.shape[1])
        else:
            for lane in range(TILE):
                prefetch_row(rows, work.picks[lane])
        load_tile(rows, work.picks, 0, screen, work.tile)
        if screen.precision != FLOAT32:
            store_tile(work.tile, screen, work.tile, 0)
        for rank in range(count):
            for lane in range(TILE):
                work.uppers[rank, lane] = np.inf
    # A call of `score` may record only one upper bound for each row. To bound the `count` nearest
    # centers tightly, make many calls, so that those centers seldom share one.
    step = PANEL * max(1, min(16, k // (64 * count))) if count > 1 else stop - start
    for at in range(start, stop, step):
        score(work.tile, 0, screen, None, at, min(at + step, stop), work, at - start)
    _set_limits(screen, work, count - 1)
    # List the centers with any hit, then their rows. A branch for each center would often be
    # mispredicted.
    hits, present, one = work.hits, first_lanes(n_rows - first), np.uint64(1)
    n_hits = n_pairs = np.uint64(0)
    for center in range(start, stop):
        lanes = not_above(work.scores, (center - start) * TILE, work.limits, 0) & present
        hits[n_hits, 0], hits[n_hits, 1] = center * TILE, lanes
        n_hits += np.uint64(lanes != 0)
    for hit in range(n_hits):
        lanes = hits[hit, 1]
        while lanes:
            work.pairs[n_pairs] = hits[hit, 0] + np.uint64(lowest_bit(lanes))
            lanes, n_pairs = lanes & (lanes - one), n_pairs + one
    return np.int64(n_pairs)  # type: ignore[return-value]


@bare_helper
def _at(chosen: np.ndarray | None, place: int) -> int:
    """`place` itself if nothing was chosen. Numba then compiles no lookup."""
    if chosen is None:
        return place
    return int(np.int64(chosen[np.uint64(place)]))


@vectorized()
def _set_limits(code: Code, screen: Any, work: Any, rank: Value) -> None:
    b, norms = code.ir, work.tile.load(0, TILE)
    ceilings, gain = work.ceilings.load(0, TILE), each(code, screen.gain)
    ceilings = b.fmul(b.fmul(ceilings, gain), b.fmul(gain, each(code, F64(1 + 2.0**-20))))
    uppers = work.uppers.load(code.at(rank, TILE), TILE)
    limits = code.minimum(uppers, b.fsub(code.convert(ceilings, F32), norms))
    work.limits.store(0, b.fadd(limits, slack(code, screen, norms)))


@bare_helper
def wins_close_call(rows: np.ndarray, row: int, points: np.ndarray, one: int, other: int) -> bool:
    """Whether `one` is nearer by the reference rule: sum left to right, ties to the lower id."""
    ours = theirs = 0.0
    for j in range(rows.shape[1]):
        ours += (rows[row, j] - points[one, j]) ** 2
        theirs += (rows[row, j] - points[other, j]) ** 2
    return ours < theirs or (ours == theirs and one < other)


@bare_helper
def is_close_call(cost: float, other: float, width: int) -> bool:
    """Whether another order of summation might swap two squared distances."""
    return abs(cost - other) <= cost * (width + 8) * 2.0**-51


@bare_kernel
def _search(
    rows: np.ndarray,
    start: int,
    points: np.ndarray,
    screen: Screen | None,
    work: Workspace,
    first_id: int,
    ids: np.ndarray,
    costs: np.ndarray,
    picks: np.ndarray | None,
    members: np.ndarray | None,
) -> int:
    """Update `ids` and `costs` from row `start` on. Returns the row at which it stopped.

    If given, `picks` are the rows to take, and `members` the points that the screen holds.
    """
    k, n_rows = len(points), len(rows)
    if picks is not None and members is not None:
        k, n_rows = len(members), len(picks)
    width, last = points.shape[1], np.uint64(ids.shape[1] - 1)
    best, lowest, pairs = work.ids, work.costs, work.pairs
    chunk, one = k if screen is None else chunk_size(screen, ids.shape[1]), np.uint64(1)
    measured = np.int64(0)
    for first in range(start, n_rows, TILE):
        if screen is not None and is_too_coarse(screen, ids.shape[1], measured, first - start):
            return first
        size = min(TILE, n_rows - first)
        for lane in range(size):
            work.ceilings[lane] = costs[np.uint64(_at(picks, first + lane)), last]
        for rank in range(ids.shape[1]):
            for lane in range(size):
                if picks is None:
                    lowest[lane, rank] = np.inf
                else:  # The earlier winners are among `points` too, so ties go by their ids.
                    row = np.uint64(picks[first + lane])
                    best[lane, rank], lowest[lane, rank] = ids[row, rank], costs[row, rank]
        for low in range(0, k, chunk):
            if screen is None:
                n_pairs = k * size
                for listed in range(k):
                    for lane in range(size):
                        pairs[listed * size + lane] = listed * TILE + lane
            else:
                n_pairs = screen_chunk(rows, picks, first, screen, low, min(low + chunk, k), work)
            measured += n_pairs
            for pair in range(n_pairs):
                center, at = (
                    _at(members, int(np.int64(pairs[pair] // TILE))),
                    np.uint64(pairs[pair] % TILE),
                )
                row, place = np.uint64(_at(picks, first + int(np.int64(at)))), last + one
                cost = squared_distance(rows, row, points, center)
                while place:
                    rival, its_cost = best[at, place - one], lowest[at, place - one]
                    if is_close_call(cost, its_cost, width):
                        work.tied[0] = True
                        if not wins_close_call(rows, row, points, center, rival):
                            break
                    elif not cost < its_cost:
                        break
                    if place <= last:
                        best[at, place], lowest[at, place] = rival, its_cost
                    place -= one
                if place <= last:
                    best[at, place], lowest[at, place] = center, cost
        for rank in range(ids.shape[1]):
            for lane in range(size):
                row = np.uint64(_at(picks, first + lane))
                better = picks is not None or lowest[lane, rank] < costs[row, rank]
                ids[row, rank] = first_id + best[lane, rank] if better else ids[row, rank]
                costs[row, rank] = lowest[lane, rank] if better else costs[row, rank]
    return n_rows
