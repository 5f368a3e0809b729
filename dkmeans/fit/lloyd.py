"""Lloyd's iteration: form centers, assign rows, repeat."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from dkmeans.fit.assignment import Assignment, assign, reassign, squared_gaps
from dkmeans.fit.center_rules import CENTER_RULES, next_centers, restarted, restarts
from dkmeans.fit.problem import Problem


@dataclass(frozen=True)
class Limits:
    max_iter: int
    min_shift: float = 0
    """Stop when the centers' summed squared shift is no more than this."""
    min_gain: float = 0
    """Stop when an iteration lowers the cost by less than this share."""


@dataclass(frozen=True)
class Run:
    """One try, finished or not. It holds all that is needed to go on to the same bits."""

    centers: np.ndarray
    history: tuple[float, ...] = ()
    """The cost at the start, and after each iteration."""
    measured_cost: float = 0
    n_iter: int = 0
    stop_reason: str | None = None

    @property
    def cost(self) -> float:
        return self.history[-1]


@contextmanager
def lloyd(
    problem: Problem,
    starts: Sequence[Run],
    limits: Limits,
    on_iteration: Callable[[list[Run]], None] = lambda runs: None,
) -> Iterator[list[tuple[Run, Assignment]]]:
    """Iterate each run until it stops. The runs share their passes over the rows.

    Inside the `with` block, the final labels are still cached on the workers.
    """
    with ExitStack() as stack:
        states = [stack.enter_context(problem.data.state()) for _ in starts]
        runs, current = _begin(problem, starts, states)
        rule = CENTER_RULES[problem.center]
        while going := [i for i, run in enumerate(runs) if not run.stop_reason]:
            on_iteration(runs)
            befores = [current[i] for i in going]
            afters = reassign(befores, [next_centers(before, rule) for before in befores])
            for i, before, after in zip(going, befores, afters, strict=True):
                runs[i], current[i] = _judge(problem, limits, runs[i], before, after)
        yield [_without_empty_clusters(*pair) for pair in zip(runs, current, strict=True)]


def settle(problem: Problem, centers: np.ndarray, limits: Limits) -> Run:
    with lloyd(problem, [Run(centers)], limits) as [(run, _)]:
        return run


def _begin(
    problem: Problem, starts: Sequence[Run], states: Sequence[str]
) -> tuple[list[Run], list[Assignment]]:
    runs, assignments = list(starts), assign(problem, [run.centers for run in starts], states)
    for i, (run, first) in enumerate(zip(starts, assignments, strict=True)):
        if run.history:  # A resumed run goes on from the very cost that it had.
            assignments[i] = replace(first, cost=run.cost, measured_cost=run.measured_cost)
        else:
            runs[i] = replace(run, history=(first.cost,), measured_cost=first.cost)
    return runs, assignments


def _judge(
    problem: Problem, limits: Limits, run: Run, before: Assignment, after: Assignment
) -> tuple[Run, Assignment]:
    """Record an iteration, and say whether it was the last."""
    n_iter, reason = run.n_iter + 1, None
    gain = before.cost - after.cost
    # Starting centers need not be real rows, so they are no answer to fall back on for medoids.
    comparable = run.n_iter > 0 or not CENTER_RULES[problem.center].real_rows
    if comparable and gain < -1e-12 * before.cost and not problem.metric.per_square:
        [best] = reassign([after], [before.centers])
        return replace(run, n_iter=n_iter, stop_reason="cost_rose"), best

    shift = squared_gaps(before.centers, after.centers).sum()
    settled = shift <= limits.min_shift
    if not after.n_moved and (settled or not after.empty.any()):
        # As scikit-learn does, count the pass that finds nothing changed as an iteration.
        n_iter, reason = min(n_iter + (not settled), limits.max_iter), "labels_unchanged"
    elif not after.empty.any() and settled:
        reason = "centers_settled"
    elif not after.empty.any() and comparable and abs(gain) < limits.min_gain * before.cost:
        reason = "cost_settled"
    elif comparable and gain <= 0 and (before.empty.any() or after.empty.any()):
        reason = "cost_settled"  # Restarts gain nothing: the rows differ only by rounding.
    elif n_iter >= limits.max_iter:
        reason = "max_iter"
    elif problem.deadline.passed():
        reason = "time_limit"
    history = (*run.history, after.cost)
    return Run(after.centers, history, after.measured_cost, n_iter, reason), after


def _without_empty_clusters(run: Run, assignment: Assignment) -> tuple[Run, Assignment]:
    """However a run stopped, a cluster stays empty only if there are too few distinct rows."""
    while assignment.empty.any() and (rows := restarts(assignment)):
        before = assignment
        [assignment] = reassign([before], [restarted(before.centers, before, rows)])
        run = replace(run, centers=assignment.centers, history=(*run.history[:-1], assignment.cost))
        if assignment.empty.sum() >= before.empty.sum() and not assignment.cost < before.cost:
            break  # A user's metric may put a row at some distance from itself.
    return run, assignment
