"""The nearest of a few centers in a few columns, as for colors. Screening would only add work."""

import math

import numpy as np
from llvmlite import ir
from numba import types

from dkmeans.kernels.jit import bare_kernel, frozen
from dkmeans.kernels.simd.vectors import (
    F64,
    I32,
    I64,
    LANES,
    Array,
    Code,
    Value,
    Variable,
    lowest_bit,
    vectorized,
)

_COLUMNS, _MOST_CENTERS, _LEAST_ROWS = 4, 3 * LANES, 2**16
"""With more centers the screen is faster. Fewer rows would not repay compiling this."""
_CLEAR = 1 - 2.0**-40


def is_narrow(n_rows: int, k: int, width: int) -> bool:
    return width <= _COLUMNS and k <= _MOST_CENTERS and n_rows >= _LEAST_ROWS


def improve_clear_rows(
    rows: np.ndarray, points: np.ndarray, first_id: int, labels: np.ndarray, costs: np.ndarray
) -> np.ndarray:
    """As `search.improve`. Returns the rows that it has left out: near ties, and the last few."""
    padded, left = np.zeros((len(points), _COLUMNS)), np.empty(len(rows), np.int32)
    padded[:, : points.shape[1]] = points
    return left[: _improve(frozen(rows), padded, first_id, labels, costs, left)]


@vectorized(types.uint64)
def _improve_lanes(
    code: Code, rows: Array, first: Value, points: Array, first_id: Value, ids: Array, costs: Array
) -> Value:
    """With a row in each lane. The sums have the order of `squared_distance`, and so its bits."""
    b, width, columns = code.ir, rows.shape[1], []
    for j in range(_COLUMNS):
        present, column = (
            b.icmp_signed(">", width, I64(j)),
            ir.VectorType(rows.element, LANES)(None),
        )
        for lane in range(LANES):
            at = code.at(code.at(first, 1, lane), width, b.select(present, I64(j), I64(0)))
            column = b.insert_element(column, rows.get(at), I32(lane))
        columns.append(code.convert(b.select(present, column, column.type(None)), F64))
    best, second = (Variable(code, code.constant(F64, [math.inf] * LANES)) for _ in range(2))
    label = Variable(code, code.constant(I64, [0] * LANES))
    with code.loop(0, points.shape[0], may_be_empty=False) as center:
        own = (code.splat(points.get(code.at(center, _COLUMNS, j)), LANES) for j in range(_COLUMNS))
        squares = [b.fmul(gap, gap) for gap in map(b.fsub, columns, own)]
        cost = b.fadd(b.fadd(*squares[:2]), b.fadd(*squares[2:]))
        nearer = b.fcmp_ordered("<", cost, best.get())
        label.set(b.select(nearer, code.splat(b.add(center, first_id), LANES), label.get()))
        second.set(code.minimum(code.maximum(cost, best.get()), second.get()))
        best.set(code.minimum(cost, best.get()))
    margin = b.fmul(second.get(), code.constant(F64, [_CLEAR] * LANES))
    clear, old = b.fcmp_ordered("<", best.get(), margin), costs.load(first, LANES)
    better = b.and_(clear, b.fcmp_ordered("<", best.get(), old))
    costs.store(first, b.select(better, best.get(), old))
    found = b.trunc(label.get(), ir.VectorType(I32, LANES))
    ids.store(first, b.select(better, found, ids.load(first, LANES)))
    return code.bits(b.not_(clear))


@bare_kernel
def _improve(
    rows: np.ndarray,
    points: np.ndarray,
    first_id: int,
    labels: np.ndarray,
    costs: np.ndarray,
    left: np.ndarray,
) -> int:
    count, whole = 0, len(rows) - len(rows) % LANES
    for first in range(0, whole, LANES):
        lanes = _improve_lanes(rows, first, points, first_id, labels, costs)
        while lanes:
            left[count], count = first + lowest_bit(lanes), count + 1
            lanes &= lanes - np.uint64(1)
    for row in range(whole, len(rows)):
        left[count], count = row, count + 1
    return count
