"""Run passes on a `distributed` cluster.

A pass is one task for each worker, however many blocks and threads it has. Each task prefers the
worker that has its blocks cached, but is a pure function that gives the same result anywhere.
"""

import math
import threading
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from itertools import groupby
from typing import Any

import cloudpickle
import dask
from dask.task_spec import TaskRef
from distributed import Client, Future

from dkmeans.core.errors import InputError
from dkmeans.core.events import Stage
from dkmeans.engine.block import Loaded, Place
from dkmeans.engine.dask import tasks
from dkmeans.engine.dask.graphs import (
    SMALL_MESSAGE,
    Graph,
    Submitter,
    large_graphs_allowed,
    pickled,
)
from dkmeans.engine.dask.kernel_exchange import host_exchange
from dkmeans.engine.dask.placement import SLACK, Placement, reading_order
from dkmeans.engine.dask.watch import Stranded, Watch, briefly
from dkmeans.engine.runner import Pass, T, is_delayed
from dkmeans.engine.runtime import Runtime
from dkmeans.engine.store import Job, end_job, open_jobs
from dkmeans.engine.survey import Inspection
from dkmeans.io.source import HeldPiece
from dkmeans.version import __version__

FAN_IN, FAN_OUT = 8, 4
STEPS_IN_MEMORY = 10
"""Dask loads all of a task's inputs at once, so limit them to a tenth of a worker's memory."""
MOST_DIRECT = 16
"""The most workers for `_run_directly`, whose message to each worker lists the blocks of all."""
EVEN_OUT_AT = 3
"""Blocks are rebalanced before this pass. A prediction ends sooner, and would not gain."""

Blocks = Sequence[Sequence[Place]]


@dataclass(frozen=True)
class _Share:
    """The blocks of one task."""

    packed: bytes | Future
    held: list[Future]

    @property
    def reference(self) -> Any:
        """For `run_directly`: the pickle itself, or its Dask key once a worker has it, or None."""
        if isinstance(self.packed, bytes):
            return self.packed
        return self.packed.key if self.packed.status == "finished" else None


class ClusterRunner:
    def __init__(self, client: Client, runtime: Runtime) -> None:
        self._client, self._watch = client, Watch(client, runtime)
        self._exclusive = runtime.exclusive
        token, room = uuid.uuid4().hex, (runtime.memory_limit, runtime.reserved, runtime.scratch)
        self._job = Job(
            token, client.id, __version__, *room, briefly(lambda: host_exchange(client))
        )
        self._submitter = Submitter(client, self._watch, token, self._recover)
        self._pieces: list[Any] = []
        self._held = False
        """Whether Dask holds the rows, as futures, rather than the workers' stores."""
        self._placement = Placement([], [])
        self._workers: dict[str, int] = {}
        self._shares: dict[int, tuple[Blocks, dict[str, list[_Share]]]] = {}
        self._passes = self._removals = 0
        self._one_pass = threading.Lock()

    def load(self, pieces: Sequence[Any], inspect: Inspection) -> list[Loaded]:
        if not self._exclusive:
            self._watch.expect(len(pieces))
        self._workers = self._watch.workers()
        self._clear_abandoned_jobs()
        self._pieces = list(pieces)
        if isinstance(pieces[0], HeldPiece):  # The client's rows are sent once, not with each pass.
            self._pieces = [dask.delayed(piece.batch(), traverse=False) for piece in self._pieces]
        self._held = is_delayed(self._pieces[0])

        def build(graph: Graph) -> None:
            chains: Any = (
                [(None, [[number]]) for number in range(len(pieces))]
                if self._held
                else reading_order([piece.nbytes for piece in pieces], self._watch.workers())
            )
            for worker, chain in chains:
                # Each task depends on the one before. With all of them ready at once, the worker
                # would look overloaded, and Dask's work stealing would move them.
                before = None
                for numbers in chain:
                    own, held = self._packable(numbers)
                    packed = cloudpickle.dumps((inspect, numbers, own))
                    before = graph.add("read", worker, tasks.load, self._job, packed, before, *held)
                    graph.wanted.append(before)

        idlers = self._idle_surplus_threads() if self._held else []
        try:
            if self._held:
                with large_graphs_allowed():
                    self._pieces = self._client.compute(self._pieces)
            results = self._submitter.compute("read", build, "read")
        except InputError:
            # Wait for the tasks in order, to report the first fault in the input, not the first
            # found.
            for future in self._submitter.running:
                with suppress(Stranded):
                    self._watch.gather([future], {}, None)
            raise
        finally:
            idlers.clear()
        blocks = [(home, b.nbytes) for home, some in results for one in some for b in one.batches]
        self._placement = Placement([home for home, _ in blocks], [size for _, size in blocks])
        if not self._workers.keys() >= set(self._placement.owners):
            self._workers = self._watch.workers(fresh=True)
        return [one for _, some in results for one in some]

    def _idle_surplus_threads(self) -> list[Future]:
        """Keep busy the threads that have no memory, or Dask would compute a chunk on each."""
        return [
            self._client.submit(
                tasks.idle, key=self._submitter.name("idle"), workers=[worker], priority=10**6
            )
            for worker, count in self._watch.surplus_threads.items()
            for _ in range(count)
        ]

    def _packable(self, numbers: Sequence[int]) -> tuple[list[Any], list[Future]]:
        pieces = [self._pieces[number] for number in numbers]
        return ([None] * len(pieces), pieces) if self._held else (pieces, [])

    def run(self, task: Pass[T], blocks: Blocks, stage: Stage | None) -> T:
        with self._one_pass:  # The loops of a sweep, each on a thread, may ask at the same time.
            return self._run(task, blocks, stage)

    def _run(self, task: Pass[T], blocks: Blocks, stage: Stage | None) -> T:
        self._passes += 1
        self._place(blocks, even_out=self._passes == EVEN_OUT_AT)
        if not stage and (partials := self._run_directly(task, blocks)):
            return reduce(task.merge, partials)

        def build(graph: Graph) -> None:
            self._place(blocks)
            message = self._submitter.packed(task, list(self._workers))
            partials: list[tuple[str, Any]] = []
            by_worker = self._shares_of(blocks)
            turns = _in_turns(graph, list(by_worker), message[1:])
            for (worker, shares), total in zip(by_worker.items(), turns, strict=True):
                threads = self._workers[worker]
                for share in shares:
                    arguments = threads, share.packed, total, len(message), *message, *share.held
                    total = graph.add(task.name, worker, tasks.run, self._job, *arguments)
                partials.append((worker, total))
            # With large centers the partial results are large too, so merge them two at a time.
            fan_in, most = (FAN_IN, FAN_IN) if len(message) == 1 else (2, 1)
            while len(partials) > most:
                groups = [partials[i : i + fan_in] for i in range(0, len(partials), fan_in)]
                partials = [_combined(graph, message, group) for group in groups]
            graph.wanted = [total for _, total in partials]

        return reduce(task.merge, self._submitter.compute(task.name, build, stage))

    def futures(self, task: Pass[T], blocks: Blocks) -> list[Future]:
        """One for each block. They yield to other tasks, so that their results do not pile up."""
        self._place(blocks)
        submit, name, found = self._client.submit, self._submitter.name, []
        with large_graphs_allowed():
            packed = submit(tasks.unpack, cloudpickle.dumps(task), key=name("pass"))
        for places, worker in zip(blocks, self._placement.owners, strict=True):
            share = self._share([places], worker)
            arguments = self._job, 1, share.packed, None, 1, packed, *share.held
            steering = {"workers": [worker], "allow_other_workers": True, "priority": -1}
            found.append(submit(tasks.run, *arguments, key=name(task.name), **steering))
        return found

    def _run_directly(self, task: Pass[T], blocks: Blocks) -> list[T] | None:
        """Run a small pass by `Client.run`, if the job has the cluster to itself.

        That avoids the delay of Dask's batched channels. Returns None if it does not apply or
        anything goes wrong, and the caller then runs the pass as tasks.
        """
        if not self._exclusive or self._held or self._watch.stalled:
            return None
        shares = {
            w: (self._workers[w], own[0].reference) for w, own in self._shares_of(blocks).items()
        }
        if len(shares) > MOST_DIRECT or not all(share for _, share in shares.values()):
            return None
        message, large = pickled(task, len(shares))
        if large:
            return None
        call = partial(self._client.run, tasks.run_directly, self._job, message, shares)
        with suppress(OSError, Stranded):
            partials = [one for answer in self._watch.call(call).values() for one in answer]
            if len(partials) == len(shares):
                return partials
        self._watch.workers(fresh=True)
        return None

    def _place(self, blocks: Blocks, even_out: bool = False) -> None:
        """Reassign blocks when workers have come or gone, or when asked to even them out."""
        workers, old = self._watch.workers(), self._placement
        if workers == self._workers and not even_out and self._shares:
            return
        joined = workers.keys() - self._workers.keys()
        if self._held:
            self._remove_stalled_workers()
        self._placement = old.balanced(workers, SLACK if even_out or joined else math.inf)
        self._workers, self._shares = workers, {}
        if not self._held and (moves := old.moves_to(self._placement)):
            self._hand_over(moves, blocks)

    def _hand_over(self, moves: dict[tuple[str, str], list[int]], blocks: Blocks) -> None:
        """Move blocks between workers. One that is lost on the way is read from the source."""

        def build(graph: Graph) -> None:
            workers, last = self._watch.workers(), dict[str, TaskRef]()
            for (old, new), moved in moves.items():
                if old in workers and new in workers:
                    for step in self._placement.in_steps(moved, self._step_bytes(old, new) // 2):
                        keys, after = [blocks[n][0].key for n in step], map(last.get, (old, new))
                        rows = graph.add("move", old, tasks.give, self._job, keys, *after)
                        last[old] = last[new] = graph.add("move", new, tasks.take, self._job, rows)
                        graph.wanted.append(last[new])

        if any(old in self._workers for old, _ in moves):
            self._submitter.compute("move", build, None)

    def _step_bytes(self, *workers: str) -> int:
        return min(self._watch.memory_limits[worker] for worker in workers) // STEPS_IN_MEMORY

    def _shares_of(self, blocks: Blocks) -> dict[str, list[_Share]]:
        if id(blocks) not in self._shares:
            shares = {}
            for worker, own in self._placement.by_worker().items():
                most = self._step_bytes(worker) if self._held else 2**63
                steps = self._placement.in_steps(own, most)
                shares[worker] = [self._share([blocks[n] for n in step], worker) for step in steps]
            self._shares[id(blocks)] = blocks, shares
        return self._shares[id(blocks)][1]

    def _share(self, blocks: Blocks, worker: str) -> _Share:
        groups = groupby(blocks, lambda places: places[0].piece)
        by_piece = {number: list(group) for number, group in groups}
        pieces, held = self._packable(list(by_piece))
        packed = cloudpickle.dumps((pieces, list(by_piece.values())))
        if len(packed) < SMALL_MESSAGE:
            return _Share(packed, held)
        # A long list of blocks goes to its worker once, not with every pass.
        options = {"workers": [worker], "allow_other_workers": True}
        key = self._submitter.name("blocks")
        return _Share(self._client.submit(tasks.unpack, packed, key=key, **options), held)

    def _recover(self) -> None:
        self._shares = {}
        if self._held:
            self._remove_stalled_workers()
            if failed := [piece for piece in self._pieces if piece.status == "error"]:
                self._client.retry(failed)

    def _remove_stalled_workers(self) -> None:
        """Otherwise Dask would wait for the chunks that they hold, and give them more work."""
        for worker in self._watch.stalled:
            # While loading, remove at most one: the user's own tasks may hold the GIL, and so make
            # one healthy worker after another seem stalled.
            if self._passes or not self._removals:
                self._removals += 1
                self._watch.remove(worker)

    def _clear_abandoned_jobs(self) -> None:
        """A client that was killed could not tell the workers to free its blocks."""
        found = {} if self._exclusive else self._watch.tell_workers(open_jobs)
        jobs = {job for jobs in found.values() for job in jobs if job.client_id != self._client.id}
        alive = jobs and briefly(lambda: self._client.run_on_scheduler(tasks.client_ids))
        for job in jobs:
            if alive and job.client_id not in alive:
                self._watch.tell_workers(end_job, job.token)

    def reserve(self, nbytes: int) -> None:
        """The client holds no rows."""

    def close(self) -> None:
        self._pieces, self._shares = [], {}
        self._watch.close()
        if self._client.status == "running":
            self._submitter.cancel()
            self._watch.tell_workers(end_job, self._job.token)


def _in_turns(graph: Graph, workers: list[str], arrays: list[Future]) -> list[Any]:
    """For each worker, a task to wait for before it fetches the arrays. The task gives None.

    Dask fetches from any worker that has a copy. If all asked at once, one would send every copy.
    """
    turns: list[Any] = [None] * len(workers)
    for at in range((len(workers) - 1) // FAN_OUT if arrays else 0):
        fetched = graph.add("centers", workers[at], tasks.fetch, turns[at], *arrays)
        followers = range(FAN_OUT * (at + 1), min(FAN_OUT * (at + 2), len(workers)))
        turns[followers.start : followers.stop] = [fetched] * len(followers)
    return turns


def _combined(graph: Graph, message: list[Any], group: list[tuple[str, Any]]) -> tuple[str, Any]:
    home = group[0][0]
    if len(group) == 1:
        return group[0]
    totals = (total for _, total in group)
    return home, graph.add("combine", home, tasks.combine, len(message), *message, *totals)
