"""A fit's statistics, scores and chosen rows as the plain values of summary.json."""

from typing import Any

import numpy as np

from dkmeans.describe.listing import Listed, covariances, list_rows, scatters
from dkmeans.describe.sample import Sample
from dkmeans.describe.scores import Neighbors, scores, scoring_rows, silhouettes
from dkmeans.describe.statistics import Statistics, Wanted
from dkmeans.errors import InputError
from dkmeans.events import Notice, emit
from dkmeans.fit.preparation import Prepared
from dkmeans.kernels.centers import Centers
from dkmeans.kernels.draws import stream
from dkmeans.model import Model
from dkmeans.reduce.rows import NO_ROW, Picked, Ranking
from dkmeans.settings import DetailSettings, FitSettings

Fields = dict[str, Any]

MOST_LISTED_VALUES = 2**22
MOST_COVARIANCES = 2**24
MOST_FOR_DISTANCES = 256
SHOWN_ROWS = 200


def check_details(details: DetailSettings, k: int, width: int) -> None:
    if details.covariances and k * width**2 > MOST_COVARIANCES:
        raise InputError(
            f"The covariances of {k:,} clusters in {width:,} columns are {k * width**2:,} numbers, "
            f"and the limit is {MOST_COVARIANCES:,}. Leave --covariances out, or use fewer columns."
        )


def wanted_rows(details: DetailSettings, settings: FitSettings) -> Wanted:
    firsts = max(3, SHOWN_ROWS // settings.k) if details.show == "cluster" else 0
    if details.show == "cluster" and settings.k <= SHOWN_ROWS:
        firsts = SHOWN_ROWS  # So that all rows can be listed when they are few.
    return Wanted(
        details.outliers, min(12, 1024 // settings.k), firsts, stream(settings.seed, "shown")
    )


def describe(
    prepared: Prepared, model: Model, stats: Statistics, details: DetailSettings
) -> tuple[Fields, Sample]:
    survey, metric, centers = prepared.inputs.survey, prepared.metric, stats.final.centers
    k, n_rows = len(centers), survey.n_rows - survey.n_skipped
    scored = scoring_rows(prepared, stream(model.settings.seed, "scores"))
    [silhouette] = silhouettes(scored, metric, [metric.nearest(scored.values, centers)[0]])
    neighbors, pooled = Neighbors.of(stats), stats.inputs.pooled()
    apart = (
        metric.distances(metric.table(centers.points, centers)) if k <= MOST_FOR_DISTANCES else None
    )
    facts = {
        "n_rows": n_rows,
        "n_skipped": survey.n_skipped,
        "columns": list(model.columns),
        "n_clusters": k,
        "inertia": stats.inertia,
        "scores": scores(stats, neighbors, scatters(prepared, [stats])[0], silhouette),
        "silhouette_rows": len(scored),
        "silhouette_sampled": len(scored) < survey.n_weighted,
        "column_means": pooled.means[0].tolist(),
        "column_stds": np.sqrt(pooled.variances[0]).tolist(),
        "center_distances": None if apart is None else apart.tolist(),
        "clusters": _clusters(model, stats, neighbors, n_rows),
    }
    _add_notable_rows(facts["clusters"], prepared, stats, details.outliers)
    if details.covariances:
        for cluster, matrix in zip(facts["clusters"], covariances(prepared, stats), strict=True):
            cluster["covariance"] = matrix.tolist() if np.isfinite(matrix).all() else None
    if details.show:
        facts["listing"] = _listing(prepared, stats, details.show, n_rows)
    return facts, _sample(prepared, stats, scored)


def _clusters(model: Model, stats: Statistics, neighbors: Neighbors, n_rows: int) -> list[Fields]:
    k = len(stats.sizes)
    nearest = zip(neighbors.ids.tolist(), neighbors.distances.tolist(), strict=True)
    columns = {
        "id": range(k),
        "size": stats.sizes.tolist(),
        "proportion": (stats.sizes / n_rows).tolist(),
        "weight": stats.inputs.masses.tolist(),
        "center": model.centers.tolist(),
        "mean": stats.inputs.means.tolist(),
        "spread": np.sqrt(stats.inputs.variances).tolist(),
        "inertia": stats.inertias.tolist(),
        "mean_distance": stats.mean_distances.tolist(),
        "max_distance": stats.max_distances.tolist(),
        "nearest_cluster": [{"id": i, "distance": gap} if k > 1 else None for i, gap in nearest],
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _add_notable_rows(
    clusters: list[Fields], prepared: Prepared, stats: Statistics, count: int
) -> None:
    numbers = np.hstack([stats.nearest.numbers, stats.farthest.numbers[:, :count]])
    distances = np.hstack([-stats.nearest.keys, stats.farthest.keys[:, :count]])
    present = numbers != NO_ROW
    with_values = bool(present.sum() * prepared.inputs.width <= MOST_LISTED_VALUES)
    if not with_values:
        emit(
            Notice("Representative rows and outliers are listed without values: they are too many.")
        )
    listed = list_rows(prepared, numbers[present], with_values)
    rows = iter(_rows(listed, numbers[present], distances[present]))
    for cluster, n_present in zip(clusters, present.sum(axis=1).tolist(), strict=True):
        own = [next(rows) for _ in range(n_present)]
        cluster["representative"], cluster["outliers"] = own[0] if own else None, own[1:]


def _rows(listed: Listed, numbers: np.ndarray, distances: np.ndarray) -> list[Fields]:
    rows = []
    positions = np.searchsorted(listed.numbers, numbers).tolist()
    for number, distance, position in zip(
        numbers.tolist(), distances.tolist(), positions, strict=True
    ):
        row = {"row": number, "distance": distance, "values": listed.values[position].tolist()}
        rows.append(row if listed.kept is None else row | {"kept": listed.kept[position]})
    return rows


def _listing(prepared: Prepared, stats: Statistics, order: str, n_rows: int) -> Fields:
    if order == "row":
        numbers = np.arange(min(SHOWN_ROWS, prepared.inputs.survey.n_rows))
    else:
        each = SHOWN_ROWS if n_rows <= SHOWN_ROWS else max(3, SHOWN_ROWS // len(stats.sizes))
        numbers = _present(stats.firsts, each)[:SHOWN_ROWS]
    listed = list_rows(prepared, numbers)
    numbers = numbers[np.isin(numbers, listed.numbers)]
    values = listed.values[np.searchsorted(listed.numbers, numbers)]
    labels, costs = prepared.metric.nearest(prepared.embed(values), stats.final.centers)
    rows = _rows(listed, numbers, prepared.metric.distances(costs))
    rows = [{"cluster": label} | row for label, row in zip(labels.tolist(), rows, strict=True)]
    return {"order": order, "rows": rows, "capped": len(rows) < n_rows}


def _present(ranking: Ranking, count: int | None = None) -> np.ndarray:
    numbers = ranking.numbers[:, :count]
    return numbers[numbers != NO_ROW]


def _sample(prepared: Prepared, stats: Statistics, scored: Picked) -> Sample:
    extra = list_rows(prepared, np.setdiff1d(_present(stats.at_random), scored.numbers))
    points = np.concatenate(
        [scored.values, prepared.embed(extra.values.astype(scored.values.dtype))]
    )
    labels, _ = prepared.metric.nearest(points, stats.final.centers)
    numbers = np.concatenate([scored.numbers, extra.numbers])
    return Sample(points.astype(np.float64), labels, numbers, stats.final.centers.points)


def add_changes(
    clusters: list[Fields],
    prepared: Prepared,
    stats: Statistics,
    before: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """How each cluster moved and grew since the model that the fit started from."""
    own = np.arange(len(before), dtype=np.int32)[None]
    costs = prepared.metric.costs_to(
        stats.final.centers.points, Centers(prepared.embed(before)), own
    )
    moves = prepared.metric.distances(costs[0]).tolist()
    for cluster, moved, center, size in zip(
        clusters, moves, before.tolist(), sizes.tolist(), strict=True
    ):
        cluster["change"] = {"moved": moved, "previous_center": center, "previous_size": size}
