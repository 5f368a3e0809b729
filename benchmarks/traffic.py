"""The bytes and tasks of each pass of a fit, on more and more worker processes.

The client reaches the scheduler through a relay, which counts every byte. Nothing is timed.
"""

import argparse
import socket
import socketserver
import threading
from collections import defaultdict
from contextlib import contextmanager, suppress
from dataclasses import replace
from unittest import mock

import numpy as np
from distributed import Client

from benchmarks.cluster import Noise
from benchmarks.timing import heading, row
from dkmeans.core.settings import FitSettings
from dkmeans.engine.dask.local_cluster import local_cluster, start_fork_server
from dkmeans.engine.dask.runner import ClusterRunner
from dkmeans.engine.runtime import Runtime
from dkmeans.io.frames.arrays import array_source
from dkmeans.jobs.fit import fit

COLUMNS = "tasks", "from the client, kB", "to the client, kB", "most from one worker, kB"


@contextmanager
def relay(address):
    """An address that leads to `address`, and the bytes that have gone each way."""
    host, port = address.removeprefix("tcp://").split(":")
    counts, lock = np.zeros(2, np.int64), threading.Lock()

    def copy(source, target, way):
        with suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(2**20):
                with lock:
                    counts[way] += len(data)
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    def serve(near, *_):
        with socket.create_connection((host, int(port))) as far:
            threading.Thread(target=copy, args=(far, near, 1), daemon=True).start()
            copy(near, far, 0)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), serve) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"tcp://127.0.0.1:{server.server_address[1]}", counts
        finally:
            server.shutdown()


def passes_of_a_fit(cluster, k, width, n_rows, exclusive=False):
    """For each kind of pass, the most of each of COLUMNS."""
    most, run = defaultdict(lambda: np.zeros(len(COLUMNS))), ClusterRunner.run
    pieces = [Noise(seed, (n_rows // 64, width)) for seed in range(64)]
    source = replace(array_source(np.zeros((1, width), np.float32)), pieces=pieces)

    def sent_by_workers():
        sent = observer.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
        return np.array([sent[worker] for worker in sorted(sent)])

    def counted(runner, task, *more):
        sent, tasks, relayed = sent_by_workers(), cluster.scheduler.n_tasks, counts.copy()
        result = run(runner, task, *more)
        found = [cluster.scheduler.n_tasks - tasks, *(counts - relayed) / 1e3]
        found.append((sent_by_workers() - sent).max() / 1e3)
        most[task.name] = np.maximum(most[task.name], found)
        return result

    with (
        Client(cluster, set_as_default=False) as observer,
        relay(cluster.scheduler_address) as (address, counts),
        Client(address, set_as_default=False) as client,
        mock.patch.object(ClusterRunner, "run", counted),
    ):
        fit(source, FitSettings(k=k, max_iter=3), Runtime(client, exclusive=exclusive))
    return most


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", nargs="+", type=int, default=[4, 8, 16, 32])
    parser.add_argument("-k", type=int, default=1024)
    parser.add_argument("--columns", type=int, default=64)
    parser.add_argument("--rows", type=int, default=128_000)
    parser.add_argument("--own", action="store_true", help="As --workers, not as --scheduler.")
    options = parser.parse_args()
    start_fork_server("benchmarks.cluster")
    found = defaultdict(list)
    for count in options.workers:
        with local_cluster(count, 1, 2 * 10**9) as cluster:
            cluster.wait_for_workers(count)
            shape = options.k, options.columns, options.rows
            for name, figures in passes_of_a_fit(cluster, *shape, options.own).items():
                found[name].append((count, figures))
    heading(f"Centers of {8e-3 * options.k * options.columns:.0f} kB", "pass", "workers", *COLUMNS)
    for name, lines in found.items():
        for count, figures in lines:
            row(name, count, *(f"{figure:,.0f}" for figure in figures))


if __name__ == "__main__":
    main()
