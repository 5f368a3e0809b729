"""A summary as a pandas frame."""

from dataclasses import fields

import pandas as pd

from dkmeans.report.words import SCORES
from dkmeans.summary import FitSummary, SweepSummary


def clusters_frame(summary: FitSummary) -> pd.DataFrame:
    """Return one row for each cluster: its statistics, then its center in the input's units.

    A column of the input that is named like a statistic, such as "size", becomes "center_size".
    """
    clusters = summary.clusters
    index = pd.Index(clusters.id, name="cluster")
    listed = {
        f.name: getattr(clusters, f.name) for f in fields(clusters) if "in_frame" in f.metadata
    }
    frame = pd.DataFrame({name: each for name, each in listed.items() if each is not None}, index)
    frame["nearest_cluster"] = pd.array([c and c.id for c in clusters.nearest_cluster], "Int64")
    frame["representative_row"] = pd.array([r and r.row for r in clusters.representative], "Int64")
    taken = {*frame.columns, *summary.columns}
    names = [_unused(name, taken) if name in frame else name for name in summary.columns]
    centers = pd.DataFrame(clusters.center, index, names, dtype=float)
    return pd.concat([frame, centers], axis="columns")


def sweep_frame(summary: SweepSummary) -> pd.DataFrame:
    """Return one row for each k. An undefined score is NaN."""
    results = summary.results
    frame = pd.DataFrame(index=pd.Index([one.n_clusters for one in results], name="n_clusters"))
    frame["inertia"] = [result.inertia for result in results]
    for name in SCORES:
        frame[name] = pd.Series([one.scores.get(name) for one in results], frame.index, float)
    frame["n_iter"] = [result.n_iter for result in results]
    frame["suggested"] = frame.index == summary.suggested_k
    return frame


def _unused(name: str, taken: set[str]) -> str:
    while name in taken:
        name = f"center_{name}"
    return name
