"""What one process remembers of one job between tasks. It is a cache: all of it can be rebuilt."""

import threading
import time
from collections import deque
from collections.abc import Hashable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from uuid import uuid4
from weakref import WeakValueDictionary

from dkmeans.engine.runtime import (
    machine_memory,
    memory_ceilings,
    process_bytes,
    release_free_memory,
    reuse_freed_memory,
)
from dkmeans.engine.scratch import Scratch
from dkmeans.io.spare_memory import SPARE_BYTES

Key = tuple[str, Hashable]
"""What is stored, and for which block."""
SOURCE = "source"
"""The name in the key of rows as they were read, before any view such as scaling."""
WIDE_BYTES = 64 * 2**20
"""Rows of a narrow type such as uint8 are stored as they are, and widened to floats for each pass.
This many bytes are stored already widened, which costs little memory and speeds up small jobs."""
_RELEASE_SECONDS = 1.0
"""The least time between two releases of free memory, as faulting it back in slows short passes."""


class Store:
    """Holds values in memory while there is room, then on the scratch disk, then not at all."""

    def __init__(self, ceilings: tuple[float, float] | None, scratch: str | None) -> None:
        self.closed = False
        self.checked: WeakValueDictionary[Key, Any] = WeakValueDictionary()
        """Batches held by Dask whose checksums were verified. Each object is checked once."""
        self._ceilings, self._wide_bytes = ceilings, 0
        self._rows: dict[Key, Any] = {}
        self._states: dict[Key, Any] = {}
        self._states_with_room: set[Key] = set()
        self._rows_on_disk, self._states_on_disk = Scratch(scratch), Scratch(scratch)
        self._live: frozenset[str] = frozenset()
        self._released = time.monotonic()
        self._lent: list[float] = []

    def rows(self, key: Key) -> Any:
        return self._rows.get(key) or self._rows_on_disk.view(key)

    def has(self, block: Hashable) -> bool:
        return (SOURCE, block) in self._rows or (SOURCE, block) in self._rows_on_disk

    def give_up(self, blocks: Iterable[Hashable]) -> dict[Key, Any]:
        """Return the source rows of those blocks that are here, and drop the blocks from memory."""
        found = {block: self.rows((SOURCE, block)) for block in blocks}
        for key in [key for key in list(self._rows) if key[1] in found]:
            self._rows.pop(key, None)
        return {(SOURCE, block): rows for block, rows in found.items() if rows is not None}

    def may_keep_widened(self, nbytes: int) -> bool:
        """Count `nbytes` of widened rows against WIDE_BYTES, and return whether they still fit."""
        self._wide_bytes += nbytes
        return self._wide_bytes <= WIDE_BYTES

    def keep_rows(self, key: Key, value: Any) -> bool:
        if self._has_room(0):
            self._rows[key] = value
            return True
        return self._rows_on_disk.write(key, value)

    def take_state(self, key: Key) -> Any:
        """Remove and return, so that a task that fails or runs twice leaves nothing half done."""
        state = self._states.pop(key, None)
        return self._states_on_disk.pop(key) if state is None else state

    def keep_state(self, key: Key, state: Any) -> None:
        if key in self._states_with_room or self._has_room(1):
            self._states_with_room.add(key)
            self._states[key] = state
        else:
            self._states_on_disk.write(key, state)

    def spill(self, key: Key, part: Any, replaced: str | None) -> str | None:
        """Decide where a large, read-only part of a state goes, such as its tiles.

        Returns None if it may stay in memory. Otherwise it is written to disk, and the result is
        its name for `spilled`. `replaced` names the part's previous version, which is deleted. The
        state may have grown, so `keep_state` will check again that there is room for it.
        """
        self._states_with_room.discard(key)
        self._states_on_disk.discard((key[0], replaced))
        if self._has_room(0):
            return None
        self._states_on_disk.write((key[0], spill_key := uuid4().hex), part)
        return spill_key

    def spilled(self, key: Key) -> Any:
        """A part that `spill` wrote, memory-mapped, or None if the disk was full."""
        return self._states_on_disk.view(key)

    def keep_only(self, names: frozenset[str]) -> None:
        """Drop the states that the job no longer uses."""
        stale, self._live = self._live - names, names
        if stale:
            for key in [*self._states_with_room.copy(), *self._states_on_disk.keys()]:
                if isinstance(key, tuple) and key[0] in stale:
                    self._states_with_room.discard(key)
                    self._states.pop(key, None)
                    self._states_on_disk.discard(key)

    def reserve(self, nbytes: int) -> None:
        """Between passes: leave that much more memory free, and move rows to disk to make it so."""
        if self._ceilings:
            self._ceilings = self._ceilings[0] - nbytes, self._ceilings[1] - nbytes
        for key in list(self._rows):
            if self._has_room(0) or not self._rows_on_disk.write(key, self._rows[key]):
                return
            del self._rows[key]
            release_free_memory()

    def make_room(self) -> None:
        """Before a pass: if memory is short, have the allocators give back what is free."""
        if time.monotonic() > self._released + _RELEASE_SECONDS:
            if not self._has_room(0):
                release_free_memory()
            self._released = time.monotonic()

    @contextmanager
    def lending(self) -> Iterator[None]:
        """Offer a decoder a share of the rows' memory that is neither in use nor lent already."""
        with _lock:
            free = self._ceilings[0] - process_bytes() - sum(self._lent) if self._ceilings else 0
            self._lent.append(share := max(free, 0) / 4)
        token = SPARE_BYTES.set(share)
        try:
            yield
        finally:
            SPARE_BYTES.reset(token)
            self._lent.remove(share)

    def check_open(self) -> None:
        if self.closed:
            raise CancelledError("The job has ended.")

    def close(self) -> None:
        self.closed = True
        self._rows.clear()
        self._states.clear()
        self._rows_on_disk.close()
        self._states_on_disk.close()

    def _has_room(self, kind: int) -> bool:
        """Whether memory has room for rows (kind 0), or for per-row state (kind 1)."""
        self.check_open()
        return not self._ceilings or process_bytes() < self._ceilings[kind]


@dataclass(frozen=True)
class Job:
    """How a task on a cluster finds its job's store."""

    token: str
    client_id: str
    version: str
    memory_limit: int | None
    reserved: int
    scratch: str | None
    kind: str | None = None
    """Names the kernels that it is likely to need."""


_stores: dict[tuple[Job, str], Store] = {}
_ended: deque[str] = deque(maxlen=1000)
_lock = threading.Lock()


def store_for(job: Job, worker: str, worker_limit: int | None, worker_folder: str) -> Store:
    with _lock:
        if job.token in _ended:
            raise CancelledError("The job has ended.")
        if (job, worker) not in _stores:
            limit = min(filter(None, (job.memory_limit, worker_limit)), default=None)
            # Dask does not see the limit of a nested control group, as under Slurm or systemd.
            limit = limit and min(limit, machine_memory())
            reuse_freed_memory(limit or machine_memory())
            _stores[job, worker] = Store(
                memory_ceilings(limit, job.reserved), job.scratch or worker_folder
            )
        return _stores[job, worker]


def end_job(token: str) -> None:
    with _lock:
        _ended.append(token)
        for job, worker in [key for key in _stores if key[0].token == token]:
            _stores.pop((job, worker)).close()
            if not _stores:
                reuse_freed_memory(None)


def open_jobs() -> list[Job]:
    with _lock:
        return [job for job, _ in _stores]
