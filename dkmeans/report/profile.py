"""What sets each cluster apart, worked out from the summary alone."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dkmeans.report.words import number, shown
from dkmeans.summary import FitSummary

NAME_LENGTH = 40
_MOST_TRAITS = 3
_NOTABLE, _CLEAR, _STRIKING = 0.25, 0.6, 1.5  # In standard deviations.
_FAR_OFF = 8


@dataclass(frozen=True)
class Trait:
    """A column in which a cluster differs from the typical row."""

    column: str
    level: str
    mean: str
    typical: str

    def __str__(self) -> str:
        return f"{self.level} {self.column}: {self.mean} (typical {self.typical})"


@dataclass(frozen=True)
class Profile:
    """The clusters as arrays, clusters by columns, in the input's units."""

    columns: list[str]
    sizes: np.ndarray
    shares: np.ndarray
    """Of the total weight."""
    means: np.ndarray
    typical: np.ndarray
    deviation: np.ndarray

    @classmethod
    def of(cls, summary: FitSummary) -> Self:
        clusters = summary.clusters
        weights = _floats(clusters.weight)
        shares = weights / (weights.sum() or 1)
        means = _floats(clusters.mean)
        typical, deviation = _baseline(summary, shares, means)
        return cls(column_names(summary), clusters.size, shares, means, typical, deviation)

    def contrasts(self, values: np.ndarray) -> np.ndarray:
        """Return standard deviations from typical: zero in a constant column."""
        return (values - self.typical) / np.where(self.deviation > 0, self.deviation, np.inf)

    def traits(self, cluster: int) -> list[Trait]:
        """Return the columns that set `cluster` apart, the most telling first."""
        if not self.shares[cluster]:
            return []
        means = self.means[cluster]
        contrasts = self.contrasts(means)
        return [
            Trait(
                self.columns[column],
                _level(contrasts[column]),
                self.text(means[column], column),
                self.text(self.typical[column], column),
            )
            for column in largest(np.abs(contrasts), _MOST_TRAITS)
            if abs(contrasts[column]) >= _NOTABLE
        ]

    def text(self, value: float | None, column: int) -> str:
        """Write a value of `column` with the digits that the column's spread calls for."""
        spread = float(self.deviation[column])
        if value is None or abs(value) < 1e-13 * spread:  # Rounding dust, as in a centered column.
            return number(value and 0.0)
        return number(float(value), spread)

    def featured(self, limit: int) -> np.ndarray:
        """Choose at most `limit` cluster ids, in order: mostly the largest, some the smallest."""
        by_size = np.argsort(-self.sizes, kind="stable")
        if len(by_size) > limit:
            by_size = np.delete(by_size, np.s_[limit - limit // 4 : -(limit // 4)])
        return np.sort(by_size)


def column_names(summary: FitSummary) -> list[str]:
    """Name the columns for a reader: a bare position would read as a value."""
    names = summary.columns
    if all(name.isdecimal() for name in names):
        return [shown(f"column {name}", NAME_LENGTH) for name in names]
    return [shown(name, NAME_LENGTH) for name in names]


def largest(values: np.ndarray, count: int) -> list[int]:
    """Return the positions of the `count` largest values, the largest first."""
    return np.argsort(-values, kind="stable")[:count].tolist()


def _floats(values: np.ndarray) -> np.ndarray:
    array = np.array(values, dtype=float)
    array[~np.isfinite(array)] = 0
    return array


def _level(contrast: float) -> str:
    strength = abs(contrast)
    degree = "very " if strength >= _STRIKING else "" if strength >= _CLEAR else "slightly "
    return degree + ("high" if contrast > 0 else "low")


def _baseline(
    summary: FitSummary, shares: np.ndarray, means: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's mean and deviation, without far-off clusters that swamp it.

    Measured against a deviation that a few wild rows have blown up, every ordinary cluster
    would look the same.
    """
    typical, deviation = _floats(summary.column_means), _floats(summary.column_stds)
    far = np.abs(means - typical) > _FAR_OFF * deviation
    for column in np.flatnonzero(far.any(axis=0) & (deviation > 0)):
        weights = np.where(far[:, column], 0, shares)
        if not weights.any():
            continue
        spreads = _floats(summary.clusters.spread[:, column])
        mean = np.average(means[:, column], weights=weights)
        rest = np.average(spreads**2 + (means[:, column] - mean) ** 2, weights=weights) ** 0.5
        if 0 < rest < deviation[column] / 2:
            typical[column], deviation[column] = mean, rest
    return typical, deviation
