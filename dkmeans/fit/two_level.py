"""A start for large k: cluster into about sqrt(k) groups, then split each group into its share."""

import math

import numpy as np

from dkmeans.assign.nearest import Nearest
from dkmeans.assign.two_level import TwoLevel
from dkmeans.events import Progress, emit
from dkmeans.fit.center_rules import means
from dkmeans.fit.clustering import Clustering
from dkmeans.fit.problem import Problem
from dkmeans.fit.seeding import Seeds, completed, seeds_from_a_sample
from dkmeans.kernels.centers import Centers
from dkmeans.kernels.draws import stream
from dkmeans.reduce.costs import costs
from dkmeans.reduce.draws import CERTAIN, Draw
from dkmeans.scan import scan
from dkmeans.settings import FitSettings

_REACH = 0.3
"""How far from its group's center toward a drawn row a center starts. Among many columns, the few
short rows would otherwise attract all the rest: 1 cost 1.5% more than 0.05 to 0.5 did."""


def group_seeds(problem: Problem, settings: FitSettings, seed: int) -> Seeds:
    fewer = settings.model_copy(update={"k": math.isqrt(settings.k)})
    return seeds_from_a_sample(problem, fewer, seed)


def two_level_start(problem: Problem, settings: FitSettings, count: int, seed: int) -> np.ndarray:
    """At least k centers, and up to about `count`."""
    data, metric, k = problem.data, problem.metric, settings.k
    seeds = group_seeds(problem, settings, seed)
    emit(Progress("seed", 1, 3))
    # Drawn by cost, so each group gets the share that it needs, and far-off rows are in it.
    coarse, (_, cost) = seeds.candidates, seeds.weighed()
    draw = Draw(stream(seed, "members"), 1.25 * count + 4 * CERTAIN, costs, cost, count)
    drawn = coarse.plus(scan(data, coarse, [draw])[0].distinct().values)
    drawn = completed(problem, drawn, k + len(coarse), seed, costs)
    if len(drawn) < k + len(coarse):  # Those are all the distinct rows.
        return Seeds(problem, drawn).centers(max(k, len(drawn)), seed)

    emit(Progress("seed", 2, 3))
    groups, rows = Nearest(metric, Centers(coarse.points)), drawn.points[len(coarse) :]
    used, group_of = np.unique(groups.label(rows)[0], return_inverse=True)
    groups = Nearest(metric, Centers(coarse.points[used]))
    rows, sizes = rows[np.argsort(group_of, kind="stable")], np.bincount(group_of)
    points = metric.embed(_REACH * rows + (1 - _REACH) * groups.centers.points.repeat(sizes, 0))
    starts = np.append(0, sizes.cumsum())
    assigner = TwoLevel(metric, Centers(points), data.new_state(), groups=groups, starts=starts)
    clusters = Clustering.of(problem, assigner)
    return np.where(clusters.empty[:, None], rows, means(clusters))
