"""Sends the workers' labels to the staging folder, and keeps account of the parts."""

from __future__ import annotations

import socket
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

from dkmeans.errors import InputError, JobError
from dkmeans.io.labels import LabelWriter, WrittenPart
from dkmeans.io.location import Location


@dataclass
class StagedLabels:
    """A label sink that refuses to write where the job would never find the part."""

    staging: Location
    format: Literal["parquet", "csv"]
    sign: Location
    """A file that the client wrote in the staging folder."""
    parts: list[WrittenPart] = field(default_factory=list)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"parts": []}

    def __call__(self, *part: Any) -> WrittenPart:
        # A worker that joins late has not been checked, and could write to a disk of its own.
        if not self.sign.is_file():
            raise InputError(
                f"The worker on {socket.gethostname()} cannot see the output folder. "
                "Write the output to a shared file system or an object store."
            )
        folder = self.staging / "labels"
        return LabelWriter(folder.url, self.format, folder.options)(*part)

    def confirm(self, parts: Iterable[WrittenPart]) -> None:
        self.parts += parts

    def files(self, n_rows: int) -> dict[str, int]:
        """The size of each part, by its name in the result. They must hold each row once."""
        done = 0
        for part in sorted(self.parts, key=lambda part: part.first_row):
            if part.first_row != done:
                break
            done += part.rows
        written = sum(part.rows for part in self.parts)
        if not done == written == n_rows:
            raise JobError(
                f"The labels have {written:,} rows, in order up to row {done:,}, but the input "
                f"has {n_rows:,}. Nothing was published. Run the job again."
            )
        return {f"labels/{part.name}": part.size for part in self.parts}
