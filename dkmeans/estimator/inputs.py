"""Whatever a caller passes as X, as a source of rows and as a shape for the answers."""

import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils import check_array

from dkmeans.errors import InputError
from dkmeans.io.frames import Features, as_table, is_frame
from dkmeans.io.location import paths_of
from dkmeans.io.memory import array_source, dense, float_type, pieces_of, positions
from dkmeans.io.table import Table, open_table
from dkmeans.model import Model
from dkmeans.settings import ReadSettings
from dkmeans.source import Source

RowFunction = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Input:
    source: Source
    lazily: Callable[[RowFunction, int | None], Any] | None = None
    """Maps a function over the rows as a Dask collection, given the width of its result (None for
    labels). It is None for rows in memory, whose answers are NumPy arrays."""
    n_rows: int = 0
    table: Table | None = None


def as_input(X: Any, weights: Any = None, model: Model | None = None) -> Input:
    """With a `model`, the columns are brought into its order, or refused."""
    expect = (model.columns, model.named) if model else (None, True)
    if _is_paths(X):
        X = open_table(paths_of(X), ReadSettings(), expect=expect[0], expect_named=expect[1])
    elif isinstance(X, Table) and model:
        X = X.matching(model.columns, model.named)

    if isinstance(X, Table):
        found = _of_table(X, weights)
    elif _is_instance(X, "dask.array", "Array"):
        found = _of_dask_array(X, weights)
    elif _is_instance(X, "dask.dataframe", "DataFrame"):
        found = _of_dask_frame(X, weights, *expect)
    elif _is_instance(X, "dask.dataframe", "Series"):
        found = _of_dask_frame(X.to_frame(), weights, *expect)
    elif _is_instance(X, "polars", "LazyFrame"):
        raise InputError("X is a Polars LazyFrame. Call collect(), or pass the path of its files.")
    elif is_frame(X):
        found = _of_frame(X, weights, *expect)
    else:
        found = _of_array(X, weights)
    if model is None:
        return found
    if (width := len(found.source.columns)) != len(model.columns):
        raise InputError(
            f"X has {width} features, but KMeans is expecting {len(model.columns)} features as "
            "input. Pass the columns that it was fitted on."
        )
    return replace(found, source=replace(found.source, columns=model.columns, named=model.named))


def _is_paths(X: Any) -> bool:
    paths = X if isinstance(X, list | tuple) and X else [X]
    return all(isinstance(path, str | os.PathLike) for path in paths)


def _is_instance(X: Any, module: str, name: str) -> bool:
    """Without importing a library that the caller has not."""
    return isinstance(X, getattr(sys.modules.get(module), name, ()))


def _of_array(X: Any, weights: Any) -> Input:
    if np.ma.isMaskedArray(X):
        X = dense(X)
    X = check_array(X, accept_sparse="csr", ensure_all_finite=False, input_name="X")
    if X.dtype.kind not in "biuf":
        raise InputError(f"X holds {X.dtype}, not numbers. Convert it to floats first.")
    return Input(array_source(X, _weights_in_memory(weights, X.shape[0])), n_rows=X.shape[0])


def _of_frame(X: Any, weights: Any, expect: Sequence[str] | None, expect_named: bool) -> Input:
    table, named = as_table(X)
    features = Features.of(table, named, expect, expect_named)
    weights = _weights_in_memory(weights, len(table))
    pieces = pieces_of(table, weights, len(features.names) * features.dtype.itemsize, features)
    return Input(_frame_source(features, pieces, weights), n_rows=len(table))


def _frame_source(features: Features, pieces: Sequence[Any], weights: Any) -> Source:
    shape = features.names, features.named, features.dtype
    return Source(*shape, pieces, weighted=weights is not None, notices=features.notices)


def _weights_in_memory(weights: Any, n_rows: int) -> np.ndarray | None:
    if weights is None:
        return None
    weights = np.asarray(weights, np.float64)
    if weights.shape not in ((), (n_rows,)):
        raise InputError(
            f"sample_weight has shape {weights.shape}, but X has {n_rows:,} rows. "
            "Give one weight a row."
        )
    return np.ascontiguousarray(np.broadcast_to(weights, n_rows))


def _lazy_weights(weights: Any) -> Any:
    if weights is None or hasattr(weights, "__dask_graph__"):
        return weights
    return np.asarray(weights, np.float64)


def _of_table(table: Table, weights: Any) -> Input:
    source = table.source
    if weights is not None:
        if source.weighted:
            raise InputError("The table has a weight column already. Leave sample_weight out.")
        pieces = _of_dask_array(table.array, weights).source.pieces
        source = replace(source, pieces=pieces, weighted=True, kept=())
    return Input(source, lambda *how: _map_array(table.array, *how), table=table)


def _of_dask_array(X: Any, weights: Any) -> Input:
    from dkmeans.io.dask_collections import array_pieces, whole_rows

    X = whole_rows(X)
    pieces = array_pieces(X, _lazy_weights(weights))
    source = Source(positions(X.shape[1]), False, float_type(X.dtype), pieces, weights is not None)
    return Input(source, partial(_map_array, X))


def _map_array(X: Any, function: RowFunction, width: int | None) -> Any:
    from dask.base import tokenize

    step, name = partial(_apply, dense, function), f"dkmeans_predict-{tokenize(os.urandom(16))}"
    if width is None:
        return X.map_blocks(step, name=name, drop_axis=1, meta=np.empty(0, np.int32))
    meta = np.empty((0, 0), float_type(X.dtype))
    return X.map_blocks(step, name=name, chunks=(X.chunks[0], (width,)), meta=meta)


def _of_dask_frame(X: Any, weights: Any, expect: Sequence[str] | None, expect_named: bool) -> Input:
    import pandas as pd

    from dkmeans.io.dask_collections import frame_pieces

    # Only values show what an object column holds, or how long a list column's vectors are.
    opaque = any(dtype == "object" or "list" in str(dtype) for dtype in X.dtypes)
    blank = pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in X.dtypes.items()})
    features = Features.of(*as_table(X.head(20) if opaque else blank), expect, expect_named)
    X = X[[X.columns[place] for place in features.places]]
    features = replace(features, places=tuple(range(len(features.places))))

    def lazily(function: RowFunction, width: int | None) -> Any:
        step = partial(_apply, features, function)
        if width is None:
            return X.map_partitions(partial(_as_series, step), meta=("cluster", np.int32))
        return X.map_partitions(step, meta=np.empty((0, width), features.dtype))

    pieces = frame_pieces(X, _lazy_weights(weights), features)
    return Input(_frame_source(features, pieces, weights), lazily)


def _apply(convert: Callable[[Any], np.ndarray], function: RowFunction, chunk: Any) -> np.ndarray:
    return function(convert(chunk))


def _as_series(step: Callable[[Any], np.ndarray], frame: Any) -> Any:
    import pandas as pd

    return pd.Series(step(frame), frame.index, name="cluster")
