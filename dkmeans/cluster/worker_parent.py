"""The process that forks local workers and replaces dead ones. `worker_pool` starts it."""

import asyncio
import gc
import importlib
import json
import multiprocessing
import os
import shutil
import sys
import threading
import time
from multiprocessing.connection import wait
from typing import Any

from dkmeans.cluster.preload import prepare_numba

_PRELOAD = (
    "distributed",
    "dkmeans.jobs.fit",
    "dkmeans.io.table",
    "dkmeans.output.staged_labels",
)
_WORKER_CONFIG = {
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    # The engine keeps to the limit itself. Dask can free none of that memory, so a worker that
    # it paused would never run again.
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.target": False,
}


def _serve(order: dict[str, Any], folder: str) -> None:
    import dask.config
    from distributed import Worker

    async def work() -> None:
        async with Worker(
            order["address"],
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            dashboard=False,
            nthreads=order["threads"],
            memory_limit=order["memory_limit"],
            local_directory=folder,
        ) as worker:
            await worker.finished()

    def end_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    sys.path[:] = order["path"]
    dask.config.set(_WORKER_CONFIG)
    asyncio.run(work())
    os._exit(0)


def _supervise(order: dict[str, Any], folder: str) -> None:
    # Forking is safe here: this process has imported modules and run nothing.
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    workers: list[Any] = []
    client = sys.stdin.fileno()
    while True:
        workers = [worker for worker in workers if worker.is_alive()]
        while len(workers) < order["count"]:
            workers.append(context.Process(target=_serve, args=(order, folder)))
            workers[-1].start()
        if client in wait([client, *(worker.sentinel for worker in workers)]):
            break
        time.sleep(0.1)  # workers that cannot start must not keep a core busy
    for worker in workers:
        worker.kill()
    for worker in workers:
        worker.join()


def main(folder: str) -> None:
    gc.disable()
    prepare_numba()
    for module in _PRELOAD:
        importlib.import_module(module)
    gc.freeze()  # the collector would otherwise copy every shared page into each worker
    gc.enable()
    if line := sys.stdin.readline():
        _supervise(json.loads(line), folder)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    main(sys.argv[1])
