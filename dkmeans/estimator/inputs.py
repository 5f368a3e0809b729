"""Whatever a caller passes as X, as a source of rows and as a shape for the answers."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dkmeans.blocks.csr import SparseRows
from dkmeans.core.column_lookup import ColumnLookup
from dkmeans.core.column_names import category_places
from dkmeans.core.errors import InputError
from dkmeans.core.messages import mention
from dkmeans.core.settings import ReadSettings
from dkmeans.io.expected import NOTHING_EXPECTED, Expected
from dkmeans.io.filesystems.location import paths_of
from dkmeans.io.frames.arrays import (
    array_source,
    as_weights,
    dense,
    float_type,
    is_sparse,
    ordinary_floats,
)
from dkmeans.io.frames.containers import as_columns, as_frame, holds_text, is_instance
from dkmeans.io.frames.cubes import CubeShape, feature_names, is_cube
from dkmeans.io.frames.frame_table import FrameTable, open_frame
from dkmeans.io.frames.reader import is_frame
from dkmeans.io.frames.sparse import frame_source, is_sparse_frame, sparse_source
from dkmeans.io.source import Source
from dkmeans.io.table import Table, open_table

RowFunction = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Input:
    open: Callable[[], Source]
    """Called only if the rows are to be read, since a lazy answer must compute nothing."""
    lazily: Callable[[RowFunction, int | None], Any] | None = None
    """Maps a function over the rows as a Dask collection, given the width of its result (None for
    labels). It is None for rows in memory, whose answers are NumPy arrays."""
    n_rows: int = 0
    table: Table | None = None
    frame: FrameTable | None = None
    """If the rows are those of a Dask frame."""
    grid: CubeShape | None = None
    """Where the rows lie, if they are the cells of a cube."""

    @cached_property
    def source(self) -> Source:
        return self.open()

    def shaped(self, answer: Any) -> Any:
        """An answer for rows in memory, in the form that the caller expects."""
        return self.grid.filled(answer) if self.grid else answer

    def mapped(self, function: RowFunction, width: int) -> Any:
        """`width` numbers for each row, lazily if the rows are lazy."""
        if self.lazily:
            return self.lazily(function, width)
        batches = (batch for piece in self.source.pieces for batch in piece.read())
        nothing = np.empty((0, width), self.source.dtype)
        return self.shaped(np.concatenate([nothing, *(function(b.values) for b in batches)]))


def as_input(
    X: Any,
    weights: Any = None,
    expect: Expected = NOTHING_EXPECTED,
    reading: ReadSettings | None = None,
) -> Input:
    """The columns are brought into the order that a model expects, or refused.

    `reading` has the estimator's arguments that name columns, such as `categorical`.
    """
    reading, columns = reading or ReadSettings(), expect.columns
    expect = expect.without("weight") if weights is not None and expect.reading else expect
    X = ordinary_floats(as_frame(X, expect))
    if holds_text(X) and not (reading.categorical or columns):
        reading = reading.model_copy(update={"categorical": ("auto",)})
    model_needs_columns = category_places(columns or ()) or "by" in expect.reading
    by_column = holds_text(X) or reading.model_fields_set or model_needs_columns
    if is_instance(X, "polars", "LazyFrame"):
        raise InputError("X is a Polars LazyFrame. Call collect(), or pass the path of its files.")

    if _is_paths(X):
        X = open_table(paths_of(X), reading, expect=expect)
    elif is_sparse_frame(X) and not (by_column or expect.missing_codes):
        source = partial(frame_source, X, _weights_now(weights, len(X)), columns, expect.named)
        return Input(source, None, len(X))
    elif is_frame(X) or _is_cube(X, expect):
        X = open_frame(X, reading, expect)
    elif by_column and not isinstance(X, Table | FrameTable):
        X = open_frame(as_columns(X, reading, columns), reading, expect)
    elif isinstance(X, Table | FrameTable) and (expect is not NOTHING_EXPECTED or by_column):
        X = X.matching(expect, **reading.model_dump(exclude_unset=True))

    if isinstance(X, Table | FrameTable):
        if (X.source if isinstance(X, Table) else X).weighted and weights is not None:
            raise InputError("The table has a weight column already. Leave sample_weight out.")
        grid = X.grid if isinstance(X, FrameTable) else _grid_of(X)
        found = _of_files(X, weights) if isinstance(X, Table) else _of_frame(X, weights)
        return _on_grid(found, grid) if grid else found
    if is_instance(X, "xarray", "DataArray"):
        return _of_xarray(X, weights, expect)
    return _of_array(X, weights, expect)


def stated_reading(X: Any) -> ReadSettings:
    """What the caller passed to `read`, if X came from there."""
    return X._stated if isinstance(X, Table | FrameTable) else ReadSettings()


def _is_paths(X: Any) -> bool:
    paths = X if isinstance(X, list | tuple) and X else [X]
    return all(isinstance(path, str | os.PathLike) for path in paths)


def _is_cube(X: Any, expect: Expected) -> bool:
    """A DataArray of two dimensions is rows by columns, unless the model says otherwise."""
    return is_cube(X) and (
        getattr(X, "ndim", 0) != 2 or expect.reading.get("feature_dim") in X.dims
    )


def _grid_of(table: Table) -> CubeShape | None:
    is_whole = len(table.files) == 1 and not table._stated.where
    return getattr(table._reader, "grid", None) if is_whole else None


def _on_grid(found: Input, grid: CubeShape) -> Input:
    if (map_rows := found.lazily) is None:
        return replace(found, grid=grid)
    return replace(found, lazily=lambda function, width: grid.filled(map_rows(function, width)))


def _of_files(table: Table, weights: Any) -> Input:
    def source() -> Source:
        if weights is None:
            return table.source
        # Rows are paired with their weights as a Dask array, which holds only the features.
        if table.source.by or table.source.profile:
            what = "groups" if table.source.by else "a profile"
            remedy = mention("name the column of weights with {weight}.")
            raise InputError(f"With {what} in files, " + remedy)
        from dkmeans.io.frames.dask_arrays import array_pieces

        pieces = array_pieces(table.blocks, _lazy_weights(weights), bool(table.source.nonzeros))
        return replace(table.source, pieces=pieces, weighted=True, kept=())

    def lazily(function: RowFunction, width: int | None) -> Any:
        from dkmeans.io.frames.dask_arrays import map_array

        return map_array(table.blocks, function, width)

    return Input(source, lazily, table=table)


def _of_frame(table: FrameTable, weights: Any) -> Input:
    if not table.is_lazy:
        n_rows = len(table.frame)
        return Input(partial(table.source_with, _weights_now(weights, n_rows)), n_rows=n_rows)
    from dkmeans.io.frames.dask_frames import map_frame

    lazily = partial(map_frame, table.frame, table.reader)
    return Input(partial(table.source_with, _lazy_weights(weights)), lazily, frame=table)


def _of_array(X: Any, weights: Any, expect: Expected) -> Input:
    if is_instance(X, "dask.array", "Array"):
        from dkmeans.io.frames.dask_arrays import dask_source, map_array, whole_rows

        X, weights = _with_gaps(whole_rows(X), expect), _lazy_weights(weights)
        found = Input(partial(dask_source, X, weights), partial(map_array, X))
    else:
        X = dense(X) if np.ma.isMaskedArray(X) else X
        X = SparseRows.of(X).to_scipy() if hasattr(X, "to_scipy_sparse") else X
        if not (type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype.kind == "f"):
            from sklearn.utils import check_array  # Slow, both to import and to call.

            X = check_array(X, accept_sparse="csr", ensure_all_finite=False, input_name="X")
        if X.dtype.kind not in "biuf":
            raise InputError(f"X holds {X.dtype}, not numbers. Convert it to floats first.")
        X = _with_gaps(X, expect)
        source = sparse_source if is_sparse(X) else array_source
        found = Input(partial(source, X, _weights_now(weights, X.shape[0])), None, X.shape[0])
    if expect.columns is None:
        return found
    if X.shape[1] != len(expect.columns):
        raise InputError(
            f"X has {X.shape[1]} features, but KMeans is expecting {len(expect.columns)} features "
            "as input. Pass the columns that it was fitted on."
        )
    reading = expect.without("weight").reading  # An array has no such column.
    return _with(found, columns=expect.columns, named=expect.named, reading=reading)


def _with_gaps(X: Any, expect: Expected) -> Any:
    """With NaN for the numbers that stood for a missing value when the model was fitted."""
    for code in expect.missing_codes:
        if not is_sparse(getattr(X, "_meta", X)):
            X = np.where(code == X, np.nan, X)
        elif hasattr(X, "map_blocks"):
            return X.map_blocks(_with_gaps, expect, dtype=float_type(X.dtype))
        else:
            rows = SparseRows.of(X)
            X = rows.with_data(np.where(rows.data == code, np.nan, rows.data)).to_scipy()
    return X


def _with(found: Input, **fields: Any) -> Input:
    return replace(found, open=lambda: replace(found.open(), **fields))


def _of_xarray(X: Any, weights: Any, expect: Expected) -> Input:
    """Rows lie along the first dimension. Text coordinates of the second name the columns."""
    columns = X.dims[1]
    names = feature_names(X[columns].to_numpy().tolist())
    if names and expect.columns and expect.named:
        places = ColumnLookup(names, "X").require_all(expect.columns, ", which the model needs")
        X = X if places == list(range(len(names))) else X.isel({columns: places})
    found = _of_array(X.data, weights, expect)
    if names and not expect.columns:
        found = _with(found, columns=names, named=True)
    return _on_grid(found, CubeShape(X.isel({columns: 0}, drop=True))) if found.lazily else found


def _weights_now(weights: Any, n_rows: int) -> np.ndarray | None:
    if hasattr(weights := _lazy_weights(weights), "__dask_graph__"):
        from dkmeans.io.frames.dask_arrays import refuse_unordered

        refuse_unordered(None, weights)
        weights = weights.compute()
    return None if weights is None else as_weights(weights, n_rows)


def _lazy_weights(weights: Any) -> Any:
    """A Dask array or Series as it is, and any other weights as float64."""
    weights = weights.data if is_instance(weights, "xarray", "DataArray") else weights
    if weights is not None and not hasattr(weights, "__dask_graph__"):
        weights = as_weights(weights)
    if np.ndim(weights) > 1:
        raise InputError(f"sample_weight has {weights.ndim} dimensions. Give one weight a row.")
    return weights
