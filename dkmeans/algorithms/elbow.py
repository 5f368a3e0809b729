"""Suggest a k, or say that the data shows no clear clusters.

Without clusters, the cost falls as a steady power of k. With them it falls steeply until each has a
center, and slowly after. A box of uniform noise has such bends too, where k fits a grid, so a bend
counts only if the rows also thin out between neighboring clusters.
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from dkmeans.algorithms.rows import Picked
from dkmeans.algorithms.scores import SAMPLE_ROWS
from dkmeans.kernels.centers import Centers
from dkmeans.metrics import Euclidean

CLEAR_BEND = 1.5
FEWEST_ROWS = 5
"""With fewer rows to a cluster, the curve bends by chance."""
BORDER = 0.4
"""A row is on a border when it is this far along the way from its center to another."""
CROWDED = 0.2
"""The share on borders when an even line of rows is cut up; in more dimensions it is higher."""


def suggest(
    asked: Sequence[int],
    costs: Mapping[int, float],
    centers: Mapping[int, np.ndarray],
    rows: Picked,
) -> tuple[int | None, str]:
    """`costs` may cover more values of k than were `asked` for, so that the ends can be judged."""
    ks = sorted(costs)
    if exact := [k for k in asked if k > 1 and costs[k] == 0 and len(rows) >= 2 * k]:
        return exact[0], f"With k = {exact[0]} every row sits exactly on a center."
    ks = [k for k in ks if costs[k] > 0]
    slopes = [math.log(costs[a] / costs[b]) / math.log(b / a) for a, b in pairwise(ks)]
    bends = {
        k: slopes[i] / max(statistics.fmean(slopes[i + 1 : i + 4]), 1e-3)
        for i, k in enumerate(ks[1:-1])
        if k in asked and len(rows) >= min(FEWEST_ROWS * k, SAMPLE_ROWS)
    }
    for k in sorted(bends, key=lambda k: -bends[k]):
        if bends[k] < CLEAR_BEND:
            break
        share, doubt, _ = _borders(rows, centers[k])
        if share + doubt < 0.45 * CROWDED * min(bends[k], 2):  # A weak bend needs wider gaps.
            return k, (
                f"The cost curve bends at k = {k}: it falls {min(bends[k], 100):.1f} times as "
                f"steeply before as after, and only {share:.0%} of the rows lie on a border "
                "between two clusters."
            )
    for k in bends:
        share, doubt, smallest = _borders(rows, centers[k])
        if share < 0.005 and doubt < 0.9 * CROWDED and smallest >= max(FEWEST_ROWS, len(rows) / 50):
            return k, (
                f"The cost curve has no clear bend, but k = {k} is the smallest that leaves the "
                "borders between the clusters empty."
            )
    return None, (
        f"The data shows no clear clusters from k = {asked[0]} to {asked[-1]}: no k has both a "
        "bend in the cost curve and gaps between its clusters. Choose k by its use, or try a "
        "wider range or another scaling."
    )


def _borders(rows: Picked, points: np.ndarray) -> tuple[float, float, int]:
    """The share of rows on borders, how much of it chance may hide, and the smallest cluster."""
    sizes = np.zeros(len(points), np.int64)
    metric, centers, on_border = Euclidean(), Centers(points), np.empty(len(rows), bool)
    for part, table in metric.tables(rows.values, centers):
        own = table.argmin(axis=1)
        sizes += np.bincount(own, minlength=len(points))
        apart = metric.table(points[own], centers)
        along = (table.min(axis=1)[:, None] - table + apart) / np.where(
            apart > 0, 2 * apart, np.inf
        )
        on_border[part] = along.max(axis=1) > BORDER
    doubt = 1.65 * math.sqrt(CROWDED * (1 - CROWDED) / max(len(rows) - len(points), 1))
    return float(rows.weights[on_border].sum() / rows.weights.sum()), doubt, int(sizes.min())
