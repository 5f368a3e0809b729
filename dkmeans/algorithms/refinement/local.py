"""The local solver: k-means for dense rows that fit in one block, in a few compiled calls.

It splits clusters until there are k. Breaths follow (Fritzke, 2020), each of which adds clusters
and then merges as many. It counts its work rather than timing it, so that a seed fixes the result.
"""

import math

import numpy as np

from dkmeans.algorithms.problem import Problem
from dkmeans.algorithms.refinement.breathing import Refiner
from dkmeans.algorithms.refinement.coreset import Coreset
from dkmeans.core.events import Progress, emit
from dkmeans.kernels.dense.centers import Centers
from dkmeans.kernels.exact.draws import stream
from dkmeans.kernels.local import search
from dkmeans.kernels.local.state import TILE, TiledRows

RESTARTS = 8
"""The work allowed, as a multiple of what the first convergence took: hard rows get more."""
LOCAL_WORK = 35
"""More work for few rows in many clusters, where a breath is cheap. See `_allowance`."""
SAMPLE_WORK = 1.5e8
"""The least work on a coreset. With a third of it, fits of the Skin data cost up to 2% more."""
PATIENCE = 10
"""The search ends early after this many fruitless breaths for each cluster."""
WELL, FULLY = 5e-5, 1e-6
"""The share of the cost that a sweep must save for another to follow: in breaths, and at last."""
WORTHWHILE, SHALLOWER = 1e-3, 0.6
"""After a breath that gains less than this share of the cost, the next is that much shallower."""
TIGHT = 1e-9
"""A cost below this share of the rows' squares is too fine for float32."""
_LONGEST_CALL = 5 * 10**7
"""Some hundredths of a second, since Python sees signals and deadlines only between calls."""


class LocalRefiner(Refiner):
    def refine(self, centers: np.ndarray, seed: int, effort: float = 1) -> np.ndarray:
        labels, _ = self.metric.label(self.points, Centers(centers))
        found = solve(self.unsampled, self.coreset, len(centers), seed, labels, effort, self.quiet)
        return super().refine(centers, seed, effort) if found is None else found


def solve(
    problem: Problem,
    coreset: Coreset,
    k: int,
    seed: int,
    labels: np.ndarray | None = None,
    effort: float = 1,
    quiet: bool = False,
) -> np.ndarray | None:
    """k centers, from `labels` or from nothing. None if the clusters are too tight, or too few."""
    solver = _Solver(np.asarray(coreset.points), coreset.weights, seed)
    solver.start(np.zeros(len(solver.rows), np.int32) if labels is None else labels, k)
    if solver.count < k:
        return None
    allowed = int(effort * _allowance(problem, coreset, k, solver.work))
    depth, failures, patience = k, 0, math.ceil(PATIENCE * k * problem.effort.local_work)
    while solver.work < allowed and failures < patience and not problem.deadline.passed():
        if not quiet:
            emit(Progress("refine", solver.work, allowed, solver.true_cost))
        cost = solver.cost
        if depth > search.SHALLOW:
            solver.run(k, depth)
            if solver.cost > cost * (1 - WORTHWHILE):
                depth = max(search.SHALLOW, int(depth * SHALLOWER))
        else:  # Such a breath changes only a few of the clusters, so its gains scale with 1 / k.
            work = min(allowed - solver.work, _LONGEST_CALL)
            failures = solver.run(k, depth, patience, work, least_gain=2 * WELL * depth / k)
    centers = solver.finish(k, FULLY if coreset.whole else WELL)
    if not quiet:  # One call may have made all the breaths, so the last report may be far off.
        emit(Progress("refine", allowed, allowed, solver.true_cost))
    return centers


def _allowance(problem: Problem, coreset: Coreset, k: int, first_work: int) -> float:
    more = LOCAL_WORK * k * min(k, 10) * min(len(coreset.weights) + 500, 2500)
    work = problem.effort.breathing * RESTARTS * first_work + problem.effort.local_work * more
    return work if coreset.whole else max(work / 2, problem.effort.breathing * SAMPLE_WORK)


class _Solver:
    """Holds the rows, centered and in units that suit float32, and their clusters."""

    def __init__(self, points: np.ndarray, weights: np.ndarray, seed: int) -> None:
        self.width, self.heaviest = points.shape[1], float(weights.max())
        self.weights = np.maximum(weights / self.heaviest, 2.0**-60)
        self.rows = np.zeros((len(points), -(-self.width // 8) * 8))
        # A row is taken off first, as the mean of large values would be rounded by their offset.
        first = points[0].astype(np.float64)
        mean = np.subtract(points, first, out=self.rows[:, : self.width]).mean(axis=0)
        self.rows[:, : self.width] -= mean
        self.origin = first + mean
        self.unit = math.ldexp(
            1, math.frexp(max(self.rows.max(), -self.rows.min(), 1e-200))[1] - 20
        )
        self.rows /= self.unit
        self.seed, self.work = seed, 0

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.state.masses))

    @property
    def cost(self) -> float:
        return float(self.state.cost[0])

    @property
    def true_cost(self) -> float:
        return self.cost * self.heaviest * self.unit * self.unit

    def start(self, labels: np.ndarray, k: int) -> None:
        """Split until there are k clusters, put like rows into the same tiles, and converge."""
        self._lay_out(np.arange(len(labels)), labels, k)
        self.run(count := self.count, sweeps=1)
        while count < k:
            self.run(count := min(k, count + 1 + count // 2), sweeps=2)
        labels, rivals = self.state.labels[: len(labels)], self.state.rivals[: len(labels)]
        self._lay_out(
            np.lexsort((rivals.astype(np.uint16), labels.astype(np.uint16))), labels, 2 * k
        )
        self.run(k)

    def _lay_out(self, order: np.ndarray, labels: np.ndarray, most_clusters: int) -> None:
        count = len(order)
        self.state = state = TiledRows.empty(
            self.rows, self.width, -(-count // TILE), most_clusters
        )
        state.picks[:count], state.picks[count:] = order, order[-1]
        state.labels[:], state.weights[:count] = labels[state.picks], self.weights[order]
        search.load(state)

    def run(
        self,
        k: int,
        depth: int = 0,
        patience: int = 1,
        work: int = 1,
        sweeps: int = 60,
        least_gain: float = WELL,
    ) -> int:
        """See `search.run`. By default it takes one turn."""
        seed = stream(self.seed, self.work) >> 1
        spent, failures = search.run(self.state, k, depth, patience, work, sweeps, least_gain, seed)
        self.work += spent
        return failures

    def finish(self, k: int, least_gain: float) -> np.ndarray | None:
        state = self.state
        state.flags[:] = 1
        self.run(k, sweeps=200, least_gain=least_gain)
        used = state.masses > 0
        means = state.means[used, : self.width]
        if self.cost <= TIGHT * (state.masses[used, None] * means * means).sum():
            return None
        return means * self.unit + self.origin
