"""Where a job runs, and how much room it has there."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

if TYPE_CHECKING:
    from distributed import Client

ROWS_SHARE, STATE_SHARE = 0.45, 0.55
"""Rows, then per-row state, stay in memory while the process is below this share of its limit.
The rest is for the tasks at work, and keeps a Dask worker clear of pausing at 0.8."""


@dataclass(frozen=True)
class Runtime:
    client: Client | None = None
    """None runs on threads of this process."""
    memory_limit: int | None = None
    """Bytes for each process. By default, what its Dask worker, container or machine allows."""
    scratch: str | None = None
    threads: int | None = None
    worker_wait: float = 120.0
    """Seconds to wait when a cluster has no worker left."""

    def local_threads(self) -> int:
        """One a core, or fewer when each would need more memory than there is."""
        import dask.config
        from dask.system import CPU_COUNT

        threads = self.threads or dask.config.get("num_workers", None) or CPU_COUNT
        limit = self.memory_limit or machine_memory()
        return max(1, min(threads, limit // (400 * 10**6)))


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
