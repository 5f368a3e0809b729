"""How good a clustering is. A score that is not defined is None."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dkmeans.algorithms.assign.pruned import squared_gaps
from dkmeans.algorithms.metrics import Metric
from dkmeans.engine.reductions import CERTAIN, Amounts, ClusterSums, Draw, FirstRows, Picked
from dkmeans.engine.reductions.costs import euclidean_distances
from dkmeans.engine.scan import scan
from dkmeans.features.preparation import Prepared
from dkmeans.kernels.dense.centers import Centers
from dkmeans.kernels.dense.scans import sum_by_label
from dkmeans.results.quality.neighbors import Neighbors, davies_bouldin
from dkmeans.results.statistics import Statistics

EXACT_UP_TO, SAMPLE_ROWS = 5000, 2000
"""The silhouette takes every pair of rows. A sample of 2,000 gives it to about 0.01."""
_SAMPLE_VALUES, _LEAST_ROWS = 2**22, 64


def rows_within_sample(prepared: Prepared) -> int:
    """How many rows a sample may have, so that with wide rows it stays within 32 MB."""
    return max(_LEAST_ROWS, _SAMPLE_VALUES // prepared.points.survey.row_length)


def scores_every_row(prepared: Prepared) -> bool:
    return prepared.inputs.survey.n_weighted <= min(EXACT_UP_TO, rows_within_sample(prepared))


def scoring_rows(prepared: Prepared, seed: int) -> Picked:
    """Every row if they are few, else a sample drawn by weight, in which each counts once."""
    survey = prepared.inputs.survey
    if scores_every_row(prepared):
        [rows] = scan(prepared.inputs, None, [FirstRows(EXACT_UP_TO)])
    else:
        count = min(SAMPLE_ROWS, rows_within_sample(prepared))
        draw = Draw(seed, 1.25 * count + CERTAIN, None, survey.total_weight, count)
        [rows] = scan(prepared.inputs, None, [draw])
        # Only a row so heavy that it was bound to be drawn counts for more than one.
        rows = replace(rows, weights=np.maximum(rows.keys.max() * rows.weights, 1))
    return rows.in_order()


def embedded(rows: Picked, prepared: Prepared) -> Picked:
    return replace(rows, values=prepared.pipeline.embed(rows.values))


def silhouettes(
    rows: Picked, metric: Metric, labelings: Sequence[np.ndarray]
) -> list[float | None]:
    """The mean silhouette (Rousseeuw, 1987) for each labeling. The distances are computed once."""
    weights = rows.weights
    dense = [np.unique(labels, return_inverse=True)[1].astype(np.int32) for labels in labelings]
    masses = [np.bincount(labels, weights) for labels in dense]
    widths = np.zeros((len(dense), len(rows)))
    for part, table in metric.tables(rows.values, Centers(rows.values)):
        distances, own = np.ascontiguousarray(metric.distances(table)), np.arange(len(table))
        distances[own, own + part.start] = 0
        for labels, mass, width in zip(dense, masses, widths, strict=True):
            sums = sum_by_label(distances, weights, labels, len(mass))
            # The weight of the others in its cluster. A row of weight 3 counts as three rows.
            company = mass[labels[part]] - np.minimum(weights[part], 1)
            within = sums[own, labels[part]] / np.where(company > 0, company, 1)
            sums[own, labels[part]] = np.inf
            between = (sums / mass).min(axis=1)
            larger = np.maximum(within, between)
            defined = (company > 0) & (larger > 0) & (larger < np.inf)
            np.divide(between - within, larger, out=width[part], where=defined)
    return [
        float((width * weights).sum() / weights.sum())
        if 1 < len(mass) < np.maximum(weights, 1).sum()
        else None
        for mass, width in zip(masses, widths, strict=True)
    ]


def scatter_of(stats: Statistics) -> ClusterSums:
    """Each cluster's summed Euclidean distance from its mean, which `scores` needs."""
    return ClusterSums(len(stats.sizes), partial(euclidean_distances, Centers(stats.points.means)))


def scores(
    stats: Statistics, neighbors: Neighbors, scatter: Amounts, silhouette: float | None
) -> dict[str, float | None]:
    spread, occupied = stats.points, stats.points.masses > 0
    k, weight = int(occupied.sum()), spread.masses.sum()
    shares = stats.inputs.masses / stats.inputs.masses.sum()
    overall = np.broadcast_to(spread.pooled.means, spread.means.shape)
    within = (spread.masses * spread.variances.sum(axis=1)).sum()
    between = (spread.masses * squared_gaps(spread.means, overall)).sum()
    variance_ratio = _ratio(between * (weight - k), within * (k - 1)) if weight > k else None
    mean_scatter = stats.per_weight(scatter)[occupied]
    means = spread.means if occupied.all() else spread.means[occupied]
    return {
        "variance_explained": _ratio(between, between + within),
        "dunn": _ratio(neighbors.distances.min(), stats.max_distances.max()),
        "silhouette": silhouette,
        "calinski_harabasz": variance_ratio,
        "davies_bouldin": davies_bouldin(means, mean_scatter),
        "imbalance_factor": len(shares) * float((shares**2).sum()),
    }


def _ratio(top: float, bottom: float) -> float | None:
    ratio = float(top) / float(bottom) if bottom > 0 else math.inf
    return ratio if math.isfinite(ratio) else None
