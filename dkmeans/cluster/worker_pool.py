"""Local worker processes, started sooner and stopped faster than LocalCluster's.

One parent process imports the engine while the client is still busy with its own imports, forks
the workers from that state, and replaces any that die. It lives as long as its stdin is open, so
no worker outlasts the client, however that ends.
"""

import fcntl
import glob
import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from typing import Any

from dkmeans.io.location import Location

_MOST_RESTARTS = 20
_PREFIX = "dkmeans-workers-"


class WorkerPool:
    """The client's handle on the parent process in `worker_parent`."""

    def __init__(self, threads: int, scratch: str | None) -> None:
        self._threads = threads
        with Location.of(scratch or tempfile.gettempdir()).explaining("write to"):
            if scratch:
                os.makedirs(scratch, exist_ok=True)
            self.folder = tempfile.mkdtemp(prefix=_PREFIX, dir=scratch)
            self._log = _open_locked_log(self.folder)
        _remove_abandoned(os.path.dirname(self.folder))
        self._closed = False
        self._guard = threading.Lock()
        self._parent = self._launch()

    def _launch(self) -> subprocess.Popen[bytes]:
        environment = {
            "OPENBLAS_NUM_THREADS": "1",
            "MKL_NUM_THREADS": "1",
            "OMP_NUM_THREADS": str(self._threads),  # PyArrow sizes its pool by this
            **os.environ,
            "PYTHONPATH": os.pathsep.join(sys.path),
        }
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "dkmeans.cluster.worker_parent", self.folder],
            stdin=subprocess.PIPE,
            stdout=self._log,
            stderr=self._log,
            bufsize=0,
            env=environment,
            start_new_session=True,  # Ctrl-C is for the client, which ends things in order
        )

    def start(self, address: str, count: int, memory_limit: int) -> None:
        """Have `count` workers join the scheduler at `address`."""
        order = {
            "address": address,
            "count": count,
            "threads": self._threads,
            "memory_limit": memory_limit,
            "path": sys.path,
        }
        threading.Thread(target=self._keep_running, args=[order], daemon=True).start()

    def _keep_running(self, order: dict[str, Any]) -> None:
        for _ in range(_MOST_RESTARTS):
            assert self._parent.stdin is not None
            with suppress(OSError, ValueError):
                self._parent.stdin.write(json.dumps(order).encode() + b"\n")
            self._parent.wait()
            with self._guard:
                self._parent.stdin.close()
                if self._closed:
                    return
                self._parent = self._launch()

    def last_words(self) -> str:
        """Return the last line that the workers logged."""
        lines = ((Location(self.folder) / "log").read() or "").strip().splitlines()
        return lines[-1] if lines else ""

    def close(self, *, started: bool) -> None:
        with self._guard:
            self._closed = True
            assert self._parent.stdin is not None
            self._parent.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            self._parent.wait(5 if started else 0)
        self._parent.kill()
        self._parent.wait()
        os.close(self._log)
        shutil.rmtree(self.folder, ignore_errors=True)


def _open_locked_log(folder: str) -> int:
    """Every process of the pool shares this file, so its lock is free once all are gone."""
    unlocked = os.path.join(folder, "new-log")
    log = os.open(unlocked, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
    with suppress(OSError):  # where there are no locks, nothing is ever taken for abandoned
        fcntl.flock(log, fcntl.LOCK_EX)
    os.rename(unlocked, os.path.join(folder, "log"))
    return log


def _remove_abandoned(scratch: str) -> None:
    for path in glob.glob(os.path.join(glob.escape(scratch), f"{_PREFIX}*", "log")):
        with suppress(OSError), open(path, "ab") as log:
            fcntl.flock(log, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(os.path.dirname(path))
