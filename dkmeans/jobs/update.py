"""Fold a further batch of rows into a model: running weighted means, regrouped when need be."""

from dataclasses import replace

import numpy as np

from dkmeans.engine.runtime import Runtime
from dkmeans.errors import InputError
from dkmeans.events import Notice, emit
from dkmeans.fit.center_rules import center_rule_for
from dkmeans.fit.online import Clusters, absorb
from dkmeans.jobs.reading import opened
from dkmeans.jobs.record import observed
from dkmeans.model import Model
from dkmeans.source import Source

_FAR_OUTSIDE = 30
"""In the scaled space, where the first batch spans about 1."""


def update(model: Model, source: Source, runtime: Runtime) -> Model:
    if (
        center_rule_for(model.metric, model.settings.center) != "mean"
        or not model.metric.per_square
    ):
        raise InputError(
            "partial_fit keeps running means, so it needs mean centers and the euclidean or cosine "
            "metric. Use fit, which also handles data larger than memory."
        )
    settings = model.settings.model_copy(update={"sample": None})
    with observed(source), opened(source, settings, runtime, None, model.space) as (_, problem):
        survey = problem.data.survey
        if settings.scale != "none" and max(-survey.lows.min(), survey.highs.max()) > _FAR_OUTSIDE:
            message = "This batch lies far outside the first, which fixed the scaling."
            emit(Notice(f"{message} Start from a batch that is typical of all rows.", "warning"))
        seen = Clusters(model.targets.points, model.counts, model.inertia)
        clusters, regrouped = absorb(problem, settings, seen)
        if regrouped:
            message = (
                "This batch differs from the rows before it (were they few, or sorted?), so "
                "clusters were merged and new ones started. Some ids have a new meaning."
            )
            emit(Notice(message, "warning"))
    centers = np.where(
        model.space.factors > 0, model.space.unscaled(clusters.centers), model.centers
    )
    share = (model.sizes.sum() + survey.n_rows - survey.n_skipped) / clusters.counts.sum()
    sizes = np.rint(clusters.counts * share).astype(np.int64)
    return replace(
        model, centers=centers, counts=clusters.counts, sizes=sizes, inertia=clusters.cost
    )
