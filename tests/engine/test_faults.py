"""Clusters that grow, shrink and stall, and callers in odd places."""

import asyncio
import multiprocessing
import os
import threading
import time
from dataclasses import dataclass, replace
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
from distributed import Client, Event, LocalCluster, Status, wait

from dkmeans import InputError, KMeans
from dkmeans.blocks.batch import Batch
from dkmeans.core.events import Notice, Progress, listening
from dkmeans.core.settings import FitSettings
from dkmeans.engine.dask import runner, watch
from dkmeans.engine.dask.graphs import Submitter
from dkmeans.engine.dask.local_cluster import local_cluster, start_fork_server
from dkmeans.engine.runtime import Runtime
from dkmeans.io.frames.arrays import array_source
from dkmeans.jobs.fit import fit
from dkmeans.model.file import to_json
from tests.engine.support import LOOPBACK, on_stage, threaded_cluster
from tests.oracles import bits, blobs, in_blocks
from tests.scenarios.processes import wait_until

ROWS = blobs(24_000, 4, 2)
SETTINGS = FitSettings(k=6, refine=False, tol=0, max_iter=8)


@dataclass(frozen=True)
class Part:
    """Some of the 12 batches of ROWS. It logs who decodes each, and can wait for a file."""

    batches: range
    log: Path
    gate: Path | None = None
    nbytes = 1

    def read(self):
        while self.gate and not self.gate.exists():
            time.sleep(0.01)
        for number in self.batches:
            with self.log.open("a") as log:
                log.write(f"{number}\n")
            yield Batch(np.split(ROWS, 12)[number])


def source_of(log, count, gate=None):
    parts = [
        Part(range(first, first + 12 // count), log, gate) for first in range(0, 12, 12 // count)
    ]
    return replace(array_source(ROWS), pieces=parts)


def fitted(source, client=None, **runtime):
    return to_json(fit(source, SETTINGS, Runtime(client, **runtime)).model)


@pytest.fixture(scope="module")
def expected():
    return fitted(array_source(ROWS))


@pytest.fixture(scope="module", autouse=True)
def _workers_are_forked():
    start_fork_server()


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(watch, "LATE", 1.5)
    monkeypatch.setattr(watch, "STALLED", 0.5)


def test_an_adaptive_cluster_without_workers_is_asked_for_some(expected, tmp_path):
    with threaded_cluster(0) as client:
        client.cluster.adapt(minimum=0, maximum=2, interval="50ms", wait_count=1000)
        assert fitted(source_of(tmp_path / "log", 4), client, worker_wait=30) == expected


@pytest.mark.parametrize("exclusive", [False, True])
def test_one_long_stream_is_decoded_once_and_shared_among_the_workers(
    expected, tmp_path, exclusive
):
    held = []
    with threaded_cluster(3) as client, on_stage("iterate", lambda: held.extend(blocks_held())):
        assert fitted(source_of(tmp_path / "log", 1), client, exclusive=exclusive) == expected
    assert held == [4, 4, 4]
    assert (tmp_path / "log").read_text().split() == list(map(str, range(12)))


@pytest.mark.parametrize("lost", [False, True])
def test_long_lists_of_blocks_need_no_tasks_unless_a_worker_lacks_its_own(
    expected, tmp_path, monkeypatch, lost
):
    monkeypatch.setattr(runner, "SMALL_MESSAGE", 0)
    run_directly, outcomes = runner.ClusterRunner._run_directly, []

    def watched(self, task, blocks):
        with monkeypatch.context() as patch:
            if lost:
                first = next(iter(self._shares_of(blocks).values()))[0]
                key = property(lambda share: "gone" if share is first else share.packed.key)
                patch.setattr(runner._Share, "reference", key)
            outcomes.append(run_directly(self, task, blocks))
        return outcomes[-1]

    monkeypatch.setattr(runner.ClusterRunner, "_run_directly", watched)
    with threaded_cluster(2) as client:
        assert fitted(source_of(tmp_path / "log", 4), client, exclusive=True) == expected
    direct = sum(map(bool, outcomes))
    if lost:
        assert direct == 0
    else:
        assert direct > len(outcomes) / 2


def blocks_held():
    from dkmeans.engine.store import _stores

    return [len(store._rows) for store in _stores.values()]


def test_a_worker_that_joins_while_rows_are_read_is_used(tmp_path):
    gate, held = tmp_path / "gate", []

    def chunk(number):
        while number and not gate.exists():
            time.sleep(0.01)
        return np.split(ROWS, 12)[number]

    def join():
        client.cluster.scale(2)
        client.wait_for_workers(2)
        gate.touch()

    chunks = [da.from_delayed(dask.delayed(chunk)(i), (np.nan, 4), float) for i in range(12)]
    lazy, model = da.concatenate(chunks), KMeans(6, init=ROWS[:6], max_iter=8)
    with threaded_cluster(1) as client:
        threading.Timer(0.3, join).start()
        with on_stage("iterate", lambda: held.extend(blocks_held())):
            found = model.fit(lazy).cluster_centers_
    assert len(held) == 2
    assert found.tobytes() == model.fit(ROWS).cluster_centers_.tobytes()


@pytest.mark.usefixtures("impatient")
@pytest.mark.parametrize("held_by_dask", [False, True])
def test_a_frozen_worker_is_named_and_its_blocks_move(expected, tmp_path, held_by_dask):
    source = array_source(ROWS) if held_by_dask else source_of(tmp_path / "log", 4)
    events, frozen = [], []

    def freeze_a_worker_with_rows():
        held = client.has_what()  # Dask puts a lone chunk on either worker.
        frozen.append(max(held, key=lambda address: len(held[address])))
        psutil.Process(pids[frozen[0]]).suspend()

    with local_cluster(2, 1, 10**9) as cluster, Client(cluster) as client:
        client.wait_for_workers(2)
        pids = client.run(os.getpid)
        try:
            with on_stage("iterate", freeze_a_worker_with_rows), listening(events.append):
                assert fitted(source, client, exclusive=not held_by_dask) == expected
        finally:
            for address in frozen:
                os.kill(pids[address], 9)
    assert any(f"{frozen[0]} has stopped answering" in getattr(e, "message", "") for e in events)
    progress = [event for event in events if isinstance(event, Progress)]
    assert max(map(progress.count, progress)) <= 3


@pytest.mark.usefixtures("impatient")
def test_a_paused_worker_is_named_and_its_tasks_move(expected, tmp_path):
    gate, notices = tmp_path / "gate", []

    def go_on_once_warned(event):
        if isinstance(event, Notice):
            notices.append(event.message)
            gate.touch()

    with threaded_cluster(2, memory_limit=0) as client, listening(go_on_once_warned):
        worker = client.cluster.workers[0]

        worker.loop.add_callback(
            worker.loop.call_later, 0.3, setattr, worker, "status", Status.paused
        )
        assert fitted(source_of(tmp_path / "log", 12, gate), client) == expected
    assert f"{worker.address} stays paused" in notices[0]


def test_chunks_that_come_out_different_after_a_worker_dies_stop_the_job():
    def chunk():
        return np.random.default_rng().normal(size=(3000, 4))

    def lose_every_chunk():
        for worker in list(client.cluster.workers.values()):
            client.sync(worker.close, executor_wait=False)
        client.cluster.scale(2)

    chunks = [da.from_delayed(dask.delayed(chunk)(), (3000, 4), float) for _ in range(4)]
    with (
        threaded_cluster(1) as client,
        on_stage("iterate", lose_every_chunk),
        pytest.raises(InputError, match=r"input changed.*files.*persist\(\)"),
    ):
        KMeans(9, tol=0).fit(da.concatenate(chunks))


def test_a_worker_computes_no_more_chunks_at_once_than_it_has_memory_for(tmp_path):
    def chunk(number):
        (tmp_path / str(number)).touch()
        time.sleep(0.05)
        at_once = len(list(tmp_path.iterdir()))
        (tmp_path / str(number)).unlink()
        return np.full((10, 1), float(at_once))

    chunks = [da.from_delayed(dask.delayed(chunk)(i), (10, 1), float) for i in range(16)]
    unwatched = {f"distributed.worker.memory.{step}": False for step in ("spill", "pause")}
    with dask.config.set(unwatched), threaded_cluster(1, 16, memory_limit="1GB") as client:
        assert KMeans(1).fit(da.concatenate(chunks)).cluster_centers_[0, 0] <= 2
        wait_until(lambda: not client.cluster.workers[0].active_keys)


def test_a_persisted_collection_is_fitted_on_its_cluster_from_inside_a_task():
    with local_cluster(1, 1, 10**9) as cluster, Client(cluster) as client:
        rows = in_blocks(ROWS, 3).persist()
        wait(rows)
        found = client.submit(lambda: KMeans(4).fit(rows).inertia_).result(120)
    assert found == KMeans(4).fit(ROWS).inertia_


def test_an_asynchronous_client_is_used_from_a_thread_and_otherwise_says_why_not():
    async def session():
        options = {"processes": False, "protocol": "tcp", "asynchronous": True, **LOOPBACK}
        async with (
            LocalCluster(n_workers=1, **options) as cluster,
            Client(cluster, asynchronous=True) as client,
        ):
            rows = client.persist(in_blocks(ROWS, 3))
            with pytest.raises(InputError, match=r"asyncio\.to_thread"):
                KMeans(4).fit(rows)
            with pytest.warns(UserWarning, match="runs on local threads"):
                local = KMeans(4).fit(ROWS)
            assert (await asyncio.to_thread(KMeans(4).fit, rows)).inertia_ == local.inertia_

    asyncio.run(session())


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:This process.*is multi-threaded")
def test_a_forked_child_predicts_and_fits_without_the_threads_or_client_of_its_parent():
    rows = blobs(300_000, 4, 3)
    model = KMeans(3).fit(rows)

    def work():
        assert np.array_equal(model.predict(rows), model.labels_)
        assert bits(KMeans(3).fit(rows)) == bits(model)

    with threaded_cluster(1):
        child = multiprocessing.get_context("fork").Process(target=work, daemon=True)
        child.start()
        child.join(120)
    assert child.exitcode == 0


def test_giving_up_a_chain_of_moves_ends_its_tasks_and_leaves_the_client_connected(client):
    gate, submitter = Event(), Submitter(client, watch.Watch(client, Runtime()), "0" * 32, print)

    def build(graph):  # As in a hand-over, a wanted task feeds one that is not.
        first = graph.add("move", None, lambda: gate.wait(60))
        graph.wanted = [first, graph.add("move", None, str, graph.add("move", None, str, first))]

    def known():
        return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    def give_up(*_):
        wait_until(lambda: known() == 3)
        submitter.cancel()
        raise KeyboardInterrupt

    connection = client.scheduler_comm
    with listening(give_up), pytest.raises(KeyboardInterrupt):
        submitter.compute("move", build, "read")
    wait_until(lambda: known() == 0)
    gate.set()
    assert client.submit(abs, -1).result() == 1
    assert client.scheduler_comm is connection
