"""What a description needs to know of the space in which the clusters were found.

Means in the input's units mislead where the pipeline bends that space: after a logarithm, on a
circle, or where only a row's direction or shape counts.
"""

from dataclasses import replace

import numpy as np

from dkmeans.engine.reductions.moments import Spread
from dkmeans.engine.survey import Survey
from dkmeans.features.encoders import Encoder
from dkmeans.features.preparation import Prepared
from dkmeans.features.steps import Cycles, RowScaler
from dkmeans.results.descriptions import Geometry
from dkmeans.results.statistics import Statistics


def geometry_of(prepared: Prepared, stats: Statistics) -> Geometry:
    pipeline, points, metric = prepared.pipeline, stats.points, stats.metric.name
    encoder, scaler, by_row = pipeline.encoder, pipeline.scaler, pipeline.step(RowScaler)
    if encoder.keeps_zeros:  # Such clusters are told by their top columns.
        return Geometry(metric, None, pipeline.transforms, [])
    flags = [encoder.names[j] for j in flags_of(prepared.inputs.survey, stats.inputs, encoder)]
    width = encoder.width
    found = Geometry(metric, by_row.method if by_row else None, pipeline.transforms, flags)
    means, stds = points.means[:, :width], np.sqrt(points.pooled.variances[0, :width])
    if by_row:
        stds = stds / np.where(scaler.factors > 0, scaler.factors, 1)
        return replace(found, direction=scaler.invert(means), direction_stds=stds)
    # Centered rows need no direction: there, a value above the mean already means a high one.
    if metric == "cosine" and not scaler.offsets.any():
        return replace(found, direction=means, direction_stds=stds)
    if pipeline.invertible:
        return found

    gaps, variances = points.means - points.pooled.means, points.pooled.variances[0]
    contrast = gaps[:, :width] / np.where(stds > 0, stds, np.inf)
    rings = {column: [0, 1, 2] for column in range(2 * (metric == "haversine"))}
    if cycles := pipeline.step(Cycles):
        rings = {column: [column, width + i] for i, column in enumerate(cycles.columns.tolist())}
    for column, own in rings.items():
        spread = variances[own].sum() or np.inf
        contrast[:, column] = np.sqrt((gaps[:, own] ** 2).sum(axis=1) / spread)
    return replace(found, contrast=contrast, column_center=pipeline.invert(points.pooled.means)[0])


def flags_of(survey: Survey, inputs: Spread, encoder: Encoder) -> list[int]:
    """The columns of numbers that hold only 0 and 1."""
    if not (spans := (survey.lows == 0) & (survey.highs == 1)).any():
        return []
    return np.flatnonzero(spans & has_two_values(survey, inputs) & ~encoder.is_category).tolist()


def has_two_values(survey: Survey, inputs: Spread) -> np.ndarray:
    """By column. Only such a column has the most variance that its range and mean allow."""
    mean = inputs.pooled.means[0]
    most = (mean - survey.lows) * (survey.highs - mean)
    return (most > 0) & (inputs.pooled.variances[0] >= most * (1 - 1e-9))
