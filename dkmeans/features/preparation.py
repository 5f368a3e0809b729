"""Fits a pipeline to the rows of a job, and moves those rows through it where they are."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dkmeans.core.errors import InputError
from dkmeans.core.events import Stage
from dkmeans.core.settings import FitSettings
from dkmeans.engine.block import Place
from dkmeans.engine.dataset import Dataset, open_dataset
from dkmeans.engine.runtime import Runtime
from dkmeans.engine.scan import Assigner, Reduction, scan
from dkmeans.engine.survey import LARGEST_VALUE, Inspection, Rows, Survey
from dkmeans.features.encoders import Encoder
from dkmeans.features.gaps import report_gaps, require_weight
from dkmeans.features.pipeline import Pipeline
from dkmeans.features.steps import STEPS, Step
from dkmeans.io.source import Source


@dataclass(frozen=True)
class Prepared:
    """A job's rows at the two points of the pipeline at which passes need them."""

    inputs: Dataset
    """Encoded and filled in, but still in the input's units."""
    points: Dataset
    """In the space in which distances are measured."""
    pipeline: Pipeline
    weighted: bool = False
    """Whether the input has weights."""
    profile: tuple[str, ...] = ()
    """The columns that `inputs` carries along to be described."""

    def released(self) -> "Prepared":
        return replace(self, inputs=self.inputs.released(), points=self.points.released())

    def measure(
        self, assigner: Assigner, reductions: Mapping[str, Reduction], stage: Stage | None = None
    ) -> dict[str, Any]:
        """One pass that labels the points and reduces the inputs. The results come by name."""
        listed = list(reductions.values())
        results = scan(self.points, assigner, listed, inputs=self.inputs, stage=stage)
        return dict(zip(reductions, results, strict=True))


@contextmanager
def encoded_rows(
    source: Source, encoder: Encoder, settings: FitSettings, runtime: Runtime
) -> Iterator[tuple[Dataset, Encoder]]:
    """Read the source and fit the encoder. The rows stay cached until the block ends."""
    fills = settings.missing == "mean"

    def read(cutter: Encoder) -> Any:
        cuts = partial(cutter.cuts, fills=fills)
        inspect = Inspection(source.columns, settings.missing, pooled=True, cuts=cuts)
        return open_dataset(source, inspect, runtime)

    with read(encoder) as rows:
        report_gaps(source, rows.survey, settings.missing)
        require_weight(rows.survey)
        encoder = encoder.fit(rows)
        if not (fills and encoder.outgrows_blocks(rows.survey)):
            yield _through_encoder(rows, encoder, settings), encoder
            return
    with read(encoder) as rows:  # Only now is it known how much each row will grow.
        yield _through_encoder(rows, encoder, settings), encoder


def _through_encoder(rows: Dataset, encoder: Encoder, settings: FitSettings) -> Dataset:
    if encoder.keeps_columns and not rows.survey.is_sparse:
        return rows
    inspect = Inspection(encoder.names, settings.missing)
    return rows.view("encode", partial(_encoded, encoder), inspect)


def _encoded(encoder: Encoder, rows: Rows, _: Place) -> Rows:
    values = encoder.encode(rows.values)
    return rows if values is rows.values else replace(rows, values=values, compact=None)


def prepare(
    rows: Dataset, encoder: Encoder, source: Source, settings: FitSettings, kept: Pipeline | None
) -> Prepared:
    """Fit the steps to encoded rows. What a `kept` pipeline has learned is used as it is."""
    _check_range(rows)
    _check_not_tiny(rows.survey, encoder.names)
    steps: list[Step] = []

    def through(data: Dataset, keeps_units: bool) -> Dataset:
        """Fit and apply either the steps that keep the input's units, or the others."""
        # Steps wait to share one cached view, until a later step must learn from their result.
        waiting: list[Step] = []
        for kind in (kind for kind in STEPS if kind.keeps_units == keeps_units):
            if kept and kind.learns_from_rows:
                step = kept.step(kind)
            else:
                if kind.learns_from_rows:
                    data, waiting = _through_steps(data, waiting), []
                step = kind.fit(data, encoder, settings)
            steps.extend([step] if step else [])
            waiting.extend([step] if step and step.changes(data.survey) else [])
        return _through_steps(data, waiting)

    inputs = through(rows, keeps_units=True)
    points = through(inputs, keeps_units=False)
    if not points.survey.n_weighted:
        raise InputError(
            f"Every row is zero, and so has no direction for the {settings.metric} metric. "
            "Use another metric, or other columns."
        )
    _check_range(points)
    pipeline = Pipeline(encoder, tuple(steps), source.named, source.reading)
    return Prepared(inputs, points, pipeline, source.weighted, source.profile)


def _through_steps(data: Dataset, steps: Sequence[Step]) -> Dataset:
    return data.view(steps[0].name, partial(_applied, steps), by_row=True) if steps else data


def _applied(steps: Sequence[Step], rows: Rows, _: Place) -> Rows:
    values, weights = rows.values, rows.weights
    for step in steps:
        values = step.apply(values)
        if (weightless := step.weightless(values)) is not None and weightless.any():
            weights = np.where(weightless, 0.0, 1.0 if weights is None else weights)
    if not steps[-1].keeps_units:  # Such a view only serves distances, so it needs nothing else.
        return Rows(values, weights)
    return rows if values is rows.values else replace(rows, values=values, compact=None)


def _check_not_tiny(survey: Survey, columns: Sequence[str]) -> None:
    largest = np.maximum(-survey.lows, survey.highs)
    if (tiny := (largest > 0) & (largest < 1 / LARGEST_VALUE)).any():
        raise InputError(
            f"Column {columns[int(tiny.argmax())]!r} has no value above {largest[tiny][0]:.3g}, so "
            "its squares vanish. Express it in smaller units, or exclude it."
        )


def _check_range(data: Dataset) -> None:
    survey = data.survey
    largest = float(np.maximum(-survey.lows, survey.highs).clip(0).max())
    if 4 * largest**2 * data.width * survey.total_weight > 1e308:
        raise InputError(
            f"With values up to {largest:.3g} and a total weight of {survey.total_weight:.3g}, the "
            "sum of squares overflows. Express the columns or the weights in larger units."
        )
