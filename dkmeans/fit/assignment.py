"""The assignment step: label every row, and keep each cluster's exact sum up to date.

A pass returns only what changed since the centers before. That is a pure function of the block and
the two sets of centers; the labels and bounds cached on the worker merely make it cheap.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dkmeans.engine.blocks import Block
from dkmeans.engine.dataset import Dataset
from dkmeans.fit.problem import Problem
from dkmeans.kernels.centers import Centers
from dkmeans.kernels.jit import frozen, weights_or_none
from dkmeans.kernels.pruning import Bounds, Drift, Moves, group_centers
from dkmeans.kernels.sums import FixedPoint, move_rows
from dkmeans.kernels.tally import amount, no_tally, tally
from dkmeans.metrics import Metric


@dataclass(frozen=True)
class Labeling:
    """Centers, and where on the workers the labels that they give are cached."""

    state: str
    metric: Metric
    centers: Centers
    version: int = 0

    def take(self, block: Block) -> Bounds:
        cached = block.take(self.state)
        if cached and cached[0] == self.version:
            return cached[1]
        bounds = self._blank(block)
        self._search(block, bounds, None)
        return bounds

    def labels(self, block: Block) -> np.ndarray:
        bounds = self.take(block)
        labels = bounds.labels.copy()  # Once it is back in the cache, another task may change it.
        block.keep(self.state, (self.version, bounds))
        return labels

    def relabel(
        self, block: Block, before: "Labeling | None", drift: Drift | None
    ) -> tuple[Bounds, Moves, np.ndarray | None]:
        """Also returns the rows' costs, when they had to be computed anyway."""
        bounds = before.take(block) if before else self._blank(block)
        return bounds, *self._search(block, bounds, drift)

    def _blank(self, block: Block) -> Bounds:
        return Bounds.unknown(len(block.values), self.centers)

    def _search(
        self, block: Block, bounds: Bounds, drift: Drift | None
    ) -> tuple[Moves, np.ndarray | None]:
        if self.metric.per_square:
            return bounds.relabel(block.values, self.centers, drift), None
        labels, costs = self.metric.nearest(block.values, self.centers)
        moved = np.flatnonzero(labels != bounds.labels).astype(np.int32)
        moves, bounds.labels = Moves(moved, bounds.labels[moved]), labels
        return moves, costs


@dataclass(frozen=True)
class Assignment:
    """The clusters that some centers make of the rows."""

    data: Dataset
    labeling: Labeling
    sums: np.ndarray
    masses: np.ndarray
    cost: float
    measured_cost: float
    """The cost when it was last summed over all rows. Since then, only changes were added."""
    n_moved: int

    @property
    def centers(self) -> np.ndarray:
        return self.labeling.centers.points

    @cached_property
    def weights(self) -> np.ndarray:
        return self.data.mass_format.values(self.masses)[:, 0]

    @cached_property
    def empty(self) -> np.ndarray:
        return self.weights <= 0

    @cached_property
    def means(self) -> np.ndarray:
        """An empty cluster keeps its center."""
        means = self.data.sum_format.quotients(self.sums, self.data.mass_format, self.masses)
        means[self.empty] = self.centers[self.empty]
        return means

    def without(self, rows: np.ndarray, weights: np.ndarray, labels: np.ndarray) -> "Assignment":
        sums = self.sums.copy()
        self.data.sum_format.add(sums, rows, -weights, labels)
        masses = self.masses - self.data.mass_format.weigh(weights, labels, len(sums))
        return replace(self, sums=sums, masses=masses)


@dataclass(frozen=True)
class _Step:
    before: Labeling | None
    after: Labeling

    @cached_property
    def drift(self) -> Drift | None:
        if self.before is None:
            return None
        old, new = self.before.centers, self.after.centers
        return Drift(np.sqrt(squared_gaps(new.points, old.points)), new.grouping)


@dataclass
class _Change:
    sums: np.ndarray
    masses: np.ndarray
    amount: np.ndarray
    """With pruning, what the moved rows saved; otherwise, and in a first pass, the whole cost."""
    n_moved: int = 0


def squared_gaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    gaps = first - second
    return np.square(gaps, out=gaps).sum(axis=1)


def assign(
    problem: Problem, starts: Sequence[np.ndarray], states: Sequence[str]
) -> list[Assignment]:
    """The first assignment for each set of centers, all in one pass."""
    metric, steps = problem.metric, []
    for start, state in zip(starts, states, strict=True):
        grouping = group_centers(start) if metric.per_square else None
        steps.append(_Step(None, Labeling(state, metric, Centers(start, grouping))))
    assignments = []
    for step, change in zip(steps, _run(problem.data, steps), strict=True):
        cost = amount(change.amount) * (metric.per_square or 1)
        totals = change.sums, change.masses, cost, cost, change.n_moved
        assignments.append(Assignment(problem.data, step.after, *totals))
    return assignments


def reassign(befores: Sequence[Assignment], targets: Sequence[np.ndarray]) -> list[Assignment]:
    """Move the centers of each assignment to its target, all in one pass."""
    steps = []
    for before, target in zip(befores, targets, strict=True):
        old = before.labeling
        centers = Centers(target, old.centers.grouping)
        steps.append(_Step(old, replace(old, centers=centers, version=old.version + 1)))
    changes = _run(befores[0].data, steps)
    return [_changed(*parts) for parts in zip(befores, steps, changes, strict=True)]


def _changed(before: Assignment, step: _Step, change: _Change) -> Assignment:
    cost = measured = amount(change.amount)
    if per_square := step.after.metric.per_square:
        # A cluster's cost is its cost about its mean, plus its weight times the center's offset.
        offsets = squared_gaps(before.centers, before.means)
        offsets -= squared_gaps(step.after.centers.points, before.means)
        offsets *= before.weights
        saved = float(offsets.sum()) + cost
        cost, measured = before.cost - per_square * saved, before.measured_cost
        added = max(0.0, -float(offsets.min()))
        if not cost > 1e-6 * max(measured, added):  # The subtraction has eaten too many digits.
            cost = measured = measure_cost(before.data, step.after)
    change.sums += before.sums
    change.masses += before.masses
    totals = change.sums, change.masses, cost, measured, change.n_moved
    return Assignment(before.data, step.after, *totals)


def own_costs(labeling: Labeling, block: Block) -> np.ndarray:
    return labeling.metric.costs_to(block.values, labeling.centers, labeling.labels(block)[None])[0]


def measure_cost(data: Dataset, labeling: Labeling) -> float:
    return amount(data.map("cost", partial(_cost, labeling)))


def _cost(labeling: Labeling, block: Block) -> np.ndarray:
    return tally(own_costs(labeling, block), block.weights)


def _run(data: Dataset, steps: Sequence[_Step]) -> list[_Change]:
    return data.fold(
        "assign", partial(_step_blocks, data.sum_format, data.mass_format, steps), _merge
    )


def _step_blocks(
    sums: FixedPoint, masses: FixedPoint, steps: Sequence[_Step], blocks: Iterator[Block]
) -> list[_Change]:
    counts = [len(step.after.centers) for step in steps]
    changes = [_Change(sums.zeros(k), masses.zeros(k), no_tally()) for k in counts]
    for block in blocks:
        for step, change in zip(steps, changes, strict=True):
            bounds, moves, costs = step.after.relabel(block, step.before, step.drift)
            gains = np.empty(len(moves.rows))
            n_moved = move_rows(
                change.sums,
                change.masses,
                frozen(block.values),
                weights_or_none(block.weights),
                bounds.labels,
                *moves,
                frozen(sums.scales),
                masses.scales[0],
                2.0**sums.bits,
                step.after.centers.points,
                gains,
            )
            change.n_moved += n_moved
            change.amount += (
                tally(gains[:n_moved]) if costs is None else tally(costs, block.weights)
            )
            block.keep(step.after.state, (step.after.version, bounds))
    return changes


def _merge(firsts: list[_Change], seconds: list[_Change]) -> list[_Change]:
    return [
        _Change(a.sums + b.sums, a.masses + b.masses, a.amount + b.amount, a.n_moved + b.n_moved)
        for a, b in zip(firsts, seconds, strict=True)
    ]
