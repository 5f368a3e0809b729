"""Exact sums of non-negative numbers of any size, such as costs, whose range is not known ahead.

A tally is an integer in base 2**32 that covers every float64, so adding to it never rounds.
"""

import numpy as np

from dkmeans.kernels.elementary import bits_of
from dkmeans.kernels.jit import NO_WEIGHTS, frozen, kernel, weight_of, weights_or_none

_DIGITS = 68
_LOW = 2**32 - 1
_EXPONENTS = 32 * np.arange(_DIGITS) - 1075
_NO_LABELS = frozen(np.empty(0, np.int32))


def no_tally() -> np.ndarray:
    return np.zeros((1, _DIGITS), np.int64)


def tally(
    values: np.ndarray,
    weights: np.ndarray | None = None,
    labels: np.ndarray | None = None,
    count: int = 1,
) -> np.ndarray:
    """The weighted sum of `values` for each of `count` labels. Tallies are merged with +."""
    tallies = np.zeros((count, _DIGITS), np.int64)
    labels = _NO_LABELS if labels is None else frozen(labels)
    _tally(tallies, frozen(values), weights_or_none(weights), labels)
    return tallies


def amounts(tallies: np.ndarray) -> np.ndarray:
    """Each tally as a float64."""
    carried = tallies.copy()
    _tally(carried, NO_WEIGHTS, NO_WEIGHTS, _NO_LABELS)
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(carried.astype(np.float64), _EXPONENTS).cumsum(axis=1)[:, -1]


def amount(tallies: np.ndarray) -> float:
    """All of the tallies together, as a float64."""
    return float(amounts(tallies if len(tallies) == 1 else tallies.sum(axis=0, keepdims=True))[0])


@kernel
def _tally(
    tallies: np.ndarray, values: np.ndarray, weights: np.ndarray, labels: np.ndarray
) -> None:
    for row in range(len(values)):
        weight = weight_of(weights, row)
        bits = bits_of(values[row] * weight if weight != 0 else 0.0)
        exponent = (bits >> 52) & 2047
        mantissa = (bits & (2**52 - 1)) + (2**52 if exponent else bits & (2**52 - 1))
        digit, shift = np.uint64(exponent >> 5), exponent & 31
        label = np.uint32(labels[row] if len(labels) else 0)
        upper = mantissa >> (32 - shift)
        tallies[label, digit] += (mantissa << shift) & _LOW
        tallies[label, digit + np.uint64(1)] += upper & _LOW
        tallies[label, digit + np.uint64(2)] += upper >> 32
    for which in range(len(tallies)):
        for place in range(_DIGITS - 1):
            tallies[which, place + 1] += tallies[which, place] >> 32
            tallies[which, place] &= _LOW
