"""Run passes on the threads of this process."""

from __future__ import annotations

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import groupby
from operator import attrgetter, call
from typing import Any

from dkmeans.blocks.batch import Batch
from dkmeans.core.events import Progress, Stage, emit
from dkmeans.engine.block import Loaded, PieceBlocks, Place, Ready, blocks_of, load_piece
from dkmeans.engine.runner import Pass, T, is_delayed
from dkmeans.engine.store import Store
from dkmeans.engine.survey import Inspection
from dkmeans.io.source import HeldPiece

BRIEF = 0.002
"""A pass that last took fewer CPU seconds runs on the calling thread, as waking others is
slower."""


class Threads(ThreadPoolExecutor):
    """A job's thread pool. A global pool would have lost its threads in a forked child."""

    def __init__(self, count: int) -> None:
        super().__init__(count, "dkmeans")
        self.count = count

    def submit(self, call: Callable[..., T], /, *arguments: Any, **options: Any) -> Future[T]:
        return super().submit(copy_context().run, partial(call, *arguments, **options))

    def each(
        self,
        calls: Sequence[Callable[[], T]],
        stage: Stage | None,
        is_last: Callable[[T], Any] = lambda _: False,
    ) -> list[T]:
        """What the calls return, in order, up to the first error or the first that `is_last`."""
        results: list[T] = []
        _report(stage, 0, len(calls))
        for result in self.map(call, calls):
            results.append(result)
            _report(stage, len(results), len(calls))
            if is_last(result):
                break  # Leaving the loop cancels the calls that have not started.
        return results


@dataclass
class SharedTotal:
    """What all threads of a pass add to, under the lock, if it is too large for each to have one.

    Exact sums add up in any order. Adding takes little time beside the search for many centers.
    """

    lock: threading.Lock = field(default_factory=threading.Lock)
    value: Any = None


shared_total: ContextVar[SharedTotal] = ContextVar("shared_total")


def _report(stage: Stage | None, done: int, total: int) -> None:
    if stage:
        emit(Progress(stage, done, total))


def run_pass(
    store: Store,
    task: Pass[T],
    pieces: Iterable[PieceBlocks],
    threads: Threads | None,
    stage: Stage | None = None,
) -> T:
    """Threads take blocks as they come free, and each returns a single partial result."""
    token = shared_total.set(shared := SharedTotal())
    try:
        total = _run_threads(store, task, pieces, threads, stage)
    finally:
        shared_total.reset(token)
    value, shared.value = shared.value, None
    return total if value is None else task.absorb(value, total)


def _run_threads(
    store: Store,
    task: Pass[T],
    pieces: Iterable[PieceBlocks],
    threads: Threads | None,
    stage: Stage | None,
) -> T:
    store.make_room()
    runs: list[PieceBlocks] = []
    for piece, blocks in pieces:
        if isinstance(piece, Ready) or all(store.has(places[0].key) for places in blocks):
            runs += [(piece, [places]) for places in blocks]
        else:  # The piece must be decoded again from its start, so one thread takes all of it.
            runs.append((piece, blocks))
    queue = deque(runs)

    def taken(shown: Stage | None) -> Iterator[PieceBlocks]:
        with suppress(IndexError):
            while run := queue.popleft():
                _report(shown, max(len(runs) - len(queue) - 1 - helpers, 0), len(runs))
                yield run

    def step(shown: Stage | None = None) -> T:
        try:
            return task.step(blocks_of(store, task.lens, taken(shown)))
        finally:
            queue.clear()  # After an error, the others stop too.

    helpers = min(threads.count, task.threads or threads.count, len(runs)) - 1 if threads else 0
    futures = [threads.submit(step) for _ in range(helpers)] if threads else []
    own = step(stage)  # The queue is now empty, so helpers that have not started are cancelled.
    total = reduce(task.absorb, (one.result() for one in futures if not one.cancel()), own)
    _report(stage, len(runs), len(runs))
    return total


@dataclass(frozen=True)
class _Recomputed(HeldPiece):
    """A chunk of a Dask collection, for when the store had no room for it."""

    delayed: Any
    nbytes = 0

    def batch(self) -> Batch:
        return self.delayed.compute(scheduler="synchronous")


class ThreadRunner:
    def __init__(self, store: Store, threads: int, quiet: bool = False) -> None:
        self._store, self._threads, self._quiet = store, Threads(threads), quiet
        self._pieces: Sequence[Any] = ()
        self._work: dict[str, float] = {}

    def load(self, pieces: Sequence[Any], inspect: Inspection) -> list[Loaded]:
        if any(map(is_delayed, pieces)):
            self._pieces = [_Recomputed(piece) for piece in pieces]
            return self._load_collection(pieces, inspect)
        self._pieces = pieces
        load = partial(load_piece, self._store, inspect, held=False)
        calls = [partial(load, number, piece) for number, piece in enumerate(pieces)]
        stage: Stage | None = None if self._quiet else "read"
        if len(pieces) == 1 and isinstance(pieces[0], HeldPiece):  # Not worth a thread.
            _report(stage, 1, 1)
            return [calls[0]()]
        return self._threads.each(calls, stage, attrgetter("fault"))

    def _load_collection(self, pieces: Sequence[Any], inspect: Inspection) -> list[Loaded]:
        """In one graph, so that work which the chunks share is done once."""
        import dask

        def load(number: int, batch: Batch) -> Loaded:
            return load_piece(self._store, inspect, number, Ready(batch), held=False)

        task = dask.delayed(load, name="dkmeans-read", pure=False)
        tasks = [task(number, piece) for number, piece in enumerate(pieces)]
        return list(dask.compute(*tasks, scheduler="threads", pool=self._threads))

    def run(self, task: Pass[T], blocks: Sequence[Sequence[Place]], stage: Stage | None) -> T:
        groups = groupby(blocks, lambda places: places[0].piece)
        pieces = [(self._pieces[number], list(group)) for number, group in groups]
        brief, started = self._work.get(task.name, math.inf) < BRIEF, time.process_time()
        threads = None if brief and not stage else self._threads
        result = run_pass(self._store, task, pieces, threads, stage)
        self._work[task.name] = time.process_time() - started
        return result

    def reserve(self, nbytes: int) -> None:
        self._store.reserve(nbytes)

    def close(self) -> None:
        self._store.close()
        self._threads.shutdown(wait=False, cancel_futures=True)
