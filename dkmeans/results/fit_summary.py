"""A fit's statistics, scores and chosen rows as its summary."""

from dataclasses import replace
from typing import Any

import numpy as np

from dkmeans.core.errors import InputError
from dkmeans.core.events import Notice, emit
from dkmeans.core.messages import mention
from dkmeans.core.settings import DetailSettings, FitSettings
from dkmeans.core.wording import counted
from dkmeans.engine.reductions import Amounts, Picked
from dkmeans.engine.reductions.listed_rows import Listed, ListRows
from dkmeans.engine.reductions.moments import Covariances
from dkmeans.engine.reductions.ranking import NO_ROW
from dkmeans.engine.scan import Reduction
from dkmeans.features.encoders import Encoder
from dkmeans.features.preparation import Prepared
from dkmeans.kernels.dense.centers import Centers
from dkmeans.kernels.exact.draws import stream
from dkmeans.model.arrays import is_too_large_for_json
from dkmeans.model.model import Model
from dkmeans.model.notes import ModelNotes
from dkmeans.results.descriptions import Describer, by_top_columns
from dkmeans.results.encoded import top_columns, with_encoded_columns
from dkmeans.results.geometry import geometry_of
from dkmeans.results.profiles import (
    ProfileSums,
    profile_flags,
    profiles,
    quartile_sample,
    quartiles,
)
from dkmeans.results.quality.neighbors import Neighbors
from dkmeans.results.quality.scores import (
    embedded,
    rows_within_sample,
    scatter_of,
    scores,
    scores_every_row,
    silhouettes,
)
from dkmeans.results.sample import Sample
from dkmeans.results.statistics import Statistics, Wanted
from dkmeans.results.summary import (
    Change,
    Clusters,
    FitSummary,
    ListedRow,
    NearestCluster,
    Scores,
    ShownRows,
)

MOST_LISTED_VALUES = 2**22
MOST_COVARIANCES = 2**24
MOST_FOR_DISTANCES = 256
SHOWN_ROWS = 200
_MANY_CLUSTERS, _MOST_OUTLIERS = 2**16, 2**19
"""A listed row takes half a kilobyte of memory."""


def check_details(details: DetailSettings, k: int, width: int) -> None:
    if details.covariances and k * width**2 > MOST_COVARIANCES:
        raise InputError(
            f"The covariances of {k:,} clusters in {width:,} columns are {k * width**2:,} numbers, "
            f"and the limit is {MOST_COVARIANCES:,}. "
            + mention("Leave {covariances} out, or use fewer columns.", covariances=True)
        )


def wanted_rows(prepared: Prepared, details: DetailSettings, settings: FitSettings) -> Wanted:
    firsts = max(3, SHOWN_ROWS // settings.k) if details.show == "cluster" else 0
    if details.show == "cluster" and settings.k <= SHOWN_ROWS:
        firsts = SHOWN_ROWS  # So that all rows can be listed when they are few.
    outliers = details.outliers
    if settings.k > _MANY_CLUSTERS and outliers > (most := max(1, _MOST_OUTLIERS // settings.k)):
        emit(Notice(f"With so many clusters, each lists only {counted(most, 'outlier')}."))
        outliers = most
    at_random = min(12, min(1024, rows_within_sample(prepared)) // settings.k)
    if scores_every_row(prepared):  # The picture has those already.
        at_random = 0
    return Wanted(outliers, at_random, firsts, stream(settings.seed, "shown"), details.covariances)


def model_notes(prepared: Prepared, stats: Statistics) -> ModelNotes:
    pipeline = prepared.pipeline
    inertias, names = stats.costs.each.tolist(), pipeline.encoder.names
    if pipeline.encoder.keeps_zeros:
        leading = top_columns(stats, only_above=len(inertias) > 1)
        tops = ([names[column] for column in top.tolist()] for top in leading)
        return ModelNotes(inertias=inertias, descriptions=list(map(by_top_columns, tops)))
    describer = Describer.of_spread(names, stats.sizes, stats.inputs)
    describer = describer.with_categories(names, pipeline.encoder.categorical)
    describer = describer.with_geometry(names, stats.centers, geometry_of(prepared, stats))
    return ModelNotes(inertias=inertias, descriptions=describer.descriptions())


def detail_reductions(
    prepared: Prepared, stats: Statistics, details: DetailSettings
) -> dict[str, Reduction]:
    """What `describe` needs and can be measured only once `stats` are known."""
    notable = np.union1d(stats.nearest.present(), stats.farthest.present(details.outliers))
    n_notable = len(stats.nearest.present()) + len(stats.farthest.present(details.outliers))
    if not (with_values := n_notable * prepared.inputs.survey.row_length <= MOST_LISTED_VALUES):
        message = "Representative rows and outliers are listed without values: they are too many."
        emit(Notice(message))
    reductions: dict[str, Reduction] = {
        "scatter": scatter_of(stats),
        "notable": ListRows(notable, with_values),
    }
    if len(at_random := stats.at_random.present()):
        reductions["at_random"] = ListRows(np.sort(at_random))
    if rows := quartile_sample(stats, prepared.inputs.width):
        reductions["quartiles"] = rows
    if names := prepared.profile:
        reductions["profile"] = ProfileSums(len(stats.sizes), prepared.inputs.mass_format)
        if rows := quartile_sample(stats, len(names), of_profile=True):
            reductions["medians"] = rows
    if details.show:
        reductions["shown"] = ListRows(np.sort(_shown_rows(prepared, stats, details.show)))
    if details.covariances:
        reductions["covariances"] = Covariances(stats.inputs, prepared.inputs.survey)
    return reductions


def describe(
    prepared: Prepared,
    model: Model,
    stats: Statistics,
    details: DetailSettings,
    measured: dict[str, Any],
    final: Encoder,
    changes: list[Change] | None = None,
    stability: list[float | None] | None = None,
    **course: Any,
) -> tuple[FitSummary, Sample]:
    """`measured` holds what the last passes found, and `course` the fields on the search and job.

    It works after the rows are freed. The summary keeps only the columns of `final`.
    """
    survey, metric, centers = prepared.inputs.survey, stats.metric, stats.assigner.centers
    k, n_rows = len(centers), survey.n_rows - survey.n_skipped
    as_read, sampled = measured["scored"], measured.get("quartiles")
    scored, masses = embedded(as_read, prepared), stats.inputs.masses
    neighbors, pooled = Neighbors.of(stats), stats.inputs.pooled
    apart = covariances = None
    if k <= MOST_FOR_DISTANCES:
        apart = metric.distances(metric.table(centers.points, centers))
    if details.covariances:
        covariances = [m if np.isfinite(m).all() else None for m in measured["covariances"]]
    notable = _notable_rows(stats, measured["notable"], details.outliers)
    nearest = zip(neighbors.ids.tolist(), neighbors.distances.tolist(), strict=True)
    geometry, profile = geometry_of(prepared, stats), None
    if prepared.profile:
        profile = profiles(prepared, k, measured["profile"], measured.get("medians"))
    clusters = Clusters(
        id=np.arange(k),
        size=stats.sizes,
        proportion=stats.sizes / n_rows,
        name=list(model.settings.names or ()) or None,
        weight=masses,
        weight_share=masses / masses.sum() if prepared.weighted else None,
        stability=stability,
        profile=profile,
        center=model.centers,
        mean=stats.inputs.means,
        spread=stats.inputs.deviations,
        direction=geometry.direction,
        contrast=geometry.contrast,
        inertia=stats.costs.each,
        mean_distance=stats.per_weight(stats.distances),
        max_distance=stats.max_distances,
        description=model.notes.descriptions if model.notes else None,
        nearest_cluster=[NearestCluster(*pair) if k > 1 else None for pair in nearest],
        representative=[rows[0] if rows else None for rows in notable],
        outliers=[rows[1:] for rows in notable],
        change=changes,
        covariance=covariances,
        quartiles=quartiles(sampled, stats.inputs.means) if sampled else None,
        **measured.get("limited", {}),
    )
    sample = _sample(prepared, stats, as_read, measured.get("at_random", {}))
    labels = sample.clusters[: len(scored)]
    if model.settings.probe:
        course["probe_agreement"] = float(
            (metric.label(scored.values, centers)[0] == labels).mean()
        )
    summary = FitSummary(
        n_rows=n_rows,
        n_skipped=survey.n_skipped,
        columns=list(model.encoder.names) if model.encoder.keeps_columns else [],  # See encoded.py.
        brief=is_too_large_for_json(model) or None,
        n_clusters=k,
        inertia=stats.inertia,
        scores=_scores(stats, neighbors, measured["scatter"], scored, labels),
        silhouette_rows=len(scored),
        silhouette_sampled=len(scored) < survey.n_weighted,
        column_means=pooled.means[0],
        column_stds=np.sqrt(pooled.variances[0]),
        direction_stds=geometry.direction_stds,
        column_center=geometry.column_center,
        transforms=geometry.transforms or None,
        flags=geometry.flags + profile_flags(prepared, measured.get("profile", {})) or None,
        outlier_distance=model.outlier_distance,
        center_distances=apart,
        listing=details.show and _listing(prepared, stats, measured["shown"], details.show, n_rows),
        settings=model.settings.model_dump(),
        clusters=clusters,
        **course,
    )
    if model.encoder.keeps_columns:
        return summary, sample
    return with_encoded_columns(summary, sample, model.encoder, final, stats)


def _scores(
    stats: Statistics, neighbors: Neighbors, scatter: Amounts, rows: Picked, labels: np.ndarray
) -> Scores:
    # In a sample with fewer rows than there are clusters, most rows are alone in theirs.
    telling = len(stats.sizes) <= len(rows)
    silhouette = silhouettes(rows, stats.metric, [labels])[0] if telling else None
    return scores(stats, neighbors, scatter, silhouette)


def _notable_rows(
    stats: Statistics, listed: dict[int, Listed], count: int
) -> list[list[ListedRow]]:
    """Each cluster's nearest row, then its `count` farthest."""
    numbers = np.hstack([stats.nearest.numbers, stats.farthest.numbers[:, :count]])
    rows = _rows(stats, listed)
    return [[rows[i] for i in own if i != NO_ROW] for own in numbers.tolist()]


def _rows(stats: Statistics, listed: dict[int, Listed]) -> dict[int, ListedRow]:
    distances = stats.metric.distances(np.array([row.cost for row in listed.values()])).tolist()
    return {
        number: ListedRow(row=number, distance=distance, values=row.values, kept=row.kept)
        for (number, row), distance in zip(listed.items(), distances, strict=True)
    }


def _shown_rows(prepared: Prepared, stats: Statistics, order: str) -> np.ndarray:
    survey = prepared.inputs.survey
    if order == "row":
        return np.arange(min(SHOWN_ROWS, survey.n_rows))
    few = survey.n_rows - survey.n_skipped <= SHOWN_ROWS
    each = SHOWN_ROWS if few else max(3, SHOWN_ROWS // len(stats.sizes))
    return stats.firsts.present(each)[:SHOWN_ROWS]


def _listing(
    prepared: Prepared, stats: Statistics, listed: dict[int, Listed], order: str, n_rows: int
) -> ShownRows:
    numbers, plain = _shown_rows(prepared, stats, order).tolist(), _rows(stats, listed)
    rows = [replace(plain[i], cluster=listed[i].label) for i in numbers if i in listed]
    return ShownRows(order, rows, capped=len(rows) < n_rows)


def _sample(
    prepared: Prepared, stats: Statistics, scored: Picked, listed: dict[int, Listed]
) -> Sample:
    extra = np.setdiff1d(stats.at_random.present(), scored.numbers)
    values = [listed[number].values for number in extra.tolist()]
    values = [row if row.ndim == 2 else row[None] for row in values]
    inputs = np.concatenate([scored.values, *values])
    points = prepared.pipeline.embed(inputs)
    labels, _ = stats.assigner.label(points)
    numbers = np.concatenate([scored.numbers, extra])
    plotted = np.asarray(inputs, np.float64) if inputs.shape[1] <= 2 else None
    return Sample(
        points.astype(np.float64), labels, numbers, stats.assigner.centers.points, plotted
    )


def changes(prepared: Prepared, stats: Statistics, model: Model) -> list[Change]:
    """How each cluster moved and grew since the model that the fit started from."""
    before, sizes = model.centers, model.sizes
    embed, own = prepared.pipeline.embed_centers, np.arange(len(before), dtype=np.int32)
    costs = stats.metric.costs_to(embed(stats.centers), Centers(embed(before)), own)
    moves = stats.metric.distances(costs).tolist()
    return [
        Change(moved=moved, previous_center=center, previous_size=size)
        for moved, center, size in zip(moves, before, sizes.tolist(), strict=True)
    ]
