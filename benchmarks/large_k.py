"""Thousands of clusters: beside the tools that build vector indexes, and under a memory limit."""

import argparse
import hashlib
import json
import math
import shutil
import statistics
import subprocess
import sys
import time
from functools import partial

import numpy as np
import psutil
import pyarrow.parquet as pq

from benchmarks.peers import import_faiss
from benchmarks.timing import heading, python, row, timed
from benchmarks.workloads import FOLDER, WORKLOADS

QUERIES = 2000
SCANNED = 0.005, 0.02
"""Shares of all the vectors that a search may scan."""


def ours(rows, k, **options):
    from dkmeans import KMeans

    km = KMeans(k, **options).fit(rows)
    return km.cluster_centers_, km.labels_


def superkmeans(rows, k):
    from superkmeans import SuperKMeans

    model = SuperKMeans(k, rows.shape[1], hierarchical=True)
    centers = model.train(rows)
    return centers, model.assign(rows, centers)


def e_means(rows, k):
    faiss = import_faiss()
    from faiss.contrib.e_means import NumpyEmeans

    model = NumpyEmeans(rows.shape[1], k, nepochs=2, batch_law="quality")
    model.train(rows)
    return model.centroids, faiss.knn(rows, model.centroids, 1)[1]


TOOLS = {
    "dkmeans": ours,
    "e-means": e_means,
    "dkmeans, quick": partial(ours, effort="quick"),
    "SuperKMeans": superkmeans,
}
TIMED = TOOLS | {"dkmeans, tree": lambda rows, k: ours(rows, (math.isqrt(k),) * 2)}


def timed_here(tool, k):
    """To centers and labels, after a small fit that loads the tool's code."""
    rows = WORKLOADS["words384"].rows()
    TIMED[tool](rows[:30_000], 512)
    seconds, (centers, labels) = timed(partial(TIMED[tool], rows, k))
    FOLDER.mkdir(parents=True, exist_ok=True)
    np.savez(FOLDER / f"{tool}.npz", centers=centers, labels=np.ravel(labels))
    print(seconds)


def times_apart(tools, k, runs):
    """Each tool's median seconds. They take turns, each in a process of its own."""
    times = {tool: [] for tool in tools}
    for tool in list(tools) * runs:
        printed = python("-m", "benchmarks.large_k", "--time", tool, "-k", k)
        times[tool].append(float(printed.split()[-1]))
    return {tool: statistics.median(own) for tool, own in times.items()}


def ranks(queries, points):
    """Orders each row of the result as the squared distances from that query do."""
    return (points**2).sum(1) - 2 * queries @ points.T


def recalls(queries, neighbors, centers, labels):
    """The share of true neighbors in the nearest lists, at each mean number of vectors scanned."""
    order = ranks(queries, centers).argsort(1)
    scanned = np.bincount(labels, None, len(centers))[order].mean(0).cumsum()
    probes = np.take_along_axis(order.argsort(1), labels[neighbors], 1)
    found = np.bincount(probes.ravel(), None, len(centers)).cumsum() / probes.size
    return np.interp(np.multiply(SCANNED, len(labels)), scanned, found)


def peers(options):
    rows = WORKLOADS["words384"].rows()
    chosen = np.random.default_rng(0).choice(len(rows), QUERIES, replace=False)
    neighbors = []
    for part in np.array_split(chosen, 20):
        table = ranks(rows[part], rows)
        table[np.arange(len(part)), part] = np.inf
        neighbors.append(table.argpartition(10, axis=1)[:, :10])
    columns = [f"recall at 10, {share:.1%} scanned" for share in SCANNED]
    heading("words384, in memory", "k", "tool", "seconds", "mean squared distance", *columns)
    for k in options.k:
        for tool, seconds in times_apart(options.tools, k, options.runs).items():
            centers = np.load(FOLDER / f"{tool}.npz")["centers"].astype(np.float32)
            parts = np.array_split(rows, 64)
            labels = np.concatenate([ranks(part, centers).argmin(1) for part in parts])
            gaps = (rows - centers[labels]).astype(np.float64)
            found = recalls(rows[chosen], np.concatenate(neighbors), centers, labels)
            cells = f"{seconds:.1f}", f"{(gaps**2).sum(1).mean():.5f}"
            row(f"{k:,}", tool, *cells, *(f"{share:.3f}" for share in found))


def halves(n_rows, width):
    """A file of float16 rows, in normal clusters of 1,000 rows each."""
    if not (file := FOLDER / f"halves-{n_rows}x{width}.npy").exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        rows = np.lib.format.open_memmap(file, "w+", np.float16, (n_rows, width))
        rng = np.random.default_rng(0)
        means = rng.standard_normal((n_rows // 1000, width), "f")
        for part in np.split(rows, 100):
            noise = 0.5 * rng.standard_normal(part.shape, "f")
            part[:] = means[rng.integers(len(means), size=len(part))] + noise
    return file


def probed(n_rows, width, k, limit, options):
    file, out = halves(n_rows, width), FOLDER / "result"
    columns = "seconds", "peak, MB", "predicted", "agreement", "mean squared distance", "digest"
    heading(f"{n_rows:,} by {width} float16, k = {k:,}, --memory-limit {limit}", "run", *columns)
    for workers in options.workers:
        flags = f"{file} -k {k} --probe 16 --workers {workers} --memory-limit {limit}".split()
        plan = json.loads(python("-m", "dkmeans", "inspect", *flags, "--json"))["plan"]
        command = [sys.executable, "-m", "dkmeans", "fit", *flags, "--resume", "-qo", out]
        shutil.rmtree(out, ignore_errors=True)
        before = stopped(command, options.stop_after) if options.stop_after else 0
        seconds, peak = watched(command)
        seconds += before
        summary = json.loads((out / "summary.json").read_text())
        labels = pq.read_table(out / "labels")["cluster"].to_numpy()
        digest = hashlib.sha256((out / "centers.npy").read_bytes() + labels.tobytes()).hexdigest()
        cells = f"{seconds:.0f}", f"{peak / 1e6:,.0f}", f"{plan['peak_bytes'] / 1e6:,.0f}"
        found = f"{summary['probe_agreement']:.3f}", f"{summary['inertia'] / n_rows:.5g}"
        row(f"{workers} workers" if workers else "threads", *cells, *found, digest[:8])


def stopped(command, after):
    """Send SIGTERM `after` some seconds, and say how soon the job ends. Returns all its seconds."""
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    time.sleep(after)
    process.terminate()
    seconds, status = timed(process.wait)
    print(f"SIGTERM ended it in {seconds:.1f} s, with status {status}.", file=sys.stderr)
    return after + seconds


def watched(command):
    """Seconds, and the most memory that any one process held."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(command, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        try:
            family = [process, *process.children(recursive=True)]
            peak = max(peak, *(member.memory_info().rss for member in family))
        except psutil.NoSuchProcess:
            continue
        time.sleep(0.05)
    if process.returncode:
        raise SystemExit(f"The fit ended with status {process.returncode}.")
    return time.perf_counter() - start, peak


MEASURES = {
    "peers": peers,
    "limited": partial(probed, 2_000_000, 256, 131_072, "2GB"),
    "million": partial(probed, 16_000_000, 96, 1_048_576, "6GB"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measures", nargs="+", choices=MEASURES, default=list(MEASURES))
    parser.add_argument("--tools", nargs="+", choices=TOOLS, default=list(TOOLS))
    parser.add_argument("-k", nargs="+", type=int, default=[1024, 4096])
    parser.add_argument("--workers", nargs="+", type=int, default=[0, 2])
    parser.add_argument("--stop-after", type=float, help="seconds until SIGTERM; it then resumes")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--time", choices=TIMED, help="only time this tool once, at the first k")
    arguments = parser.parse_args()
    if arguments.time:
        timed_here(arguments.time, arguments.k[0])
    for measure in () if arguments.time else arguments.measures:
        MEASURES[measure](arguments)
