"""Sends the workers' labels to the staging folder."""

from __future__ import annotations

import errno
import socket
from dataclasses import dataclass
from typing import Any, Literal

from dkmeans.errors import InputError, JobError
from dkmeans.io.labels import LabelWriter
from dkmeans.io.location import Location


@dataclass(frozen=True)
class StagedLabels:
    """A label sink that refuses to write where the job would never find the part."""

    folder: Location
    format: Literal["parquet", "csv"]
    sign: Location
    """A file that the client wrote in the staging folder."""

    def __call__(self, *part: Any) -> None:
        # A worker that joins late has not been checked, and could write to a disk of its own.
        try:
            seen = self.sign.is_file()
        except JobError as error:  # as OSError, the engine tries again
            raise OSError(errno.EIO, str(error)) from None
        if not seen:
            raise InputError(
                f"The worker on {socket.gethostname()} cannot see the output folder. "
                "Write the output to a shared file system or an object store."
            )
        LabelWriter(self.folder.url, self.format, self.folder.options)(*part)
