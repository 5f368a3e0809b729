"""The screen: cheap bounds on distances, which rule out most centers for most rows.

It expands |x - c|^2 = |x|^2 - 2 x.c + |c|^2, and computes the dot products of a tile of rows with
four centers at a time, in float32, int16 or int8. Centers that the bounds cannot rule out are then
measured in float64, so a loose bound costs time but never changes a label.

Invariant: with x and c measured from the screen's origin, |x - c|^2 - |x|^2 lies between the pair's
`score` and its `upper` bound, give or take a quarter of the row's `slack`. The float32 rounding
error is within g (|x|^2 + |c|^2), where g = (columns + 24) 2^-24, in any order of summation, fused
or not. Rounding x and c to integer vectors p and q changes their dot product by at most |x - p| |q|
+ |x| |c - q|, by the Cauchy-Schwarz inequality.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from dkmeans.kernels.jit import aligned_zeros, bare_helper, bare_kernel
from dkmeans.kernels.simd.dots import DOTS, FLOAT32, INT8, ROW_BIAS
from dkmeans.kernels.simd.tiles import (
    FLOATS,
    LARGEST_INTEGER,
    SHORTEST,
    TILE,
    each,
    integer_length,
    line,
)
from dkmeans.kernels.simd.vectors import (
    F32,
    F64,
    I32,
    I64,
    LANES,
    Array,
    Code,
    Value,
    Variable,
    vectorized,
)

PANEL = 4
"""Centers held in registers at once."""
LARGEST = 1e36
"""A row or center with a larger squared norm could overflow float32, and is left to float64."""
LOW, SPAN, SCALE, BIAS = range(4)
_UNDERFLOW = 1e-31
_SAFETY = 1.01
"""Covers the rounding of the integer bound itself."""


class Screen(NamedTuple):
    """The centers in one precision, padded by a panel of dummies that are infinitely far away."""

    precision: int
    origin: np.ndarray
    gain: float
    """The power of two by which offsets from the origin are multiplied."""
    words: np.ndarray
    terms: np.ndarray
    """Four numbers for each center. LOW is a lower bound on its squared norm, and LOW + SPAN an
    upper bound. SCALE is -2 times its integer scale, and BIAS cancels ROW_BIAS in a dot product."""
    g: np.float32
    length: np.float32
    longest: np.float32
    """The largest |q|."""
    rounding: np.float32
    """The largest |x| |c - q|."""

    @classmethod
    def of(cls, points: np.ndarray, origin: np.ndarray, gain: float, precision: int) -> "Screen":
        k, width = points.shape
        words = aligned_zeros((k + PANEL, -(-width // precision)), np.float32)
        terms = np.zeros((k + PANEL, 4), np.float32)
        g, length = (width + 24) * 2.0**-24, integer_length(precision, width)
        views = words, words.view(np.int16), words.view(np.int8), terms, terms.view(np.int32)
        top = LARGEST_INTEGER[precision]
        longest, lost = _fill(points, origin.astype(np.float64), gain, g, top, length, *views)
        g = g if g < 0.01 else np.inf  # The bound holds only while g is small.
        sizes = np.array([g, length, _SAFETY * longest, _SAFETY * length * lost], np.float32)
        return cls(precision, origin, gain, words, terms, *sizes)

    def plus(self, prices: np.ndarray, spans: np.ndarray) -> "Screen":
        """A screen that adds each center's price, plus an unknown amount up to its span."""
        terms, closed = self.terms.copy(), np.isposinf(prices)
        with np.errstate(all="ignore"):
            prices, spans = prices * self.gain**2, spans * self.gain**2
            error = np.abs(prices) * 2 * self.g  # Each addition may round by a share of the price.
            usable = np.abs(prices) + spans < LARGEST
            lows = np.where(usable, terms[:-PANEL, LOW] + prices - error, -np.inf)
            terms[:-PANEL, LOW] = np.where(closed, np.inf, lows)
            terms[:-PANEL, SPAN] += np.where(usable, 2 * error + spans * _SAFETY, np.inf)
        return self._replace(terms=terms)


def _over_offsets(
    code: Code, points: Array, center: Value, origin: Array, factor: Value, use: Callable[..., None]
) -> None:
    """Emit `use(column, offsets)` for a center's scaled offsets. Beyond its end they are zero."""

    def visit(column: Value, mask: Value) -> None:
        point = points.load(code.at(center, points.shape[1], column), 8, mask)
        offsets = code.ir.fsub(point, origin.load(column, 8, mask))
        use(column, code.ir.fmul(offsets, code.splat(factor, 8)))

    code.over_columns(points.shape[1], 8, visit)


@vectorized(types.UniTuple(types.float64, 2))
def _extent(code: Code, points: Array, center: Value, origin: Array, gain: Value) -> Value:
    """A center's squared norm and its largest magnitude."""
    norm, largest = (Variable(code, code.constant(F64, [0.0] * 8)) for _ in range(2))

    def use(_: Value, offsets: Value) -> None:
        norm.set(code.math("fmuladd", offsets, offsets, norm.get()))
        largest.set(code.maximum(code.math("fabs", offsets), largest.get()))

    _over_offsets(code, points, center, origin, gain, use)
    return code.pack([code.total(norm.get()), code.total(largest.get(), code.maximum)])


@vectorized(types.UniTuple(types.float64, 3))
def _round(
    code: Code,
    points: Array,
    center: Value,
    origin: Array,
    factor: Value,
    top: Value,
    shorts: Array,
    bytes_: Array,
) -> Value:
    """Write a center as integers, and maybe a few zeros into the next, which is still blank.

    Returns the sums of the squared rounding errors, of the squared integers and of the integers.
    """
    b, sums = code.ir, [Variable(code, code.constant(F64, [0.0] * 8)) for _ in range(3)]

    def use(column: Value, offsets: Value) -> None:
        rest = b.fsub(offsets, whole := code.math("rint", offsets))
        for total, term in zip(
            sums, (b.fmul(rest, rest), b.fmul(whole, whole), whole), strict=True
        ):
            total.set(b.fadd(total.get(), term))
        digits = b.fptosi(whole, ir.VectorType(I32, 8))
        with b.if_else(b.icmp_signed(">", top, I64(127))) as branches:
            for branch, words in zip(branches, (shorts, bytes_), strict=True):
                with branch:
                    narrow = b.trunc(digits, ir.VectorType(words.element, 8))
                    words.store(code.at(center, words.shape[1], column), narrow)

    _over_offsets(code, points, center, origin, factor, use)
    return code.pack([code.total(total.get()) for total in sums])


@bare_kernel
def _fill(
    points: np.ndarray,
    origin: np.ndarray,
    gain: float,
    g: float,
    top: int,
    length: float,
    floats: np.ndarray,
    shorts: np.ndarray,
    bytes_: np.ndarray,
    terms: np.ndarray,
    integer_terms: np.ndarray,
) -> tuple[float, float]:
    """Write the centers' words and terms. Returns the largest |q| and the largest |c - q|."""
    longest = most_lost = 0.0
    for center in range(len(points), len(terms)):
        terms[center, LOW] = np.inf
    for center in range(len(points)):
        norm, largest = _extent(points, center, origin, gain)
        if not norm < LARGEST:
            terms[center, LOW], terms[center, SPAN] = -np.inf, np.inf
            continue
        terms[center, LOW], terms[center, SPAN] = norm * (1 - g), 2 * g * norm
        if not top:
            for j in range(len(origin)):
                floats[center, j] = -2 * gain * (points[center, j] - origin[j])
            continue
        scale = max(largest / top, max(math.sqrt(norm), SHORTEST) / length)
        lost, square, total = _round(points, center, origin, gain / scale, top, shorts, bytes_)
        terms[center, SCALE], integer_terms[center, BIAS] = -2 * scale, -ROW_BIAS * total
        longest, most_lost = max(longest, square), max(most_lost, lost)
    return math.sqrt(longest), math.sqrt(most_lost)


def _over_panels(
    code: Code,
    tiles: Array,
    tile: Value,
    screen: Any,
    wanted: Array,
    ids: Array | None,
    positions: tuple[Value, Value],
    use: Callable[[Value, list[Value], list[Value]], None],
) -> None:
    """Emit `use(position, scores, uppers)` for each panel of `ids`, or of the centers in order."""
    b, n_words = code.ir, screen.words.shape[1]
    fetched, end = Variable(code, wanted.get(0)), wanted.get(1)

    def fetch_a_line() -> None:
        code.prefetch(at := fetched.get())
        fetched.set(b.select(b.icmp_signed("<", at, end), b.add(at, I64(64)), at))

    def emit(precision: int) -> None:
        if integers := precision != FLOAT32:
            scale, lost = (
                tiles.load(line(code, tiles, tile, code.at(n_words, 1, n)), TILE) for n in (1, 2)
            )
            error = b.fadd(b.fmul(lost, each(code, screen.longest)), each(code, screen.rounding))
            error = code.minimum(b.fadd(error, each(code, 1)), each(code, 1e8))  # Never NaN.
            spread = b.fmul(b.fmul(error, scale), each(code, -2))
            error = b.fptosi(error, ir.VectorType(I32, TILE))
        with code.loop(*positions, PANEL) as position:
            centers = [code.at(position, 1, c) for c in range(PANEL)]
            centers = centers if ids is None else [ids.get(center) for center in centers]

            def term(center: Value, which: int) -> Value:
                value = screen.terms.get(code.at(center, 4, which))
                return each(code, b.bitcast(value, I32) if which == BIAS else value)

            if precision == INT8:
                starts = [b.add(error, term(center, BIAS)) for center in centers]
            else:
                starts = [error if integers else term(center, LOW) for center in centers]
            scores = _dots(
                code, precision, tiles, tile, screen.words, centers, starts, fetch_a_line
            )
            spans = [term(center, SPAN) for center in centers]
            for c, center in enumerate(centers if integers else ()):
                dot, factor = b.fmul(b.sitofp(scores[c], FLOATS), scale), term(center, SCALE)
                scores[c] = code.math("fmuladd", dot, factor, term(center, LOW))
                spans[c] = code.math("fmuladd", spread, factor, spans[c])
            use(position, scores, list(map(b.fadd, scores, spans)))
            with b.if_then(b.icmp_signed("<", at := wanted.get(2), wanted.get(3))):
                for offset in range(0, 256, 64):
                    code.prefetch(b.add(at, I64(offset)))
                wanted.set(2, b.add(at, I64(256)))

    for precision in DOTS:
        with b.if_then(b.icmp_signed("==", screen.precision, I64(precision))):
            emit(precision)
    wanted.set(0, fetched.get())


def _dots(
    code: Code,
    precision: int,
    tiles: Array,
    tile: Value,
    words: Array,
    centers: list[Value],
    starts: list[Value],
    meanwhile: Callable[[], None],
) -> list[Value]:
    """The inner loop: a tile times a panel of centers, with all the sums in registers."""
    lanes, n_words = range(0, TILE, LANES), words.shape[1]
    sums = [
        [Variable(code, code.shuffle(start, start, range(at, at + LANES))) for at in lanes]
        for start in starts
    ]
    first, bases = line(code, tiles, tile, 1), [code.at(center, n_words) for center in centers]
    with code.loop(0, n_words, may_be_empty=False) as word:
        meanwhile()
        rows = [tiles.load(code.at(word, TILE, code.at(first, 1, at)), LANES) for at in lanes]
        for base, totals in zip(bases, sums, strict=True):
            value = code.splat(words.get(code.ir.add(base, word)), LANES)
            for total, row in zip(totals, rows, strict=True):
                total.set(DOTS[precision](code, total.get(), row, value))
    return [code.join([total.get() for total in totals]) for totals in sums]


@vectorized()
def want(code: Code, work: Any, which: Value, values: Array, first: Value, count: Value) -> None:
    """Have the screen prefetch a range of values bit by bit. All at once would stall the CPU.

    There are two such ranges. Range 0 advances with each word, and range 1 with each panel.
    """
    start, stop = code.at(which, 2), code.at(which, 2, 1)
    with code.loop(work.wanted.get(start), work.wanted.get(stop), 64) as at:  # What is left over.
        code.prefetch(at)
    work.wanted.set(start, values.location(first))
    work.wanted.set(stop, values.location(code.at(first, 1, count)))


@vectorized()
def score(
    code: Code,
    tiles: Array,
    tile: Value,
    screen: Any,
    ids: Array | None,
    start: Value,
    stop: Value,
    work: Any,
    first: Value,
) -> None:
    """Score a tile against the centers from `start` to `stop`, into work.scores[first:].

    work.uppers keeps each row's lowest upper bounds, sorted. With few centers, every bound is
    inserted there. With many, only the lowest of this call is, which is faster and still valid.
    """
    b, least = code.ir, Variable(code, each(code, math.inf))
    scores, uppers, ranks = work.scores, work.uppers, work.uppers.shape[0]
    few = b.icmp_signed("<", screen.words.shape[0], code.at(ranks, 32, -32))

    def enter() -> None:
        with code.loop(0, ranks) as rank:
            held = uppers.load(code.at(rank, TILE), TILE)
            uppers.store(code.at(rank, TILE), code.minimum(least.get(), held))
            least.set(code.maximum(least.get(), held))
        least.set(each(code, math.inf))

    def use(position: Value, lows: list[Value], highs: list[Value]) -> None:
        number = code.at(b.sub(position, code.index(start)), 1, first)
        for c, (low, high) in enumerate(zip(lows, highs, strict=True)):
            scores.store(code.at(number, TILE, c * TILE), low)
            least.set(code.minimum(high, least.get()))
            with b.if_then(few, likely=False):
                enter()

    _over_panels(code, tiles, tile, screen, work.wanted, ids, (start, stop), use)
    enter()


@vectorized()
def least_gaps(
    code: Code,
    tiles: Array,
    tile: Value,
    screen: Any,
    ids: Array,
    count: Value,
    work: Any,
    gaps: Array,
) -> None:
    """For each center in `ids`, the minimum of score - limit over the rows of the tile."""

    def use(position: Value, lows: list[Value], _: list[Value]) -> None:
        limit = work.limits.load(0, TILE)
        least = code.join(
            [code.fold(code.ir.fsub(low, limit), code.minimum, LANES) for low in lows]
        )
        while (size := least.type.count) > PANEL:  # Halve each center's share of the lanes.
            half = size // PANEL // 2
            lower = [lane for lane in range(size) if lane // half % 2 == 0]
            halves = lower, [lane + half for lane in lower]
            least = code.minimum(*(code.shuffle(least, least, order) for order in halves))
        gaps.store(position, least)

    _over_panels(code, tiles, tile, screen, work.wanted, ids, (0, count), use)


def slack(code: Code, screen: Any, norms: Value) -> Value:
    """The rounding allowance 4 g |x|^2: half to compare two scores, half to add |x|^2 to them."""
    usable = code.ir.fcmp_ordered("<", norms, each(code, LARGEST))
    factor = each(code, code.ir.fmul(screen.g, F32(4 * _SAFETY)))
    finite = code.math("fmuladd", norms, factor, each(code, _UNDERFLOW))
    return code.ir.select(usable, finite, each(code, math.inf))


@vectorized(types.uint64)
def not_above(code: Code, values: Array, first: Value, limits: Array, first_limit: Value) -> Value:
    """A bit for each of a tile's worth of values: set unless it is above its limit."""
    pair = values.load(first, TILE), limits.load(first_limit, TILE)
    return code.bits(code.ir.fcmp_unordered("<=", *pair))


@bare_helper
def first_lanes(count: int) -> np.uint64:
    """A bit for each lane of a tile that holds one of `count` rows."""
    return ~np.uint64(0) >> np.uint64(64 - min(count, TILE))
