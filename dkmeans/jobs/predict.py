"""Label new rows. Each batch is labelled as it is read, and only its labels are kept."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dkmeans.engine.blocks import Block, Place
from dkmeans.engine.dataset import add_each, open_dataset
from dkmeans.engine.runtime import Runtime
from dkmeans.engine.survey import BadValue, Inspection, Rows, Survey
from dkmeans.errors import InputError
from dkmeans.jobs.record import observed, report_gaps
from dkmeans.kernels.tally import amount, tally
from dkmeans.model import Model
from dkmeans.settings import Missing
from dkmeans.source import Batch, Source

LabelSink = Callable[[int, int, np.ndarray, np.ndarray, Any], None]
"""Takes (part, first row, clusters, distances, kept columns) on a worker, perhaps twice.
A skipped row has cluster -1 and distance NaN."""


def hand_over(
    sink: LabelSink, place: Place, rows: Rows, labels: np.ndarray, distances: np.ndarray
) -> int:
    if rows.skipped is not None:
        labels[rows.skipped], distances[rows.skipped] = -1, np.nan
    sink(place.number, place.first_row, labels, distances, rows.kept)
    return len(labels)


@dataclass(frozen=True)
class Labeler(Inspection):
    """Inspects a batch, then replaces its values by two columns: the label and the cost."""

    model: Model

    @classmethod
    def of(cls, model: Model, missing: Missing | None) -> "Labeler":
        missing = missing or model.settings.missing
        if missing == "mean" and model.space.fill is None:
            model = replace(model, space=replace(model.space, fill=model.column_means))
        model.check_metric()
        return cls(model.columns, missing, model)

    def __call__(self, batch: Batch) -> tuple[Rows, Survey]:
        rows, survey = super().__call__(batch)
        answers = self.model.metric.nearest(self.model.embed(rows.values), self.model.targets)
        return replace(rows, values=np.array(answers).T), survey

    def labels(self, values: np.ndarray) -> np.ndarray:
        """For one chunk of a lazy result."""
        rows = self._inspected(values)
        labels, _ = self.model.label(rows.values)
        return labels if rows.skipped is None else np.where(rows.skipped, np.int32(-1), labels)

    def distances(self, values: np.ndarray) -> np.ndarray:
        rows = self._inspected(values)
        distances = self.model.distances(rows.values)
        if rows.skipped is not None:
            distances[rows.skipped] = np.nan
        return distances

    def _inspected(self, values: np.ndarray) -> Rows:
        try:
            return super().__call__(Batch(values))[0]
        except BadValue as bad:
            raise InputError(f"In row {bad.row} of a block, {bad.what}. {bad.remedy}") from None


def predict(
    model: Model,
    source: Source,
    runtime: Runtime,
    *,
    missing: Missing | None = None,
    write_labels: LabelSink | None = None,
) -> dict[str, Any]:
    labeler = Labeler.of(model, missing)
    with observed(source) as record, open_dataset(source, labeler, runtime) as data:
        survey = data.survey
        report_gaps(source, survey, labeler.missing)
        step = partial(_deliver, len(model.centers), model.metric.distances, write_labels)
        sizes, cost = data.map("write_labels", step, add_each, stage="write")
        return {
            "n_rows": survey.n_rows - survey.n_skipped,
            "n_skipped": survey.n_skipped,
            "inertia": amount(cost),
            "sizes": sizes.tolist(),
            **record.fields(),
        }


def _deliver(
    k: int, distances: Callable[[np.ndarray], np.ndarray], sink: LabelSink | None, block: Block
) -> tuple[np.ndarray, np.ndarray]:
    rows = block.rows
    labels, costs = rows.values[:, 0].astype(np.int32), rows.values[:, 1].copy()
    sizes = np.bincount(labels if rows.skipped is None else labels[~rows.skipped], minlength=k)
    cost = tally(costs, rows.weights)
    if sink:
        hand_over(sink, block.place, rows, labels, distances(costs))
    return sizes, cost
