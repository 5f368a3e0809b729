"""The search for centers: seed, refine and iterate, once or several times."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from dkmeans.events import Progress, emit
from dkmeans.fit.assignment import measure_cost
from dkmeans.fit.candidates import Coverage
from dkmeans.fit.checkpoint import Checkpoint
from dkmeans.fit.coreset import summarize
from dkmeans.fit.lloyd import Limits, Run, lloyd
from dkmeans.fit.matching import matching
from dkmeans.fit.problem import Problem
from dkmeans.fit.refinement import Refiner
from dkmeans.fit.seeding import METHODS, Request, Seeds
from dkmeans.kernels.draws import stream
from dkmeans.reduce.moments import column_facts
from dkmeans.settings import FitSettings


def search(
    problem: Problem,
    settings: FitSettings,
    given: np.ndarray | None,
    state: Checkpoint,
    on_checkpoint: Callable[[Checkpoint], None],
) -> tuple[Checkpoint, Run]:
    """Go on from `state` until no try is left. Returns the last state and the best run."""
    limits = limits_for(problem, settings)
    n_tries = settings.n_init if given is None or settings.refine else 1

    def report(runs: list[Run]) -> None:
        emit(
            Progress("iterate", runs[0].n_iter, expected_iterations(runs[0], limits), runs[0].cost)
        )
        on_checkpoint(replace(state, current=runs[0]))

    while state.best is None or (
        len(state.tries) < n_tries
        and len(state.tries) - state.best_try <= (settings.patience or n_tries)
        and not problem.deadline.passed()
    ):
        start = state.current
        if start is None:
            seed = stream(settings.seed, "try", len(state.tries))
            start = Run(_starting_centers(problem, settings, given, seed))
            on_checkpoint(replace(state, current=start))
        emit(Progress("iterate", start.n_iter, limits.max_iter))
        with lloyd(problem, [start], limits, report) as [(run, assignment)]:
            if n_tries > 1:  # Equal solutions must tie, whichever way each was reached.
                cost = measure_cost(problem.data, assignment.labeling)
                run = replace(run, history=(*run.history[:-1], cost))
            if given is None:  # By weight; the last pass settles the order by size.
                run = replace(
                    run, centers=run.centers[np.argsort(-assignment.weights, kind="stable")]
                )
        emit(Progress("iterate", run.n_iter, run.n_iter, run.cost))
        state = state.after(run)
        on_checkpoint(state)
    return state, state.best


def limits_for(problem: Problem, settings: FitSettings) -> Limits:
    variance = float((column_facts(problem.data).stds ** 2).mean()) if settings.tol else 0
    return Limits(settings.max_iter, settings.tol * variance, settings.tol / 10)


@contextmanager
def seeded(
    problem: Problem, settings: FitSettings, given: np.ndarray | None, seed: int
) -> Iterator[Seeds]:
    with problem.data.state() as state:
        nothing = Coverage(state, problem.metric)
        if given is None:
            emit(Progress("seed", 0))
            request = Request(problem, settings.k, seed, settings.oversampling_factor, nothing)
            yield METHODS[settings.init](request)
        else:
            yield Seeds(nothing.plus(given))


def _starting_centers(
    problem: Problem, settings: FitSettings, given: np.ndarray | None, seed: int
) -> np.ndarray:
    refine = given is None if settings.refine is None else settings.refine
    with seeded(problem, settings, given, seed) as seeds:
        centers = seeds.centers(problem, settings.k, seed)
        if not refine or settings.k == 1 or problem.deadline.passed():
            return centers
        emit(Progress("refine", 0))
        summary = summarize(problem, seeds, settings.k, seed)
    refined = Refiner(problem, summary).refine(centers, seed)
    return refined if given is None else refined[matching(given, refined)]


def expected_iterations(run: Run, limits: Limits) -> int:
    """For the progress display: when the gains, fading as they have been, reach the threshold."""
    gains = -np.diff(run.history[-6:])
    if len(gains) < 3 or not 0 < gains[-1] < gains[0] or not limits.min_gain or not run.cost:
        return limits.max_iter
    fading = math.log(gains[-1] / gains[0]) / (len(gains) - 1)
    left = math.log(limits.min_gain * run.cost / gains[-1]) / fading
    return min(limits.max_iter, run.n_iter + max(1, math.ceil(left)))
