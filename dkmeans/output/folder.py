"""The output folder, which is complete or absent.

A job builds its result in a staging folder that nobody else reads, adds the marker, and publishes
it: by renaming on a disk, and on an object store by moving the files with the marker last.
"""

from __future__ import annotations

import json
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from dkmeans import signals
from dkmeans.errors import InputError, JobError
from dkmeans.io.location import Location
from dkmeans.output import locks
from dkmeans.output.identity import Identity

MARKER = "_SUCCESS"
FORMAT = "dkmeans-output"
FORMAT_VERSION = 2

_WORK = "_dkmeans"
_LABELS_PART = re.compile(r"labels/part-(\d+)\.(parquet|csv)")
# What file browsers leave behind is nobody's data.
_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")


@dataclass(frozen=True)
class Marker:
    """Says that a folder is complete, which job made it, and which files belong to it."""

    job: Identity
    files: dict[str, int]

    @classmethod
    def read(cls, file: Location) -> Marker | None:
        """Return None for anything else of that name, such as Spark's empty marker."""
        with suppress(ValueError, KeyError, TypeError):
            document = json.loads(file.read() or "")
            if document["format"] == FORMAT and document["format_version"] <= FORMAT_VERSION:
                return cls(Identity(**document["job"]), dict(document["files"]))
        return None

    def write(self, file: Location) -> None:
        header = {"format": FORMAT, "format_version": self.job.format_version}
        file.write(json.dumps(header | {"job": vars(self.job), "files": self.files}) + "\n")


@contextmanager
def claim(place: Location, *, overwrite: bool) -> Iterator[OutputFolder]:
    """Lock `place` for one job. On leaving, only a published result and a checkpoint remain."""
    folder = (_OnDisk if place.local else _OnStore)(place, overwrite)
    lock = folder.lock = locks.acquire(folder.work, place)
    try:
        folder.tidy()
        yield folder
    finally:
        # What cannot be removed now, the next job removes.
        try:
            with suppress(InputError, JobError):
                lock.verify()
                folder.tidy()
        finally:
            with suppress(InputError, JobError, OSError):
                lock.release()
                if place.local:
                    os.rmdir(folder.work.url)


class OutputFolder(ABC):
    lock: locks.Lock

    def __init__(self, place: Location, work: Location, overwrite: bool) -> None:
        self.place, self.work, self._overwrite = place, work, overwrite
        self.checkpoint = work / "checkpoint.json"
        # A name of its own, because the workers of a killed job may still be writing to theirs.
        self.staging = work / f"staged-{os.urandom(6).hex()}"

    def finished_job(self) -> Identity | None:
        """Return the job whose whole result is in the folder."""
        marker = Marker.read(self.place / MARKER)
        return marker.job if marker and marker.files.items() <= self._files().items() else None

    def check_writable(self, inputs: Iterable[str] = (), *, may_be_empty: bool = False) -> None:
        """Raise unless publishing would destroy nothing, or only a result that may go."""
        if self.place.is_file():
            raise InputError(f"{self.place} is a file. Give -o the name of a new folder.")
        files = self._files()
        for url in inputs if files else ():
            if self.place.holds(Location.of(url)):
                raise InputError(f"{self.place} holds the input {url}. Give -o another folder.")
        if not self._overwrite and (files or (self._exists() and not may_be_empty)):
            raise InputError(
                f"The output folder {self.place} already exists. "
                "Choose another, or pass --overwrite to replace it."
            )
        marker = Marker.read(self.place / MARKER) if files else None
        ours = {MARKER, *marker.files} if marker else set()
        for name in sorted(files):
            if name not in ours and name.rpartition("/")[2] not in _LITTER:
                raise InputError(
                    f"{self.place} holds {name}, which dkmeans did not write, so --overwrite "
                    "will not replace it. Choose another folder, or remove it yourself."
                )

    def open_staging(self) -> Location:
        """Create the staging folder, and return a file by which workers can tell they see it."""
        sign = self.staging / ".staging"
        sign.write("")
        return sign

    def publish(self, job: Identity, texts: dict[str, str]) -> None:
        """Add `texts`, by file name, to the staged labels, and make that the result."""
        for name, text in texts.items():
            (self.staging / name).write(text)
        files = self.staging.files()
        # The rest is what killed workers left half written.
        whole = {
            name: size
            for name, size in sorted(files.items())
            if name in texts or _LABELS_PART.fullmatch(name)
        }
        for name in files.keys() - whole.keys():
            (self.staging / name).remove()
        self.lock.verify()
        self.check_writable(may_be_empty=True)
        with signals.uninterrupted():
            Marker(job, whole).write(self.staging / MARKER)
            self._put_in_place(self.staging)

    def tidy(self) -> None:
        """Mend a publication that was cut short, then drop every unpublished file."""
        leftovers = {name.partition("/")[0] for name in self._work_names()}
        staged = sorted(name for name in leftovers if name.startswith("staged-"))
        self._recover([self.work / name for name in staged])
        for name in staged:
            (self.work / name).remove_folder()
        for name in leftovers:
            if name.endswith(".tmp"):
                (self.work / name).remove()

    @abstractmethod
    def _exists(self) -> bool: ...

    @abstractmethod
    def _files(self) -> dict[str, int]: ...

    @abstractmethod
    def _work_names(self) -> Iterable[str]: ...

    @abstractmethod
    def _put_in_place(self, staging: Location) -> None: ...

    @abstractmethod
    def _recover(self, stagings: list[Location]) -> None: ...


class _OnDisk(OutputFolder):
    """Works in a hidden folder beside the output, on the same file system."""

    def __init__(self, place: Location, overwrite: bool) -> None:
        parent, name = os.path.split(place.url)
        if os.path.ismount(place.url):
            raise InputError(
                f"{place} is a mount point, which cannot be replaced in one step. "
                f"Give -o a folder inside it, such as {os.path.join(place.url, 'result')}."
            )
        super().__init__(place, Location(os.path.join(parent, f".{name}.dkmeans")), overwrite)
        self._replaced = self.work / "replaced"

    def _exists(self) -> bool:
        return os.path.exists(self.place.url)

    def _files(self) -> dict[str, int]:
        # Without a marker it is somebody's folder, perhaps a whole home, and a glance will do.
        return self.place.files(None if (self.place / MARKER).is_file() else 1000)

    def _work_names(self) -> Iterable[str]:
        return os.listdir(self.work.url)

    def _put_in_place(self, staging: Location) -> None:
        with self.place.explaining("write"):
            if self._exists():
                os.rename(self.place.url, self._replaced.url)
            os.rename(staging.url, self.place.url)
        self._drop_replaced()

    def _recover(self, stagings: list[Location]) -> None:
        if os.path.exists(self._replaced.url) and not self._exists():
            with self.place.explaining("restore"):
                os.rename(self._replaced.url, self.place.url)
        self._drop_replaced()

    def _drop_replaced(self) -> None:
        # Renamed first, so that a half-deleted result is never taken for one to restore.
        doomed = self.work / f"staged-{os.urandom(6).hex()}"
        with suppress(FileNotFoundError):
            os.rename(self._replaced.url, doomed.url)
            doomed.remove_folder()


class _OnStore(OutputFolder):
    """Works under the output's own prefix, so that the job needs no rights outside it."""

    def __init__(self, place: Location, overwrite: bool) -> None:
        super().__init__(place, place / _WORK, overwrite)
        self._replaced_marker = self.work / "replaced.json"

    def _exists(self) -> bool:
        return bool(self._files())

    def _files(self) -> dict[str, int]:
        files = self.place.files()
        return {name: size for name, size in files.items() if not name.startswith(f"{_WORK}/")}

    def _work_names(self) -> Iterable[str]:
        return self.work.files()

    def _put_in_place(self, staging: Location) -> None:
        """Every step can be repeated, so that the next job can finish what this one began."""
        if (self.place / MARKER).is_file():
            (self.place / MARKER).move_to(self._replaced_marker)
        new, old = Marker.read(staging / MARKER), Marker.read(self._replaced_marker)
        if new is None:
            raise JobError(f"The staged result in {staging} has vanished. Run the job again.")
        stale = (old.files.keys() - new.files.keys()) & self._files().keys() if old else set()
        self.place.for_each(stale, lambda name: (self.place / name).remove())
        waiting = new.files.keys() & staging.files().keys()
        self.place.for_each(waiting, lambda name: (staging / name).move_to(self.place / name))
        (staging / MARKER).move_to(self.place / MARKER)
        self._replaced_marker.remove()

    def _recover(self, stagings: list[Location]) -> None:
        for staging in stagings:
            if (staging / MARKER).is_file() and not (self.place / MARKER).is_file():
                self._put_in_place(staging)
        if self._replaced_marker.is_file():
            self._replaced_marker.remove()
