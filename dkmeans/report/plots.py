"""What the curves and the heat map show. The page and the Matplotlib figures both draw these."""

from dataclasses import dataclass

import numpy as np

from dkmeans.describe.profile import Profile, largest
from dkmeans.report.words import SCORES
from dkmeans.summary import FitSummary, SweepSummary

_HEAT_MAP_CLUSTERS = 100
_HEAT_MAP_COLUMNS = 32


@dataclass(frozen=True)
class Curve:
    """Values over whole numbers. NaN leaves a gap."""

    title: str
    x_label: str
    x: np.ndarray
    y: np.ndarray
    note: str
    marked: int | None = None
    is_share: bool = False


@dataclass(frozen=True)
class HeatMap:
    """Centers, with one line for each column shown and one cell for each cluster shown."""

    clusters: list[int]
    columns: list[str]
    contrasts: np.ndarray
    texts: list[list[str]]
    note: str


def convergence(summary: FitSummary) -> Curve:
    costs = np.array(summary.history or [summary.inertia], dtype=float)
    note = "The cost should level off. A curve that is still falling was stopped early."
    if len(costs) == 1:
        note = "There was a single iteration, so there is no curve."
    return Curve("Cost by iteration", "iteration", np.arange(1, len(costs) + 1), costs, note)


def sweep_curves(summary: SweepSummary) -> dict[str, Curve]:
    """Return the elbow, and a curve for each score that is defined at some k."""
    results, suggested = summary.results, summary.suggested_k
    ks = np.array([result.n_clusters for result in results])
    costs = np.array([result.inertia for result in results], dtype=float)
    note = "The cost always falls with k. Look for the bend after which more clusters gain little."
    curves = {"elbow": Curve("Cost (the elbow)", "k", ks, costs, note, suggested)}
    for name, (title, note) in SCORES.items():
        scores = np.array([result.scores.get(name) for result in results], dtype=float)
        if np.isfinite(scores).any():
            is_share = name == "variance_explained"
            curves[name] = Curve(title, "k", ks, scores, note, suggested, is_share)
    return curves


def heat_map(summary: FitSummary, profile: Profile) -> HeatMap:
    clusters = profile.featured(_HEAT_MAP_CLUSTERS).tolist()
    note = "Each cell is a center, colored by its standard deviations from the typical value."
    if summary.settings["metric"] == "cosine":
        # Such a center is only a direction, which cannot be compared with a column's values.
        centers = profile.means[clusters]
        note = note.replace("a center", "a cluster's mean")
    else:
        centers = summary.clusters.center[clusters]
    contrasts = profile.contrasts(centers)
    separation = profile.shares[clusters] @ contrasts**2
    columns = sorted(largest(separation, _HEAT_MAP_COLUMNS))
    if len(columns) < len(profile.columns):
        note += (
            f" Shown: the {len(columns)} of {len(profile.columns):,} columns"
            " in which the clusters differ most."
        )
    if len(clusters) < len(profile.sizes):
        note += (
            f" Shown: the largest and smallest {len(clusters)} of {len(profile.sizes):,} clusters."
        )
    return HeatMap(
        clusters,
        [profile.columns[column] for column in columns],
        contrasts[:, columns].T,
        [[profile.text(value, c) for value in centers[:, c].tolist()] for c in columns],
        note,
    )
