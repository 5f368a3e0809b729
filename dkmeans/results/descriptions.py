"""What sets each cluster apart, worked out from its mean and the columns' spread."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from dkmeans.core.wording import number, shown
from dkmeans.results.summary import FitSummary

if TYPE_CHECKING:
    from dkmeans.engine.reductions.moments import Spread

NAME_LENGTH = 40
AROUND = "around"
"""The level of a column on a circle, which has no high or low."""
_UNITS = {"cosine": " of a row's length", "sum": " of a row's total", "zscore": " as a z-score"}
_MOST_TRAITS = 3
_NOTABLE, _CLEAR, _STRIKING = 0.25, 0.6, 1.5
"""In standard deviations: a little above Cohen's small and medium effects, and twice his large."""
_FAR_OFF = 8
"""Standard deviations from the mean, which at most 1/64 of any column's values can reach."""
_VALUES_AT_ONCE = 2**18
"""Keeps each temporary array to 2 MB."""
_CLUSTERS_AT_ONCE = 256
"""Their traits are gone before the garbage collector counts them as long-lived."""


@dataclass(frozen=True)
class Trait:
    """A column in which a cluster differs from the typical row."""

    column: str
    level: str
    mean: str
    typical: str
    value: str | None = None
    """In a column of categories. `mean` and `typical` are then its shares."""

    def __str__(self) -> str:
        if self.value is not None:
            shares = f"{self.mean}, against {self.typical} overall"
            return f"{self.column} is {self.level} {self.value} ({shares})"
        if self.level == AROUND:
            return f"{self.column} {AROUND} {self.mean}"
        return f"{self.level} {self.column}: {self.mean} (typical {self.typical})"


@dataclass(frozen=True)
class Geometry:
    """The space in which the clusters were found. The fields mean what they do in a summary."""

    metric: str
    row_scale: str | None
    transforms: dict[str, str]
    flags: list[str]
    direction: np.ndarray | None = None
    direction_stds: np.ndarray | None = None
    contrast: np.ndarray | None = None
    column_center: np.ndarray | None = None

    @classmethod
    def of(cls, summary: FitSummary) -> Self:
        settings, own = summary.settings, summary.clusters
        named = settings["metric"], settings.get("row_scale"), summary.transforms or {}
        arrays = own.direction, summary.direction_stds, own.contrast, summary.column_center
        return cls(*named, summary.flags or [], *arrays)


@dataclass(frozen=True)
class Describer:
    """The clusters as arrays, clusters by columns, in the input's units."""

    columns: list[str]
    sizes: np.ndarray
    shares: np.ndarray
    """Of the total weight."""
    means: np.ndarray
    typical: np.ndarray
    deviation: np.ndarray
    categories: dict[int, tuple[str, str]] = field(default_factory=dict)
    """For each column that holds the share of a value: the column of categories, and the value."""
    directions: "Describer | None" = None
    """With cosine or a row scale, the same for scaled rows. Their levels set no cluster apart."""
    unit: str = ""
    contrast: np.ndarray | None = None
    """With transforms, what `contrasts` gives for the clusters, measured after those."""
    kinds: dict[int, str] = field(default_factory=dict)
    """By column: "flag", "days" or "cycle" for those that are not written as plain numbers."""

    @classmethod
    def of(cls, summary: FitSummary) -> Self:
        own = summary.clusters
        pooled = summary.column_means, summary.column_stds
        describer = cls.measured(
            summary.columns, own.size, own.weight, own.mean, own.spread, *pooled
        )
        describer = describer.with_categories(summary.columns, summary.categorical or ())
        return describer.with_geometry(summary.columns, own.center, Geometry.of(summary))

    @classmethod
    def of_spread(cls, columns: Sequence[str], sizes: np.ndarray, own: "Spread") -> Self:
        pooled = own.pooled.means[0], own.pooled.deviations[0]
        return cls.measured(columns, sizes, own.masses, own.means, own.deviations, *pooled)

    def with_geometry(self, columns: Sequence[str], centers: np.ndarray, how: Geometry) -> Self:
        """A transformed column is told by its center, as its mean may be far from most rows."""
        named = dict.fromkeys(how.flags, "flag") | how.transforms
        if how.metric == "haversine":
            named = dict.fromkeys(columns, "cycle")
        kinds = {j: named[n].partition(":")[0] for j, n in enumerate(columns) if n in named}
        described = replace(self, kinds=kinds)
        if how.contrast is not None and how.column_center is not None:
            changed = [kinds.get(j, "flag") != "flag" for j in range(len(columns))]
            means = np.where(changed, centers, self.means)
            typical = np.where(changed, how.column_center, self.typical)
            contrast = np.where(changed, how.contrast, self.contrasts(self.means))
            described = replace(described, means=means, typical=typical, contrast=contrast)
        if how.direction is None or how.direction_stds is None:
            return described
        unit = _UNITS[how.row_scale or "cosine"]
        return described._with_directions(how.direction, how.direction_stds, unit)

    def _with_directions(self, means: np.ndarray, stds: np.ndarray, unit: str) -> Self:
        if coded := list(self.categories):
            means = means.copy()
            means[:, coded] = self.means[:, coded]  # A category is still told by its shares.
        typical = (self.shares[:, None] * means).sum(axis=0)
        own = replace(self, means=means, typical=typical, deviation=stds, unit=unit)
        return replace(self, directions=replace(own, contrast=None, kinds={}))

    def with_categories(self, columns: Sequence[str], categorical: Sequence[str]) -> Self:
        found = {
            column: (_readable([name])[0], shown(own[len(name) + 1 :], NAME_LENGTH))
            for name in sorted(categorical, key=len)
            for column, own in enumerate(columns)
            if own.startswith(f"{name}=")
        }
        coded, typical = list(found), self.typical.copy()
        typical[coded] = (self.shares[:, None] * self.means[:, coded]).sum(axis=0)
        columns = [f"column {own}" if found and own.isdecimal() else own for own in self.columns]
        return replace(self, columns=columns, typical=typical, categories=found)

    @classmethod
    def measured(
        cls,
        columns: Sequence[str],
        sizes: np.ndarray,
        weights: np.ndarray,
        means: np.ndarray,
        spreads: np.ndarray,
        column_means: np.ndarray,
        column_stds: np.ndarray,
    ) -> Self:
        """Take each column's mean and deviation without far-off clusters that swamp it.

        Against a deviation that a few wild rows have blown up, all other clusters look the same.
        """
        shares = weights / (weights.sum() or 1)
        typical, deviation = column_means.astype(float), column_stds.astype(float)
        reach = np.maximum(means.max(axis=0) - typical, typical - means.min(axis=0))
        for column in np.flatnonzero((reach > _FAR_OFF * deviation) & (deviation > 0)):
            values = means[:, column]
            near = shares * (np.abs(values - typical[column]) <= _FAR_OFF * deviation[column])
            if not near.any():
                continue
            mean = np.average(values, weights=near)
            within = spreads[:, column] ** 2 if spreads.size else 0
            rest = np.sqrt(np.average(within + (values - mean) ** 2, weights=near))
            if 0 < rest < deviation[column] / 2:
                typical[column], deviation[column] = mean, rest
        return cls(_readable(columns), sizes, shares, means, typical, deviation)

    def contrasts(self, values: np.ndarray) -> np.ndarray:
        """Return standard deviations from typical: zero in a constant column."""
        return (values - self.typical) / np.where(self.deviation > 0, self.deviation, np.inf)

    def contrasts_of(self, clusters: Any) -> np.ndarray:
        if self.contrast is None:
            return self.contrasts(self.means[clusters])
        return self.contrast[clusters]

    def traits(self, clusters: Sequence[int]) -> Iterator[list[Trait]]:
        """For each of `clusters`, the columns that set it apart, the most telling first."""
        if self.directions:
            yield from self.directions.traits(clusters)
            return
        typical = cache(lambda column: self.mean_text(self.typical[column], column))
        owned: dict[str, list[int]] = {}
        for column, (name, _) in self.categories.items():
            owned.setdefault(name, []).append(column)
        step = max(1, min(_CLUSTERS_AT_ONCE, _VALUES_AT_ONCE // len(self.columns)))
        for first in range(0, len(clusters), step):
            ids = np.asarray(clusters[first : first + step])
            contrasts, found = self.contrasts_of(ids), [list[Trait]() for _ in ids]
            strengths, coded = np.abs(contrasts), list(self.categories)
            # Cohen's h, which is on the same scale and does not make much of rare values.
            strengths[:, coded] = _angles(self.means[ids][:, coded]) - _angles(self.typical[coded])
            strengths *= self.shares[ids, None] > 0
            for _ in range(_MOST_TRAITS):
                at = np.arange(len(ids)), strengths.argmax(axis=1)
                tops = at[1], strengths[at], contrasts[at], self.means[ids, at[1]]
                listed = zip(*(top.tolist() for top in tops), strict=True)
                for i, (column, strength, contrast, mean) in enumerate(listed):
                    if strength < _NOTABLE:
                        continue
                    if column in self.categories:
                        found[i].append(trait := self._value_trait(ids[i], column))
                        strengths[i, owned[trait.column]] = 0
                    else:
                        name, own = self.columns[column], self.mean_text(mean, column) + self.unit
                        level = AROUND if self.kinds.get(column) == "cycle" else _level(contrast)
                        found[i].append(Trait(name, level, own, typical(column)))
                strengths[at] = 0
            yield from found

    def _value_trait(self, cluster: int, column: int) -> Trait:
        (name, value), share = self.categories[column], self.means[cluster, column]
        level = "mostly" if share > 0.5 else "often"
        return Trait(name, level, _percent(share), _percent(self.typical[column]), value)

    def description(self, cluster: int, traits: list[Trait]) -> str:
        if traits:
            return "; ".join(map(str, traits))
        return "Close to typical in every column." if self.sizes[cluster] else "Empty."

    def descriptions(self) -> list[str]:
        every = range(len(self.sizes))
        return list(map(self.description, every, self.traits(every)))

    def is_share(self, column: int) -> bool:
        """Whether the column is a flag or a value of a category, so that its mean is a share."""
        return self.kinds.get(column) == "flag" or column in self.categories

    def mean_text(self, value: float, column: int) -> str:
        return _percent(value) if self.is_share(column) else self.text(value, column)

    def text(self, value: float | None, column: int) -> str:
        """Write a value of `column` with the digits that the column's spread calls for."""
        if self.kinds.get(column) == "days" and value is not None and abs(value) < 10**9:
            return str(np.datetime64(math.floor(value), "D"))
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


def by_top_columns(names: Sequence[str]) -> str:
    """The description of a cluster of sparse rows."""
    if all(name.isdecimal() for name in names):
        return f"columns {', '.join(names)}" if names else "Above typical in no column."
    return ", ".join(shown(name, NAME_LENGTH) for name in names)


def _angles(shares: np.ndarray) -> np.ndarray:
    return 2 * np.arcsin(np.sqrt(shares.clip(0, 1)))


def _percent(share: float) -> str:
    whole = 0.01 <= share < 0.995 or abs(share) < 1e-12 or share > 1 - 1e-12
    return f"{share:z.0%}" if whole else f"{min(share, 0.999):.1%}"


def _readable(names: Sequence[str]) -> list[str]:
    """Name the columns for a reader: a bare position would read as a value."""
    prefix = "column " if all(name.isdecimal() for name in names) else ""
    return [shown(prefix + name, NAME_LENGTH) for name in names]


def largest(values: np.ndarray, count: int) -> list[int]:
    """Return the positions of the `count` largest values, the largest first."""
    return np.argsort(-values, kind="stable")[:count].tolist()


def _level(contrast: float) -> str:
    strength = abs(contrast)
    degree = "very " if strength >= _STRIKING else "" if strength >= _CLEAR else "slightly "
    return degree + ("high" if contrast > 0 else "low")
