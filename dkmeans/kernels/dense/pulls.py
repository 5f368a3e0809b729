"""How a mini-batch of rows pulls on the centers, in integers that add up in any order."""

import numpy as np
from llvmlite import ir
from numba import types

from dkmeans.kernels.jit import bare_kernel
from dkmeans.kernels.simd.vectors import F64, I32, Array, Code, Value, Variable, vectorized


@vectorized(types.UniTuple(types.float64, 2))
def _scaled_offset(
    code: Code,
    rows: Array,
    row: Value,
    scale: Value,
    label: Value,
    following: Value,
    centers: Array,
    axes: Array,
    sums: Array,
    digits: Array,
) -> Value:
    """Round a row's offset into `digits`. Returns its product with the axis, and the axis's own.

    Both are sums of whole numbers, and so exact. Meanwhile it fetches the `following` cluster.
    """
    b, width = code.ir, rows.shape[1]
    along, square = (Variable(code, code.constant(F64, [0.0] * 8)) for _ in range(2))

    def add(column: Value, mask: Value) -> None:
        at, ahead = code.at(label, width, column), code.at(following, width, column)
        for array, offset in (centers, ahead), (axes, ahead), (sums, code.at(ahead, 2)):
            code.prefetch(array.location(offset))
        x = code.convert(rows.load(code.at(row, width, column), 8, mask), F64)
        gap = b.fsub(x, centers.load(at, 8, mask))
        digit = code.math("rint", b.fmul(gap, code.splat(scale, 8)))
        digits.store(column, b.fptosi(digit, ir.VectorType(I32, 8)))
        axis = b.sitofp(axes.load(at, 8, mask), digit.type)
        along.set(b.fadd(along.get(), b.fmul(digit, axis)))
        square.set(b.fadd(square.get(), b.fmul(axis, axis)))

    code.over_columns(width, 8, add)
    return code.pack([code.total(one.get()) for one in (along, square)])


@bare_kernel
def add_pulls(
    rows: np.ndarray,
    labels: np.ndarray,
    scales: np.ndarray,
    lengths: np.ndarray,
    centers: np.ndarray,
    axes: np.ndarray,
    sums: np.ndarray,
    digits: np.ndarray,
    cosines: np.ndarray,
) -> None:
    """Add each row's offset from its center, times its scale, to its first line of `sums`.

    The second gets the same offset times its cosine with the cluster's axis, which is a step of the
    power iteration. `lengths` are those of the scaled offsets, and `digits` is room for one and 8.
    """
    for row in range(len(rows)):
        label, following = labels[row], labels[min(row + 1, len(rows) - 1)]
        along, square = _scaled_offset(
            rows, row, scales[row], label, following, centers, axes, sums, digits
        )
        cosine = along / max(lengths[row] * np.sqrt(square), 1.0)
        cosines[row] = cosine = max(-1.0, min(cosine, 1.0))
        shift, turn, share = sums[label, 0], sums[label, 1], np.float32(cosine)
        for j in range(len(shift)):
            shift[j] += digits[j]
            turn[j] += np.int32(np.rint(np.float32(digits[j]) * share))


@vectorized(types.UniTuple(types.float64, 2))
def _square_and_largest(code: Code, values: Array) -> Value:
    """Of values that are padded with zeros to a multiple of 8."""
    b = code.ir
    squares, largest = (Variable(code, code.constant(F64, [0.0] * 8)) for _ in range(2))
    with code.loop(0, values.shape[0], 8) as at:
        size = code.math("fabs", values.load(at, 8))
        squares.set(b.fadd(squares.get(), b.fmul(size, size)))
        largest.set(code.maximum(size, largest.get()))
    return code.pack([code.total(squares.get()), code.total(largest.get(), code.maximum)])


@bare_kernel
def apply_pulls(
    centers: np.ndarray,
    axes: np.ndarray,
    sums: np.ndarray,
    steps: np.ndarray,
    lengths: np.ndarray,
    room: np.ndarray,
    moved: np.ndarray,
    turned: np.ndarray,
) -> None:
    """Move each center by its step times its first sum, and add the second sum to its axis.

    `lengths` has those of the axes, before and after. `moved` may be the memory of `sums`.
    """
    width, axis, shift = centers.shape[1], room[0], room[1]
    for c in range(len(centers)):
        for j in range(width):
            axis[j], shift[j] = axes[c, j], sums[c, 0, j]
        kept = lengths[c] / np.sqrt(_square_and_largest(axis)[0])
        for j in range(width):
            axis[j] = axis[j] * kept + sums[c, 1, j]
        square, largest = _square_and_largest(axis)
        lengths[c], step, factor = np.sqrt(square), steps[c], 127 / max(largest, 1.0)
        for j in range(width):
            turned[c, j] = np.int32(np.rint(axis[j] * factor)) if largest >= 1 else axes[c, j]
        for j in range(width):
            moved[c, j] = centers[c, j] + shift[j] * step
