"""The checkpoint file: when it is written, and when a job may continue from it."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from dkmeans import signals
from dkmeans.errors import InputError, JobError
from dkmeans.events import Notice, emit
from dkmeans.io.location import Location
from dkmeans.output.identity import Identity, digest

if TYPE_CHECKING:
    from dkmeans.fit.checkpoint import Checkpoint

FORMAT = "dkmeans-checkpoint"
FORMAT_VERSION = 2
_AFRESH = "Run without --resume to start afresh."


class CheckpointFile:
    """Holds the newest checkpoint of a fit and saves it at most once `every` seconds."""

    def __init__(self, place: Location, identity: Identity, every: float) -> None:
        self._place = place
        self._identity = replace(identity, contents={})
        self._every = every
        self._unsaved: Checkpoint | None = None
        self._due = 0.0
        self._resumed = self._saved = False

    def load(self) -> Checkpoint | None:
        """Return the saved checkpoint, if there is one. It must belong to this very job."""
        from dkmeans.fit.checkpoint import Checkpoint

        text = self._place.read()
        if text is None:
            return None
        try:
            document = json.loads(text)
            if document["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"The checkpoint {self._place} is from a newer dkmeans. Upgrade, or run "
                    "without --resume to start afresh."
                )
            if digest(json.dumps(document["state"])) != document["sha256"]:
                raise ValueError("wrong checksum")
            difference = self._identity.difference_from(Identity(**document["job"]))
            checkpoint = Checkpoint.from_dict(document["state"])
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(f"The checkpoint {self._place} is damaged. {_AFRESH}") from None
        if difference:
            raise InputError(f"Cannot resume from {self._place}: {difference}. {_AFRESH}")
        self._resumed = True
        emit(Notice(f"Resuming from the checkpoint {self._place}."))
        return checkpoint

    def check_replaceable(self) -> None:
        """Refuse a path that holds somebody's data, since saving would destroy it."""
        start = self._place.read(limit=100)
        folder = start is None and self._place.exists()
        if folder or (start and FORMAT not in start):
            raise InputError(
                f"{self._place} is no checkpoint file. Give --checkpoint another path."
            )

    @contextmanager
    def recording(self) -> Iterator[Callable[[Checkpoint], None]]:
        """Yield the fit's callback. If the block fails, the newest checkpoint is saved."""
        try:
            with signals.first_on_signal(self._save):
                yield self._offer
        except InputError:
            # The input or the command has to change, and then this state would only be refused.
            if self._saved and not self._resumed:
                self.remove()
            raise
        except BaseException:
            with suppress(InputError, JobError):
                self._save()
            if self._saved or self._resumed:
                emit(Notice(f"The checkpoint is saved in {self._place}. Continue with --resume."))
            raise

    def remove(self) -> None:
        self._place.remove()

    def _offer(self, checkpoint: Checkpoint) -> None:
        self._unsaved = checkpoint
        started = time.monotonic()
        if started < self._due:
            return
        try:
            self._save()
        except JobError as error:
            # A store that is away for a moment should not cost the whole fit.
            if self._place.local:
                raise
            emit(Notice(f"A checkpoint was not saved. {error}", "warning"))
        ended = time.monotonic()
        # A large codebook takes a while to write; keep that to a twentieth of the time.
        self._due = ended + (self._every and max(self._every, 20 * (ended - started)))

    def _save(self) -> None:
        if self._unsaved is None:
            return
        state = self._unsaved.to_dict()
        document = {
            "format": FORMAT,
            "format_version": self._identity.format_version,
            "job": vars(self._identity),
            "sha256": digest(json.dumps(state)),
            "state": state,
        }
        self._place.write(json.dumps(document), durable=True)
        self._unsaved, self._saved = None, True
