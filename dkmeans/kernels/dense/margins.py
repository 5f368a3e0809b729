"""The pruned pass: screen each tile against only the centers that may have come close to it.

This is Elkan's method ("Using the triangle inequality to accelerate k-means", 2003), with lower
bounds for each tile instead of each row. A row's *reach* is Elkan's upper bound on the distance to
its own center. A center's *margin* is a lower bound on how far it lies beyond the reach of every
row in the tile. While its margin is positive, a center can be skipped.

By the triangle inequality, a margin shrinks by at most the center's move plus the growth of the
reaches. Updating every margin in every pass would be slow. So the moves and the growth are kept as
running totals, called *odometers*, and a margin is stored as the total at which it *expires*.

Invariant: every rounding shortens a margin, so a center that is skipped is strictly farther from
each row than the row's own, and the labels are those of a full search.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from dkmeans.kernels.dense.direct import squared_distance
from dkmeans.kernels.dense.screen import (
    PANEL,
    Screen,
    first_lanes,
    least_gaps,
    not_above,
    score,
    slack,
    want,
)
from dkmeans.kernels.dense.search import Workspace, is_close_call, wins_close_call
from dkmeans.kernels.jit import bare_kernel, frozen, kernel
from dkmeans.kernels.simd.tiles import TILE, each, line
from dkmeans.kernels.simd.vectors import (
    AHEAD,
    I32,
    Array,
    Code,
    Value,
    lowest_bit,
    prefetch,
    prefetch_row,
    vectorized,
)

MIXED, LOST = -1, -2
"""In `Margins.owners`: the tile's rows have several labels, or they need a full search."""
MOST_GROUPS = 16 * TILE
"""The most margins for a tile, which take 64 bytes a row. With more centers, groups share one."""
MOST_CONTENDERS = 1024
QUEUE = 2 * MOST_CONTENDERS * TILE
_EPSILON = 2.0**-20
"""Widens a sum by more than the few float32 roundings in it."""
_FETCH = 16
"""Fetching a tile from memory takes about as long as screening it against this many centers."""


class Margins(NamedTuple):
    """What is known about a block's tiles. Distances are in the screen's unit."""

    labels: np.ndarray
    reaches: np.ndarray
    owners: np.ndarray
    """For each tile, the label that all its rows share, or MIXED or LOST."""
    growth: np.ndarray
    """For each tile: the total growth of its reaches, and how far its owner has moved since the
    reaches were last measured."""
    expiries: np.ndarray
    """One for each tile and group of centers, with padding for the last vector load."""
    odometers: np.ndarray
    shift: int
    """A center's group is its id, shifted by this."""

    @classmethod
    def unknown(cls, labels: np.ndarray, k: int) -> "Margins":
        n_tiles, shift = len(labels) // TILE, ((k - 1) // MOST_GROUPS).bit_length()
        groups = ((k - 1) >> shift) + 1
        return cls(
            labels,
            np.zeros(len(labels), np.float32),
            np.full(n_tiles, MIXED, np.int32),
            np.zeros((n_tiles, 2)),
            np.full((n_tiles + -(-TILE // groups), groups), -np.inf, np.float32),
            np.zeros(groups + TILE, np.float32),
            shift,
        )

    def advance(self, drift: np.ndarray, gain: float) -> np.ndarray:
        """Put the centers' moves on the odometers, and list the tiles that have to be screened."""
        active = np.empty(len(self.owners), np.int32)
        return active[: _advance(self, frozen(drift), gain, np.empty(len(drift)), active)]

    def forget_lost(self) -> np.ndarray:
        """Reset the margins of the LOST tiles, and return the positions of their rows."""
        lost = np.flatnonzero(self.owners == LOST)
        positions = (lost[:, None] * TILE + np.arange(TILE)).ravel()
        self.expiries[lost], self.growth[lost], self.reaches[positions] = -np.inf, 0, 0
        return positions


@vectorized(types.uint64)
def _labelled(code: Code, labels: Array, first: Value, center: Value) -> Value:
    center = each(code, code.ir.trunc(code.index(center), I32))
    return code.bits(code.ir.icmp_signed("==", labels.load(first, TILE), center))


@vectorized(types.uint64)
def _expired(code: Code, margins: Any, tile: Value, group: Value, grown: Value) -> Value:
    readings = code.ir.fadd(margins.odometers.load(group, TILE), each(code, grown))
    expiries = margins.expiries.load(code.at(tile, margins.expiries.shape[1], group), TILE)
    return code.bits(code.ir.fcmp_unordered("<=", expiries, readings))


@vectorized(types.UniTuple(types.float32, 2))
def _take_reaches(
    code: Code, tiles: Array, tile: Value, screen: Any, work: Any, reaches: Array
) -> Value:
    """Recompute a tile's reaches. Returns the longest, and the most by which any grew."""
    b, norms = code.ir, tiles.load(line(code, tiles, tile, 0), TILE)
    half = b.fmul(slack(code, screen, norms), each(code, 0.5))
    squares = b.fadd(b.fadd(work.uppers.load(0, TILE), half), norms)
    reach = code.math("sqrt", code.minimum(squares, each(code, math.inf)))  # Infinite, not NaN.
    grown = b.fsub(reach, reaches.load(code.at(tile, TILE), TILE))
    reaches.store(code.at(tile, TILE), reach)
    return code.pack([code.total(lengths, code.maximum) for lengths in (reach, grown)])


@vectorized()
def _set_limits(code: Code, tiles: Array, tile: Value, screen: Any, work: Any) -> None:
    norms = tiles.load(line(code, tiles, tile, 0), TILE)
    work.limits.store(0, code.ir.fadd(work.uppers.load(0, TILE), slack(code, screen, norms)))


@bare_kernel
def _advance(
    margins: Margins, drift: np.ndarray, gain: float, moves: np.ndarray, active: np.ndarray
) -> int:
    _, _, owners, growth, expiries, odometers, shift = margins
    farthest, count = 0.0, 0
    for center in range(len(drift)):
        moves[center] = min(drift[center] * (1 + _EPSILON) * gain, 1e30)  # No margin is longer.
        farthest, group = max(farthest, moves[center]), center >> shift
        if center + 1 == len(drift) or (center + 1) >> shift != group:
            odometers[group], farthest = (odometers[group] + farthest) * (1 + _EPSILON), 0.0
    for tile in range(len(owners)):
        due = np.uint64(owners[tile] < 0)
        if not due:
            growth[tile, 1] += moves[np.uint32(owners[tile])]
            grown = growth[tile, 0] + growth[tile, 1]
            grown = np.float32(grown + (abs(growth[tile, 0]) + growth[tile, 1]) * _EPSILON)
            for word in range(0, expiries.shape[1], TILE):
                due |= _expired(margins, tile, word, grown) & first_lanes(expiries.shape[1] - word)
        active[np.uint64(count)] = tile
        count += due != 0
    return count


@kernel
def screen_tiles(
    tiles: np.ndarray,
    active: np.ndarray,
    screen: Screen,
    work: Workspace,
    margins: Margins,
    lists: np.ndarray,
    gaps: np.ndarray,
    queue: np.ndarray,
) -> tuple[int, int, int, int]:
    """Screen the `active` tiles, and queue the rows whose label changes or is in doubt.

    An entry is position << 32 | center, and a row in doubt has one for each candidate. Returns the
    tiles done before the queue filled up, the queue's length, the work done (in centers screened),
    and the number of tiles marked LOST.
    """
    labels, reaches, owners, growth, expiries, odometers, shift = margins
    near, far, listed, scores, uppers = lists[0], lists[1], lists[2], work.scores, work.uppers
    k, groups, one = len(screen.words) - PANEL, expiries.shape[1], np.uint64(1)
    masks = np.empty(MOST_CONTENDERS, np.uint64)
    n_queued = effort = n_lost = 0
    for done in range(len(active)):
        if n_queued > QUEUE // 2:
            return done, n_queued, effort, n_lost
        tile, following = np.int64(active[done]), np.int64(active[min(done + 2, len(active) - 1)])
        at, first = np.uint64(tile), tile * TILE
        want(work, 0, tiles, following * tiles.shape[1] * TILE, tiles.shape[1] * TILE)
        prefetch(labels, following * TILE, TILE)
        prefetch(reaches, following * TILE, TILE)
        want(work, 1, expiries, following * groups, groups)

        # Screen the rows' current centers first. Those distances are the new reaches.
        n_near, lanes = 0, first_lanes(TILE)
        while lanes:
            center = labels[np.uint64(first + lowest_bit(lanes))]
            lanes &= ~_labelled(labels, first, center)
            near[np.uint64(n_near)], listed[np.uint32(center)] = center, tile + 1
            n_near += 1
        for lane in range(PANEL):
            near[np.uint64(n_near + lane)] = k
        for lane in range(TILE):
            uppers[0, lane] = np.inf
        score(tiles, tile, screen, near, 0, n_near, work, 0)
        _set_limits(tiles, tile, screen, work)
        reach, step = _take_reaches(tiles, tile, screen, work, reaches)
        total = growth[at, 0] + step + abs(step) * _EPSILON
        growth[at, 0], growth[at, 1] = total, 0

        # Measure the expired margins again. A center with no margin left becomes a contender.
        n_far, n_owners, grown = 0, n_near, np.float32(total + abs(total) * _EPSILON)
        for word in range(0, groups, TILE):
            due = _expired(margins, tile, word, grown) & first_lanes(groups - word)
            while due:
                group = word + lowest_bit(due)
                due &= due - one
                expiries[at, np.uint64(group)] = np.inf
                center = group << shift
                while True:
                    far[np.uint64(n_far)] = center
                    n_far += listed[np.uint64(center)] != tile + 1
                    center += 1
                    if center >> shift != group or center == k:
                        break
        for lane in range(PANEL):
            far[np.uint64(n_far + lane)] = k
        least_gaps(tiles, tile, screen, far, n_far, work, gaps)
        offset = np.float32(total - abs(total) * _EPSILON - reach * (1 + _EPSILON))
        for position in range(n_far):
            center, gap = far[position], gaps[position]
            own = np.uint32(center >> shift)
            expiry = (np.sqrt(gap + reach * reach) + odometers[own]) * np.float32(1 - _EPSILON)
            expiries[at, own] = min(expiries[at, own], expiry + offset)
            if not gap > 0:
                near[np.uint64(n_near)] = center
                n_near += 1
        effort += n_far + n_near + _FETCH
        if n_near > MOST_CONTENDERS or not reach < np.inf:
            owners[at], n_lost = LOST, n_lost + 1
            continue
        if n_near > n_owners:
            for lane in range(PANEL):
                near[np.uint64(n_near + lane)] = k
            score(tiles, tile, screen, near, n_owners, n_near, work, n_owners)
            _set_limits(tiles, tile, screen, work)

        # A row with a single contender within its limit is decided. The rest need float64.
        once = twice = np.uint64(0)
        owner = MIXED
        for position in range(n_near):
            masks[position] = lanes = not_above(scores, position * TILE, work.limits, 0)
            owner = near[position] if lanes == first_lanes(TILE) else owner
            twice |= once & lanes
            once |= lanes
        owners[at] = owner = MIXED if twice else owner
        for position in range(n_near):
            center = near[position]
            if center != owner:
                expiries[at, np.uint32(center >> shift)] = -np.inf
            elif not shift:
                expiries[at, np.uint32(center)] = np.inf
            lanes = masks[position] & ~twice & ~_labelled(labels, first, center)
            while lanes:
                queue[np.uint64(n_queued)] = (first + lowest_bit(lanes)) << 32 | center
                lanes &= lanes - one
                n_queued += 1
        while twice:
            lane = lowest_bit(twice)
            twice &= twice - one
            for position in range(n_near):
                queue[np.uint64(n_queued)] = (first + lane) << 32 | near[position]
                n_queued += masks[position] >> np.uint64(lane) & one != 0
    return len(active), n_queued, effort, n_lost


@bare_kernel
def decide_queued(
    queue: np.ndarray,
    rows: np.ndarray,
    points: np.ndarray,
    order: np.ndarray,
    tile_labels: np.ndarray,
    labels: np.ndarray,
    moves: np.ndarray,
    tied: np.ndarray,
    n_moved: int,
) -> tuple[int, int]:
    """Give each queued row its nearest candidate, and add it to `moves` if its label changes.

    Returns how many rows have moved so far, and how many distances were computed.
    """
    end, measured, label, lowest = len(queue) - 1, 0, 0, np.inf
    for entry in range(len(queue)):
        if entry + 2 * AHEAD < end:
            later, soon = queue[entry + 2 * AHEAD] >> 32, np.uint64(queue[entry + AHEAD] >> 32)
            prefetch(order, later, 1)
            prefetch(tile_labels, later, 1)
            prefetch(labels, order[soon], 1)
            if queue[entry + AHEAD + 1] >> 32 == np.int64(soon):
                prefetch_row(rows, order[soon])
        position, center = np.uint64(queue[entry] >> 32), queue[entry] & (2**32 - 1)
        row = np.uint32(order[position])
        last = entry == end or queue[entry + 1] >> 32 != queue[entry] >> 32
        if last and lowest == np.inf:
            label = center
        else:
            cost = squared_distance(rows, row, points, center)
            measured += 1
            if is_close_call(cost, lowest, rows.shape[1]):
                tied[0] = True
                if wins_close_call(rows, row, points, center, label):
                    label, lowest = center, cost
            elif cost < lowest:
                label, lowest = center, cost
        if last:
            if tile_labels[position] != label:
                moves[0, np.uint64(n_moved)], moves[1, np.uint64(n_moved)] = row, labels[row]
                n_moved += labels[row] != label  # Padding repeats the last row. Count it once.
                tile_labels[position] = labels[row] = label
            lowest = np.inf
    return n_moved, measured
