"""What makes two runs the same job, and how to say where they differ."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass, field
from typing import Any

from dkmeans.settings import FIRST_SETTINGS


def digest(data: str | bytes) -> str:
    return hashlib.sha256(data.encode() if isinstance(data, str) else data).hexdigest()


@dataclass(frozen=True)
class Identity:
    """Everything that decides a result. All of it is plain JSON, without credentials."""

    command: str
    files: list[list[Any]]
    """URL, size and modification stamp of each input file, in row order."""
    settings: dict[str, Any]
    model: str | None = None
    """A digest of the model or starting centers that the job was given."""
    contents: dict[str, Any] = field(default_factory=dict)
    """The settings that only shape the output, which a resumed job is free to change."""

    @property
    def format_version(self) -> int:
        """2 if it has a setting that the first release would overlook."""
        return 1 if FIRST_SETTINGS.issuperset(self.settings | self.contents) else 2

    def difference_from(self, earlier: Identity) -> str | None:
        """Name the first thing that is not as it was."""
        if self.command != earlier.command:
            return f"it was made by 'dkmeans {earlier.command}'"
        now, then = self.settings | self.contents, earlier.settings | earlier.contents
        for name in now | then:
            if (was := _spelled(then, name)) != (has := _spelled(now, name)):
                return f"{name} was {was} and is now {has}"
        if self.model != earlier.model:
            given = "the model" if self.command == "predict" else "the starting centers (init)"
            return f"{given} changed"
        return self._input_difference(earlier)

    def _input_difference(self, earlier: Identity) -> str | None:
        now, then = ({url: rest for url, *rest in side.files} for side in (self, earlier))
        for url in now | then:
            if url not in then:
                return f"the input has a new file, {url}"
            if url not in now:
                return f"the input no longer has {url}"
            if now[url] != then[url]:
                return f"the input file {url} changed"
        return None if self.files == earlier.files else "the input files are in another order"


def _spelled(settings: dict[str, Any], name: str) -> str:
    return json.dumps(settings[name], sort_keys=True) if name in settings else "the default"
