"""Lazy `labels_` of a fit under size limits, which parts tied rows by their numbers."""

from collections.abc import Callable
from functools import partial
from typing import Any

from dkmeans.assign.priced import Settled
from dkmeans.estimator.notices import forward_notices
from dkmeans.jobs.predict import Labeler
from dkmeans.model import Model


def settled_labels(lazily: Callable, model: Model, settled: Settled) -> Any:
    from dkmeans.io.dask_collections import ByRowNumber

    labeler = Labeler.of(model, None)
    with forward_notices():
        return lazily(ByRowNumber(partial(labeler.settled_labels, settled), labeler.labels), None)
