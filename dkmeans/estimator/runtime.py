"""Where a call from Python runs."""

import sys

import dask.config

from dkmeans.cluster.checks import check_software
from dkmeans.engine.runtime import Runtime


def current_runtime() -> Runtime:
    """The current `distributed.Client` if there is one, otherwise local threads."""
    if "distributed" not in sys.modules or _asks_for_local_work():
        return Runtime()
    from distributed import Client, get_worker

    try:
        client = Client.current()
    except ValueError:
        return Runtime()
    try:
        get_worker()
    except ValueError:
        if client.status == "running" and not client.asynchronous:
            check_software(client)
            return Runtime(client)
    # Inside a task, as in a grid search on the cluster, waiting for other tasks could deadlock.
    return Runtime(threads=1)


def _asks_for_local_work() -> bool:
    local = "threads", "threading", "sync", "synchronous", "single-threaded"
    return dask.config.get("scheduler", None) in local
