"""Run passes on the threads of this process, through Dask's threaded scheduler."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import groupby
from typing import Any

from dkmeans.engine.blocks import Loaded, Place, Ready, Run, blocks_of, load_piece
from dkmeans.engine.runner import Pass, T, is_delayed
from dkmeans.engine.store import Store
from dkmeans.engine.survey import Inspection
from dkmeans.errors import InputError
from dkmeans.events import Progress, Stage, emit
from dkmeans.source import Batch, HeldPiece

BRIEF = 0.002
"""After a pass of fewer CPU seconds, the next is over sooner than threads can be woken for it."""


@dataclass(frozen=True)
class _Recomputed(HeldPiece):
    """A chunk of a Dask collection, for when the store had no room for it."""

    delayed: Any
    nbytes = 0

    def batch(self) -> Batch:
        return self.delayed.compute(scheduler="synchronous")


class ThreadRunner:
    def __init__(self, store: Store, threads: int, quiet: bool = False) -> None:
        self._store, self._threads, self._quiet = store, threads, quiet
        self._pieces: Sequence[Any] = ()
        self._stored: list[bool] = []
        self._work: dict[str, float] = {}

    def load(self, pieces: Sequence[Any], inspect: Inspection) -> list[Loaded]:
        stage: Stage | None = None if self._quiet else "read"
        if any(map(is_delayed, pieces)):
            self._pieces = [_Recomputed(piece) for piece in pieces]
            loaded = self._load_collection(pieces, inspect)
        else:
            self._pieces = pieces
            loaded = self._load_in_order(inspect, stage)
        self._stored = [piece.stored for piece in loaded]
        return loaded

    def _load_collection(self, pieces: Sequence[Any], inspect: Inspection) -> list[Loaded]:
        """In one graph, so that work which the chunks share is done once."""
        import dask

        def load(number: int, batch: Batch) -> Loaded:
            return load_piece(self._store, inspect, number, Ready(batch), keep=True)

        task = dask.delayed(load, name="dkmeans-read", pure=False)
        tasks = [task(number, piece) for number, piece in enumerate(pieces)]
        return list(dask.compute(*tasks, scheduler="threads", num_workers=self._threads))

    def _load_in_order(self, inspect: Inspection, stage: Stage | None) -> list[Loaded]:
        """Stop at a fault, but after the pieces before it, so that the first one is named."""
        numbers = _Queue(range(len(self._pieces)))
        results: dict[int, Loaded | InputError] = {}

        def load_next() -> None:
            if (number := next(numbers, None)) is None:
                return
            try:
                loaded = load_piece(self._store, inspect, number, self._pieces[number], keep=True)
            except InputError as error:
                results[number] = error
                return numbers.clear()
            results[number] = loaded
            if loaded.fault:
                numbers.clear()

        self._call([load_next] * len(self._pieces), stage)
        in_order = []
        for _, result in sorted(results.items()):
            if isinstance(result, InputError):
                raise result
            in_order.append(result)
            if result.fault:
                break
        return in_order

    def run(self, task: Pass[T], blocks: Sequence[Sequence[Place]], stage: Stage | None) -> T:
        runs: list[Run] = []
        for number, group in groupby(blocks, lambda places: places[0].piece):
            if self._stored[number]:
                runs += [(self._pieces[number], [places]) for places in group]
            else:  # One thread reads the piece through, rather than each from its start.
                runs.append((self._pieces[number], list(group)))

        def step(share: Any) -> T:
            return task.step(blocks_of(self._store, task.lens, share))

        if stage and runs:
            return reduce(task.merge, self._call([partial(step, [run]) for run in runs], stage))
        # Threads take blocks as they come free, and each returns a single partial result.
        brief = self._work.get(task.name, math.inf) < BRIEF
        count, started = 1 if brief else max(1, min(self._threads, len(runs))), time.process_time()
        result = reduce(task.merge, self._call([partial(step, _Queue(runs))] * count, None))
        self._work[task.name] = time.process_time() - started
        return result

    def _call(self, calls: list[Callable[[], T]], stage: Stage | None) -> Sequence[T]:
        done = 0

        def count(*_: Any) -> None:
            nonlocal done
            if stage:
                emit(Progress(stage, done, len(calls)))
            done += 1

        count()
        if len(calls) == 1:
            result = calls[0]()
            count()
            return [result]
        from dask.task_spec import Task
        from dask.threaded import get

        graph = {key: Task(key, call) for key, call in enumerate(calls)}
        callbacks = [(None, None, None, count, None)]
        return get(graph, list(graph), num_workers=self._threads, callbacks=callbacks)

    def close(self) -> None:
        self._store.close()


class _Queue:
    """An iterator that several threads share."""

    def __init__(self, items: Sequence[Any]) -> None:
        self._items, self._lock = iter(items), threading.Lock()

    def __iter__(self) -> "_Queue":
        return self

    def __next__(self) -> Any:
        with self._lock:
            return next(self._items)

    def clear(self) -> None:
        self._items = iter(())
