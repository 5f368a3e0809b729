"""The last pass: label every row by the final centers, and measure each cluster."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial

import numpy as np

from dkmeans.engine.blocks import Block
from dkmeans.engine.dataset import add_each
from dkmeans.fit.preparation import Prepared
from dkmeans.kernels.centers import Centers
from dkmeans.kernels.draws import uniforms
from dkmeans.kernels.tally import amount, amounts, tally
from dkmeans.metrics import Metric
from dkmeans.reduce.moments import MomentGauge, Moments, Spread
from dkmeans.reduce.rows import Ranking


@dataclass(frozen=True)
class FinalLabels:
    """The labels that `predict` would give, cached on the workers."""

    state: str
    metric: Metric
    centers: Centers

    def labels(self, block: Block) -> np.ndarray:
        labels = block.take(self.state)
        if labels is None:
            return self.search(block)[0]
        block.keep(self.state, labels)
        return labels.astype(np.int32)

    def search(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        labels, costs = self.metric.nearest(block.values, self.centers)
        block.keep(self.state, labels.astype(np.min_scalar_type(len(self.centers))))
        return labels, costs

    def with_distances(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        labels = self.labels(block)
        costs = self.metric.costs_to(block.values, self.centers, labels[None])[0]
        return labels, self.metric.distances(costs)


@dataclass(frozen=True)
class Wanted:
    """How many rows of each cluster to note."""

    outliers: int = 0
    at_random: int = 0
    firsts: int = 0
    seed: int = 0


@dataclass(frozen=True)
class _Counts:
    sizes: np.ndarray
    costs: np.ndarray
    distances: np.ndarray
    inputs: Moments
    points: Moments | None
    nearest: Ranking
    farthest: Ranking
    at_random: Ranking
    firsts: Ranking

    def __add__(self, other: "_Counts") -> "_Counts":
        pairs = [(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)]
        return _Counts(*(None if a is None else a + b for a, b in pairs))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Statistics:
    final: FinalLabels
    sizes: np.ndarray
    inertia: float
    inertias: np.ndarray
    mean_distances: np.ndarray
    max_distances: np.ndarray
    inputs: Spread
    """In the input's units."""
    points: Spread
    """In the space where distances are measured."""
    nearest: Ranking
    farthest: Ranking
    """Keyed by distance, and `nearest` by negated distance."""
    at_random: Ranking
    firsts: Ranking


@dataclass(frozen=True)
class _Taker:
    final: FinalLabels
    depth: int
    inputs: MomentGauge
    points: MomentGauge | None
    wanted: Wanted

    def count(self, block: Block) -> _Counts:
        labels, costs = self.final.search(block)
        distances, rows = self.final.metric.distances(costs), block.at_depth(self.depth)
        k, place, wanted = len(self.final.centers), block.place, self.wanted

        def ranked(keys: np.ndarray, count: int, lowest: bool = False) -> Ranking:
            return Ranking.of(keys, rows.weights, labels, place.first_row, (k, count), lowest)

        randoms = uniforms(wanted.seed, place.n_rows * bool(wanted.at_random), place.first_row)
        return _Counts(
            sizes=np.bincount(labels if rows.skipped is None else labels[~rows.skipped], None, k),
            costs=tally(costs, rows.weights, labels, k),
            distances=tally(distances, rows.weights, labels, k),
            inputs=self.inputs.measure(rows.values, rows.weights, labels),
            points=self.points.measure(block.values, rows.weights, labels) if self.points else None,
            nearest=ranked(distances, 1, lowest=True),
            farthest=ranked(distances, max(1, wanted.outliers)),
            at_random=ranked(randoms, wanted.at_random),
            firsts=ranked(np.zeros(place.n_rows * bool(wanted.firsts)), wanted.firsts),
        )


def measure_clusters(
    prepared: Prepared, centers: Sequence[np.ndarray], states: Sequence[str], wanted: Wanted
) -> list[Statistics]:
    """For each set of centers in the input's units, all in one pass."""
    takers = []
    for own, state in zip(centers, states, strict=True):
        final = FinalLabels(state, prepared.metric, Centers(prepared.embed(own)))
        inputs = MomentGauge.about(own, prepared.inputs.survey)
        points = None
        if prepared.metric.embeds:  # Otherwise the space is affine, and one spread gives the other.
            points = MomentGauge.about(final.centers.points, prepared.inputs.survey.of_unit_rows())
        takers.append(_Taker(final, prepared.inputs.depth, inputs, points, wanted))
    counts = prepared.points.map("statistics", partial(_count, takers), add_each)
    return [_statistics(prepared, *pair) for pair in zip(takers, counts, strict=True)]


def _count(takers: Sequence[_Taker], block: Block) -> list[_Counts]:
    return [taker.count(block) for taker in takers]


def _statistics(prepared: Prepared, taker: _Taker, counts: _Counts) -> Statistics:
    inputs, space = taker.inputs.spread(counts.inputs), prepared.space
    if taker.points and counts.points:
        points = taker.points.spread(counts.points)
    else:
        variances = inputs.variances * space.factors**2
        points = Spread(inputs.masses, space.scaled(inputs.means), variances)
    return Statistics(
        final=taker.final,
        sizes=counts.sizes,
        inertia=amount(counts.costs),
        inertias=amounts(counts.costs),
        mean_distances=amounts(counts.distances) / np.where(inputs.masses > 0, inputs.masses, 1),
        max_distances=np.maximum(counts.farthest.keys[:, 0], 0),
        inputs=inputs,
        points=points,
        nearest=counts.nearest,
        farthest=counts.farthest,
        at_random=counts.at_random,
        firsts=counts.firsts,
    )
