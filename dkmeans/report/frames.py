"""A summary as a pandas frame."""

import pandas as pd

from dkmeans.report.words import SCORES, Summary

_STATISTICS = ("size", "proportion", "inertia", "mean_distance", "max_distance")


def clusters_frame(summary: Summary) -> pd.DataFrame:
    """Return one row for each cluster: its statistics, then its center in the input's units.

    A column of the input that is named like a statistic, such as "size", becomes "center_size".
    """
    clusters = summary["clusters"]
    index = pd.Index([cluster["id"] for cluster in clusters], name="cluster")
    frame = pd.DataFrame({name: [one[name] for one in clusters] for name in _STATISTICS}, index)
    frame["nearest_cluster"] = _field(clusters, "nearest_cluster", "id")
    frame["representative_row"] = _field(clusters, "representative", "row")
    taken = {*frame.columns, *summary["columns"]}
    names = [_unused(name, taken) if name in frame else name for name in summary["columns"]]
    centers = pd.DataFrame([cluster["center"] for cluster in clusters], index, names, dtype=float)
    return pd.concat([frame, centers], axis="columns")


def sweep_frame(summary: Summary) -> pd.DataFrame:
    """Return one row for each k. An undefined score is NaN."""
    results = summary["results"]
    frame = pd.DataFrame(index=pd.Index([one["n_clusters"] for one in results], name="n_clusters"))
    frame["inertia"] = [result["inertia"] for result in results]
    for name in SCORES:
        frame[name] = pd.Series([one["scores"].get(name) for one in results], frame.index, float)
    frame["n_iter"] = [result["n_iter"] for result in results]
    frame["suggested"] = frame.index == summary["suggested_k"]
    return frame


def _field(clusters: list[Summary], entry: str, key: str) -> pd.api.extensions.ExtensionArray:
    return pd.array([one[entry][key] if one[entry] else None for one in clusters], dtype="Int64")


def _unused(name: str, taken: set[str]) -> str:
    while name in taken:
        name = f"center_{name}"
    return name
