"""Centers for many values of k, from one seeding and one series of passes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from dkmeans.engine.dataset import Dataset
from dkmeans.events import Progress, emit
from dkmeans.fit.coreset import draw_coreset
from dkmeans.fit.lloyd import Run, lloyd
from dkmeans.fit.problem import Problem
from dkmeans.fit.refinement import Refiner
from dkmeans.fit.search import expected_iterations, limits_for
from dkmeans.fit.seeding import find_seeds
from dkmeans.fit.stop_rules import Limits
from dkmeans.kernels.draws import stream
from dkmeans.lockstep import in_lockstep
from dkmeans.settings import FitSettings

_EFFORT = 0.25
"""Each k starts from the solution before it, and so needs only this share of a full refinement."""


def sweep_runs(
    problem: Problem, all_rows: Dataset, settings: FitSettings, ks: Sequence[int]
) -> list[Run]:
    """The best run for each of the ascending `ks`. The cost never rises from one to the next."""
    limits = limits_for(problem, settings)
    best: list[Run] = []
    idle = 0
    for number in range(settings.n_init):
        starts = _starts(problem, settings, ks, stream(settings.seed, "try", number))
        runs = _iterate(problem, starts, limits)
        idle = (
            idle + 1
            if best and all(a.cost <= b.cost for a, b in zip(best, runs, strict=True))
            else 0
        )
        best = [
            min(pair, key=lambda run: run.cost) for pair in zip(best or runs, runs, strict=True)
        ]
        if idle == settings.patience or (
            number + 1 < settings.n_init and problem.deadline.passed()
        ):
            break
    whole = problem.on(all_rows)
    if problem.data is not all_rows:  # A stopped run is only measured.
        best = _iterate(whole, [replace(run, history=()) for run in best], limits)
    for i, j in pairwise(range(len(ks))):
        if best[j].cost > best[i].cost:
            # The smaller solution, with far-off rows as further centers, can only cost less.
            fewer = best[i].centers
            more = np.concatenate([fewer, fewer[[0] * (ks[j] - ks[i])]])
            [padded] = _iterate(whole, [replace(best[j], centers=more, history=())], limits)
            [settled] = _iterate(whole, [Run(padded.centers)], limits)
            best[j] = min(settled, padded, key=lambda run: run.cost)
    return best


def _starts(problem: Problem, settings: FitSettings, ks: Sequence[int], seed: int) -> list[Run]:
    seeds = find_seeds(problem, settings.model_copy(update={"k": ks[-1]}), seed)
    if settings.refine is False:
        return [Run(seeds.centers(k, seed)) for k in ks]
    centers = seeds.centers(ks[0], seed)
    emit(Progress("refine", 0, len(ks)))
    refiner = Refiner(problem, draw_coreset(seeds, ks[-1], seed), quiet=True)
    starts = []
    for k in ks:
        effort = min(1, _EFFORT * (k - len(centers))) or 1
        centers = refiner.refine(refiner.grown(centers, k, seed), stream(seed, k), effort)
        starts.append(Run(centers))
        emit(Progress("refine", len(starts), len(ks)))
    return starts


def _iterate(problem: Problem, starts: Sequence[Run], limits: Limits) -> list[Run]:
    going: dict[int, Run] = {}

    def iterate(number: int) -> Run:
        run, clusters = lloyd(problem, starts[number], limits, partial(going.__setitem__, number))
        going.pop(number, None)
        return replace(run, centers=run.centers[np.argsort(-clusters.weights, kind="stable")])

    def report() -> None:
        if runs := going.values():
            total = max(expected_iterations(run, limits) for run in runs)
            emit(Progress("iterate", max(run.n_iter for run in runs), total))

    emit(Progress("iterate", 0, limits.max_iter))
    return in_lockstep(problem.data, [partial(iterate, i) for i in range(len(starts))], report)
