"""Centers for many values of k, from one seeding and one series of passes."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dkmeans.engine.dataset import Dataset
from dkmeans.events import Progress, emit
from dkmeans.fit.coreset import summarize
from dkmeans.fit.lloyd import Limits, Run, lloyd
from dkmeans.fit.problem import Problem
from dkmeans.fit.refinement import Refiner
from dkmeans.fit.search import expected_iterations, limits_for, seeded
from dkmeans.kernels.draws import stream
from dkmeans.settings import FitSettings

_EFFORT = 0.25
"""Each k starts from the solution before it, and so needs only this share of a full refinement."""
_TOGETHER = 32
"""Runs that share a pass. Each holds some state for every row."""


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
    whole = replace(problem, data=all_rows)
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
    with seeded(problem, settings.model_copy(update={"k": ks[-1]}), None, seed) as seeds:
        seeds = replace(seeds, weighed=seeds.weighed or seeds.coverage.weigh(problem.data))
        if settings.refine is False:
            return [Run(seeds.centers(problem, k, seed)) for k in ks]
        centers = seeds.centers(problem, ks[0], seed)
        emit(Progress("refine", 0, len(ks)))
        refiner = Refiner(problem, summarize(problem, seeds, ks[-1], seed), quiet=True)
    starts = []
    for k in ks:
        effort = min(1, _EFFORT * (k - len(centers))) or 1
        centers = refiner.refine(refiner.grown(centers, k, seed), stream(seed, k), effort)
        starts.append(Run(centers))
        emit(Progress("refine", len(starts), len(ks)))
    return starts


def _iterate(problem: Problem, starts: Sequence[Run], limits: Limits) -> list[Run]:
    def report(runs: list[Run]) -> None:
        going = [run for run in runs if not run.stop_reason]
        emit(
            Progress("iterate", going[0].n_iter, max(expected_iterations(r, limits) for r in going))
        )

    emit(Progress("iterate", 0, limits.max_iter))
    runs = []
    for first in range(0, len(starts), _TOGETHER):
        with lloyd(problem, starts[first : first + _TOGETHER], limits, report) as finished:
            for run, assignment in finished:
                order = np.argsort(-assignment.weights, kind="stable")
                runs.append(replace(run, centers=run.centers[order]))
    return runs
