"""Injects seeded random faults into real fits, and checks that each result has the same bits.

    python -m benchmarks.soak [--faults 50] [--seed 0]

The seed fixes which faults come, and after which log events. Timing does the rest.
"""

import argparse
import random
import signal
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.processes import Cluster, Job, result_bits

FLAGS = ["-k", "24", "--tol", "0", "--max-iter", "12", "--no-report"]
CLIENT_FAULTS = {
    "SIGKILL the client": signal.SIGKILL,
    "SIGTERM the client": signal.SIGTERM,
    "SIGINT the client": signal.SIGINT,
}
WORKER_FAULTS = ["kill a worker", "kill every worker", "freeze a worker"]
CLUSTER_FAULTS = ["add a worker", "retire a worker"]
FAULTS_PER_JOB = 3


def write_rows(folder, n_rows, files=6):
    folder.mkdir()
    rows = np.random.default_rng(0).normal(size=(n_rows, 8))
    for index, part in enumerate(np.array_split(rows, files)):
        table = pa.table({f"x{column}": values for column, values in enumerate(part.T)})
        pq.write_table(table, folder / f"part-{index}.parquet")


def inject(fault, job, cluster, rng):
    """Apply one fault, and say whether there was anything left to apply it to."""
    if fault in CLIENT_FAULTS:
        job.process.send_signal(CLIENT_FAULTS[fault])
        return True
    workers = list(cluster.workers) if cluster else job.local_workers()
    if fault == "add a worker":
        cluster.add_worker()
    elif not workers:
        return False
    elif fault == "freeze a worker":
        worker = rng.choice(workers)
        worker.suspend()
        time.sleep(1)
        worker.resume()
    else:
        for worker in workers if fault == "kill every worker" else [rng.choice(workers)]:
            worker.send_signal(signal.SIGTERM if fault == "retire a worker" else signal.SIGKILL)
            if cluster:
                cluster.workers.remove(worker)
        if cluster and not cluster.workers:
            cluster.add_worker()
    return True


def attempt(arguments, cluster, stages, rng, budget):
    """Run the command once with up to `budget` faults. Return its status and those faults."""
    kinds = [*CLIENT_FAULTS, *WORKER_FAULTS * 2, *(CLUSTER_FAULTS * 2 if cluster else [])]
    planned = [(rng.choice(stages), rng.randrange(3), rng.choice(kinds)) for _ in range(budget)]
    injected, seen = [], Counter()
    with Job(*arguments) as job:
        for event in job:
            stage = event.get("stage")
            due = [plan for plan in planned if plan[:2] == (stage, seen[stage])]
            seen[stage] += 1
            for _, _, fault in due:
                if any(earlier in CLIENT_FAULTS for earlier, _ in injected):
                    break
                with suppress(psutil.NoSuchProcess), job.held():
                    if inject(fault, job, cluster, rng):
                        injected.append((fault, stage))
        status = job.finish()
    stopped = [CLIENT_FAULTS[fault] for fault, _ in injected if fault in CLIENT_FAULTS]
    allowed = {0, *(-number if number == signal.SIGKILL else 128 + number for number in stopped)}
    assert status in allowed, f"Exit status {status} after {injected}:\n{job.messages()}"
    return status, injected


def soak(folder, faults, seed=0, n_rows=600_000, say=print):
    """Run fits until `faults` faults have landed. Return how many of each kind did."""
    rng, rows = random.Random(seed), folder / "rows"
    write_rows(rows, n_rows)
    with Job("fit", rows, *FLAGS, "-o", folder / "calm") as calm:
        assert calm.finish() == 0, calm.messages()
    expected = result_bits(folder / "calm")
    stages = sorted({event["stage"] for event in calm.events if "stage" in event})

    landed, number = [], 0
    while len(landed) < faults:
        number += 1
        results = folder / f"job-{number}"
        with ExitStack() as stack:
            cluster = None
            where = ["--workers", rng.randint(1, 4), "--scratch", results / "scratch"]
            if number % 2 == 0:
                cluster = stack.enter_context(Cluster(folder / f"cluster-{number}", workers=2))
                where = ["--scheduler", cluster.address]
            arguments = ["fit", rows, *FLAGS, *where, "-o", results / "out", "--resume"]
            arguments += ["--checkpoint-every", rng.choice([0, 5])]
            status, injected = None, []
            while status != 0:
                budget = FAULTS_PER_JOB - len(injected)
                status, more = attempt(arguments, cluster, stages, rng, budget)
                injected += more
                if (results / "out").exists():
                    assert result_bits(results / "out") == expected, f"Changed by {injected}"
        assert (results / "out").exists()
        left = [path for path in results.rglob("*") if path.is_file()]
        assert all(results / "out" in path.parents for path in left), f"Left behind: {left}"
        landed += injected
        story = "; ".join(f"{fault} in {stage}" for fault, stage in injected) or "no fault"
        say(f"job {number} ({' '.join(map(str, where[:2]))}): {story}: same bits")
    return Counter(fault for fault, _ in landed)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        counts = soak(Path(folder), arguments.faults, arguments.seed)
    print(f"\n{counts.total()} faults lost and changed nothing:")
    for fault, count in counts.most_common():
        print(f"{count:5} {fault}")


if __name__ == "__main__":
    main()
