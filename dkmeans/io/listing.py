"""From the paths, folders and globs that a user gives to the files they stand for."""

import glob
import os
import posixpath
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any
from urllib.parse import unquote

import fsspec

from dkmeans.credentials import public_url
from dkmeans.errors import InputError, suggestion
from dkmeans.events import Notice
from dkmeans.io.delta import read_log
from dkmeans.io.storage import File, connect, is_local, reaching, stamp_of
from dkmeans.wording import some

_NOT_DATA = re.compile(
    r"\.(md|rst|html?|pdf|png|jpe?g|svg|py|ipynb|sh|log|json|ya?ml|toml|ini|xml|names|md5|sha\d+"
    r"|bak|tmp)$|^(readme|licen[cs]e|thumbs\.db$|manifest$)|~$",
    re.I,
)
_KNOWN_MARKER = re.compile(r"(^|/)_(SUCCESS|(common_)?metadata|(committed|started)_\w+)$|\.crc$")
_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")


@dataclass
class FileListing:
    """The data files of all inputs, in natural order."""

    files: list[File] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    delta_columns: list[str] | None = None
    """The current columns, if the input is a Delta table."""


def list_files(inputs: Sequence[str], options: Mapping[str, Any] | None) -> FileListing:
    if not inputs:
        raise InputError("No input was given. Name a file, a folder or a glob.")
    listing = FileListing()
    urls = [os.fspath(url) for url in inputs]
    # A shell expands folder/* to the marker files too.
    for url in [url for url in urls if not _KNOWN_MARKER.search(url)] or urls:
        fs, path = connect(url, options)
        with reaching(public_url(url), fs):
            fs.invalidate_cache()
            _Input(public_url(url), fs, path).add_to(listing)
    unique = {file.url: file for file in listing.files}
    if len(unique) < len(listing.files):
        listing.notices.append(Notice("Files that were named twice are read once."))
    files = sorted(unique.values(), key=lambda file: natural_order(file.url))
    listing.files = [file for file in files if file.size]
    if not listing.files:
        what = (
            f"{files[0].name} is empty"
            if files
            else f"{public_url(str(inputs[0]))} has no data files"
        )
        raise InputError(f"There are no rows: {what}.")
    if empty := [file.name for file in files if not file.size]:
        listing.notices.append(Notice(f"Passed over empty files: {some(empty)}.", "warning"))
    return listing


def natural_order(path: str) -> tuple[list[str | int], str]:
    """A sort key that puts part-2 before part-10."""
    runs = re.split(r"([0-9]+)", path)
    return [int(run) if place % 2 else run for place, run in enumerate(runs)], path


def is_zarr(file: File) -> bool:
    return posixpath.basename(file.path) in _ZARR_MARKERS


@dataclass
class _Input:
    name: str
    fs: fsspec.AbstractFileSystem
    path: str

    def add_to(self, listing: FileListing) -> None:
        try:
            info = self._followed(self.fs.info(self.path))
        except (FileNotFoundError, NotADirectoryError):
            self._add_matches(listing)
            return
        if info["type"] == "directory":
            self._add_folder(listing)
        elif info["type"] == "file" and info["size"] is not None:
            partition = _partition(_key_folders(posixpath.dirname(self.path)))
            size, stamp = info["size"], stamp_of(info)
            listing.files.append(File(self.name, size, stamp, self.fs, self.path, partition))
        else:
            raise InputError(
                f"{self.name} is a stream, which cannot be read twice. Save it to a file first."
            )

    def _add_folder(self, listing: FileListing) -> None:
        root = self.path.rstrip("/")
        for marker in _ZARR_MARKERS:
            if self.fs.isfile(path := f"{root}/{marker}"):
                info = self._followed(self.fs.info(path))
                listing.files.append(File(self.name, info["size"], stamp_of(info), self.fs, path))
                return
        found = dict(self._walk(root))
        if any(path.startswith(f"{root}/_delta_log/") for path in found):
            listing.delta_columns, parts = read_log(self.fs, root, self.name)
            for relative, partition in parts.items():
                if (path := f"{root}/{relative}") not in found:
                    raise InputError(
                        f"The log of {self.name} lists {public_url(relative)}, which is not in the "
                        "folder. Restore the file or repair the table."
                    )
                listing.files.append(self._file(root, self.name, path, found[path], partition))
        else:
            self._add_found(listing, root, self.name, found)

    def _add_matches(self, listing: FileListing) -> None:
        if not glob.has_magic(self.path):
            raise InputError(f"There is no file or folder {self.name}.{self._nearest()}")
        root, shown = self.path, self.name
        while glob.has_magic(root) and not self.fs.isdir(root):
            root, shown = posixpath.dirname(root), posixpath.dirname(shown)
        root = root.rstrip("/")
        found: dict[str, dict[str, Any]] = {}
        pattern = glob.escape(root) + self.path[len(root) :]
        for path, info in self.fs.glob(pattern, detail=True).items():
            info = self._followed(info)
            if info["type"] != "directory":
                found[path] = info
            elif path.endswith(".zarr"):
                _Input(self._shown(root, shown, path), self.fs, path).add_to(listing)
            else:
                found.update(self._walk(path))
        if not found and not listing.files:
            raise InputError(f"No file matches {self.name}.")
        self._add_found(listing, root, shown, found)

    def _add_found(
        self, listing: FileListing, root: str, shown: str, found: dict[str, dict[str, Any]]
    ) -> None:
        self._refuse_part_of_a_managed_table(root, found)
        others = []
        for path, info in found.items():
            *folders, base = path[len(root) + 1 :].split("/")
            asked_for = base.startswith("_") and posixpath.basename(self.path).startswith("_")
            hidden = any(map(_is_marker, folders)) or (_is_marker(base) and not asked_for)
            if info["type"] != "file" or not base or hidden:
                continue
            if _NOT_DATA.search(base) and not self.path.endswith(
                posixpath.splitext(base)[1] or "/"
            ):
                others.append(base)
            else:
                partition = _partition([*_key_folders(root), *folders])
                listing.files.append(self._file(root, shown, path, info, partition))
        if others:
            listing.notices.append(Notice(f"Passed over files that are no tables: {some(others)}."))

    def _refuse_part_of_a_managed_table(self, root: str, found: Mapping[str, Any]) -> None:
        table = re.sub(r"(/[^/]+=[^/]*)+$", "", root)
        if any("/_delta_log/" in path for path in found) or self.fs.exists(f"{table}/_delta_log"):
            raise InputError(
                f"{self.name} reaches into a Delta table, whose folder also holds deleted rows. "
                "Give the table's own folder, the one that holds _delta_log."
            )
        if any(re.search(r"/\.hoodie/|/metadata/[^/]*\.metadata\.json$", path) for path in found):
            raise InputError(
                f"{self.name} is an Iceberg or Hudi table, whose folder also holds deleted rows. "
                "Export it to plain Parquet first."
            )

    def _walk(self, folder: str, above: tuple[str, ...] = ()) -> Iterator[tuple[str, Any]]:
        for path, info in self.fs.find(folder, detail=True).items():
            info = self._followed(info)
            if info["type"] != "directory":
                yield path, info
            elif info["name"] not in above and path != folder:  # A link, which find leaves alone.
                for inner, details in self._walk(info["name"], (*above, info["name"])):
                    yield path + inner[len(info["name"]) :], details

    def _followed(self, info: dict[str, Any]) -> dict[str, Any]:
        if info.get("islink") and is_local(self.fs):
            return dict(self.fs.info(os.path.realpath(info["name"])))
        return info

    def _file(
        self, root: str, shown: str, path: str, info: Any, partition: Mapping[str, str | None]
    ) -> File:
        name = self._shown(root, shown, path)
        return File(name, info["size"] or 0, stamp_of(info), self.fs, path, partition)

    @staticmethod
    def _shown(root: str, shown: str, path: str) -> str:
        return posixpath.join(shown, path[len(root) + 1 :])

    def _nearest(self) -> str:
        folder, base = posixpath.split(self.path)
        if is_local(self.fs) and os.path.isdir(folder) and os.access(folder, os.R_OK):
            return suggestion(base, os.listdir(folder)[:2000])
        return ""


def _is_marker(name: str) -> bool:
    """Whether a writer left this beside the data: _SUCCESS, .part-0.crc, _temporary/."""
    hidden = name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)
    return hidden or name.endswith((".crc", "_$folder$"))


def _key_folders(folder: str) -> list[str]:
    """The key=value folders at the end of a path, which count wherever the user starts."""
    return list(takewhile(lambda name: "=" in name, reversed(folder.split("/"))))[::-1]


def _partition(folders: Sequence[str]) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder[1:])
    return {
        unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in pairs
    }
