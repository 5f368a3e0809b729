"""Run passes on a `distributed` cluster.

A pass is one task for each worker thread, however many blocks there are. Each task is steered to
the worker that has its blocks cached, but is a pure function that gives the same result anywhere.
"""

import math
import time
import uuid
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count, groupby
from typing import Any

import cloudpickle
import dask
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task, TaskRef
from distributed import Client, Future, KilledWorker

from dkmeans.engine import tasks
from dkmeans.engine.blocks import Loaded, Place
from dkmeans.engine.placement import rebalance, split_evenly
from dkmeans.engine.runner import Pass, T, is_delayed
from dkmeans.engine.runtime import Runtime
from dkmeans.engine.store import Job, end_job, open_jobs
from dkmeans.engine.survey import Inspection
from dkmeans.engine.watch import Stranded, Watch
from dkmeans.errors import InputError, JobError
from dkmeans.events import Stage
from dkmeans.source import HeldPiece
from dkmeans.version import __version__

FAN_IN = 8
ATTEMPTS = 4
SMALL_MESSAGE = 2**14
MANY_THREADS = 64
"""Beyond this the scheduler is the bottleneck, so one task runs all of a worker's threads."""
READ_STEPS = 8
"""Tasks into which a thread's reading is cut, so that progress shows."""
HELD_BYTES = 256 * 2**20
"""Dask loads all of a task's inputs at once, so a task gets no more than this of them."""

Graph = dict[Any, Task]


@dataclass(frozen=True)
class _Share:
    """The blocks of one task."""

    worker: str
    packed: bytes | Future
    held: list[Future]


@contextmanager
def _large_graphs_allowed() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


class ClusterRunner:
    def __init__(self, client: Client, runtime: Runtime) -> None:
        self._client, self._watch = client, Watch(client, runtime.worker_wait)
        token = uuid.uuid4().hex
        self._job = Job(token, client.id, __version__, runtime.memory_limit, runtime.scratch)
        self._serial = count()
        self._pieces: list[Any] = []
        self._owners: list[str] = []
        self._row_bytes = 8
        self._even_out_at = math.inf
        self._workers: dict[str, int] = {}
        self._shares: dict[int, tuple[Any, list[_Share]]] = {}
        self._running: list[Future] = []

    def load(self, pieces: Sequence[Any], inspect: Inspection) -> list[Loaded]:
        self._workers, started = self._watch.workers(), time.monotonic()
        self._watch.briefly(self._clear_abandoned_jobs)
        self._row_bytes = 8 * len(inspect.columns)
        self._pieces = list(pieces)
        if isinstance(pieces[0], HeldPiece):  # The client's rows are sent once, not with each pass.
            self._pieces = [dask.delayed(piece.batch(), traverse=False) for piece in self._pieces]
        if is_delayed(self._pieces[0]):
            with _large_graphs_allowed():
                self._pieces = self._client.compute(self._pieces)

        def graph(name: str) -> tuple[Graph, dict[Any, str], Graph, list[Any]]:
            steps: Graph = {}
            homes = {}
            for worker, chain in self._reading_order():
                before = None  # A chain keeps workers from looking overloaded, and being robbed.
                for numbers in chain:
                    key = name, len(steps)
                    pieces, held = self._packable(numbers)
                    packed = cloudpickle.dumps((inspect, numbers, pieces))
                    steps[key] = Task(key, tasks.load, self._job, packed, before, *held)
                    before = TaskRef(key)
                    if worker:
                        homes[key] = worker
            return steps, homes, {}, list(steps)

        try:
            results = self._compute("read", graph, "read")
        except InputError:
            for future in self._running:  # Name the first fault in the input, not the fastest.
                self._watch.gather([future], {}, None)
            raise
        # Moving blocks means reading them again, so unevenness is borne until it costs as much.
        self._even_out_at = time.monotonic() + max(10, 2 * (time.monotonic() - started))
        self._owners = [worker for worker, some in results for one in some for _ in one.counts]
        return [one for _, some in results for one in some]

    def _reading_order(self) -> list[tuple[str | None, list[list[int]]]]:
        """For each worker thread, the pieces that it reads, in a few steps."""
        if self._pieces and isinstance(self._pieces[0], Future):
            return [(None, [[number]]) for number in range(len(self._pieces))]
        workers = self._watch.workers()
        most = max(workers.values())
        seats = [worker for seat in range(most) for worker in workers if seat < workers[worker]]
        sizes = [max(piece.nbytes, 1) for piece in self._pieces]
        return [
            (
                worker,
                [list(run[s.start : s.stop]) for s in split_evenly([1] * len(run), READ_STEPS)],
            )
            for worker, run in zip(seats, split_evenly(sizes, len(seats)), strict=False)
        ]

    def _packable(self, numbers: Sequence[int]) -> tuple[list[Any], list[Future]]:
        pieces = [self._pieces[number] for number in numbers]
        held = [piece for piece in pieces if isinstance(piece, Future)]
        return [None] * len(held) or pieces, held

    def run(self, task: Pass[T], blocks: Sequence[Sequence[Place]], stage: Stage | None) -> T:
        packed, merge = cloudpickle.dumps(task), cloudpickle.dumps(task.merge)

        def graph(name: str) -> tuple[Graph, dict[Any, str], Graph, list[Any]]:
            shares = self._shares_of(blocks)
            rest: Graph = {}
            message: Any = packed
            if len(packed) > SMALL_MESSAGE and len(shares) > min(len(self._workers), FAN_IN):
                # As a task's result it reaches each worker once, and from other workers.
                key = self._name("centers")
                rest[key], message = Task(key, tasks.unpack, packed), TaskRef(key)
            keys: list[Any] = [(name, position) for position in range(len(shares))]
            homes = {key: share.worker for key, share in zip(keys, shares, strict=True)}
            steps = {
                key: Task(key, tasks.run, self._job, message, share.packed, *share.held)
                for key, share in zip(keys, shares, strict=True)
            }
            while len(keys) > FAN_IN:
                groups = [keys[first : first + FAN_IN] for first in range(0, len(keys), FAN_IN)]
                level = self._name("combine")
                keys = [(level, position) for position in range(len(groups))]
                for key, group in zip(keys, groups, strict=True):
                    rest[key] = Task(key, tasks.combine, merge, *map(TaskRef, group))
            return steps, homes, rest, keys

        return tasks.combine(merge, *self._compute(task.name, graph, stage))

    def _shares_of(self, blocks: Sequence[Sequence[Place]]) -> list[_Share]:
        workers = self._watch.workers()
        overdue = time.monotonic() > self._even_out_at
        if workers != self._workers or overdue:
            sizes = [places[0].n_rows for places in blocks]
            self._owners = rebalance(self._owners, sizes, workers, 1.25 if overdue else 1)
            self._workers, self._shares, self._even_out_at = workers, {}, math.inf
        if id(blocks) not in self._shares:
            self._shares[id(blocks)] = blocks, self._divide(blocks)
        return self._shares[id(blocks)][1]

    def _divide(self, blocks: Sequence[Sequence[Place]]) -> list[_Share]:
        by_worker = defaultdict(list)
        for owner, places in zip(self._owners, blocks, strict=True):
            by_worker[owner].append(places)
        held_by_dask, shares = isinstance(self._pieces[0], Future), []
        for worker, own in by_worker.items():
            sizes = [places[0].n_rows for places in own]
            n_parts = self._workers[worker]
            if held_by_dask:
                n_parts *= 1 + sum(sizes) * self._row_bytes // (n_parts * HELD_BYTES)
            parts = [self._part(own[run.start : run.stop]) for run in split_evenly(sizes, n_parts)]
            together = (
                sum(self._workers.values()) > MANY_THREADS and n_parts == self._workers[worker]
            )
            for group in [parts] if together else [[part] for part in parts]:
                held = [future for _, futures in group for future in futures]
                shares.append(_Share(worker, self._sent([part for part, _ in group], worker), held))
        return shares

    def _part(self, blocks: Sequence[Sequence[Place]]) -> tuple[Any, list[Future]]:
        groups = groupby(blocks, lambda places: places[0].piece)
        by_piece = {number: list(group) for number, group in groups}
        pieces, held = self._packable(list(by_piece))
        return (pieces, list(by_piece.values())), held

    def _sent(self, parts: list[Any], worker: str) -> bytes | Future:
        """A long list of blocks goes to its worker once, not with every pass."""
        packed = cloudpickle.dumps(parts)
        if len(packed) < SMALL_MESSAGE:
            return packed
        steering = {"workers": [worker], "allow_other_workers": True}
        return self._client.submit(tasks.unpack, packed, key=self._name("blocks"), **steering)

    def _name(self, label: str) -> str:
        return f"dkmeans_{label}-{self._job.token[:24]}{next(self._serial):08x}"

    def _compute(
        self,
        label: str,
        build: Callable[[str], tuple[Graph, dict[Any, str], Graph, list[Any]]],
        stage: Stage | None,
    ) -> list[Any]:
        failures = 0
        while failures < ATTEMPTS:
            name = self._name(label)
            steps, homes, rest, wanted = build(name)
            steering = {"workers": homes.get, "allow_other_workers": True} if homes else None
            layers = {name: MaterializedLayer(steps, steering), "rest": MaterializedLayer(rest)}
            graph = HighLevelGraph(layers, {name: set(), "rest": set()})
            # The last pass's futures are let go only now: a message just before this one would
            # make it wait in each of Dask's batched channels.
            with _large_graphs_allowed():
                self._running = self._client.get(graph, wanted, sync=False)
            try:
                results = self._watch.gather(self._running, homes, stage)
            except Stranded:
                self._client.cancel(self._running)
                self._shares = {}
                continue
            except (KilledWorker, CancelledError):
                failures += 1
                self._watch.workers()
                if failed := [p for p in self._pieces if getattr(p, "status", None) == "error"]:
                    self._client.retry(failed)
                continue
            except ModuleNotFoundError as error:
                raise JobError(
                    f"A worker cannot import {error.name}. Install it, in the version that runs "
                    "here, on the scheduler and on every worker."
                ) from None
            return results
        raise JobError(
            f"Workers died or dropped their tasks again and again in the step {label!r}. They may "
            "be running out of memory: give them more, or fewer threads, and see their logs."
        )

    def _clear_abandoned_jobs(self) -> None:
        """A client that was killed could not tell the workers to free its blocks."""
        found = self._client.run(open_jobs, on_error="ignore")
        jobs = {job for jobs in found.values() for job in jobs if job.client_id != self._client.id}
        if jobs:
            alive = self._client.run_on_scheduler(
                lambda dask_scheduler: list(dask_scheduler.clients)
            )
            for job in jobs:
                if job.client_id not in alive:
                    self._client.run(end_job, job.token, on_error="ignore")

    def close(self) -> None:
        running, self._running, self._pieces, self._shares = self._running, [], [], {}

        def free() -> None:
            if running:
                self._client.cancel(running)
            self._client.run(end_job, self._job.token, on_error="ignore")

        if self._client.status == "running":
            self._watch.briefly(free)
