"""Runs a search plan: seed, refine and iterate, once or several times."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from dkmeans.algorithms.assign.nearest import Nearest
from dkmeans.algorithms.checkpoint import Checkpoint
from dkmeans.algorithms.large_k.mini_batches import MiniBatches
from dkmeans.algorithms.lloyd import Clustering, OnRun, Phase, Run, StopLimits
from dkmeans.algorithms.lloyd.from_sample import on_all_rows
from dkmeans.algorithms.lloyd.momentum import lloyd_with_momentum
from dkmeans.algorithms.matching import matching
from dkmeans.algorithms.plan import SPLITTING, Refinement, choose_plan
from dkmeans.algorithms.problem import Problem, Start
from dkmeans.algorithms.refinement.breathing import Refiner
from dkmeans.algorithms.refinement.coreset import draw_coreset, every_row, takes_every_row
from dkmeans.algorithms.refinement.hartigan import HartiganRefiner
from dkmeans.algorithms.refinement.local import LocalRefiner, solve
from dkmeans.algorithms.seeding.methods import Seeds, candidates_at, find_seeds, seeds_from_a_sample
from dkmeans.algorithms.size_limits.iteration import priced_lloyd
from dkmeans.algorithms.size_limits.placement import Placer
from dkmeans.core.events import Progress, emit
from dkmeans.core.settings import FitSettings
from dkmeans.engine.reductions import Cost
from dkmeans.engine.reductions.moments import column_facts
from dkmeans.kernels.exact.draws import stream

REFINERS = {
    Refinement.BREATHING: Refiner,
    Refinement.HARTIGAN: HartiganRefiner,
    Refinement.LOCAL: LocalRefiner,
}


class Search:
    """The stages of one try, as the plan for this problem has them."""

    def __init__(
        self,
        problem: Problem,
        settings: FitSettings,
        start: Start | None = None,
        limits: StopLimits | None = None,
    ) -> None:
        self.problem, self.settings, self.start = problem, settings, start
        self.plan = plan = choose_plan(problem, settings, start is not None)
        # After these the centers hardly shift, so the pass that finds the variance is spared.
        settled = not plan.priced and (
            plan.sample or plan.seeding == SPLITTING or not plan.lloyd_follows
        )
        self.limits = limits or limits_for(problem, settings, by_shift=not settled)
        self.drafting = replace(problem, effort=self.plan.effort)  # For seeding and refining.
        self._batches = cache(partial(MiniBatches, self.drafting, settings, start))
        self.checked_by: Nearest | None = None
        """What labeled all the rows, if the last run was found on a sample."""

    def first_run(self, seed: int) -> Run:
        """Seed and refine."""
        plan, problem, start, k = self.plan, self.drafting, self.start, self.settings.k
        if start and start.prices is not None:
            return Run.priced(start.centers, start.prices)
        if plan.sample and (run := self._from_sample(seed)):
            return run
        if plan.in_batches:
            emit(Progress("seed", 0, 3))
            return self._batches(seed).first_run()
        if plan.seeding == SPLITTING:
            emit(Progress("seed", 0))
            if (found := solve(problem, every_row(problem.data), k, seed)) is not None:
                return Run(found)
        if start:
            seeds = Seeds(problem, candidates_at(problem, start.centers))
        else:
            seeding = seeds_from_a_sample if plan.seeds_from_sample else find_seeds
            seeds = seeding(problem, self.settings, seed)
        centers = seeds.centers(k, seed)
        if not plan.refinement or problem.deadline.passed():
            return Run(centers)
        emit(Progress("refine", 0))
        refiner = REFINERS[plan.refinement](problem, draw_coreset(seeds, k, seed))
        refined = refiner.refine(centers, seed)
        if start and start.already_refined and not refiner.gains_beyond_chance(centers, refined):
            return Run(centers)
        return self.refined_run(refined[matching(start.centers, refined)] if start else refined)

    def _from_sample(self, seed: int) -> Run | None:
        search = self._on_sample
        _, sampled = search.finish(search.first_run(seed), seed, lambda _: None, search.report)
        run, self.checked_by = on_all_rows(self.problem, sampled) or (None, None)
        return run

    @cached_property
    def _on_sample(self) -> "Search":
        """The tries share one sample, as the workers keep it until the job ends."""
        settings, size = self.settings, self.plan.sample or 1
        few = self.problem.on_sample(size, stream(settings.seed, "sample"), least=settings.k)
        # Finer gains than the sample's own error did not carry over to other rows.
        tol = max(settings.tol, settings.k / size)
        return Search(few, settings.model_copy(update={"tol": tol}))

    def report(self, run: Run) -> None:
        emit(Progress("iterate", run.n_iter, expected_iterations(run, self.limits), run.cost))

    def refined_run(self, centers: np.ndarray) -> Run:
        return Run(centers, earlier_means=centers if self.plan.momentum else None)

    def next_batch(self, run: Run, seed: int) -> Run:
        return self._batches(seed).advance(run, self.plan.lloyd_follows)

    def finish(self, run: Run, seed: int, save: OnRun, report: OnRun) -> tuple[Run, Clustering]:
        """Take a run from any phase to its end. `report` gets it before each iteration."""
        problem, sizes = self.problem, self.problem.sizes
        while run.phase is Phase.BATCHES:
            save(run := self.next_batch(run, seed))
        emit(Progress("iterate", run.n_iter, self.limits.max_iter))
        if run.phase is Phase.FREE and self.plan.free_first:
            run, clusters = lloyd_with_momentum(problem, run, self.limits, report)
            if not sizes or sizes.hold(clusters.weights * (sizes.total / clusters.weights.sum())):
                return run, clusters
            del clusters  # Frees its state on the workers.
        if run.phase is Phase.FREE or not run.history:
            run = self._first_priced_run(run, seed)
        return priced_lloyd(problem, run, self.limits, report)

    def _first_priced_run(self, run: Run, seed: int) -> Run:
        problem, centers, prices, k = self.problem, run.centers, run.prices, self.settings.k
        if self.plan.refinement and not problem.deadline.passed():
            centers, prices = Placer(problem, seed).place(centers, prices)
            order = matching(self.start.centers, centers) if self.start else slice(None)
            centers, prices = centers[order], prices[order]
        run = Run.priced(centers, np.zeros(k) if prices is None else prices)
        sampled = self.plan.refinement and not takes_every_row(problem.data, k, problem.effort)
        return replace(run, earlier_means=centers) if sampled and problem.least_squares else run


@dataclass(frozen=True)
class Found:
    tries: Checkpoint
    best: Run
    assigner_for: Callable[[np.ndarray], Nearest] | None
    """Makes an assigner that reuses the best run's bounds, if the workers still have them."""


def best_of_tries(
    search: Search, state: Checkpoint, on_checkpoint: Callable[[Checkpoint], None] = lambda _: None
) -> Found:
    """Go on from `state` until no try is left."""
    settings, n_tries, assigner_for = search.settings, search.plan.n_tries, None

    def save(run: Run) -> None:
        on_checkpoint(replace(state, current=run))

    def report(run: Run) -> None:
        search.report(run)
        save(run)

    while state.best is None or (
        len(state.tries) < n_tries
        and len(state.tries) - state.best_try <= (settings.patience or n_tries)
        and not search.problem.deadline.passed()
    ):
        run, assigner_for, state = state.current, None, replace(state, current=None)
        seed = stream(settings.seed, "try", len(state.tries))
        if run is None:
            save(run := search.first_run(seed))
        while run.phase is Phase.BATCHES:  # Here, so that no caller holds on to older centers.
            save(run := search.next_batch(run, seed))
        if run.stop_reason and n_tries == 1 and search.plan.ends_early:
            # The final labels give the exact cost, and nothing else needs a pass.
            assigner_for = search.checked_by.moved_to if search.checked_by else None
            on_checkpoint(state := state.after(replace(run, history=(*run.history, run.cost))))
            continue
        run, clusters = search.finish(run, seed, save, report)
        free = run.phase is Phase.FREE
        # A running cost rounds by the path that led to it. Measure it, so equal solutions tie.
        cost = clusters.reduce(Cost()) if n_tries > 1 and free else run.cost
        # Heaviest first for now. `finalize` numbers the clusters by their count of rows.
        order = np.argsort(-clusters.weights, kind="stable") if free and not search.start else None
        run = run.at(run.centers if order is None else run.centers[order], cost)
        emit(Progress("iterate", run.n_iter, run.n_iter, run.cost))
        state = state.after(run)
        if state.best is run and free:
            assigner_for = partial(clusters.assigner.moved_to, order=order)
        del clusters  # Frees its state on the workers before the next try.
        on_checkpoint(state)
    return Found(state, state.best, assigner_for)


def limits_for(problem: Problem, settings: FitSettings, by_shift: bool = True) -> StopLimits:
    """`tol` is a share of the columns' mean variance, as in scikit-learn."""
    needed = by_shift and settings.tol
    variance = float((column_facts(problem.data).stds ** 2).mean()) if needed else 0
    tol = settings.tol * problem.effort.tolerance
    return StopLimits(settings.max_iter, tol * (variance * problem.used_share), tol / 10)


def expected_iterations(run: Run, limits: StopLimits) -> int:
    """For the progress display: extrapolate the shrinking gains to where the run would stop."""
    gains = -np.diff(run.history[-6:])
    if len(gains) < 3 or not 0 < gains[-1] < gains[0] or not limits.min_gain or not run.cost:
        return limits.max_iter
    fading = math.log(gains[-1] / gains[0]) / (len(gains) - 1)
    left = math.log(limits.min_gain * run.cost / gains[-1]) / fading
    return min(limits.max_iter, run.n_iter + max(1, math.ceil(left)))
