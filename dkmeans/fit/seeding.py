"""The ways to choose starting centers. A new one is a function and an entry in `METHODS`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dkmeans.engine.blocks import Block
from dkmeans.engine.dataset import add_each, small_dataset
from dkmeans.events import Notice, Progress, emit
from dkmeans.fit.candidates import Coverage, Draw, draw_in_turn
from dkmeans.fit.greedy import greedy_centers
from dkmeans.fit.lloyd import Limits, settle
from dkmeans.fit.problem import Problem
from dkmeans.kernels.draws import stream, uniforms
from dkmeans.kernels.sums import FixedPoint

ROUNDS = 5
LONG_RUN = 2 * 10**10
"""Values read in all of a method's passes, above which the user is warned."""


@dataclass(frozen=True)
class Request:
    problem: Problem
    k: int
    seed: int
    oversampling: float
    nothing: Coverage
    """An empty coverage, whose cache lives for as long as the seeds are in use."""


@dataclass(frozen=True)
class Seeds:
    """Candidate centers that cover the rows: at least k, if there are that many distinct rows."""

    coverage: Coverage
    weighed: tuple[np.ndarray, float] | None = None

    def centers(self, problem: Problem, k: int, seed: int) -> np.ndarray:
        """Cluster the weighted candidates down to k."""
        points = self.coverage.points
        if len(points) <= k:  # Repeats become empty clusters, which Lloyd restarts or reports.
            return np.concatenate([points, points[[0] * (k - len(points))]])
        weights, _ = self.weighed or self.coverage.weigh(problem.data)
        start = greedy_centers(points, weights, k, problem.metric, stream(seed, "greedy"))
        few = small_dataset(points.astype(problem.data.dtype), weights)
        return settle(replace(problem, data=few), start, Limits(30, min_gain=1e-3)).centers


def kmeans_parallel(request: Request) -> Seeds:
    """Bahmani et al. (2012): each round takes every row with a chance that follows its cost."""
    data, k, seed = request.problem.data, request.k, request.seed
    chosen = request.nothing.plus(draw_in_turn(data, 1, stream(seed, "first")))
    expected, done = max(request.oversampling * k, 1), 0
    while len(chosen) < k or (done < ROUNDS and not request.problem.deadline.passed()):
        emit(Progress("seed", done, max(ROUNDS, done) + 1))
        drawn = Draw(stream(seed, "round", done), expected, chosen.costs).run(data)
        if not drawn and not chosen.farthest(data):
            break  # Every distinct row is a candidate.
        chosen, done = chosen.plus(drawn.in_order().distinct().values), done + 1
        expected = max(expected, k - len(chosen)) if done >= ROUNDS else expected
    return Seeds(chosen, chosen.weigh(data))


def kmeans_plus_plus(request: Request) -> Seeds:
    """Arthur and Vassilvitskii (2007): each next center is drawn by its cost."""
    data = request.problem.data
    return _one_by_one(request, lambda chosen, seed: draw_in_turn(data, 1, seed, chosen.costs))


def farthest_first(request: Request) -> Seeds:
    """Gonzalez (1985): each next center is the row farthest from those chosen."""
    return _one_by_one(request, lambda chosen, _: chosen.farthest(request.problem.data).values)


def _one_by_one(request: Request, choose: Callable[[Coverage, int], np.ndarray]) -> Seeds:
    data, k = request.problem.data, request.k
    if k * data.survey.n_rows * (data.width + 16) > LONG_RUN or k > 2000:
        message = f"This seeding method makes {k:,} passes over the rows; k-means|| makes about 7."
        emit(Notice(message, "warning"))
    chosen = request.nothing.plus(draw_in_turn(data, 1, stream(request.seed, "first")))
    while len(chosen) < k and not request.problem.deadline.passed():
        emit(Progress("seed", len(chosen), k))
        if not len(row := choose(chosen, stream(request.seed, "next", len(chosen)))):
            return Seeds(chosen)
        chosen = chosen.plus(row)
    return _completed(request, chosen, lambda chosen: chosen.costs)


def forgy(request: Request) -> Seeds:
    """Distinct rows, by their weight."""
    rows = draw_in_turn(request.problem.data, request.k, stream(request.seed, "first"))
    return _completed(request, request.nothing.plus(rows), lambda chosen: chosen.uncovered)


def _completed(request: Request, chosen: Coverage, scores: Callable[[Coverage], Callable]) -> Seeds:
    """Draw the rest of the k rows, many at a time."""
    while (missing := request.k - len(chosen)) > 0:
        seed = stream(request.seed, "rest", missing)
        if not len(rows := draw_in_turn(request.problem.data, missing, seed, scores(chosen))):
            break
        chosen = chosen.plus(rows)
    return Seeds(chosen)


def random_partition(request: Request) -> Seeds:
    """The means of k groups to which the rows are dealt at random."""
    data, metric = request.problem.data, request.problem.metric
    formats = data.sum_format, data.mass_format
    step = partial(_deal, formats, request.k, stream(request.seed, "deal"))
    sums, masses = data.map("deal", step, add_each)
    dealt = masses.any(axis=(1, 2))
    means = metric.embed(data.sum_format.quotients(sums[dealt], data.mass_format, masses[dealt]))
    if (placeless := metric.placeless(means)) is not None:
        means = means[~placeless]
    return Seeds(request.nothing.plus(means)) if len(means) else forgy(request)


def _deal(formats: tuple[FixedPoint, FixedPoint], k: int, seed: int, block: Block) -> tuple:
    randoms = uniforms(seed, block.place.n_rows, block.place.first_draw, block.weights)
    labels, sums = np.minimum(randoms * k, k - 1).astype(np.int32), formats[0].zeros(k)
    formats[0].add(sums, block.values, block.weights, labels)
    return sums, formats[1].weigh(block.weights, labels, k)


METHODS: dict[str, Callable[[Request], Seeds]] = {
    "k-means||": kmeans_parallel,
    "k-means++": kmeans_plus_plus,
    "farthest": farthest_first,
    "random": forgy,
    "random-partition": random_partition,
}
