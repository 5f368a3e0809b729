"""Running means for rows that keep arriving.

Running means alone never recover from a first batch that was small or sorted. So when a batch is
large or surprising, it is also clustered by itself, and its centers and the old ones are clustered
together. Both ways give a true partition of all rows so far; the second is taken if clearly better.
"""

from dataclasses import dataclass, replace

import numpy as np

from dkmeans.engine.dataset import small_dataset
from dkmeans.fit.assignment import assign, squared_gaps
from dkmeans.fit.checkpoint import Checkpoint
from dkmeans.fit.matching import matching
from dkmeans.fit.problem import Problem
from dkmeans.fit.search import search
from dkmeans.kernels.centers import Centers
from dkmeans.settings import FitSettings


@dataclass(frozen=True)
class Clusters:
    centers: np.ndarray
    counts: np.ndarray
    cost: float


def absorb(problem: Problem, settings: FitSettings, seen: Clusters) -> tuple[Clusters, bool]:
    """The clusters with the batch in them, and whether they had to be regrouped."""
    k, batch = len(seen.centers), _partition(problem, seen.centers)
    running = _merged(problem, seen, batch, np.tile(np.arange(k), 2))
    weight, before = batch.counts.sum(), seen.counts.sum()
    surprising = running.cost - seen.cost > 1.25 * weight * seen.cost / before
    if k == 1 or not (surprising or weight > 0.1 * before or not seen.counts.all()):
        return running, False

    own = _partition(
        problem, _best_centers(problem, settings, min(k, problem.data.survey.n_weighted))
    )
    points = np.concatenate([seen.centers, own.centers])
    both = small_dataset(problem.metric.embed(points), np.concatenate([seen.counts, own.counts]))
    centers = _best_centers(replace(problem, data=both), settings, k)
    in_old_order = Centers(centers[matching(seen.centers, centers)])
    labels, _ = problem.metric.nearest(problem.metric.embed(points), in_old_order)
    regrouped = _merged(problem, seen, own, labels)
    if regrouped.cost < running.cost * (1 - min(0.2, 1 / k)):
        return regrouped, True
    return running, False


def _best_centers(problem: Problem, settings: FitSettings, k: int) -> np.ndarray:
    plain = settings.model_copy(update={"k": k, "init": "k-means||", "refine": True, "n_init": 1})
    return search(problem, plain, None, Checkpoint(), lambda state: None)[1].centers


def _partition(problem: Problem, centers: np.ndarray) -> Clusters:
    """The rows nearest each center: their mean, their weight, and their cost about those means."""
    with problem.data.state() as state:
        [first] = assign(problem, [centers], [state])
    offsets = (first.weights * squared_gaps(first.means, centers)).sum()
    cost = first.cost - (problem.metric.per_square or 1) * offsets
    return Clusters(first.means, first.weights, max(0.0, float(cost)))


def _merged(problem: Problem, seen: Clusters, new: Clusters, labels: np.ndarray) -> Clusters:
    """Pool the clusters that have the same label."""
    points, weights = (
        np.concatenate([seen.centers, new.centers]),
        np.concatenate([seen.counts, new.counts]),
    )
    counts, sums = np.bincount(labels, weights, len(seen.counts)), np.zeros(seen.centers.shape)
    np.add.at(sums, labels, weights[:, None] * (points - seen.centers[labels]))
    centers = problem.metric.embed(seen.centers + sums / np.where(counts > 0, counts, 1)[:, None])
    moved = (problem.metric.per_square or 1) * (
        weights * squared_gaps(points, centers[labels])
    ).sum()
    return Clusters(centers, counts, seen.cost + new.cost + float(moved))
