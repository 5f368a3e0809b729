"""From the centers that a search found to clusters that keep every promise made about them."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from dkmeans.describe.statistics import Statistics, Wanted, measure_clusters
from dkmeans.fit.center_rules import CENTER_RULES
from dkmeans.fit.lloyd import Limits, Run, lloyd
from dkmeans.fit.preparation import Prepared
from dkmeans.fit.problem import Problem
from dkmeans.reduce.rows import NO_ROW, fetch

_MOST_PASSES = 20


def finalize(
    prepared: Prepared,
    problem: Problem,
    found: Sequence[np.ndarray],
    wanted: Wanted,
    by_size: bool,
    caches: ExitStack,
) -> list[tuple[np.ndarray, Statistics]]:
    """Each set of centers in the input's units, with the statistics of exactly those centers.

    Renumbering can hand a tied row to another cluster, so they are measured again until they stand.
    """
    centers = [prepared.space.unscaled(points) for points in found]
    real_rows = CENTER_RULES[problem.center].real_rows and prepared.points is not prepared.inputs
    results: dict[int, tuple[np.ndarray, Statistics]] = {}
    pending, repaired = list(range(len(found))), set()
    for attempt in range(_MOST_PASSES):
        states = [caches.enter_context(prepared.points.state()) for _ in pending]
        measured = measure_clusters(prepared, [centers[i] for i in pending], states, wanted)
        for i, stats in zip(list(pending), measured, strict=True):
            # A column of weight 0 has no place in the space, so the clusters' means stand in.
            ignored = (prepared.space.factors == 0) & (not real_rows)
            results[i] = np.where(ignored, stats.inputs.means, centers[i]), stats
            order = np.argsort(-stats.sizes, kind="stable")
            if (stats.inputs.masses == 0).any() and stats.inertia > 0 and i not in repaired:
                repaired.add(i)
                centers[i] = _refilled(prepared, problem, stats)
            elif real_rows and not attempt:  # As the input has them, not scaled there and back.
                numbers = stats.nearest.numbers[:, 0]
                centers[i][numbers != NO_ROW] = fetch(prepared.inputs, numbers[numbers != NO_ROW])
            elif by_size and (np.diff(stats.sizes) > 0).any():
                centers[i] = centers[i][order]
            else:
                pending.remove(i)
        if not pending:
            break
    return [results[i] for i in range(len(found))]


def _refilled(prepared: Prepared, problem: Problem, stats: Statistics) -> np.ndarray:
    """Restart the empty clusters and move no other center."""
    stopped = Run(stats.final.centers.points, stop_reason="max_iter")
    with lloyd(replace(problem, data=prepared.points), [stopped], Limits(0)) as [(run, _)]:
        return prepared.space.unscaled(run.centers)
