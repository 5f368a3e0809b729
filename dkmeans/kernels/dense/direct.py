"""Distances computed directly, in float64, in an order that is the same on every CPU."""

import numpy as np
from numba import types

from dkmeans.kernels.exact.elementary import power
from dkmeans.kernels.jit import aligned_zeros, bare_kernel, frozen
from dkmeans.kernels.simd.vectors import (
    AHEAD,
    F64,
    I32,
    Array,
    Code,
    Value,
    Variable,
    prefetch_row,
    vectorized,
)

STRIP = 16
"""Centers in one strip of a table laid out as [strip, column, center in the strip]."""


def as_strips(points: np.ndarray) -> np.ndarray:
    """Lay points out for `strip_costs`. The padding is infinitely far from every row."""
    count, width = points.shape
    padded = np.full((-(-count // STRIP) * STRIP, width), np.inf)
    padded[:count] = points
    strips = aligned_zeros((len(padded) // STRIP, width, STRIP))
    strips[:] = padded.reshape(-1, STRIP, width).transpose(0, 2, 1)
    return strips


@vectorized()
def strip_costs(
    code: Code,
    rows: Array,
    row: Value,
    strips: Array,
    strip: Value,
    squared: Value,
    out: Array,
    offset: Value,
) -> None:
    """Sum squared (or absolute) differences, left to right, from one row to a strip of centers."""
    b, width = code.ir, rows.shape[1]
    total = Variable(code, code.constant(F64, [0.0] * STRIP))
    with b.if_else(squared) as branches:
        for branch, square in zip(branches, (True, False), strict=True):
            with branch, code.loop(0, width) as j:
                x = code.convert(code.splat(rows.get(code.at(row, width, j)), STRIP), F64)
                gap = b.fsub(x, strips.load(code.at(code.at(strip, width, j), STRIP), STRIP))
                total.set(
                    b.fadd(total.get(), b.fmul(gap, gap) if square else code.math("fabs", gap))
                )
    out.store(offset, total.get())


@vectorized(types.float64)
def squared_distance(code: Code, rows: Array, row: Value, centers: Array, center: Value) -> Value:
    """Column j is summed in lane j mod 8, and the lanes are then added in neighboring pairs."""
    b, width = code.ir, rows.shape[1]
    total = Variable(code, code.constant(centers.element, [0.0] * 8))

    def add(column: Value, mask: Value) -> None:
        x = code.convert(rows.load(code.at(row, width, column), 8, mask), centers.element)
        gap = b.fsub(x, centers.load(code.at(center, width, column), 8, mask))
        total.set(b.fadd(total.get(), b.fmul(gap, gap)))

    code.over_columns(width, 8, add)
    sums = total.get()
    for step in 1, 2, 4:
        sums = b.fadd(sums, code.shuffle(sums, sums, [lane ^ step for lane in range(8)]))
    return b.extract_element(sums, I32(0))


def own_squared_distances(rows: np.ndarray, centers: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The squared distance from each row to the center that it is labelled with."""
    out = np.empty(len(rows))
    _own_squared_distances(frozen(rows), frozen(centers), frozen(labels), out)
    return out


@bare_kernel
def _own_squared_distances(
    rows: np.ndarray, centers: np.ndarray, labels: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(rows)):
        prefetch_row(rows, row + AHEAD)
        out[row] = squared_distance(rows, row, centers, labels[row])


def cost_table(rows: np.ndarray, strips: np.ndarray, count: int, squared: bool) -> np.ndarray:
    """Rows by centers: squared Euclidean distances, or Manhattan distances."""
    out = np.empty((len(rows), len(strips) * STRIP))
    _cost_table(frozen(rows.astype(np.float64, copy=False)), strips, squared, out)
    return out[:, :count]


@bare_kernel
def _cost_table(rows: np.ndarray, strips: np.ndarray, squared: bool, out: np.ndarray) -> None:
    for first in range(0, len(rows), 32):  # A strip is used 32 times while it is in the cache.
        for strip in range(len(strips)):
            for row in range(first, min(first + 32, len(rows))):
                offset = row * out.shape[1] + strip * STRIP
                strip_costs(rows, row, strips, strip, squared, out, offset)


def minkowski_table(rows: np.ndarray, columns: np.ndarray, p: float) -> np.ndarray:
    """Rows by centers: Minkowski distances. `columns` holds the centers, transposed."""
    out = np.zeros((len(rows), columns.shape[1]))
    scratch = np.empty((3, columns.shape[1]))
    whole = int(p) if p == int(p) and p <= 16 else 0
    _minkowski_table(frozen(rows.astype(np.float64, copy=False)), columns, p, whole, scratch, out)
    return out


@bare_kernel
def _minkowski_table(
    rows: np.ndarray,
    columns: np.ndarray,
    p: float,
    whole: int,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    largest, ratio, term = scratch[0], scratch[1], scratch[2]
    count = len(largest)
    for row in range(len(rows)):
        total = out[row]
        # Dividing by the largest difference keeps high powers from overflowing.
        for c in range(count):
            largest[c] = 1e-300
        for j in range(len(columns)):
            x, column = rows[row, j], columns[j]
            for c in range(count):
                largest[c] = max(largest[c], abs(x - column[c]))
        for j in range(len(columns)):
            x, column = rows[row, j], columns[j]
            for c in range(count):
                ratio[c] = term[c] = abs(x - column[c]) / largest[c]
            for _ in range(whole - 1):
                for c in range(count):
                    term[c] *= ratio[c]
            if not whole:
                for c in range(count):
                    term[c] = power(ratio[c], p)
            for c in range(count):
                total[c] += term[c]
        for c in range(count):
            total[c] = largest[c] * power(total[c], 1 / p)
