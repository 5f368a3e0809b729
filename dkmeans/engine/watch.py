"""Wait for tasks on a cluster without ever waiting for good."""

import time
from collections.abc import Callable, Mapping, Sequence
from concurrent import futures as local
from typing import Any

from distributed import Client, Future

from dkmeans.background import in_background, within
from dkmeans.errors import JobError
from dkmeans.events import Notice, Progress, Stage, emit

SILENCE = 120
"""Seconds without an answer after which the scheduler counts as lost."""


class Stranded(Exception):
    """Tasks wait for a worker that is gone.

    Dask moves a steered task when its worker dies, but not if the cluster was empty at that moment.
    """


class Watch:
    def __init__(self, client: Client, patience: float) -> None:
        self._client, self._patience = client, patience
        self._threads: dict[str, int] = {}
        self._checked = -float("inf")
        self._empty_since: float | None = None

    def workers(self) -> dict[str, int]:
        """The threads of each worker, at most a second out of date. Waits for at least one."""
        while not self._look():
            time.sleep(0.1)
        return self._threads

    def _look(self) -> bool:
        if self._threads and time.monotonic() - self._checked < 1:
            return True
        try:
            if self._client.status != "running":
                raise OSError(f"the client is {self._client.status}")
            self._threads = dict(sorted(within(SILENCE, self._client.nthreads).items()))
        except (OSError, RuntimeError) as error:
            cause = str(error) or "it does not answer"
            raise JobError(
                f"The connection to the Dask scheduler was lost ({cause}). "
                "Start the cluster again; a job run with --resume continues from its checkpoint."
            ) from None
        self._checked = time.monotonic()
        if self._threads:
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = self._checked
            emit(Notice(f"The cluster has no workers. Waiting up to {self._patience:g} s for one."))
        elif self._checked - self._empty_since > self._patience:
            raise JobError(
                f"The cluster has had no workers for {self._patience:g} s. "
                "Start some, and run the job again."
            )
        return bool(self._threads)

    def gather(
        self, futures: Sequence[Future], homes: Mapping[Any, str], stage: Stage | None
    ) -> Any:
        """The results of `futures`, which need tasks that are steered to `homes`."""
        outcome = in_background(lambda: self._client.gather(list(futures)))
        judged, idle_looks = self._checked, 0
        while not local.wait([outcome], timeout=0.1).done:
            if self._look() and judged != self._checked:
                judged, idle_looks = self._checked, idle_looks + 1 if self._stranded(homes) else 0
                if idle_looks > 1:
                    raise Stranded
            if stage:
                emit(Progress(stage, sum(future.done() for future in futures), len(futures)))
        results = outcome.result()
        if stage:
            emit(Progress(stage, len(futures), len(futures)))
        return results

    def _stranded(self, homes: Mapping[Any, str]) -> bool:
        if set(homes.values()) <= self._threads.keys():
            return False
        running = self.briefly(self._client.processing) or {}
        return not any(key in homes for keys in running.values() for key in keys)

    def briefly(self, call: Callable[[], Any], seconds: float = 5) -> Any:
        """Do housekeeping that is not worth a failure, nor a long wait for a silent worker."""
        outcome = in_background(call)
        if local.wait([outcome], timeout=seconds).done and not outcome.exception():
            return outcome.result()
        return None
