"""One input file on any file system: opening it, and noticing that it changed."""

from __future__ import annotations

import errno
import io
import lzma
import os
import socket
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import fsspec
import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem

from dkmeans.credentials import explain, public_url
from dkmeans.errors import InputError

_STAMP_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")
_DAMAGE = (pa.ArrowException, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile)


def connect(url: str, options: Mapping[str, Any] | None) -> tuple[fsspec.AbstractFileSystem, str]:
    """Return the file system of `url` and the path within it."""
    if "://" not in url:
        return LocalFileSystem(), os.path.abspath(os.path.expanduser(url)).replace(os.sep, "/")
    try:
        fs, path = fsspec.core.url_to_fs(url, **(options or {}))
    except (ImportError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot open {public_url(url)}: {explain(error, options or {})}."
        ) from None
    return fs, path


def is_local(fs: fsspec.AbstractFileSystem) -> bool:
    return type(fs) is LocalFileSystem


def stamp_of(info: Mapping[str, Any]) -> str:
    """Whatever the file system offers that changes when a file is written again."""
    return next(iter(_stamps(info).values()), "")


def _stamps(info: Mapping[str, Any]) -> dict[str, str]:
    """A listing and a look at one file may offer different keys, and spell them differently."""
    values = {key: info[key] for key in _STAMP_KEYS if info.get(key)}
    times = {key: v.timestamp() for key, v in values.items() if isinstance(v, datetime)}
    return {key: f"{key}:" + str(value).strip('"') for key, value in (values | times).items()}


@contextmanager
def reaching(name: str, fs: fsspec.AbstractFileSystem) -> Iterator[None]:
    """Turn a storage library's failures into InputError, or into OSError if they may pass."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except FileNotFoundError:
        raise InputError(
            f"{name} cannot be found from host {socket.gethostname()}. Either it was removed "
            "during the run, or the workers do not see this path: put the input on storage that "
            "every worker reaches under the same name."
        ) from None
    except Exception as error:
        cause = explain(error, fs.storage_options)
        if isinstance(error, PermissionError) or "Credentials" in type(error).__name__:
            raise InputError(
                f"Access to {name} was refused ({cause}). Check permissions and credentials."
            ) from None
        raise OSError(errno.EIO, f"Reading {name} failed: {cause}") from None


@dataclass(frozen=True)
class File:
    """An input file as it was when it was listed."""

    name: str
    """For messages: as the user would write it, without credentials."""
    size: int
    stamp: str
    fs: fsspec.AbstractFileSystem = field(repr=False, compare=False)
    path: str = field(repr=False)
    partition: Mapping[str, str | None] = field(default_factory=dict)
    """The keys and values in its folders' names, such as year=2024."""

    @property
    def url(self) -> str:
        return self.path if is_local(self.fs) else self.name

    def check_unchanged(self) -> None:
        with reaching(self.name, self.fs):
            self.fs.invalidate_cache(self.path)
            info = self.fs.info(self.path)
            if info.get("islink") and is_local(self.fs):
                info = self.fs.info(os.path.realpath(self.path))
        stamp = _stamps(info).get(self.stamp.partition(":")[0], self.stamp)
        if (info["size"], stamp) != (self.size, self.stamp):
            raise InputError(
                f"{self.name} changed during the run. Run again once nothing is writing to it."
            )

    @contextmanager
    def open(self) -> Iterator[pa.NativeFile]:
        """Open for reading. Inside the block, a decoder's complaint becomes an InputError."""
        with reaching(self.name, self.fs):
            if is_local(self.fs):
                stream = pa.OSFile(os.fsencode(self.path))
            else:
                stream = pa.PythonFile(_RemoteStream(self), mode="r")
        try:
            with stream:
                yield stream
        except (*_DAMAGE, OSError) as error:
            # Decoders raise OSError too, but only the system's own has a number.
            if getattr(error, "errno", None) or isinstance(error, MemoryError):
                raise
            self.check_unchanged()
            raise InputError(
                f"{self.name} is truncated or corrupt ({explain(error, {})}). "
                "Write or copy the file again."
            ) from None

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return bytes(stream.read(min(size, self.size)))


class _RemoteStream(io.RawIOBase):
    """Fetches exactly the ranges asked for. The readers above it ask for large ones."""

    _LEAST_FETCH = 2**18

    def __init__(self, file: File) -> None:
        self._file = file
        self._position = 0
        self._held = b""
        self._held_from = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        start, total = self._position, self._file.size
        stop = total if size is None or size < 0 else min(start + size, total)
        if stop <= start:
            return b""
        if start < self._held_from or stop > self._held_from + len(self._held):
            self._fetch(start, min(max(stop, start + self._LEAST_FETCH), total))
        self._position = stop
        return self._held[start - self._held_from : stop - self._held_from]

    def _fetch(self, start: int, stop: int) -> None:
        file = self._file
        with reaching(file.name, file.fs):
            data = file.fs.cat_file(file.path, start=start, end=stop)
        if len(data) == file.size:  # A plain web server ignores the range.
            start = 0
        elif len(data) != stop - start:
            file.check_unchanged()
            raise OSError(errno.EIO, f"Reading {file.name} failed: the reply was cut short")
        self._held, self._held_from = data, start
