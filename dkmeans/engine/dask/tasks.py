"""The functions that run on a cluster's workers and its scheduler.

The scheduler imports this module to read a graph, so it imports nothing heavy itself, and
arguments travel as bytes that only workers open.
"""

import asyncio
import pickle
import time
from collections.abc import Hashable, Iterator
from functools import reduce
from typing import Any, NamedTuple

from dkmeans.core.errors import JobError
from dkmeans.engine.dask.kernel_exchange import join_exchange
from dkmeans.engine.store import Job, Key, Store, store_for
from dkmeans.version import __version__


def unpack(packed: Any, *arrays: Any) -> Any:
    return pickle.loads(packed, buffers=arrays) if isinstance(packed, bytes) else packed


def _worker() -> Any:
    from distributed import get_worker

    return get_worker()


def _store(job: Job, worker: Any) -> Store:
    if job.version != __version__:
        raise JobError(
            f"The worker at {worker.address} has dkmeans {__version__}, but this job runs "
            f"{job.version}. Install the same version everywhere."
        )
    join_exchange(worker, job.kind)
    limit = worker.memory_manager.memory_limit
    return store_for(job, worker.address, limit, worker.local_directory)


def _pieces(pieces: list[Any], held: Iterator[Any]) -> list[Any]:
    """None in `pieces` stands for the next of the batches that Dask holds."""
    from dkmeans.engine.block import Ready

    return [Ready(next(held)) if piece is None else piece for piece in pieces]


def load(job: Job, packed: bytes, _before: Any, *batches: Any) -> tuple[str, list[Any]]:
    """Read some pieces, and say on which worker their blocks now are."""
    from dkmeans.engine.block import load_piece

    store = _store(job, _worker())
    inspect, numbers, pieces = unpack(packed)
    loaded = []
    for number, piece in zip(numbers, _pieces(pieces, iter(batches)), strict=True):
        loaded.append(load_piece(store, inspect, number, piece, held=bool(batches)))
        if loaded[-1].fault:
            break
    return _worker().address, loaded


def run(job: Job, threads: int, share: Any, total: Any, n_parts: int, *rest: Any) -> Any:
    """Add a share's part of a pass to `total`. `rest` is the packed pass, then Dask's batches."""
    task = unpack(*rest[:n_parts])
    result = _run_share(_store(job, _worker()), task, threads, share, iter(rest[n_parts:]))
    return result if total is None else task.absorb(result, total)


async def run_directly(job: Job, task: bytes, shares: dict[str, Any], dask_worker: Any) -> Any:
    """`run` for `Client.run`. Returns [result], or [] if this worker has no share.

    A long list of blocks was sent to the worker earlier, so `shares` has only its Dask key.
    """
    threads, share = shares.get(dask_worker.address, (0, None))
    if isinstance(share, str):
        share = dask_worker.data.get(share)
    if share is None:
        return []
    store = _store(job, dask_worker)
    return [await asyncio.to_thread(_run_share, store, unpack(task), threads, share, iter(()))]


def _run_share(store: Store, task: Any, threads: int, share: Any, held: Iterator[Any]) -> Any:
    from dkmeans.engine.threads import Threads, run_pass

    pieces, blocks = unpack(share)
    return run_pass(store, task, zip(_pieces(pieces, held), blocks, strict=True), Threads(threads))


def fetch(*_inputs: Any) -> None:
    """Dask copies a task's inputs to its worker, and that is all that is wanted here."""


def combine(n_parts: int, *rest: Any) -> Any:
    """`rest` is the packed pass, whose large arrays the worker has already, then the results."""
    return reduce(unpack(*rest[:n_parts]).merge, rest[n_parts:])


def give(job: Job, blocks: list[Hashable], *_after: Any) -> dict[Key, Any]:
    return _store(job, _worker()).give_up(blocks)


def take(job: Job, blocks: dict[Key, Any]) -> None:
    store = _store(job, _worker())
    for key, rows in blocks.items():
        store.keep_rows(key, rows)


def idle() -> None:
    """Occupy a thread until no client wants this task any more."""
    worker = _worker()
    task = worker.state.tasks[worker.get_current_task()]
    while task.state == "executing" and worker.status.name in ("running", "paused"):
        time.sleep(0.05)


class WorkerState(NamedTuple):
    threads: int
    memory_limit: int | None
    paused: bool
    silence: float
    """Seconds since its last heartbeat."""


def worker_states(dask_scheduler: Any) -> dict[str, tuple]:
    """The fields of `WorkerState` for each worker, except those that are starting or retiring."""
    from distributed.metrics import time as now

    return {
        address: (w.nthreads, w.memory_limit, w.status.name == "paused", now() - w.last_seen)
        for address, w in dask_scheduler.workers.items()
        if w.status.name in ("running", "paused")
    }


def client_ids(dask_scheduler: Any) -> list[str]:
    return list(dask_scheduler.clients)


async def remove_worker(address: str, dask_scheduler: Any) -> None:
    await dask_scheduler.remove_worker(address, stimulus_id=f"dkmeans-stalled-{time.time()}")


def side_task(packed: bytes) -> Any:
    function, item = unpack(packed)
    return function(item)
