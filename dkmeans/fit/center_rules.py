"""The update step: where each cluster's center goes next."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dkmeans.engine.blocks import Block
from dkmeans.errors import InputError
from dkmeans.fit.assignment import Assignment, Labeling, own_costs
from dkmeans.fit.medians import medians
from dkmeans.kernels.centers import Centers
from dkmeans.metrics import Metric
from dkmeans.reduce.rows import NO_ROW, Picked, Ranking, costliest, fetch, merge_lowest


def means(assignment: Assignment) -> np.ndarray:
    metric = assignment.labeling.metric
    centers = metric.embed(assignment.means)
    if (placeless := metric.placeless(centers)) is not None:  # Opposite directions cancelled.
        centers[placeless] = assignment.centers[placeless]
    return centers


def medoids(assignment: Assignment) -> np.ndarray:
    """Of each cluster's rows, the one nearest its mean."""
    centers = means(assignment).copy()
    numbers = nearest_members(assignment, centers)
    centers[numbers != NO_ROW] = fetch(assignment.data, numbers[numbers != NO_ROW])
    return centers


def nearest_members(assignment: Assignment, points: np.ndarray) -> np.ndarray:
    """For each cluster, the number of its row that is nearest to its point."""
    step = partial(_nearest_members, assignment.labeling, Centers(points))
    return assignment.data.map("medoid", step).numbers[:, 0]


def _nearest_members(labeling: Labeling, points: Centers, block: Block) -> Ranking:
    labels = labeling.labels(block)
    costs = labeling.metric.costs_to(block.values, points, labels[None])[0]
    shape = len(points), 1
    return Ranking.of(costs, block.weights, labels, block.place.first_row, shape, lowest=True)


@dataclass(frozen=True)
class CenterRule:
    form: Callable[[Assignment], np.ndarray]
    effort: int
    """Roughly how much more an iteration costs than with means."""
    real_rows: bool = False


CENTER_RULES = {
    "mean": CenterRule(means, 1),
    "median": CenterRule(medians, 8),
    "medoid": CenterRule(medoids, 3, real_rows=True),
}


def center_rule_for(metric: Metric, asked: str) -> str:
    if asked == "auto":
        return metric.center_rules[0]
    if asked not in metric.center_rules:
        raise InputError(
            f"A {asked} center does not go with the {metric.name} metric, whose cost it does not "
            f"lower. Use the center {' or '.join(metric.center_rules)}, or the manhattan metric."
        )
    return asked


def restarts(assignment: Assignment) -> Picked:
    """A far-off row for each empty cluster. There is none when every row sits on a center."""
    count = int(assignment.empty.sum())
    step = partial(_farthest, assignment.labeling, count)
    return assignment.data.map("farthest", step, partial(merge_lowest, count)).lowest().distinct()


def _farthest(labeling: Labeling, count: int, block: Block) -> Picked:
    return costliest(block, own_costs(labeling, block), count)


def restarted(centers: np.ndarray, assignment: Assignment, rows: Picked) -> np.ndarray:
    centers = centers.copy()
    centers[np.flatnonzero(assignment.empty)[: len(rows)]] = rows.values
    return centers


def next_centers(assignment: Assignment, rule: CenterRule) -> np.ndarray:
    """Form each center from its rows. An empty cluster takes the farthest row from another."""
    if not assignment.empty.any() or not (rows := restarts(assignment)):
        return rule.form(assignment)
    labels, _ = assignment.labeling.metric.nearest(rows.values, assignment.labeling.centers)
    remaining = assignment.without(rows.values, rows.weights, labels)
    return restarted(rule.form(remaining), assignment, rows)
