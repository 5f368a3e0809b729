"""Sends the workers' labels to the staging folder."""

from __future__ import annotations

import socket
from dataclasses import dataclass
from typing import Any, Literal

from dkmeans.errors import InputError
from dkmeans.io.labels import LabelWriter
from dkmeans.job.storage import Location


@dataclass(frozen=True)
class StagedLabels:
    """A label sink that refuses to write where the job would never find the part."""

    folder: Location
    format: Literal["parquet", "csv"]
    sign: Location
    """A file that the client wrote in the staging folder."""

    def __call__(self, *part: Any) -> None:
        # A worker that joins late has not been checked, and could write to a disk of its own.
        if self.sign.local and not self.sign.is_file():
            raise InputError(
                f"The worker on {socket.gethostname()} cannot see {self.folder}. "
                "Write the output to a shared file system or an object store."
            )
        LabelWriter(self.folder.url, self.format, self.folder.options)(*part)
