"""Suggest a k, or say that the data shows no clear clusters.

Without clusters, the cost falls as a steady power of k. With them it falls steeply until each has a
center, and slowly after. A box of uniform noise has such bends too, where k fits a grid, so a bend
counts only if the rows also thin out between neighboring clusters.
"""

import math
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
        k: slopes[i] / max(*slopes[i + 1 : i + 3], 1e-3)
        for i, k in enumerate(ks[1:-1])
        if k in asked and len(rows) >= min(FEWEST_ROWS * k, SAMPLE_ROWS)
    }
    for k in sorted(bends, key=lambda k: -bends[k]):
        if bends[k] < CLEAR_BEND:
            break
        share = _share_on_borders(rows, centers[k])
        doubt = 1.65 * math.sqrt(CROWDED * (1 - CROWDED) / max(len(rows) - k, 1))
        if share + doubt < CROWDED * 0.9:
            return k, (
                f"The cost curve bends at k = {k}: it falls {min(bends[k], 100):.1f} times as "
                f"steeply before as after, and only {share:.0%} of the rows lie on a border "
                "between two clusters."
            )
    return None, (
        f"The data shows no clear clusters from k = {asked[0]} to {asked[-1]}: no k has both a "
        "bend in the cost curve and gaps between its clusters. Choose k by its use, or try a "
        "wider range or another scaling."
    )


def _share_on_borders(rows: Picked, points: np.ndarray) -> float:
    metric, centers, on_border = Euclidean(), Centers(points), np.empty(len(rows), bool)
    for part, table in metric.tables(rows.values, centers):
        own = table.argmin(axis=1)
        apart = metric.table(points[own], centers)
        along = (table.min(axis=1)[:, None] - table + apart) / np.where(
            apart > 0, 2 * apart, np.inf
        )
        on_border[part] = along.max(axis=1) > BORDER
    return float(rows.weights[on_border].sum() / rows.weights.sum())
