"""The check, on all the rows of a large table, of centers that converged on a sample."""

from dataclasses import dataclass

import numpy as np

from dkmeans.algorithms.assign.nearest import Nearest
from dkmeans.algorithms.lloyd.center_rules import means
from dkmeans.algorithms.lloyd.clustering import Clustering
from dkmeans.algorithms.lloyd.iteration import Run
from dkmeans.algorithms.problem import Problem
from dkmeans.engine.reductions import Cost, Costliest, MovedSums, Sizes
from dkmeans.engine.scan import LabeledBlock, Reduction, scan
from dkmeans.kernels.dense.centers import Centers
from dkmeans.kernels.exact.tally import tally

LEAST_ROWS = 32
"""A cluster with fewer rows in the sample may be there by chance."""
FAR_SHARE = 0.2
"""Rows unlike any in the sample may deserve a center once they have this share of a cluster's cost.
In a Gaussian cluster they have about 0.01."""


def on_all_rows(problem: Problem, sampled: Clustering) -> tuple[Run, Nearest] | None:
    """The finished run, and an assigner whose labels the workers keep for the last passes.

    None if the sample does not stand for the rows, as with outliers or heavy tails.
    """
    data, metric, k = problem.data, problem.metric, len(sampled.centers)
    sizes, costliest = scan(sampled.problem.data, sampled.assigner, [Sizes(k), Costliest(1)])
    if sizes.min() < LEAST_ROWS:
        return None
    centers = means(sampled)
    assigner = problem.assigner(metric, Centers(centers), data.new_state())
    reductions: list[Reduction] = [Cost(), _CostBeyond(-costliest.keys.min(initial=0))]
    # Where clusters overlap, an iteration gains at most about 0.1%, and takes a fifth of the job.
    # Where they lie so far apart that no row moved, it gives their exact means.
    reductions += [] if sampled.n_moved else [MovedSums(data.sum_format, data.mass_format)]
    cost, far, *sums = scan(data, assigner, reductions)
    if far > FAR_SHARE * cost / k:
        return None
    for totals in sums:
        centers = means(Clustering(problem, assigner, totals.sums, totals.masses, cost, cost, 0))
    return Run(centers, (cost,), n_iter=1, stop_reason="cost_settled"), assigner


@dataclass(frozen=True)
class _CostBeyond(Cost):
    """The cost of the rows that each cost more than `limit`."""

    limit: float

    def chunk(self, block: LabeledBlock) -> np.ndarray:
        far = np.flatnonzero(block.costs > self.limit)
        return tally(block.costs[far], None if block.weights is None else block.weights[far])
