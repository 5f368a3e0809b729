"""Each row's few cheapest centers when every center has a price, as float64 arithmetic decides it.

Invariant: the float32 screen passes on every center that may be among them. With x and c taken
from a nearby origin, a score is within 2 g (|x|^2 + |c|^2) + g |price| of the truth, where g is as
in `screen`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from dkmeans.kernels.centers import Centers
from dkmeans.kernels.direct import squared_distance
from dkmeans.kernels.draws import uniform_at
from dkmeans.kernels.jit import aligned_zeros, bare_helper, frozen, kernel
from dkmeans.kernels.screen import LARGEST, PANEL, TILE, load_tile, lowest_bit
from dkmeans.kernels.search import Workspace, first_lanes
from dkmeans.kernels.vectors import (
    I64,
    LANES,
    VECTORS,
    Array,
    Code,
    Value,
    Variable,
    prefetch_row,
    vectorized,
)

JITTER = 2.0**-32
"""The share of a cost that chance may add to it. That leaves 20 bits to tell equal rows apart."""
_BATCH = 256
"""Offers that are ranked together, so that the CPU can work on several at once."""


class Tariff(NamedTuple):
    """What is added to a row's costs before they are compared."""

    prices: np.ndarray
    """One for each center. An infinite one closes it."""
    floors: np.ndarray
    """What is jittered besides the cost, so that equal rows part even where they cost nothing."""
    jitter: float = JITTER
    seed: int = 0

    @classmethod
    def of(cls, prices: np.ndarray, jitter: float = JITTER, seed: int = 0) -> "Tariff":
        return cls(
            frozen(prices), frozen(np.abs(np.nan_to_num(prices, posinf=0)) + 1e-200), jitter, seed
        )

    def at(self, prices: np.ndarray) -> "Tariff":
        """Other prices on the same jittered costs."""
        return self._replace(prices=frozen(prices))


class Choices(NamedTuple):
    """Ranks by rows, the cheapest first. Ties go to the lower id."""

    ids: np.ndarray
    costs: np.ndarray
    """With the jitter, and without the price."""

    @classmethod
    def none(cls, count: int, n_rows: int) -> "Choices":
        return cls(np.zeros((count, n_rows), np.int32), np.full((count, n_rows), np.inf))


class _Offers(NamedTuple):
    """Centers that may be among a row's cheapest. For each row, they come in order of id."""

    rows: np.ndarray
    centers: np.ndarray
    costs: np.ndarray


def _no_offers() -> _Offers:
    rows, centers = np.empty((2, _BATCH + TILE), np.uint32)
    return _Offers(rows, centers, np.empty(_BATCH + TILE))


@bare_helper
def _rank(found: Choices, numbers: np.ndarray, offers: _Offers, count: int, tariff: Tariff) -> None:
    ids, costs, prices = found.ids, found.costs, tariff.prices
    for at in range(count):
        row, center, cost = offers.rows[at], offers.centers[at], offers.costs[at]
        chance = uniform_at(tariff.seed, numbers[row] * len(prices) + center)
        offers.costs[at] += tariff.jitter * chance * (cost + tariff.floors[center])
    for at in range(count):
        row, center, cost = offers.rows[at], offers.centers[at], offers.costs[at]
        total = cost + prices[center]
        for rank in range(len(ids)):
            other, its_cost = np.uint32(ids[rank, row]), costs[rank, row]
            ahead = total < its_cost + prices[other]
            ids[rank, row], center = _swapped(ahead, other, center)
            costs[rank, row], cost = _swapped(ahead, its_cost, cost)
            total = -np.inf if ahead else total


def offer_table(
    found: Choices, first: int, numbers: np.ndarray, table: np.ndarray, tariff: Tariff
) -> None:
    """Choose for the rows from `first` on, whose costs are in `table`."""
    table, lowest = frozen(table.astype(np.float64, copy=False)), np.empty(len(found.ids))
    _offer_table(found, first, numbers, table, tariff, _no_offers(), lowest)


@kernel
def _offer_table(
    found: Choices,
    first: int,
    numbers: np.ndarray,
    table: np.ndarray,
    tariff: Tariff,
    offers: _Offers,
    lowest: np.ndarray,
) -> None:
    prices, floors, last, count = tariff.prices, tariff.floors, len(lowest) - 1, np.int64(0)
    for row in range(len(table)):
        for rank in range(len(lowest)):
            lowest[rank] = np.inf
        for center in range(len(prices)):
            cost = table[row, center]
            if cost + prices[center] < lowest[last]:
                offers.rows[count], offers.centers[count] = first + row, center
                offers.costs[count], count = cost, count + 1
                most = cost + tariff.jitter * (cost + floors[center]) + prices[center]
                for rank in range(len(lowest)):
                    lowest[rank], most = min(lowest[rank], most), max(lowest[rank], most)
                if count == _BATCH:
                    _rank(found, numbers, offers, count, tariff)
                    count = np.int64(0)
    _rank(found, numbers, offers, count, tariff)


def screened_choices(
    rows: np.ndarray, numbers: np.ndarray, centers: Centers, tariff: Tariff, count: int, unit: float
) -> Choices:
    """For dense rows whose cost is `unit` times the squared distance."""
    screen, work = centers.screen(rows.dtype), Workspace.for_width(rows.shape[1])
    k, slots = len(centers), -(-len(centers) // PANEL) * PANEL
    g, closed = (rows.shape[1] + 8) * 2.0**-24, np.isinf(tariff.prices)
    prices, norms = np.where(closed, 0, tariff.prices) / unit, screen.norms[:k].astype(np.float64)
    errors = g * (3 * norms + 2 * np.abs(prices) + tariff.floors / unit)
    starts, widths = np.full(slots, np.inf, np.float32), np.zeros(slots, np.float32)
    floor = screen.floor if errors.max() < g * LARGEST**2 else np.float32(np.inf)
    if floor < np.inf:
        starts[:k], widths[:k] = np.where(closed, np.inf, norms + prices - errors), 2 * errors
    found = Choices.none(count, len(rows))
    scores = aligned_zeros((slots + count, TILE), np.float32)
    layout = screen.origins, screen.panels, starts, widths, np.float32(6 * g), floor
    tables = work.picks, work.tile, scores[:slots], scores[slots:], _no_offers()
    _offer_screened(found, numbers, frozen(rows), centers.points, unit, tariff, *layout, *tables)
    return found


@kernel
def _offer_screened(
    found: Choices,
    numbers: np.ndarray,
    rows: np.ndarray,
    points: np.ndarray,
    unit: float,
    tariff: Tariff,
    origins: np.ndarray,
    panels: np.ndarray,
    starts: np.ndarray,
    widths: np.ndarray,
    relative: np.float32,
    floor: np.float32,
    picks: np.ndarray,
    tile: np.ndarray,
    scores: np.ndarray,
    lowest: np.ndarray,
    offers: _Offers,
) -> None:
    zero, last = np.int64(0), len(lowest) - 1
    for first in range(0, len(rows), TILE):
        for lane in range(TILE):
            picks[lane] = min(first + lane, len(rows) - 1)
        load_tile(rows, picks, zero, origins, zero, tile)
        _score_tile(tile, panels, starts, widths, scores, lowest)
        for lane in range(TILE):
            lowest[last, lane] += relative * tile[np.uint64(rows.shape[1] * TILE + lane)] + floor
        present, count = first_lanes(len(rows) - first), zero
        for center in range(len(points)):
            lanes = _in_reach(scores, center, lowest, last) & present
            while lanes:
                offers.rows[count], offers.centers[count] = first + lowest_bit(lanes), center
                lanes, count = lanes & (lanes - np.uint64(1)), count + 1
            if count >= _BATCH or center == len(points) - 1:
                for at in range(count):
                    prefetch_row(rows, first + TILE + (at >> 1))
                    square = squared_distance(rows, offers.rows[at], points, offers.centers[at])
                    offers.costs[at] = unit * square
                _rank(found, numbers, offers, count, tariff)
                count = zero


def _swapping(_context: Any, swap: Any, first: Any, second: Any) -> Any:
    """The two values, in the other order if `swap`. A branch would be mispredicted too often."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        pair = [builder.select(values[0], *order) for order in (values[:0:-1], values[1:])]
        return context.make_tuple(builder, signature.return_type, pair)

    return types.UniTuple(first, 2)(swap, first, second), generate


_swapped: Any = intrinsic(_swapping)


@vectorized()
def _score_tile(
    code: Code,
    tile: Array,
    panels: Array,
    starts: Array,
    widths: Array,
    scores: Array,
    lowest: Array,
) -> None:
    """A lower bound on each score, and each row's few lowest upper bounds, in order."""
    b, width, lanes = code.ir, panels.shape[1], range(0, TILE, LANES)
    infinite = code.constant(scores.element, [math.inf] * LANES)
    with code.loop(0, code.at(lowest.shape[0], TILE), LANES) as at:
        lowest.store(at, infinite)
    with code.loop(0, scores.shape[0], PANEL) as slot:
        slots = [code.at(slot, 1, c) for c in range(PANEL)]
        sums = [[Variable(code, code.splat(starts.get(at), LANES)) for _ in lanes] for at in slots]
        with code.loop(0, width) as j:
            column = [tile.load(code.at(j, TILE, lane), LANES) for lane in lanes]
            for c in range(PANEL):
                value = code.splat(panels.get(code.at(slot, width, code.at(j, PANEL, c))), LANES)
                for total, x in zip(sums[c], column, strict=True):
                    total.set(code.math("fmuladd", x, value, total.get()))
        for at, totals in zip(slots, sums, strict=True):
            for lane, total in zip(lanes, totals, strict=True):
                scores.store(code.at(at, TILE, lane), total.get())
                total.set(b.fadd(total.get(), code.splat(widths.get(at), LANES)))
        with code.loop(0, lowest.shape[0]) as rank:
            for v in range(VECTORS):
                held = lowest.load(code.at(rank, TILE, v * LANES), LANES)
                for totals in sums:
                    score = totals[v].get()
                    totals[v].set(code.maximum(held, score))
                    held = code.minimum(score, held)
                lowest.store(code.at(rank, TILE, v * LANES), held)


@vectorized(types.uint64)
def _in_reach(code: Code, scores: Array, center: Value, limits: Array, rank: Value) -> Value:
    """A bit for each lane, set unless its score is above its limit."""
    b, own = code.ir, scores.load(code.at(center, TILE), TILE)
    bits = b.fcmp_unordered("<=", own, limits.load(code.at(rank, TILE), TILE))
    return b.zext(b.bitcast(bits, type(I64)(TILE)), I64)


@kernel
def border_keys(
    found: Choices, prices: np.ndarray, first: int, weights: np.ndarray, sides: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's side of its cluster, and a random share of its margin over its weight, negated.

    A cluster's neighbors are dealt to its `sides` sides, in a way that changes with the seed.
    """
    k, n_rows = len(prices), found.ids.shape[1]
    strata, keys = np.empty(n_rows, np.int32), np.empty(n_rows)
    side_of = np.empty(k, np.int32)
    for center in range(k):
        side_of[center] = center if k <= sides else int(sides * uniform_at(seed, -2 - center))
    for row in range(n_rows):
        own, other = np.uint32(found.ids[0, row]), np.uint32(found.ids[1, row])
        margin = (found.costs[1, row] + prices[other]) - (found.costs[0, row] + prices[own])
        key = max(margin, 1e-220) * uniform_at(seed, first + row)
        keys[row] = -(key / weights[row] if len(weights) else key)
        strata[row] = own * sides + side_of[other]
    return strata, keys
