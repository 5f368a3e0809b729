"""pandas and Polars frames and Arrow tables. Their columns are chosen as a Parquet file's are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dkmeans.errors import InputError
from dkmeans.events import Notice
from dkmeans.io import arrow
from dkmeans.io.columns import Column, choose, unique_names
from dkmeans.io.memory import float_type, positions
from dkmeans.io.parquet_types import NotNumeric, family, lengths_of, number_dtype, plain, to_numbers
from dkmeans.settings import ReadSettings

_WORDS_LOOKED_AT = 1000


def is_frame(data: Any) -> bool:
    return isinstance(data, pa.Table | pa.RecordBatch) or (
        hasattr(data, "columns") and hasattr(data, "__arrow_c_stream__")
    )


def as_table(frame: Any) -> tuple[pa.Table, bool]:
    """The frame without its index, and whether its columns have names rather than positions."""
    if not hasattr(frame, "iloc"):
        table = frame.to_arrow() if hasattr(frame, "to_arrow") else pa.table(frame)
        stored = (table.schema.pandas_metadata or {}).get("index_columns", ())
        return table.drop_columns([n for n in stored if n in table.column_names]), True
    arrays = []
    for place, name in enumerate(frame.columns):
        column = frame.iloc[:, place]
        try:
            arrays.append(
                pa.array(column.sparse.to_dense() if hasattr(column, "sparse") else column)
            )
        except (pa.ArrowException, TypeError) as error:
            raise InputError(
                f"Column {name!r} mixes values of different kinds ({error}). "
                "Convert it with pandas.to_numeric, or drop it."
            ) from None
    named = any(isinstance(name, str) for name in frame.columns)
    return pa.table(
        arrays, list(map(str, frame.columns)) if named else positions(len(arrays))
    ), named


@dataclass(frozen=True)
class Features:
    """Which columns of a frame are clustered. Calling it turns some rows into an array."""

    places: tuple[int, ...]
    widths: tuple[int | None, ...]
    names: tuple[str, ...]
    dtype: np.dtype
    named: bool
    notices: tuple[Notice, ...]

    @classmethod
    def of(
        cls, table: pa.Table, named: bool, expect: Sequence[str] | None, expect_named: bool
    ) -> "Features":
        names = unique_names(table.column_names)
        columns = [_describe(*pair) for pair in zip(names, table.columns, strict=True)]
        where = "The frame"
        choice = choose(
            columns, ReadSettings(), where, named=named, expect=expect, expect_named=expect_named
        )
        own = [name for column in choice.features for name in column.feature_names]
        single = all(float_type(column.dtype) == np.float32 for column in choice.features)
        remarks = [Notice(column.remark, "warning") for column in columns if column.remark]
        return cls(
            places=tuple(names.index(column.name) for column in choice.features),
            widths=tuple(column.width for column in choice.features),
            names=tuple(own if expect is None else expect),
            dtype=np.dtype(np.float32 if single else np.float64),
            named=named if expect is None else expect_named,
            # A frame holds what its owner put there, so leaving a column out deserves a warning.
            notices=tuple({Notice(n.message, "warning"): 0 for n in (*choice.notices, *remarks)}),
        )

    def __call__(self, frame: Any) -> np.ndarray:
        table = frame if isinstance(frame, pa.Table) else as_table(frame)[0]
        values, first = np.empty((len(table), len(self.names)), self.dtype), 0
        for place, width in zip(self.places, self.widths, strict=True):
            try:
                numbers = to_numbers(arrow.contiguous(table.column(place)), width)
            except NotNumeric as bad:
                raise InputError(
                    f"In column {table.column_names[place]!r}, {bad.problem}. Correct it, or drop "
                    "the column."
                ) from None
            values[:, first : first + (width or 1)] = numbers.reshape(len(table), width or 1)
            first += width or 1
        return values


def _describe(name: str, values: pa.ChunkedArray) -> Column:
    kind, word = plain(values.type), family(values.type)
    if word == "number":
        return Column(name, dtype=np.dtype(number_dtype(kind)))
    present = values.slice(0, _WORDS_LOOKED_AT).drop_null()
    if word == "vector" and len(present := present or values.drop_null()):
        width = int(lengths_of(arrow.contiguous(present.slice(0, 1)))[0])
        if width:
            return Column(name, dtype=np.dtype(number_dtype(kind.value_type)), width=width)
    if word == "text" and 2 * sum(map(_is_number, present.to_pylist())) > len(present):
        remark = (
            f"Column {name!r} holds numbers as text, perhaps because of a stray word, and is not "
            "clustered. Convert it with pandas.to_numeric to use it."
        )
        return Column(name, word, remark=remark)
    return Column(name, word, usable=word in ("text", "empty"))


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
