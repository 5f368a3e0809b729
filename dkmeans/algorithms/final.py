"""From the centers that a search found to clusters that keep every promise made about them."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from dkmeans.algorithms.census import Census, Wanted, take_census
from dkmeans.algorithms.center_rules import CENTER_RULES
from dkmeans.algorithms.lloyd import Limits, Run, lloyd
from dkmeans.algorithms.preparation import Prepared
from dkmeans.algorithms.problem import Problem
from dkmeans.algorithms.rows import NO_ROW, fetch

_MOST_PASSES = 20


def finalize(
    prepared: Prepared,
    problem: Problem,
    found: Sequence[np.ndarray],
    wanted: Wanted,
    by_size: bool,
    caches: ExitStack,
) -> list[tuple[np.ndarray, Census]]:
    """Each set of centers in the input's units, with the census of exactly those centers.

    Renumbering can hand a tied row to another cluster, so the census is repeated until it stands.
    """
    centers = [prepared.space.unscaled(points) for points in found]
    real_rows = CENTER_RULES[problem.center].real_rows and prepared.points is not prepared.inputs
    results: dict[int, tuple[np.ndarray, Census]] = {}
    pending, repaired = list(range(len(found))), set()
    for attempt in range(_MOST_PASSES):
        states = [caches.enter_context(prepared.points.state()) for _ in pending]
        censuses = take_census(prepared, [centers[i] for i in pending], states, wanted)
        for i, census in zip(list(pending), censuses, strict=True):
            # A column of weight 0 has no place in the space, so the clusters' means stand in.
            ignored = (prepared.space.factors == 0) & (not real_rows)
            results[i] = np.where(ignored, census.inputs.means, centers[i]), census
            order = np.argsort(-census.sizes, kind="stable")
            if (census.inputs.masses == 0).any() and census.inertia > 0 and i not in repaired:
                repaired.add(i)
                centers[i] = _refilled(prepared, problem, census)
            elif real_rows and not attempt:  # As the input has them, not scaled there and back.
                numbers = census.nearest.numbers[:, 0]
                centers[i][numbers != NO_ROW] = fetch(prepared.inputs, numbers[numbers != NO_ROW])
            elif by_size and (np.diff(census.sizes) > 0).any():
                centers[i] = centers[i][order]
            else:
                pending.remove(i)
        if not pending:
            break
    return [results[i] for i in range(len(found))]


def _refilled(prepared: Prepared, problem: Problem, census: Census) -> np.ndarray:
    """Restart the empty clusters and move no other center."""
    stopped = Run(census.final.centers.points, stop_reason="max_iter")
    with lloyd(replace(problem, data=prepared.points), [stopped], Limits(0)) as [(run, _)]:
        return prepared.space.unscaled(run.centers)
