"""The functions that a cluster's tasks call.

The scheduler imports this module to read a graph, so it imports nothing heavy itself, and
arguments travel as bytes that only workers open.
"""

import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from typing import Any

from dkmeans.engine.store import Job, Store, store_for
from dkmeans.errors import JobError
from dkmeans.version import __version__


def unpack(packed: Any) -> Any:
    return pickle.loads(packed) if isinstance(packed, bytes) else packed


def _here(job: Job) -> tuple[Store, str]:
    from distributed import get_worker

    worker = get_worker()
    if job.version != __version__:
        raise JobError(
            f"The worker at {worker.address} has dkmeans {__version__}, but this job runs "
            f"{job.version}. Install the same version everywhere."
        )
    limit = worker.memory_manager.memory_limit
    return store_for(job, worker.address, limit, worker.local_directory), worker.address


def _pieces(pieces: list[Any], held: Iterator[Any]) -> list[Any]:
    """None in `pieces` stands for the next of the batches that Dask holds."""
    from dkmeans.engine.blocks import Ready

    return [Ready(next(held)) if piece is None else piece for piece in pieces]


def load(job: Job, packed: bytes, _before: Any, *batches: Any) -> tuple[str, list[Any]]:
    """Read some pieces, and say on which worker their blocks now are."""
    from dkmeans.engine.blocks import load_piece

    store, address = _here(job)
    inspect, numbers, pieces = unpack(packed)
    loaded = []
    for number, piece in zip(numbers, _pieces(pieces, iter(batches)), strict=True):
        loaded.append(load_piece(store, inspect, number, piece, keep=not batches))
        if loaded[-1].fault:
            break
    return address, loaded


def run(job: Job, task: Any, packed: Any, *batches: Any) -> Any:
    from dkmeans.engine.blocks import blocks_of

    store, _ = _here(job)
    task, held = unpack(task), iter(batches)
    parts = [zip(_pieces(pieces, held), blocks, strict=True) for pieces, blocks in unpack(packed)]
    shares = [blocks_of(store, task.lens, runs) for runs in parts]
    if len(shares) == 1:
        return task.step(shares[0])
    with ThreadPoolExecutor(len(shares)) as pool:
        return reduce(task.merge, pool.map(task.step, shares))


def combine(merge: bytes, *partials: Any) -> Any:
    function: Callable[[Any, Any], Any] = unpack(merge)
    return reduce(function, partials)
