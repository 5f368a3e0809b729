"""Sums of rows in fixed point. Integer addition is associative, so any order gives the same bits.

Invariant: a value is rounded to fixed point once, by a rule that depends only on the value and the
format. Taking a row out of a sum therefore undoes putting it in, bit for bit.
"""

from dataclasses import dataclass

import numpy as np
from llvmlite import ir

from dkmeans.kernels.dense.direct import squared_distance
from dkmeans.kernels.exact.elementary import ROUNDER, two_sum
from dkmeans.kernels.jit import (
    aligned_zeros,
    bare_helper,
    frozen,
    kernel,
    weight_of,
    weights_or_none,
)
from dkmeans.kernels.simd.vectors import (
    AHEAD,
    F64,
    I64,
    Array,
    Code,
    Value,
    Variable,
    prefetch,
    prefetch_row,
    vectorized,
)

_MOST_LIMBS = 12


@dataclass(frozen=True)
class FixedPoint:
    """A number format for each column: `limbs` integers of `bits` bits, the first the highest.

    Limbs have room for every row of the table to be added, so there is never a carry.
    """

    scales: np.ndarray
    """Powers of two that bring each column's values into the first limb."""
    bits: int
    limbs: int
    width: int

    @classmethod
    def spanning(cls, top: np.ndarray, bottom: np.ndarray, n_rows: int) -> "FixedPoint":
        """A format for magnitudes below 2**top that resolves 2**bottom."""
        bits = min(50, 61 - int(n_rows).bit_length())
        limbs = min(max(-(-int((top - bottom).max()) // bits), 2), _MOST_LIMBS)
        scales = np.zeros(-(-len(top) // 8) * 8)
        scales[: len(top)] = np.ldexp(1.0, bits - np.minimum(np.maximum(top, -900), 1023))
        return cls(scales, bits, limbs, len(top))

    def zeros(self, count: int) -> np.ndarray:
        return aligned_zeros((count, self.limbs, len(self.scales)), np.int64)

    def add(
        self,
        sums: np.ndarray,
        rows: np.ndarray,
        weights: np.ndarray | None,
        labels: np.ndarray,
    ) -> None:
        """Add each weighted row to the sum of its label."""
        arguments = frozen(rows), weights_or_none(weights), frozen(labels)
        _add(sums, *arguments, frozen(self.scales), 2.0**self.bits)

    def weigh(self, weights: np.ndarray | None, labels: np.ndarray, count: int) -> np.ndarray:
        """The sum of the weights for each of `count` labels, in a format of one column."""
        sums = self.zeros(count)
        _weigh(sums, weights_or_none(weights), frozen(labels), self.scales[0], 2.0**self.bits)
        return sums

    def quotients(
        self, sums: np.ndarray, divisor_format: "FixedPoint", divisors: np.ndarray
    ) -> np.ndarray:
        """Each row of `sums` over its divisor, rounded once: the mean of equal values is exact."""
        out = np.empty((len(sums), self.width))
        _quotients(
            frozen(sums),
            frozen(self.scales),
            frozen(divisors),
            divisor_format.scales[0],
            2.0**-self.bits,
            np.empty((2, self.width)),
            out,
        )
        return out

    def values(self, sums: np.ndarray) -> np.ndarray:
        total = np.zeros((len(sums), self.width))
        for limb in reversed(range(self.limbs)):
            total *= 2.0**-self.bits
            total += sums[:, limb, : self.width]
        return np.divide(total, self.scales[: self.width], out=total)


def _deposit(
    code: Code, sums: Array, label: Value, column: Value, scaled: Value, base: Value
) -> None:
    """Add eight scaled values to a sum, limb by limb."""
    b, (_, limbs, width) = code.ir, sums.shape
    rounder, integers = code.constant(F64, [ROUNDER] * 8), ir.VectorType(I64, 8)
    rest = Variable(code, scaled)

    def add_limb(limb: Value) -> None:
        shifted = b.fadd(rest.get(), rounder)  # The nearest integer is now in the low bits.
        digit = b.sub(b.bitcast(shifted, integers), b.bitcast(rounder, integers))
        offset = code.at(code.at(label, limbs, limb), width, column)
        sums.store(offset, b.add(sums.load(offset, 8), digit))
        rest.set(b.fmul(b.fsub(rest.get(), b.fsub(shifted, rounder)), code.splat(base, 8)))

    add_limb(0)  # There are always two, and seldom more.
    add_limb(1)
    with b.if_then(b.icmp_signed(">", limbs, I64(2))):
        add_limb(2)
        with code.loop(3, limbs) as limb:
            add_limb(limb)


@vectorized()
def add_row(
    code: Code,
    sums: Array,
    label: Value,
    rows: Array,
    row: Value,
    weight: Value,
    scales: Array,
    base: Value,
) -> None:
    b, width = code.ir, rows.shape[1]

    def add(column: Value, mask: Value) -> None:
        x = code.convert(rows.load(code.at(row, width, column), 8, mask), F64)
        w, scale = code.splat(weight, 8), scales.load(column, 8)
        product = b.fmul(x, w)
        _deposit(code, sums, label, column, b.fmul(product, scale), base)
        # Add the product's rounding error too, so that a weight of 3 equals three copies of the
        # row.
        with b.if_then(b.fcmp_ordered("!=", b.fmul(weight, weight), F64(1))):
            error = code.math("fma", x, w, b.fneg(product))
            _deposit(code, sums, label, column, b.fmul(error, scale), base)

    code.over_columns(width, 8, add)


@vectorized()
def _add_deviations(
    code: Code,
    firsts: Array,
    seconds: Array,
    label: Value,
    rows: Array,
    row: Value,
    origins: Array,
    weight: Value,
    scales: Array,
    base: Value,
) -> None:
    b, width = code.ir, rows.shape[1]

    def add(column: Value, mask: Value) -> None:
        x = code.convert(rows.load(code.at(row, width, column), 8, mask), F64)
        gap = b.fsub(x, origins.load(code.at(label, width, column), 8, mask))
        term = code.splat(weight, 8)
        for power, sums in enumerate((firsts, seconds)):
            term = b.fmul(term, gap)
            scale = scales.load(code.at(power, scales.shape[1], column), 8)
            _deposit(code, sums, label, column, b.fmul(term, scale), base)

    code.over_columns(width, 8, add)


@kernel
def _add(
    sums: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    scales: np.ndarray,
    base: float,
) -> None:
    for row in range(len(rows)):
        weight = weight_of(weights, row)
        if weight != 0:
            add_row(sums, labels[row], rows, row, weight, scales, base)


@bare_helper
def add_value(sums: np.ndarray, label: int, column: int, scaled: float, base: float) -> None:
    """`_deposit` for a single value."""
    for limb in range(sums.shape[1]):
        digit = (scaled + ROUNDER) - ROUNDER
        sums[np.uint32(label), limb, np.uint32(column)] += np.int64(digit)
        if digit == scaled:
            break
        scaled = (scaled - digit) * base


@kernel
def _weigh(
    masses: np.ndarray, weights: np.ndarray, labels: np.ndarray, scale: float, base: float
) -> None:
    for row in range(len(labels)):
        add_value(masses, labels[row], 0, weight_of(weights, row) * scale, base)


@kernel
def add_deviations(
    firsts: np.ndarray,
    seconds: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    origins: np.ndarray,
    scales: np.ndarray,
    base: float,
    order: np.ndarray,
) -> None:
    """Add each row's weighted deviation from its label's origin, and the square of it.

    It takes the rows in `order`, unless that is empty.
    """
    for at in range(len(rows)):
        row = order[at] if len(order) else at
        weight = weight_of(weights, row)
        prefetch_row(rows, order[min(at + 2, len(order) - 1)] if len(order) else at + AHEAD)
        if weight != 0:
            _add_deviations(firsts, seconds, labels[row], rows, row, origins, weight, scales, base)


@kernel
def move_rows(
    sums: np.ndarray,
    masses: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    moved: np.ndarray,
    sources: np.ndarray,
    scales: np.ndarray,
    mass_scale: float,
    base: float,
    centers: np.ndarray,
    gains: np.ndarray,
) -> int:
    """Take the moved rows out of their old sums and into the new. Returns how many have weight.

    `gains` gets the cost that each such row saved by moving or, if it had no label, its cost.
    """
    count = 0
    for position in range(len(moved)):
        soon = moved[min(position + AHEAD, len(moved) - 1)]
        prefetch_row(rows, soon)
        prefetch(labels, soon, 1)
        row, source = np.uint32(moved[position]), sources[position]
        weight, label = weight_of(weights, row), labels[row]
        if weight == 0:
            continue
        gain = squared_distance(rows, row, centers, label)
        add_row(sums, label, rows, row, weight, scales, base)
        add_value(masses, label, 0, weight * mass_scale, base)
        if source >= 0:
            gain = abs(squared_distance(rows, row, centers, source) - gain)
            add_row(sums, source, rows, row, -weight, scales, base)
            add_value(masses, source, 0, -weight * mass_scale, base)
        gains[count] = weight * gain
        count += 1
    return count


@bare_helper
def _add_limb(high: float, low: float, limb: int, unit: float) -> tuple[float, float]:
    """Add limb * unit to a number held as the sum of two floats."""
    rounded = np.float64(limb)
    high, low = two_sum(high, low, rounded * unit)
    return high, low + (limb - np.int64(rounded)) * unit


@bare_helper
def _upper_half(x: float) -> float:
    """The leading 26 bits of x. Products of such halves are exact (Dekker, 1971)."""
    spread = x * 134217729.0
    return spread - (spread - x)


@kernel
def _quotients(
    sums: np.ndarray,
    scales: np.ndarray,
    divisors: np.ndarray,
    divisor_scale: float,
    step: float,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Divide in double-double arithmetic: a first quotient, corrected by its remainder."""
    highs, lows = scratch[0], scratch[1]
    for label in range(len(sums)):
        divisor, divisor_low, unit = 0.0, 0.0, 1.0
        for limb in range(divisors.shape[1]):
            divisor, divisor_low = _add_limb(divisor, divisor_low, divisors[label, limb, 0], unit)
            unit *= step
        for j in range(len(highs)):
            highs[j] = lows[j] = 0.0
        unit = 1.0
        for limb in range(sums.shape[1]):
            digits = sums[label, limb]
            for j in range(len(highs)):
                highs[j], lows[j] = _add_limb(highs[j], lows[j], digits[j], unit)
            unit *= step
        d1 = _upper_half(divisor)
        d2, result = divisor - d1, out[label]
        for j in range(len(highs)):
            quotient = highs[j] / divisor
            q1, product = _upper_half(quotient), quotient * divisor
            q2 = quotient - q1
            error = ((q1 * d1 - product) + q1 * d2 + q2 * d1) + q2 * d2
            rest = (highs[j] - product) - error + lows[j] - quotient * divisor_low
            result[j] = (quotient + rest / divisor) * divisor_scale / scales[j]
