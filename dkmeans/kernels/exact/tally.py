"""Exact sums of non-negative numbers of any size, such as costs, whose range is not known ahead.

A tally is a long accumulator (after Kulisch): a fixed-point number in base 2**32, with enough
digits for the whole range of float64, so that adding to it never rounds.
"""

from dataclasses import dataclass

import numpy as np

from dkmeans.kernels.exact.elementary import bits_of
from dkmeans.kernels.jit import bare_kernel, frozen, kernel, weight_of, weights_or_none

_DIGITS = 68
_LOW = 2**32 - 1
_PLACES = frozen(np.arange(_DIGITS))
_ROOTS = frozen(np.ldexp(1.0, 16 * _PLACES - 538))
"""A digit's unit is twice the square of this. The unit itself may be beyond a float64's range."""
_NO_LABELS = frozen(np.empty(0, np.int32))
_SPAN = 4
"""A value has three digits, and one more takes the carries of 2**44 such values."""
_FEW_LABELS = 1024
"""Up to this many labels, full tallies fit in the CPU's cache, so every digit is kept."""


def no_tally() -> np.ndarray:
    return np.zeros((1, _DIGITS), np.int64)


def tally(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The weighted sum of `values`. Tallies are merged with +."""
    _tally(digits := no_tally(), _PLACES, frozen(values), weights_or_none(weights), _NO_LABELS)
    return digits


def amount(digits: np.ndarray) -> float:
    """A tally as a float64."""
    return float(Tallies(_PLACES, digits).amounts()[0])


@dataclass
class Tallies:
    """A tally for each label. With many labels, only the digits in use (`places`) are stored."""

    places: np.ndarray
    digits: np.ndarray

    @classmethod
    def empty(cls, count: int, few_rows: bool = False) -> "Tallies":
        places = _PLACES if count <= _FEW_LABELS and not few_rows else _PLACES[:0]
        return cls(places, np.zeros((count, len(places)), np.int64))

    def add(self, values: np.ndarray, weights: np.ndarray | None, labels: np.ndarray) -> "Tallies":
        """Add each weighted value to its label's tally, in place."""
        terms = frozen(values), weights_or_none(weights)
        if len(self.places) < _DIGITS:
            self._reach(_places_from(_lowest_places(*terms)))
        if len(self.places):
            _tally(
                self.digits, frozen(np.searchsorted(self.places, _PLACES)), *terms, frozen(labels)
            )
        return self

    def __add__(self, other: "Tallies") -> "Tallies":
        places = np.union1d(self.places, other.places)
        return Tallies(places, self._at(places) + other._at(places))

    def _reach(self, wanted: set[int]) -> None:
        if not wanted <= (own := set(self.places.tolist())):
            places = np.array(sorted(own | wanted))
            self.places, self.digits = places, self._at(places)

    def _at(self, places: np.ndarray) -> np.ndarray:
        if len(places) == len(self.places):
            return self.digits
        digits = np.zeros((len(self.digits), len(places)), np.int64)
        digits[:, np.searchsorted(places, self.places)] = self.digits
        return digits

    def amounts(self) -> np.ndarray:
        """Each tally as a float64."""
        _amounts(
            frozen(self.digits), frozen(self.places), _ROOTS, out := np.empty(len(self.digits))
        )
        return out

    def total(self) -> float:
        return float(Tallies(self.places, self.digits.sum(axis=0, keepdims=True)).amounts()[0])


def _places_from(lowest: int) -> set[int]:
    return {place + up for place in range(64) if lowest >> place & 1 for up in range(_SPAN)}


@kernel
def _lowest_places(values: np.ndarray, weights: np.ndarray) -> int:
    """A bit for each place in which a weighted value has its lowest digit."""
    found = 0
    for row in range(len(values)):
        weight = weight_of(weights, row)
        if weight != 0 and values[row] * weight != 0:
            found |= 1 << (bits_of(values[row] * weight) >> 57 & 63)
    return found


@kernel
def _tally(
    tallies: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
) -> None:
    """Add the values, then propagate the carries. `columns` says where each digit is stored."""
    for row in range(len(values)):
        weight = weight_of(weights, row)
        bits = bits_of(values[row] * weight if weight != 0 else 0.0)
        exponent = (bits >> 52) & 2047
        mantissa = (bits & (2**52 - 1)) + (2**52 if exponent else bits & (2**52 - 1))
        digit, shift = np.uint64(columns[np.uint64(exponent >> 5)]), exponent & 31
        label = np.uint32(labels[row] if len(labels) else 0)
        upper = mantissa >> (32 - shift)
        tallies[label, digit] += (mantissa << shift) & _LOW
        tallies[label, digit + np.uint64(1)] += upper & _LOW
        tallies[label, digit + np.uint64(2)] += upper >> 32
    few = 0 < len(labels) < len(tallies)  # Then only their own tallies have anything to carry.
    for at in range(len(labels) if few else len(tallies)):
        which = labels[at] if few else at
        for place in range(tallies.shape[1] - 1):
            tallies[which, place + 1] += tallies[which, place] >> 32
            tallies[which, place] &= _LOW


@bare_kernel
def _amounts(tallies: np.ndarray, places: np.ndarray, roots: np.ndarray, out: np.ndarray) -> None:
    """Propagate the carries of tallies that were added, and sum the digits from the lowest up."""
    for which in range(len(tallies)):
        carry, total = 0, 0.0
        for at in range(len(places)):
            digit = tallies[which, at] + carry
            if at + 1 < len(places):
                carry, digit = digit >> 32, digit & _LOW
            if digit:
                total += 2.0 * digit * roots[places[at]] * roots[places[at]]
        out[which] = total
