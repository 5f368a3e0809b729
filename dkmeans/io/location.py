"""Small files and folders, on a disk or behind an fsspec URL, with errors that users can read."""

from __future__ import annotations

import errno
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from dkmeans.credentials import explain, public_url
from dkmeans.errors import InputError, JobError, is_disk_full

Path = str | os.PathLike[str]

_PROTOCOL = re.compile(r"([A-Za-z][\w+.-]*)://")
_EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs"}
_PARALLEL_REQUESTS = 16


def paths_of(paths: Path | Iterable[Path]) -> list[str]:
    return [
        os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)
    ]


def protocol_of(url: str) -> str | None:
    """Return "s3" for s3://..., and None for a path on a disk."""
    found = _PROTOCOL.search(url)
    return found[1] if found and found[1] not in ("file", "local") else None


def options_for(url: str, table: Mapping[str, Any]) -> dict[str, Any]:
    """Pick a URL's options from [storage_options] and its [storage_options.PROTOCOL]."""
    protocol = protocol_of(url)
    if protocol is None or not table:
        return {}
    from fsspec import available_protocols

    protocols = set(available_protocols())
    common = {key: value for key, value in table.items() if key not in protocols}
    return common | table.get(protocol, {})


@dataclass(frozen=True)
class Location:
    """A file or folder that may not exist yet. `url` is absolute, so workers can use it too."""

    url: str
    options: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def of(cls, url: Path, storage_options: Mapping[str, Any] | None = None) -> Location:
        url = os.fspath(url)
        if protocol_of(url):
            return cls(url.rstrip("/"), options_for(url, storage_options or {}))
        path = url.removeprefix("file://").removeprefix("local://")
        return cls(os.path.realpath(os.path.expanduser(path)))

    def __str__(self) -> str:
        return public_url(self.url)

    def __truediv__(self, name: str) -> Location:
        return replace(self, url=f"{self.url}/{name}")

    @property
    def local(self) -> bool:
        return protocol_of(self.url) is None

    def holds(self, other: Location) -> bool:
        """Whether `other` is this folder or lies in it."""
        mine, theirs = (str(place).split("://")[-1].rstrip("/") + "/" for place in (self, other))
        return self.local == other.local and theirs.startswith(mine)

    @contextmanager
    def explaining(self, action: str) -> Iterator[None]:
        """Turn whatever goes wrong in the block into "Cannot `action` ...", with a remedy."""
        try:
            yield
        except (InputError, JobError):
            raise
        except Exception as error:  # each store's client has exceptions of its own
            if self.local and not isinstance(error, OSError):
                raise
            failed = f"Cannot {action} {self}"
            if is_disk_full(error):
                raise JobError(f"{failed}: the disk is full. Free some space.") from error
            cause = getattr(error, "strerror", None) or explain(error, self.options)
            wrong = PermissionError | FileNotFoundError | FileExistsError | NotADirectoryError
            read_only = getattr(error, "errno", None) in (errno.EROFS, errno.ENAMETOOLONG)
            kind = InputError if isinstance(error, wrong | TypeError) or read_only else JobError
            what = "path and its permissions" if self.local else "URL and [storage_options]"
            raise kind(f"{failed}: {cause}. Check the {what}.") from error

    def _store(self) -> tuple[Any, str]:
        from fsspec import url_to_fs

        try:
            store, path = url_to_fs(self.url, **self.options)
        except (ImportError, ValueError) as error:
            extra = _EXTRAS.get(protocol_of(self.url) or "")
            remedy = f" Install dkmeans with its [{extra}] extra." if extra else ""
            raise InputError(f"Cannot open {self}: {str(error).rstrip('.')}.{remedy}") from error
        store.invalidate_cache()  # other processes write here too
        return store, path

    def exists(self) -> bool:
        if self.local:
            return os.path.exists(self.url)
        with self.explaining("read"):
            store, path = self._store()
            return bool(store.exists(path))

    def is_file(self) -> bool:
        if self.local:
            return os.path.isfile(self.url)
        with self.explaining("read"):
            store, path = self._store()
            return bool(store.isfile(path))

    def read(self, limit: int | None = None) -> str | None:
        data = self.read_bytes(limit)
        if data is None:
            return None
        wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))  # As PowerShell and Notepad save.
        return data.decode("utf-16" if wide else "utf-8-sig", errors="replace")

    def read_bytes(self, limit: int | None = None) -> bytes | None:
        """Return the content, or its first `limit` bytes; None if there is no such file."""
        absent = suppress(FileNotFoundError, IsADirectoryError, NotADirectoryError)
        with self.explaining("read"), absent:
            if self.local:
                with open(self.url, "rb") as file:
                    return file.read(limit)
            store, path = self._store()
            return bytes(store.cat_file(path, end=limit))
        return None

    def write(self, content: str | bytes, *, durable: bool = False) -> None:
        """Replace the file in one step. A `durable` one has reached the disk by then."""
        data = content.encode(errors="replace") if isinstance(content, str) else content
        with self.explaining("write"):
            if not self.local:
                store, path = self._store()
                _make_parent(store, path)
                store.pipe_file(path, data)
                return
            os.makedirs(os.path.dirname(self.url), exist_ok=True)
            partial = f"{self.url}.{os.urandom(4).hex()}.tmp"
            try:
                with open(partial, "wb") as file:
                    file.write(data)
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
                os.replace(partial, self.url)
            finally:
                with suppress(FileNotFoundError):
                    os.remove(partial)

    def create(self, text: str) -> bool:
        """Write the file unless it exists, and say whether this call made it."""
        with self.explaining("write"), suppress(FileExistsError):
            store, path = self._store()
            _make_parent(store, path)
            if self.local:
                with open(path, "x", encoding="utf-8") as file:
                    file.write(text)
            else:
                store.pipe_file(path, text.encode(), mode="create")
            return True
        return False

    def files(self, enough: int | None = None) -> dict[str, int]:
        """Map the files below this folder, by relative name, to their sizes; all, or `enough`."""
        with self.explaining("list"):
            if self.local:
                return dict(islice(_walk(self.url), enough))
            store, path = self._store()
            prefix = path.rstrip("/") + "/"
            return {
                name.removeprefix(prefix): info["size"]
                for name, info in store.find(path, detail=True).items()
                if name.startswith(prefix) and not name.endswith("/")
            }

    def remove(self) -> None:
        """Delete the file, if there is one."""
        with self.explaining("remove"), suppress(FileNotFoundError):
            if self.local:
                os.remove(self.url)
            else:
                store, path = self._store()
                store.rm_file(path)  # rm() would take brackets in a name for a glob

    def remove_folder(self) -> None:
        if self.local:
            shutil.rmtree(self.url, ignore_errors=True)
        else:
            self.for_each(self.files(), lambda name: (self / name).remove())

    def move_to(self, target: Location) -> None:
        """Move a file within one store."""
        with target.explaining("write"):
            store, path = self._store()
            target_path = target._store()[1]
            if _is_object_store(store):
                store.cp_file(path, target_path)
                store.rm_file(path)
            else:
                _make_parent(store, target_path)
                store.mv(path, target_path)

    def for_each(self, names: Iterable[str], request: Callable[[str], None]) -> None:
        """Make one request for each name, several at a time where the store allows it."""
        parallel = not self.local and _is_object_store(self._store()[0])
        with ThreadPoolExecutor(_PARALLEL_REQUESTS if parallel else 1) as pool:
            list(pool.map(request, names))


def _is_object_store(store: Any) -> bool:
    return bool(store.async_impl)


def _make_parent(store: Any, path: str) -> None:
    # Object stores have no folders, and makedirs there would create a misspelled bucket.
    if not _is_object_store(store):
        store.makedirs(path.rpartition("/")[0], exist_ok=True)


def _walk(folder: str, prefix: str = "") -> Iterator[tuple[str, int]]:
    with suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                yield from _walk(entry.path, f"{prefix}{entry.name}/")
            else:
                with suppress(FileNotFoundError):
                    yield prefix + entry.name, entry.stat(follow_symlinks=False).st_size
