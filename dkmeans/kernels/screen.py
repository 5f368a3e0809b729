"""The fused float32 screen: for a tile of rows, bounds on the two nearest centers' distances.

Rows sit in the vector lanes and centers are broadcast, so the best and second-best stay in
registers and no rows-by-centers table exists. float64 rows are screened in float32 too.

Invariant: the bounds hold for the true distances. With x and c taken from a nearby origin, the
computed square is within g (|x| + |c|)^2 of the true one D, where g = (columns + 8) 2^-24, in any
order of summation, fused or not. As |c| <= |x| + sqrt(D), that is at most g (6 |x|^2 + 3 D). A row
whose bounds overlap is decided in float64, so rounding here can cost time but never a label.
"""

import math

from llvmlite import ir
from numba import types

from dkmeans.kernels.vectors import (
    F32,
    I32,
    I64,
    LANES,
    VECTORS,
    Array,
    Code,
    Value,
    Variable,
    vectorized,
)

TILE = LANES * VECTORS
"""Rows screened at once."""
PANEL = 4
"""Centers held in registers at once."""
UPPER, LOWER, SECOND = 0, 1, 2
"""The rows of `bounds`: above and below the nearest distance, and below every other."""
LARGEST = 1e18
"""Distances beyond this would overflow float32 when squared, and are left to float64."""


@vectorized()
def load_tile(
    code: Code, rows: Array, picks: Array, first: Value, origins: Array, group: Value, tile: Array
) -> None:
    """tile[j, r] = rows[picks[first + r], j] - origins[group, j]; the row after has the norms."""
    b, width = code.ir, rows.shape[1]
    with code.loop(0, TILE, LANES) as lane:
        norm = Variable(code, code.constant(F32, [0.0] * LANES))
        starts = [
            code.at(picks.get(code.at(first, 1, code.at(lane, 1, r))), width) for r in range(LANES)
        ]

        def copy(column: Value, mask: Value, count: int) -> None:
            origin = origins.load(code.at(group, width, column), LANES, mask)
            square = [rows.load(b.add(start, column), LANES, mask) for start in starts]
            square = code.transpose([code.convert(b.fsub(row, origin), F32) for row in square])
            for j, vector in enumerate(square[:count]):
                tile.store(code.at(b.add(column, I64(j)), TILE, lane), vector)
            parts = [b.fmul(vector, vector) for vector in square[:count]]
            while len(parts) > 1:
                parts = [b.fadd(x, y) for x, y in zip(parts[::2], parts[1::2], strict=True)]
            norm.set(b.fadd(norm.get(), parts[0]))

        def copy_columns(column: Value, mask: Value) -> None:
            if mask is None:
                return copy(column, mask, LANES)
            # Narrow tables are common, and four columns need a third of the shuffles.
            with b.if_else(b.icmp_signed("<=", b.sub(width, column), I64(4))) as (few, many):
                with few:
                    copy(column, mask, 4)
                with many:
                    copy(column, mask, LANES)

        code.over_columns(width, LANES, copy_columns)
        tile.store(code.at(width, TILE, lane), norm.get())


@vectorized()
def scan_tile(
    code: Code,
    tile: Array,
    panels: Array,
    norms: Array,
    first_slot: Value,
    last_slot: Value,
    floor: Value,
    bounds: Array,
    slots: Array,
    rows: Array,
    picks: Array,
    upcoming: Value,
    per_panel: Value,
) -> None:
    """Compare a tile with the centers in a range of slots; fill `bounds` and the best `slots`.

    Meanwhile fetch the rows from picks[upcoming] on, `per_panel` at a time, to hide memory's delay.
    """
    b, width = code.ir, rows.shape[1]
    vectors = range(VECTORS)
    best, second = ([Variable(code, _all(code, math.inf)) for _ in vectors] for _ in range(2))
    winner = [Variable(code, code.splat(b.trunc(first_slot, I32), LANES)) for _ in vectors]
    fetched = Variable(code, upcoming)

    with code.loop(first_slot, last_slot, PANEL) as slot:
        _prefetch_rows(code, rows, picks, fetched, per_panel, b.add(upcoming, I64(TILE)))
        starts = [code.splat(norms.get(code.at(slot, 1, c)), LANES) for c in range(PANEL)]
        sums = [[Variable(code, start) for _ in vectors] for start in starts]
        with code.loop(0, width) as j:
            column = [tile.load(code.at(j, TILE, v * LANES), LANES) for v in vectors]
            for c in range(PANEL):
                value = code.splat(panels.get(code.at(slot, width, code.at(j, PANEL, c))), LANES)
                for total, x in zip(sums[c], column, strict=True):
                    total.set(code.math("fmuladd", x, value, total.get()))
        for c in range(PANEL):
            here = code.splat(b.trunc(code.at(slot, 1, c), I32), LANES)
            for v in vectors:
                score, so_far = sums[c][v].get(), best[v].get()
                winner[v].set(b.select(b.fcmp_ordered("<", score, so_far), here, winner[v].get()))
                second[v].set(code.minimum(code.maximum(so_far, score), second[v].get()))
                best[v].set(code.minimum(score, so_far))

    g = code.splat(b.fmul(b.sitofp(b.add(width, I64(8)), F32), F32(2.0**-24)), LANES)
    relative = code.math("fmuladd", g, _all(code, 4), _all(code, 2.0**-19))
    for v in vectors:
        norm = tile.load(code.at(width, TILE, v * LANES), LANES)
        absolute = b.fadd(b.fmul(b.fmul(g, _all(code, 7)), norm), code.splat(floor, LANES))
        nearest, other = (
            code.maximum(b.fadd(score.get(), norm), _all(code, 0)) for score in (best[v], second[v])
        )
        above = b.fadd(b.fmul(nearest, b.fadd(_all(code, 1), relative)), absolute)
        bounds.store(UPPER * TILE + v * LANES, code.math("sqrt", above))
        for row, square in (LOWER, nearest), (SECOND, other):
            below = b.fsub(b.fmul(square, b.fsub(_all(code, 1), relative)), absolute)
            below = code.minimum(code.maximum(below, _all(code, 0)), _all(code, LARGEST**2))
            bounds.store(row * TILE + v * LANES, code.math("sqrt", below))
        slots.store(v * LANES, winner[v].get())


def _all(code: Code, value: float) -> Value:
    return code.constant(F32, [float(value)] * LANES)


def _prefetch_rows(
    code: Code, rows: Array, picks: Array, fetched: Variable, count: Value, end: Value
) -> None:
    b, start = code.ir, fetched.get()
    stop = b.add(start, count)
    stop = b.select(b.icmp_signed("<", stop, end), stop, end)
    with code.loop(start, stop) as pick:
        rows.prefetch_row(picks.get(pick))
    fetched.set(stop)


@vectorized(types.uint64)
def not_above(
    code: Code, values: Array, first: Value, limits: Array, first_limit: Value, extra: Value
) -> Value:
    """A bit for each of 64 values: set unless it is above its limit plus `extra`."""
    b = code.ir
    limit = b.fadd(limits.load(first_limit, 64), code.splat(extra, 64))
    return b.bitcast(b.fcmp_unordered("<=", values.load(first, 64), limit), I64)


@vectorized(types.int64)
def lowest_bit(code: Code, bits: Value) -> Value:
    return code.ir.cttz(bits, ir.IntType(1)(0))


@vectorized(types.int64)
def bit_count(code: Code, bits: Value) -> Value:
    return code.ir.ctpop(bits)
