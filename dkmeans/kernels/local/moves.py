"""The local solver's vector code: propose moves for a tile in float32, and make them in float64.

No multiplication is fused with an addition, so every CPU rounds alike.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from dkmeans.kernels.local.state import TILE
from dkmeans.kernels.simd.vectors import F32, I32, I64, Array, Code, Value, Variable, vectorized

PANEL = 4
"""Centers that a tile is compared with at once."""
_SPARE_REACH = 1.0625
"""Allows for rounding, and for the shift of the means during a sweep."""


def _each(code: Code, value: float) -> Value:
    return code.constant(F32, [value] * TILE)


def _line(code: Code, s: Any, tile: Value, number: Value) -> Value:
    return s.tiles.load(code.at(code.at(tile, s.tiles.shape[1], number), TILE), TILE)


def _squares(
    code: Code, width: Value, column: Callable[[Value], Value], points: Array, ids: list[Value]
) -> list[Value]:
    """The squared distances from a point in each lane, given by `column`, to a few `points`."""
    b, sums = code.ir, [Variable(code, _each(code, 0)) for _ in ids]
    with code.loop(0, width, may_be_empty=False) as j:
        values = column(j)
        for total, point in zip(sums, ids, strict=True):
            gap = b.fsub(values, code.splat(points.get(code.at(point, points.shape[1], j)), TILE))
            total.set(b.fadd(total.get(), b.fmul(gap, gap)))
    return [total.get() for total in sums]


@vectorized(types.int64)
def list_near(code: Code, s: Any, tile: Value, start: Value, stop: Value) -> Value:
    """List those of `columns` that are within the tile's reach, and return their number."""
    b, (width, length), count = code.ir, s.columns.shape, Variable(code, I64(0))
    reach = code.splat(s.bounds.get(code.at(tile, 2)), TILE)
    with code.loop(start, stop, TILE) as first:
        [squares] = _squares(
            code,
            width,
            lambda j: s.columns.load(code.at(j, length, first), TILE),
            s.anchors,
            [tile],
        )
        bits = Variable(code, code.bits(b.fcmp_ordered("<", squares, reach)))
        with code.loop(0, b.ctpop(bits.get())):
            position = b.add(first, b.cttz(bits.get(), ir.IntType(1)(1)))
            s.lists.set(b.add(length, count.get()), s.lists.get(position))
            bits.set(b.and_(bits.get(), b.sub(bits.get(), I64(1))))
            count.set(b.add(count.get(), I64(1)))
    return count.get()


@vectorized(types.int64)
def propose(code: Code, s: Any, tile: Value, count: Value, anew: Value) -> Value:
    """Find each row's rival among the listed centers. Returns a bit for each row that should move.

    With `anew` the rows' own centers are listed too. One that is not costs infinitely much.
    """
    b, (width, length), first = code.ir, s.columns.shape, code.at(tile, TILE)
    weights, labels = _line(code, s, tile, width), s.labels.load(first, TILE)
    saving = Variable(code, b.select(anew, _each(code, math.inf), s.savings.load(first, TILE)))
    lowest, rivals = Variable(code, _each(code, 2.0**127)), Variable(code, labels)
    with code.loop(0, count, PANEL) as position:
        places = [code.at(position, 1, c) for c in range(PANEL)]
        places = [b.select(b.icmp_signed("<", at, count), at, position) for at in places]
        ids = [s.lists.get(b.add(length, at)) for at in places]
        squares = _squares(code, width, lambda j: _line(code, s, tile, j), s.narrow, ids)
        for center, square in zip(ids, squares, strict=True):
            own = b.icmp_signed("==", labels, code.splat(center, TILE))
            mass = code.splat(b.fptrunc(s.masses.get(center), F32), TILE)
            rest = code.maximum(b.fsub(mass, weights), b.fmul(mass, _each(code, 2.0**-10)))
            cost = b.fmul(square, b.fdiv(mass, b.select(own, rest, b.fadd(mass, weights))))
            better = b.and_(b.not_(own), b.fcmp_ordered("<", cost, lowest.get()))
            saving.set(b.select(own, cost, saving.get()))
            lowest.set(b.select(better, cost, lowest.get()))
            rivals.set(b.select(better, code.splat(center, TILE), rivals.get()))
    s.savings.store(first, saving.get())
    s.rivals.store(first, rivals.get())
    return code.bits(b.fcmp_ordered("<", lowest.get(), saving.get()))


@vectorized()
def set_bounds(code: Code, s: Any, tile: Value) -> None:
    b, width, savings = code.ir, s.columns.shape[0], s.savings.load(code.at(tile, TILE), TILE)
    weights, offsets = _line(code, s, tile, width), _line(code, s, tile, code.at(width, 1, 1))
    reach = code.fold(b.fadd(code.math("sqrt", savings), offsets), code.maximum, 1)
    reach = b.fmul(b.fmul(reach, reach), code.constant(F32, [_SPARE_REACH]))
    s.bounds.store(
        code.at(tile, 2), code.join([reach, code.fold(b.fmul(savings, weights), b.fadd, 1)])
    )


def _gap(code: Code, s: Any, rows: Array, row: Value, cluster: Value, column: Value) -> Value:
    mean = s.means.load(code.at(cluster, rows.shape[1], column), 8)
    return code.ir.fsub(rows.load(code.at(row, rows.shape[1], column), 8), mean)


@vectorized(types.float64)
def joining(code: Code, s: Any, rows: Array, row: Value, weight: Value, cluster: Value) -> Value:
    """What `join` would add to the cost, per unit of weight."""
    b, mass = code.ir, s.masses.get(cluster)
    total = Variable(code, code.constant(rows.element, [0.0] * 8))
    with code.loop(0, rows.shape[1], 8, may_be_empty=False) as j:
        gap = _gap(code, s, rows, row, cluster, j)
        total.set(b.fadd(total.get(), b.fmul(gap, gap)))
    square = code.total(total.get())
    return b.fmul(square, b.fdiv(mass, b.fadd(mass, weight)))


@vectorized()
def join(code: Code, s: Any, rows: Array, row: Value, weight: Value, cluster: Value) -> None:
    """Add a row to a cluster's mean. A negative weight takes it out."""
    b, width = code.ir, rows.shape[1]
    s.masses.set(cluster, mass := b.fadd(s.masses.get(cluster), weight))
    s.flags.set(cluster, s.flags.element(1))
    share = code.splat(b.fdiv(weight, mass), 8)
    with code.loop(0, width, 8, may_be_empty=False) as j:
        step, at = b.fmul(_gap(code, s, rows, row, cluster, j), share), code.at(cluster, width, j)
        s.means.store(at, mean := b.fadd(s.means.load(at, 8), step))
        s.narrow.store(at, code.convert(mean, F32))


@vectorized()
def relabel(code: Code, s: Any, source: Value, target: Value) -> None:
    b = code.ir
    source, target = (code.splat(b.trunc(one, I32), TILE) for one in (source, target))
    with code.loop(0, s.tiles.shape[0]) as tile:
        labels = s.labels.load(code.at(tile, TILE), TILE)
        moved = b.icmp_signed("==", labels, source)
        with b.if_then(b.icmp_signed("!=", code.bits(moved), I64(0))):
            s.labels.store(code.at(tile, TILE), b.select(moved, target, labels))
            s.bounds.set(code.at(tile, 2), F32(math.inf))


@vectorized()
def copy_version(code: Code, s: Any, source: Value, target: Value) -> None:
    size = s.versions.shape[1]
    with code.loop(0, size, 64) as at:
        s.versions.store(code.at(target, size, at), s.versions.load(code.at(source, size, at), 64))


@vectorized()
def set_anchor(code: Code, s: Any, tile: Value) -> None:
    b, width = code.ir, s.columns.shape[0]
    with code.loop(0, width) as j:
        total = code.fold(_line(code, s, tile, j), b.fadd, 1)
        s.anchors.store(code.at(tile, width, j), b.fdiv(total, code.constant(F32, [TILE])))
    [squares] = _squares(code, width, lambda j: _line(code, s, tile, j), s.anchors, [tile])
    s.tiles.store(
        code.at(code.at(tile, s.tiles.shape[1], width), TILE, TILE), code.math("sqrt", squares)
    )
