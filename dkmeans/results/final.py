"""Turns a search's centers into the final clusters: none empty, in order, and within the limits."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dkmeans.algorithms.assign.nearest import Nearest
from dkmeans.algorithms.assign.probed import Probed, grouped
from dkmeans.algorithms.lloyd import CENTER_RULES, Run
from dkmeans.algorithms.problem import Problem
from dkmeans.algorithms.size_limits.exact import exactly_limited
from dkmeans.core.events import Stage
from dkmeans.engine.reductions import Costliest, Sizes, Weights, fetch
from dkmeans.engine.reductions.ranking import NO_ROW, Top
from dkmeans.engine.scan import scan
from dkmeans.features.pipeline import Pipeline
from dkmeans.features.preparation import Prepared
from dkmeans.kernels.dense.centers import Centers
from dkmeans.model.arrays import are_very_many
from dkmeans.results.statistics import Statistics, Wanted, distances, measure_clusters

_MOST_RENUMBERINGS = 20
"""Only ties can undo an order, and each renumbering gives them to a larger cluster."""
_MOST_REFILLS = 20
"""A refill may take another cluster's only row, or be undone by rounding."""
_LONG_PASS = 2**38
"""From this many rows times centers times columns on, finding the labels reports its progress."""


def finalize(
    prepared: Prepared,
    problem: Problem,
    run: Run,
    wanted: Wanted,
    by_size: bool,
    assigner_for: Callable[[np.ndarray], Nearest] | None = None,
    probe: int | None = None,
) -> Statistics:
    """The centers in the input's units, with the statistics of exactly those centers.

    With `assigner_for`, the labels go on from the search's, and only doubtful rows are redone.
    """
    metric, pipeline, prices = problem.metric, prepared.pipeline, run.prices
    centers, points = _as_a_model_holds(pipeline, run.centers)
    assigner: Nearest
    if probe:
        state, middles = prepared.points.new_state(), grouped(metric, points)
        assigner = Probed(metric, Centers(points), state, middles=middles, probes=probe)
    elif assigner_for:
        assigner = assigner_for(points)
    else:
        assigner = problem.assigner(metric, Centers(points), prepared.points.new_state())
    if prices is None:
        is_long = prepared.points.survey.n_rows * points.size >= _LONG_PASS
        sizes, weights = _count(prepared, assigner, "statistics" if is_long else None)

    # Mini-batches, probing, or rounding to the input's units may have left a cluster empty.
    for _ in range(_MOST_REFILLS if prices is None else 0):
        if not len(empty := np.flatnonzero(weights <= 0)):
            break
        [far] = scan(prepared.points, assigner, [Costliest(len(empty))])
        if not (far := far.lowest().distinct()):
            break
        at, points = empty[: len(far)], assigner.centers.points.copy()
        centers = points if _are_points(centers, assigner) else centers
        centers[at], points[at] = _as_a_model_holds(pipeline, np.asarray(far.values, np.float64))
        assigner = assigner.moved_to(points)
        sizes, weights = _count(prepared, assigner)
    del points  # They may be gigabytes, and are about to be renumbered.

    real_rows = CENTER_RULES[problem.center].real_rows and prepared.points is not prepared.inputs
    if real_rows:  # As the input has them, not scaled there and back.
        nearest = Top(len(centers), 1, partial(distances, metric), lowest=True)
        numbers = prepared.measure(assigner, {"nearest": nearest})["nearest"].numbers[:, 0]
        centers[numbers != NO_ROW] = fetch(prepared.inputs, numbers[numbers != NO_ROW])
        assigner = assigner.moved_to(pipeline.embed(centers))
        sizes, weights = _count(prepared, assigner)

    if prices is None and by_size:
        centers, assigner, sizes, weights = _by_size(prepared, centers, assigner, sizes, weights)
    if (limits := problem.sizes) and not (prices is None and limits.hold(weights)):
        assigner = exactly_limited(prepared, metric, assigner.centers, prices, limits)
        sizes, weights = _count(prepared, assigner)
        if by_size:
            centers, assigner, sizes, weights = _by_size(
                prepared, centers, assigner, sizes, weights
            )
        limits.verify(weights)

    plain = problem.least_squares and pipeline.encoder.keeps_columns and pipeline.invertible
    by_column = wanted.covariances or not (plain and are_very_many(centers.size, wanted.brief))
    stats = measure_clusters(prepared, assigner, centers, sizes, wanted, by_column)
    if real_rows or not (lost := pipeline.lost_columns).any():
        return stats
    return replace(stats, centers=np.where(lost, stats.inputs.means, centers))


def _as_a_model_holds(pipeline: Pipeline, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centers in the input's units, and the very points that `predict` will get from them."""
    centers = pipeline.invert(points)
    return centers, pipeline.embed(centers) if pipeline.invertible else points


def _by_size(
    prepared: Prepared,
    centers: np.ndarray,
    assigner: Nearest,
    sizes: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, Nearest, np.ndarray, np.ndarray]:
    for _ in range(_MOST_RENUMBERINGS):  # Renumbering can hand a tied row to another cluster.
        if not (np.diff(sizes) > 0).any():
            break
        order = np.argsort(-sizes, kind="stable")
        if not (same := _are_points(centers, assigner)):
            centers[:] = centers[order]
        assigner = assigner.moved_to(assigner.centers.points[order], order)
        centers = assigner.centers.points if same else centers
        sizes, weights = _count(prepared, assigner)
    return centers, assigner, sizes, weights


def _are_points(centers: np.ndarray, assigner: Nearest) -> bool:
    """If the pipeline leaves the centers as they are, one array serves for both."""
    return np.may_share_memory(centers, assigner.centers.points)


def _count(
    prepared: Prepared, assigner: Nearest, stage: Stage | None = None
) -> tuple[np.ndarray, np.ndarray]:
    k, survey = len(assigner.centers), prepared.inputs.survey
    weights = {"weights": Weights(k, survey.mass_format())} if prepared.weighted else {}
    found = prepared.measure(assigner, {"sizes": Sizes(k), **weights}, stage)
    return found["sizes"], found.get("weights", found["sizes"].astype(float))
