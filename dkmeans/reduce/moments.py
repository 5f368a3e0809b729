"""Exact weighted means and variances of the columns, for all rows or for each cluster."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dkmeans.engine.blocks import Block
from dkmeans.engine.dataset import Dataset
from dkmeans.engine.survey import Survey
from dkmeans.kernels.jit import frozen, weights_or_none
from dkmeans.kernels.sums import FixedPoint, add_deviations
from dkmeans.reduce.rows import Picked, merge_lowest
from dkmeans.space import ColumnFacts


@dataclass(frozen=True)
class Moments:
    masses: np.ndarray
    firsts: np.ndarray
    seconds: np.ndarray

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(
            self.masses + other.masses, self.firsts + other.firsts, self.seconds + other.seconds
        )


@dataclass(frozen=True)
class Spread:
    """For each cluster: its weight, and the mean and variance of each column."""

    masses: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    def pooled(self) -> "Spread":
        """All the clusters as one."""
        shares = (self.masses / self.masses.sum())[:, None]
        anchor = self.means[self.masses.argmax()]  # Keeps a constant column's mean exact.
        mean = anchor + (shares * (self.means - anchor)).sum(axis=0)
        variance = (shares * (self.variances + (self.means - mean) ** 2)).sum(axis=0)
        return Spread(self.masses.sum(keepdims=True), mean[None], variance[None])


@dataclass(frozen=True)
class MomentGauge:
    """Sums deviations from an origin near each cluster, so that variances do not cancel."""

    origins: np.ndarray
    mass: FixedPoint
    first: FixedPoint
    second: FixedPoint

    @classmethod
    def about(cls, origins: np.ndarray, survey: Survey) -> "MomentGauge":
        origins = np.clip(origins, survey.lows, survey.highs)  # A deviation is then at most 2|x|.
        return cls(origins, survey.mass_format(), survey.sum_format(1, 1), survey.sum_format(2, 1))

    def measure(
        self, values: np.ndarray, weights: np.ndarray | None, labels: np.ndarray
    ) -> Moments:
        count = len(self.origins)
        masses = self.mass.weigh(weights, labels, count)
        moments = Moments(masses, self.first.zeros(count), self.second.zeros(count))
        add_deviations(
            moments.firsts,
            moments.seconds,
            frozen(values),
            weights_or_none(weights),
            frozen(labels),
            frozen(self.origins),
            np.stack([self.first.scales, self.second.scales]),
            2.0**self.first.bits,
        )
        return moments

    def spread(self, moments: Moments) -> Spread:
        masses = self.mass.values(moments.masses)[:, 0]
        divisors = np.where(masses > 0, masses, 1)[:, None]
        shifts = self.first.values(moments.firsts) / divisors
        variances = np.maximum(self.second.values(moments.seconds) / divisors - shifts**2, 0)
        return Spread(masses, self.origins + shifts, variances)


def column_facts(data: Dataset) -> ColumnFacts:
    first = data.map("first_row", _first_row, partial(merge_lowest, 1))
    gauge = MomentGauge.about(first.values.astype(np.float64), data.survey)
    spread = gauge.spread(data.map("moments", partial(_moments, gauge)))
    stds = np.sqrt(spread.variances[0])
    return ColumnFacts(spread.means[0], stds, data.survey.lows, data.survey.highs)


def _first_row(block: Block) -> Picked | None:
    if block.place.first_draw or (block.weights is not None and not block.weights.any()):
        return None
    position = 0 if block.weights is None else (block.weights > 0).argmax()
    return Picked.of(block, np.array([position]), np.zeros(1))


def _moments(gauge: MomentGauge, block: Block) -> Moments:
    return gauge.measure(block.values, block.weights, np.zeros(len(block.values), np.int32))
