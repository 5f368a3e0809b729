"""The report's tables, as texts that are ready to be escaped and printed."""

import heapq
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from dkmeans.report.profile import NAME_LENGTH, Profile, Trait, largest
from dkmeans.report.words import SCORES, UNDEFINED, Summary, number, percent, score_text, shown
from dkmeans.wording import STAGES, STOP_REASONS, counted, duration

_ROW_COLUMNS = 8
_KEPT_COLUMNS = 4
_OUTLIERS_EACH = 10
_OUTLIERS_OVERALL = 10


@dataclass(frozen=True)
class HtmlTable:
    """The first cell of a line is its heading."""

    header: list[str]
    lines: list[list[str]]
    note: str = ""


@dataclass(frozen=True)
class Bar:
    """`length` is relative to the longest bar of its table."""

    name: str
    text: str
    length: float


@dataclass(frozen=True)
class ClusterLine:
    id: int
    size: Bar
    traits: list[Trait]


def cluster_lines(summary: Summary, profile: Profile, limit: int) -> list[ClusterLine]:
    clusters, longest = summary["clusters"], max(1, int(profile.sizes.max()))
    return [
        ClusterLine(
            i,
            Bar(
                f"{clusters[i]['size']:,}",
                percent(clusters[i]["proportion"]),
                clusters[i]["size"] / longest,
            ),
            profile.traits(i),
        )
        for i in profile.featured(limit).tolist()
    ]


def cluster_rows(cluster: dict[str, Any], profile: Profile) -> HtmlTable:
    """List a cluster's center, most representative row and outliers."""
    listed = [("outlier", row) for row in cluster["outliers"][:_OUTLIERS_EACH]]
    if cluster["representative"]:
        listed.insert(0, ("representative", cluster["representative"]))
    columns = _telling_columns(cluster, profile)
    kept = _kept_names([row for _, row in listed], profile)

    def cells(values: list[float]) -> list[str]:
        # A very large summary lists rows without their values.
        return [profile.text(values[column], column) if values else "" for column in columns]

    blank = [""] * (2 + len(kept))
    lines = [["center", *blank, *cells(cluster["center"])]]
    lines.append(["standard deviation", *blank, *(number(cluster["spread"][c]) for c in columns)])
    for role, row in listed:
        place = [role, str(row["row"]), number(row["distance"])]
        lines.append([*place, *_kept_cells(row, kept), *cells(row["values"])])
    note = f"Mean distance to the center: {number(cluster['mean_distance'])}."
    if nearest := cluster["nearest_cluster"]:
        note += f" Nearest cluster: {nearest['id']}, at {number(nearest['distance'])}."
    if len(columns) < len(profile.columns):
        note += f" Shown: the {len(columns)} most telling of {len(profile.columns):,} columns."
    names = [*(shown(name, NAME_LENGTH) for name in kept), *(profile.columns[c] for c in columns)]
    return HtmlTable(["", "row", "distance", *names], lines, note)


def farthest_rows(summary: Summary, profile: Profile) -> HtmlTable:
    """List the rows farthest from their centers, and the column in which each stands out."""
    listed = ((row, cluster) for cluster in summary["clusters"] for row in cluster["outliers"])
    farthest = heapq.nlargest(_OUTLIERS_OVERALL, listed, key=lambda pair: pair[0]["distance"])
    kept = _kept_names([row for row, _ in farthest], profile)
    lines = [
        [
            str(row["row"]),
            *_kept_cells(row, kept),
            str(cluster["id"]),
            number(row["distance"]),
            *_largest_gap(profile, row["values"], cluster["mean"]),
        ]
        for row, cluster in farthest
        if row["distance"] > 0
    ]
    header = ["cluster", "distance", "stands out in", "its value", "cluster's mean"]
    return HtmlTable(["row", *(shown(name, NAME_LENGTH) for name in kept), *header], lines)


def changes(summary: Summary, profile: Profile, limit: int) -> HtmlTable:
    """Say how each cluster moved and grew since the saved model. Empty for a fresh fit."""
    changed = [cluster for cluster in summary["clusters"] if cluster.get("change")]
    movers = heapq.nlargest(limit, changed, key=lambda cluster: cluster["change"]["moved"] or 0)
    lines = []
    for cluster in sorted(movers, key=lambda cluster: cluster["id"]):
        change, size = cluster["change"], cluster["size"]
        before = change["previous_size"]
        gap = _largest_gap(profile, change["previous_center"], cluster["center"])
        lines.append(
            [
                str(cluster["id"]),
                UNDEFINED if before is None else f"{before:,}",
                f"{size:,}",
                f"{size / before - 1:+.1%}" if before else UNDEFINED,
                number(change["moved"]),
                *(gap if change["moved"] else ["", "", ""]),
            ]
        )
    header = ["cluster", "rows before", "rows now", "growth", "moved by", "most in", "from", "to"]
    note = f"Shown: the {limit:,} clusters that moved most." if len(changed) > limit else ""
    return HtmlTable(header, lines, note)


def scores(summary: Summary) -> list[tuple[str, str, str]]:
    """Return the title, value and explanation of each score."""
    cost = (
        "What the fit lowers: the summed cost of each row to its center, after scaling. "
        "Compare it only between fits of the same rows with the same settings."
    )
    lines = []
    for name, (title, explanation) in SCORES.items():
        if name == "silhouette" and summary["silhouette_sampled"]:
            explanation += f" Measured on a sample of {counted(summary['silhouette_rows'], 'row')}."
        lines.append((title, score_text(name, summary["scores"].get(name)), explanation))
    return [*lines, ("Cost (inertia)", number(summary["inertia"]), cost)]


def tries(summary: Summary) -> HtmlTable:
    lines = [
        [str(i), number(one["inertia"]), str(one["n_iter"]), STOP_REASONS[one["stop_reason"]]]
        for i, one in enumerate(summary["tries"], start=1)
    ]
    return HtmlTable(["try", "cost", "iterations", "ended because"], lines)


def sweep_results(summary: Summary) -> HtmlTable:
    lines = [
        [
            str(result["n_clusters"]),
            number(result["inertia"]),
            *(score_text(name, result["scores"].get(name)) for name in SCORES),
            f"{min(result['sizes']):,}",
            f"{max(result['sizes']):,}",
        ]
        for result in summary["results"]
    ]
    titles = [title for title, _ in SCORES.values()]
    return HtmlTable(["k", "Cost", *titles, "Smallest cluster", "Largest cluster"], lines)


def stage_times(summary: Summary) -> list[Bar]:
    seconds = summary["seconds"]
    longest = max(seconds.values(), default=0) or 1
    return [Bar(STAGES.get(stage, stage), duration(s), s / longest) for stage, s in seconds.items()]


def settings(summary: Summary) -> dict[str, str]:
    """Return the settings that have a value, spelled as on the command line."""
    return {
        name: _setting(value) for name, value in summary["settings"].items() if value is not None
    }


def _setting(value: object) -> str:
    if isinstance(value, dict):
        return shown(", ".join(f"{key}={each}" for key, each in value.items()))
    if isinstance(value, list):
        return shown(", ".join(map(str, value)), 120)
    return shown(str(value).lower() if isinstance(value, bool) else value)


def _telling_columns(cluster: dict[str, Any], profile: Profile) -> list[int]:
    """Choose the columns in which the worst outliers stand out, then the cluster's own."""
    mean = profile.contrasts(profile.means[cluster["id"]])
    interest = np.abs(mean)
    if len(interest) > _ROW_COLUMNS:
        for values in filter(None, (row["values"] for row in cluster["outliers"][:3])):
            gaps = profile.contrasts(np.array(values, dtype=float)) - mean
            interest[np.abs(gaps).argmax()] = np.inf
    return sorted(largest(interest, _ROW_COLUMNS))


def _largest_gap(profile: Profile, one: list[float], other: list[float]) -> list[str]:
    """Return the column in which two rows differ most, and their values in it."""
    if not one:
        return [UNDEFINED] * 3
    first, second = profile.contrasts(np.array([one, other], dtype=float))
    column = largest(np.abs(first - second), 1)[0]
    return [profile.columns[column], *(profile.text(row[column], column) for row in (one, other))]


def _kept_names(rows: list[dict[str, Any]], profile: Profile) -> list[str]:
    """Choose among the kept columns, passing over those that were also clustered."""
    kept, clustered = rows[0].get("kept", ()) if rows else (), set(profile.columns)
    others = (name for name in kept if shown(name, NAME_LENGTH) not in clustered)
    return list(islice(others, _KEPT_COLUMNS))


def _kept_cells(row: dict[str, Any], names: list[str]) -> list[str]:
    values = (row["kept"][name] for name in names)
    return ["" if value is None else shown(value, NAME_LENGTH) for value in values]
