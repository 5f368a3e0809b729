"""Where a job runs, and how much room it has there."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

if TYPE_CHECKING:
    from distributed import Client

ROWS_SHARE, STATE_SHARE = 0.45, 0.55
"""Rows, then per-row state, stay in memory while the process is below this share of its limit.
The rest is for the tasks at work, and keeps a Dask worker clear of pausing at 0.8."""
THREAD_BYTES = 100 * 10**6
"""What a thread holds while it decodes: a batch of up to 64 MB, and the pages that it came from."""
_WORKING_SHARE = 0.8 - STATE_SHARE


@dataclass(frozen=True)
class Runtime:
    client: Client | None = None
    """None runs on threads of this process."""
    memory_limit: int | None = None
    """Bytes for each process. By default, what its Dask worker, container or machine allows."""
    scratch: str | None = None
    threads: int | None = None
    """The most for each process."""
    worker_wait: float = 120.0
    """Seconds to wait when a cluster has no worker left."""
    exclusive: bool = False
    """The cluster was started for this job alone."""

    def local_threads(self) -> int:
        import dask.config
        from dask.system import CPU_COUNT

        threads = self.threads or dask.config.get("num_workers", None) or CPU_COUNT
        return self.threads_within(threads, self.limit_on(None))

    def limit_on(self, worker_limit: int | None) -> int:
        """The memory of a process to which Dask gives `worker_limit`."""
        return min(filter(None, (self.memory_limit, worker_limit)), default=0) or machine_memory()

    def threads_within(self, threads: int, limit: int) -> int:
        """As many of `threads` as there is memory for."""
        return max(
            1, min(threads, self.threads or threads, round(_WORKING_SHARE * limit) // THREAD_BYTES)
        )


def load_numba() -> None:
    """The first kernel of a process takes half a second to load, whichever it is."""
    import numpy as np

    from dkmeans.kernels.tally import tally

    tally(np.ones(1))


@cache
def machine_memory() -> int:
    """The memory of the machine, or the limit of this process's control group if that is lower."""
    limits = [psutil.virtual_memory().total]
    for file in _limit_files():
        try:
            limits.append(int(file.read_text()))
        except (OSError, ValueError):  # No such controller, or "max".
            continue
    return min(limits)


def _limit_files() -> list[Path]:
    try:
        lines = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    files = []
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            root = Path("/sys/fs/cgroup", controllers)
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(group.lstrip("/"))
            files += [root / folder / name for folder in (own, *own.parents)]
    return files


def memory_ceilings(limit: int | None) -> tuple[float, float]:
    """The process sizes up to which rows, and per-row state, stay in memory."""
    if limit:
        return ROWS_SHARE * limit, STATE_SHARE * limit
    used = psutil.Process().memory_info().rss
    room = min(machine_memory() - used, psutil.virtual_memory().available)
    return used + ROWS_SHARE * room, used + STATE_SHARE * room
