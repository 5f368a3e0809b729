"""Bring rows together that lie in many blocks, and work on each such bucket in one task."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import as_completed
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, NamedTuple

from dkmeans.core.background import in_background
from dkmeans.core.errors import JobError
from dkmeans.core.messages import on_command_line
from dkmeans.engine.block import Block
from dkmeans.engine.dataset import Dataset
from dkmeans.engine.runtime import Runtime, memory_ceilings
from dkmeans.engine.store import Store
from dkmeans.engine.threads import Threads

Split = Callable[[Block], dict[int, Any]]
"""Gives a block's part for each bucket that it has rows for."""


class Bucket(NamedTuple):
    blocks: range
    """All its rows are in the blocks with these numbers."""
    work: Callable[[list[Any]], Any]
    """Takes its parts in the order of the blocks."""


def shuffled(
    data: Dataset, split: Split, buckets: Sequence[Bucket], runtime: Runtime, holds_gil: bool
) -> Iterator[Any]:
    """What the work on each bucket gives, in the order in which it ends.

    If it `holds_gil` for long, all threads but one hand their work to other processes, unless the
    user has set limits for this one.
    """
    if runtime.client:
        from dkmeans.engine.dask.shuffle import shuffled_on_cluster

        yield from shuffled_on_cluster(data, split, buckets, runtime)
        return
    store = Store(memory_ceilings(runtime.memory_limit, runtime.reserved), runtime.scratch)

    def put(block: Block) -> int:
        for number, part in split(block).items():
            if not store.keep_rows(("part", (number, block.place.number)), part):
                raise JobError(
                    "Sorting the rows into groups takes more room than memory and the scratch disk "
                    "have. Name a larger disk with " + on_command_line("{scratch}.", "TMPDIR.")
                )
        return 0

    def work(number: int) -> Any:
        found = (store.rows(("part", (number, block))) for block in buckets[number].blocks)
        call = partial(buckets[number].work, [part for part in found if part is not None])
        if not processes:
            return call()
        # One bucket at a time runs in this process, so work begins while the others still start.
        if not working_here.acquire(blocking=False):
            return processes.submit(call).result()
        try:
            return call()
        finally:
            working_here.release()

    threads, processes, working_here = Threads(runtime.local_threads()), None, threading.Lock()
    with closing(store), ExitStack() as stack:
        if holds_gil and threads.count > 1 and not (runtime.threads or runtime.memory_limit):
            from loky import ProcessPoolExecutor  # Python's own would run the user's script again.

            processes = ProcessPoolExecutor(
                threads.count - 1, initializer=_follow, initargs=[os.getpid()]
            )
            stack.callback(processes.shutdown, kill_workers=True)
        stack.callback(threads.shutdown, wait=False, cancel_futures=True)
        data.map("split", put)
        for done in as_completed([threads.submit(work, n) for n in range(len(buckets))]):
            yield done.result()


def _follow(parent: int) -> None:
    """In a new process: leave Ctrl-C to the job, and end with it, even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(0)

    in_background(watch)
