"""What the search remembers of each cluster from recent batches, and how it moves the centers."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from dkmeans.algorithms.large_k.pulls import Pulls
from dkmeans.algorithms.metrics import Metric
from dkmeans.kernels.dense.pulls import apply_pulls
from dkmeans.kernels.jit import frozen

_REMEMBERED_ROWS, _ROWS_TO_JUDGE = 30, 15
"""A cluster's averages cover about 30 of its rows, or an epoch if it has fewer."""
_MOST_MOVED, _SPLIT_STEP = 0.25, 0.8
"""The share of the centers that one batch may move, and the halves' offsets in deviations."""
_FAR_OFF = 100
"""A cluster that costs this many times the median has met far-off rows, and forgets the others."""
_VALUES_AT_ONCE = 2**16


@dataclass
class Trends:
    """Sums over the batches, in which the older ones fade. All but `mass` restart at a split."""

    mass: np.ndarray
    """The weight that holds the center in place."""
    weight: np.ndarray
    cost: np.ndarray
    along: np.ndarray
    """The part of the cost that lies along the axis."""
    margin: np.ndarray
    """How much more the rows would cost at their second-nearest centers."""
    rows: np.ndarray
    batches: np.ndarray
    age: np.ndarray
    """Batches since the last split. It does not fade."""
    length: np.ndarray
    """Of the axis, which is stored as a direction in int8."""

    @classmethod
    def none(cls, k: int) -> Self:
        return cls(*np.zeros((len(fields(cls)), k)))

    @property
    def table(self) -> np.ndarray:
        return np.stack(list(vars(self).values()))

    def per_batch(self, sums: np.ndarray) -> np.ndarray:
        return sums / np.maximum(self.batches, 1)

    def learn(
        self, pulls: Pulls, batches: int, usual_rows: float, forget: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take a batch in, with centers losing `forget` of their mass.

        Returns how much each axis fades, and the centers that leave their rows for far-off ones.
        """
        weight, cost, along, margin = (tallies.amounts() for tallies in pulls.tallies)
        rows = np.where(self.batches > 0, self.per_batch(self.rows), usual_rows)
        # A small cluster has few rows in a batch, and so must remember more batches.
        own = (forget * rows / usual_rows).clip(0.5 / batches, forget) if batches > 1 else 1
        far_off = cost > _FAR_OFF * batches * np.median(cost[pulls.counts > 0] if cost.any() else 0)
        self.mass = np.where(far_off, 0, (1 - own) * self.mass) + weight
        jumped = far_off & (self.batches > 0) & (cost > _FAR_OFF * self.per_batch(self.cost))
        deserters = np.flatnonzero(jumped & (self.rows > 0))
        fading = 1 - (rows / _REMEMBERED_ROWS).clip(1 / (batches + 1), 0.6)
        news = weight, cost, along, margin, pulls.counts, 1
        for old, new in zip(self._averages, news, strict=True):
            old *= fading
            old += new
        self.age += 1
        self.restart(np.flatnonzero(jumped))  # It is somewhere else now.
        return fading, deserters

    @property
    def _averages(self) -> tuple[np.ndarray, ...]:
        return self.weight, self.cost, self.along, self.margin, self.rows, self.batches

    def judged(self, batches: int) -> np.ndarray:
        """The clusters of which enough is known to move their centers."""
        seen = (self.rows >= _ROWS_TO_JUDGE) | (self.age >= batches)
        return np.flatnonzero((self.age >= 2) & seen)

    def restart(self, clusters: np.ndarray) -> None:
        for values in *self._averages, self.age:
            values[clusters] = 0


def pulled(
    metric: Metric,
    centers: np.ndarray,
    axes: np.ndarray,
    trends: Trends,
    pulls: Pulls,
    units: np.ndarray,
    fading: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The centers at their running means, and the axes one power iteration further.

    It uses up `pulls`, whose memory takes the new centers.
    """
    sums, turned = np.require(pulls.sums, requirements=["W", "A", "C"]), np.empty_like(axes)
    # Two int32 sums take the room of one float64, so the new centers can overwrite them.
    moved = sums.reshape(len(centers), -1).view(np.float64)
    steps = np.divide(units, trends.mass, out=np.zeros(len(units)), where=trends.mass > 0)
    lengths = np.minimum(fading * trends.length / units, 1e15)
    room = np.zeros((2, -(-centers.shape[1] // 8) * 8))
    apply_pulls(frozen(centers), frozen(axes), sums, steps, lengths, room, moved, turned)
    trends.length[:] = lengths * units
    for part in _parts(centers) if metric.embeds else ():
        means = metric.embed(moved[part])
        if (zero_norm := metric.zero_norm(means)) is not None:  # Opposite directions cancelled.
            means[zero_norm] = centers[part][zero_norm]
        moved[part] = means
    return moved, turned


def relocate(
    metric: Metric,
    centers: np.ndarray,
    axes: np.ndarray,
    trends: Trends,
    second_nearest: np.ndarray,
    batches: int,
    first_axis: np.ndarray,
    worth: float,
) -> None:
    """Move the centers that would be missed least, to split the clusters that would gain most."""
    known = trends.judged(batches)
    losses, gains = trends.per_batch(trends.margin), trends.per_batch(trends.along)
    most = 1 + int(_MOST_MOVED * len(centers))
    split = known[np.argsort(-gains[known], kind="stable")[:most]]
    split = split[gains[split] > 0]
    leaving = _without_neighbors(
        known[np.argsort(losses[known], kind="stable")[: len(split)]], second_nearest
    )
    count = np.count_nonzero(losses[leaving] < worth * gains[split[: len(leaving)]])
    split = split[~np.isin(split, leaving[:count])][:count]
    leaving = leaving[: len(split)]

    weights = trends.weight[split]
    variances = trends.length[split] / weights * np.sqrt(trends.cost[split] / weights)
    for part in _parts(centers[: len(split)]):
        own, other = split[part], leaving[part]
        offsets = (
            axes[own] * (_SPLIT_STEP * np.sqrt(variances[part]) / _lengths(axes[own]))[:, None]
        )
        centers[other] = metric.embed(centers[own] + offsets)
        centers[own] = metric.embed(centers[own] - offsets)
    trends.mass[split] = trends.mass[leaving] = trends.mass[split] / 2
    both = np.concatenate([split, leaving])
    axes[both], trends.length[both] = first_axis, 0
    trends.restart(np.concatenate([both, second_nearest[leaving]]))


def fill_in(centers: np.ndarray, places: np.ndarray, trends: Trends, batches: int) -> None:
    """Move the centers that would be missed least to the `places` that others have deserted."""
    known = trends.judged(batches)
    spare = known[np.argsort(trends.per_batch(trends.margin)[known], kind="stable")[: len(places)]]
    centers[spare], trends.mass[spare] = places[: len(spare)], 0
    trends.restart(spare)


def _without_neighbors(candidates: np.ndarray, second_nearest: np.ndarray) -> np.ndarray:
    """A center can go only if its second nearest stays. Of such a pair, only the earlier goes."""
    ranks, first_needed_by = np.full((2, len(second_nearest)), len(second_nearest))
    ranks[candidates] = own = np.arange(len(candidates))
    np.minimum.at(first_needed_by, second_nearest[candidates], own)
    return candidates[
        (ranks[second_nearest[candidates]] >= own) & (first_needed_by[candidates] >= own)
    ]


def _lengths(axes: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(axes, dtype=np.float32).sum(axis=1))


def _parts(centers: np.ndarray) -> list[slice]:
    """A few centers at a time, so that temporary arrays stay small."""
    step = 1 + _VALUES_AT_ONCE // centers.shape[1]
    return [slice(first, first + step) for first in range(0, len(centers), step)]
