"""A model's centers as `cluster_centers_` shows them: with every column of sparse rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from dkmeans.errors import InputError
from dkmeans.io.memory import is_sparse
from dkmeans.model import Model
from dkmeans.model_arrays import MOST_VALUES_AS_JSON
from dkmeans.rows.csr import SparseRows


def public_centers(model: Model) -> Any:
    """A copy. It is a SciPy matrix if an array would be too large."""
    if not _leaves_columns_out(model):
        return model.centers.copy()
    rows = model.encoding.expanded(model.centers)  # type: ignore[union-attr]
    return rows.to_scipy() if len(rows) * rows.width > MOST_VALUES_AS_JSON else np.asarray(rows)


def _leaves_columns_out(model: Model) -> bool:
    return len(model.columns) < len(model.inputs)


def with_centers(model: Model, given: Any) -> Model:
    """Code written for scikit-learn may have sorted or replaced the centers."""
    shape = len(model.centers), max(len(model.columns), len(model.inputs))
    centers: Any = given if is_sparse(given) else np.asarray(given, np.float64)
    if centers.shape == shape and model.encoding and _leaves_columns_out(model):
        rows = SparseRows.of(centers)
        used = np.union1d(model.encoding.used, rows.columns)
        encoding = replace(model.encoding, used=used)
        model = model if len(used) == len(model.columns) else model.in_columns_of(encoding)
        centers, shape = np.asarray(encoding.encode(rows)[0], np.float64), model.centers.shape
    if np.array_equal(centers, model.centers):
        return model
    if is_sparse(centers) or centers.shape != shape or not np.isfinite(centers).all():
        raise InputError(
            f"cluster_centers_ must stay finite and of shape {shape}. "
            "To use other centers, fit with init=centers."
        )
    return replace(model, centers=centers.copy(), notes=None)
