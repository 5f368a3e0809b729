"""Which reader a list of files needs. A new format is one entry here."""

import re
from collections.abc import Sequence

from dkmeans.errors import InputError
from dkmeans.io.listing import Listing, is_zarr
from dkmeans.io.pieces import Reader
from dkmeans.io.storage import File
from dkmeans.settings import ReadSettings

_MAGIC = {b"PAR1": "Parquet", b"PARE": "Parquet", b"\x93NUMPY": "NumPy"}
_SUFFIXES = {
    "Parquet": re.compile(r"\.(parquet|parq|pq)$", re.I),
    "NumPy": re.compile(r"\.npy$", re.I),
    "text": re.compile(r"\.(csv|tsv|txt|dat|data)(\.\w+)?$", re.I),
}


def open_reader(listing: Listing, settings: ReadSettings) -> Reader:
    """Readers are imported on demand, since each brings its own part of PyArrow."""
    kind = _common_format(listing.files)
    if kind == "Parquet":
        from dkmeans.io.parquet import ParquetReader

        return ParquetReader(listing.files, listing.delta_columns)
    if kind == "text":
        from dkmeans.io.text.reader import TextReader

        return TextReader(listing.files, settings)
    from dkmeans.io.arrays import ArrayReader

    return ArrayReader(listing.files)


def _common_format(files: Sequence[File]) -> str:
    first = _by_content(files[0])
    for file in files[1:]:
        if _by_name(file) not in (None, first) and (other := _by_content(file)) != first:
            raise InputError(
                f"The input mixes {first} ({files[0].name}) and {other} ({file.name}). "
                "Choose one kind with a glob, such as 'folder/*.parquet'."
            )
    return first


def _by_name(file: File) -> str | None:
    if is_zarr(file):
        return "Zarr"
    return next((kind for kind, suffix in _SUFFIXES.items() if suffix.search(file.name)), None)


def _by_content(file: File) -> str:
    if is_zarr(file):
        return "Zarr"
    head = file.head(8)
    for magic, kind in _MAGIC.items():
        # A header may well begin with PARENT or PAR1.
        if head.startswith(magic) and not (head.isascii() and head.decode().isprintable()):
            return kind if kind == "NumPy" or _by_name(file) != "text" else _confirmed(file)
    return _by_name(file) or "text"


def _confirmed(file: File) -> str:
    with file.open() as stream:
        return "Parquet" if stream.read_at(4, file.size - 4) in _MAGIC else "text"
