"""Writing each row's cluster, one file for each part."""

import contextlib
import errno
import json
import os
import uuid
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from dkmeans.credentials import explain, public_url
from dkmeans.errors import JobError, is_disk_full
from dkmeans.io import arrow
from dkmeans.io.storage import connect, is_local

_OWN_SCHEMA = pa.schema(
    [pa.field("row", pa.int64(), False), ("cluster", pa.int32()), ("distance", pa.float64())]
)
_OWN_COLUMNS = _OWN_SCHEMA.names
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_NUMBER = r"^ *[+-]?([0-9][0-9.,]*|\.[0-9]+)([eE][+-]?[0-9]+)? *$"


class LabelWriter:
    """Called on the workers. A part appears whole or not at all, and writing it twice is safe."""

    def __init__(
        self,
        folder_url: str,
        format: Literal["parquet", "csv"] = "parquet",
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        self._name = public_url(os.fspath(folder_url))
        self._format = format
        self._fs, self._folder = connect(os.fspath(folder_url), storage_options)

    def __repr__(self) -> str:
        return f"LabelWriter({self._name!r}, {self._format!r})"

    def __call__(
        self,
        part: int,
        first_row: int,
        clusters: np.ndarray,
        distances: np.ndarray,
        kept: pa.Table | None = None,
    ) -> None:
        table = _labels(first_row, clusters, distances, kept)
        write = _write_csv if self._format == "csv" else _write_parquet
        name = f"part-{part:05d}.{self._format}"
        try:
            if is_local(self._fs):
                self._write_and_rename(name, lambda sink: write(table, sink))
            else:
                write(table, sink := pa.BufferOutputStream())
                self._upload(name, sink.getvalue().to_pybytes())
        except OSError as error:
            cause = explain(error, self._fs.storage_options)
            if is_disk_full(error):
                raise JobError(
                    f"The disk that holds {self._name} is full. Free some space, choose another "
                    "output folder, or pass --no-labels."
                ) from None
            if isinstance(error, PermissionError) or error.errno in (errno.EROFS, errno.ENOTDIR):
                raise JobError(
                    f"Cannot write to {self._name} ({cause}). Every worker needs access to it."
                ) from None
            raise OSError(errno.EIO, f"Writing {self._name}/{name} failed: {cause}") from None

    def _write_and_rename(self, name: str, write: Callable[[pa.NativeFile], None]) -> None:
        os.makedirs(self._folder, exist_ok=True)
        draft = os.path.join(self._folder, f".{name}.{uuid.uuid4().hex}.tmp")
        try:
            with pa.OSFile(os.fsencode(draft), "wb") as sink:
                write(sink)
            os.replace(draft, os.path.join(self._folder, name))
        except BaseException:
            with contextlib.suppress(OSError):
                os.remove(draft)
            raise

    def _upload(self, name: str, data: bytes) -> None:
        """An object store shows an upload only once it is complete."""
        path = f"{self._folder.rstrip('/')}/{name}"
        try:
            try:
                self._fs.pipe_file(path, data)
            except FileNotFoundError:  # This file system has real folders.
                self._fs.makedirs(self._folder, exist_ok=True)
                self._fs.pipe_file(path, data)
        except (OSError, MemoryError):
            raise
        except Exception as error:
            raise OSError(str(error)) from None


def _labels(
    first_row: int, clusters: np.ndarray, distances: np.ndarray, kept: pa.Table | None
) -> pa.Table:
    labeled = clusters >= 0
    own = [
        arrow.from_numpy(np.arange(first_row, first_row + len(clusters), dtype=np.int64)),
        arrow.from_numpy(clusters.astype(np.int32, copy=False), labeled),
        arrow.from_numpy(distances.astype(np.float64, copy=False), labeled),
    ]
    table = pa.Table.from_arrays(own, schema=_OWN_SCHEMA)
    if kept is not None:
        for name, column in zip(_without_clashes(kept.column_names), kept.columns, strict=True):
            table = table.append_column(name, column)
    return table


def _without_clashes(names: Sequence[str]) -> list[str]:
    """Call a kept "cluster" "input_cluster". Case is ignored, as SQL engines ignore it."""
    taken = {name.casefold() for name in (*_OWN_COLUMNS, *names)}
    result = []
    for name in names:
        if name.casefold() in _OWN_COLUMNS:
            while name.casefold() in taken:
                name = f"input_{name}"
            taken.add(name.casefold())
        result.append(name)
    return result


def _write_parquet(table: pa.Table, sink: pa.NativeFile) -> None:
    import pyarrow.parquet as pq

    # Dictionaries and codecs would double the time, and gain little on these three columns.
    kept = table.column_names[len(_OWN_COLUMNS) :]
    pq.write_table(
        table,
        sink,
        use_dictionary=kept,
        column_encoding={"row": "DELTA_BINARY_PACKED", "cluster": "DELTA_BINARY_PACKED"},
        compression="snappy" if kept else "none",
        write_statistics=False,
        write_batch_size=2**14,
    )


def _write_csv(table: pa.Table, sink: pa.NativeFile) -> None:
    from pyarrow import csv

    names = _defused(arrow.from_strings(table.column_names)).to_pylist()
    plain = [name if name.isidentifier() else '"' + name.replace('"', '""') + '"' for name in names]
    sink.write(f"{','.join(plain)}\n".encode())
    columns = [_printable(arrow.contiguous(column)) for column in table.columns]
    options = csv.WriteOptions(include_header=False, batch_size=2**14)
    csv.write_csv(pa.Table.from_arrays(columns, table.column_names), sink, options)


def _printable(array: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind = array.type
    if pa.types.is_float16(kind):
        return array.cast(pa.float32())
    if pa.types.is_primitive(kind) or pa.types.is_decimal(kind):
        return array
    if arrow.is_text(kind):
        return _defused(array.cast(pa.string()))
    return _defused(pa.array([_as_text(value) for value in array.to_pylist()], pa.string()))


def _as_text(value: object) -> str | None:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, list | dict):
        return json.dumps(value, default=_as_text, ensure_ascii=False)
    return None if value is None else str(value)


def _defused(texts: pa.Array) -> pa.Array:
    """Put an apostrophe before text that a spreadsheet would run. A signed number is harmless."""
    import pyarrow.compute as pc

    risky = pc.match_substring_regex(texts, _FORMULA)
    if not risky.true_count:
        return texts
    risky = pc.and_not(risky, pc.match_substring_regex(texts, _NUMBER))
    return pc.if_else(risky, pc.utf8_replace_slice(texts, 0, 0, "'"), texts)
