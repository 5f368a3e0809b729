"""Parquet files as one table."""

import json
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dkmeans.errors import InputError
from dkmeans.events import Notice
from dkmeans.io import parquet_types as types
from dkmeans.io.columns import Column, Names, check_width, unique_names
from dkmeans.io.listing import FileListing
from dkmeans.io.parquet_pages import opened, read_columns, stream_columns
from dkmeans.io.pieces import Chunk, ColumnRequest
from dkmeans.io.storage import File, is_local
from dkmeans.settings import ReadSettings

_CHUNK_BYTES = 4 * 2**20
_SAMPLE_ROWS, _SAMPLE_COLUMNS = 1000, 64
_LACKING = ", which other files have (leave it out with --exclude)"


@dataclass(frozen=True)
class _Footer:
    file: File
    schema: pa.Schema
    group_rows: list[int]


class ParquetReader:
    """Reads every file's footer, and a few rows where a type leaves a question open."""

    exact = True
    named = True

    def __init__(self, listing: FileListing, settings: ReadSettings) -> None:
        files, delta_columns = listing.files, listing.delta_columns
        self.format = "parquet" if delta_columns is None else "delta"
        self.dialect: dict[str, object] = {}
        self.notices: list[Notice] = []
        footers = _read_footers(files)
        self._footers = [footer for footer in footers if sum(footer.group_rows)]
        self.rows = sum(sum(footer.group_rows) for footer in footers)
        if not self.rows:
            raise InputError(f"There are no rows in {files[0].name}.")
        kinds = self._types_by_name()
        if delta_columns is not None:
            names = [name for name in delta_columns if name not in files[0].partition]
            kinds = {name: kinds.get(name, [pa.null()]) for name in names}
        check_width(len(kinds), files[0].name)
        index = {name for schema in self._schemas() for name in _pandas_index(schema)}
        families = {name: types.common_family(kinds[name]) for name in kinds}
        # Integers may be row ids, vectors have a length to find, and any column may be empty.
        # The footer's statistics are no shortcut: on a damaged one, PyArrow aborts the process.
        open_questions = {
            n: family for n, family in families.items() if family in ("number", "vector")
        }
        samples = self._first_values(open_questions)
        self.columns = []
        for name, family in families.items():
            column = types.column_of(name, kinds[name], family)
            if name in open_questions:
                column = types.refined(column, family, samples.get(name))
            self.columns.append(replace(column, aside="pandas index") if name in index else column)

    def parts(self, request: ColumnRequest, rows_each: int) -> Iterator["ParquetPart"]:
        wanted = [column.name for column in (*request.stored_numbers, *request.stored_kept)]
        checked = None
        for footer in self._footers:
            if self.format != "delta" and footer.schema is not checked:
                names = Names(unique_names(footer.schema.names), footer.file.name)
                names.require_all(wanted, _LACKING)
                checked = footer.schema
            start = first_row = rows = 0
            for group, count in enumerate(footer.group_rows):
                if rows and rows + count > rows_each:
                    yield ParquetPart(footer.file, range(start, group), first_row, rows)
                    start, first_row, rows = group, first_row + rows, 0
                rows += count
            if rows:
                yield ParquetPart(
                    footer.file, range(start, len(footer.group_rows)), first_row, rows
                )

    def _schemas(self) -> list[pa.Schema]:
        return list({id(footer.schema): footer.schema for footer in self._footers}.values())

    def _types_by_name(self) -> dict[str, list[pa.DataType]]:
        kinds: dict[str, list[pa.DataType]] = {}
        for schema in self._schemas():
            own, known = unique_names(schema.names), Names(kinds, self._footers[0].file.name)
            taken = set(own)
            for name, kind in zip(own, schema.types, strict=True):
                place = known.find(name)
                if place is not None and known.names[place] not in taken:
                    name = known.names[place]
                if kind not in kinds.setdefault(name, []):
                    kinds[name].append(kind)
        return kinds

    def _first_values(self, families: dict[str, str]) -> dict[str, np.ndarray]:
        """For each column the first numbers, or lengths of vectors, that are not all missing."""
        found: dict[str, np.ndarray] = {}
        for footer in self._footers:
            if len(found) == len(families):
                break
            names, kinds = (
                Names(unique_names(footer.schema.names), footer.file.name),
                footer.schema.types,
            )
            wanted = [
                (name, place)
                for name, family in families.items()
                if name not in found
                and (place := names.find(name)) is not None
                and types.family(kinds[place]) == family
            ]
            with opened(footer.file) as parquet:
                step = max(_SAMPLE_COLUMNS, len(wanted) // 16)
                for start in range(0, len(wanted), step):
                    found |= _sampled(parquet, dict(wanted[start : start + step]))
        return found


def _sampled(parquet: pq.ParquetFile, places: dict[str, int]) -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    groups = range(parquet.num_row_groups)
    for size in (_SAMPLE_ROWS, 16 * _SAMPLE_ROWS):  # A glance at all, then a search in the rest.
        if not (places := {name: place for name, place in places.items() if name not in found}):
            break
        for arrays in stream_columns(parquet, groups, list(places.values()), size):
            for name, array in zip(places, map(types.unwrapped, arrays), strict=True):
                if name not in found and array.null_count < len(array):
                    measure = types.lengths_of if types.is_list(array.type) else types.to_numbers
                    if not np.isnan(values := measure(array).astype(np.float64)).all():
                        found[name] = values
            if size == _SAMPLE_ROWS or places.keys() <= found.keys():
                break
    return found


@dataclass(frozen=True)
class ParquetPart:
    """Consecutive row groups of one file."""

    file: File
    groups: range
    first_row: int
    rows: int

    def count(self) -> int:
        return self.rows

    def locate(self, row: int) -> str:
        return f"{self.file.name}, row {self.first_row + row}"

    def chunks(self, request: ColumnRequest) -> Iterator[Chunk]:
        numeric, kept = request.stored_numbers, request.stored_kept
        with opened(self.file) as parquet:
            names = Names(unique_names(parquet.schema_arrow.names), self.file.name)
            found = ((column.name, names.find(column.name)) for column in (*numeric, *kept))
            # Only a Delta table gets here without a column: one that was added later.
            places = {name: place for name, place in found if place is not None} or {"": 0}
            size = self._rows_a_chunk(parquet, request)
            done = 0
            wanted = list(places.values())
            for arrays in read_columns(parquet, self.groups, wanted, size, request.scratch):
                rows = len(arrays[0])
                read, absent = dict(zip(places, arrays, strict=True)), pa.nulls(rows)
                numbers = {
                    c.name: self._numbers(c, read.get(c.name, absent), done) for c in numeric
                }
                cells = {c.name: self._kept(c, read.get(c.name, absent)) for c in kept}
                yield request.chunk(self.file, rows, numbers, cells)
                done += rows
            if done != self.rows:
                raise EOFError(f"{done:,} rows where the footer promises {self.rows:,}")

    def _rows_a_chunk(self, parquet: pq.ParquetFile, request: ColumnRequest) -> int:
        row_bytes = request.row_bytes
        if request.kept:
            stored = sum(parquet.metadata.row_group(group).total_byte_size for group in self.groups)
            row_bytes += max(stored // self.rows, 64 * len(request.kept))
        # Many columns need long chunks, or the work for each column outweighs the decoding.
        least = min(8192, 4 * _CHUNK_BYTES // row_bytes) if len(request.features) > 1 else 1
        return max(1, least, min(_CHUNK_BYTES // row_bytes, 2**16))

    def _numbers(self, column: Column, array: pa.Array, first: int) -> np.ndarray:
        try:
            return types.to_numbers(array, column.width)
        except types.NotNumeric as bad:
            raise InputError(
                f"{self.locate(first + bad.row)}, column {column.name!r}: {bad.problem}. "
                "Correct it, or leave the column out with --exclude."
            ) from None

    def _kept(self, column: Column, array: pa.Array) -> pa.Array:
        try:
            return (
                array if array.type == column.stored else types.unwrapped(array).cast(column.stored)
            )
        except pa.ArrowException:
            raise InputError(
                f"Column {column.name!r} is {array.type} in {self.file.name} and does not fit the "
                f"{column.stored} of other files. Leave it out of --keep."
            ) from None


def _read_footers(files: Sequence[File]) -> list[_Footer]:
    def read(file: File) -> _Footer:
        with opened(file) as parquet:
            metadata, schema = parquet.metadata, parquet.schema_arrow
            groups = [metadata.row_group(group) for group in range(metadata.num_row_groups)]
            shared = schemas.setdefault(schema.serialize().to_pybytes(), schema)
            return _Footer(file, shared, [group.num_rows for group in groups])

    schemas: dict[bytes, pa.Schema] = {}
    if all(is_local(file.fs) for file in files):
        return [read(file) for file in files]
    with ThreadPoolExecutor(16) as pool:
        return list(pool.map(read, files))


def _pandas_index(schema: pa.Schema) -> list[str]:
    generated = ("__index_level_", "__null_dask_index__")
    names = [name for name in schema.names if name.startswith(generated)]
    try:
        stored = json.loads((schema.metadata or {})[b"pandas"])["index_columns"]
        return names + [name.strip() for name in stored if isinstance(name, str)]
    except (KeyError, ValueError, TypeError):
        return names
