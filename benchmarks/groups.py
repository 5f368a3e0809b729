"""Many models at once: groups beside a loop of scikit-learn, and trees beside SuperKMeans."""

import argparse
import json
import sys
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.large_k import times_apart, watched
from benchmarks.timing import alternate, heading, row
from benchmarks.workloads import FOLDER, word_embeddings

K = 5


def grouped(n_groups, n_rows):
    """Each group is a mixture of its own, and the groups' rows are interleaved."""
    rng = np.random.default_rng(0)
    keys = rng.permutation(np.repeat(np.arange(n_groups), n_rows))
    means = rng.normal(0, 1.5, (n_groups, K, 8))[keys, rng.integers(K, size=len(keys))]
    return pd.DataFrame(means + rng.normal(size=means.shape)).add_prefix("x").assign(key=keys)


def ours(frame):
    from dkmeans import KMeans

    return KMeans(K, by="key").fit(frame).inertia_


def ours_on_workers(client, frame):
    with client.as_current():
        return ours(frame)


def _some_groups(groups):
    from sklearn.cluster import KMeans

    fits = (KMeans(K, n_init=10, random_state=0).fit(rows) for rows in groups)
    return [(fit.inertia_, fit.labels_) for fit in fits]


def scikit_learn(frame):
    """One process of one thread for each core, and many groups in each task."""
    from joblib import Parallel, delayed, parallel_config

    values = frame.drop(columns="key").to_numpy()
    groups = [values[at] for at in frame.groupby("key").indices.values()]
    tasks = (delayed(_some_groups)(groups[i : i + 50]) for i in range(0, len(groups), 50))
    with parallel_config("loky", n_jobs=-1, inner_max_num_threads=1):
        return sum(cost for found in Parallel()(tasks) for cost, _ in found)


def loop(options):
    from distributed import Client

    frame = grouped(options.groups, 500)
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with Client(set_as_default=False, **where) as client:
        tools = {
            "dkmeans": ours,
            "dkmeans on workers": partial(ours_on_workers, client),
            "scikit-learn": scikit_learn,
        }
        for tool in tools.values():
            tool(grouped(100, 500))
        seconds, costs = alternate({n: partial(t, frame) for n, t in tools.items()}, options.runs)
    title = f"{options.groups:,} groups of 500 rows by 8, k = {K}, in memory"
    heading(title, "tool", "seconds", "times as fast", "total cost")
    for name, own in seconds.items():
        row(name, f"{own:.1f}", f"{seconds['scikit-learn'] / own:.2f}", f"{costs[name]:,.0f}")


def _command(files, flags):
    out = FOLDER / "result"
    flags = f"{flags} --overwrite -q -o".split()
    seconds, peak = watched([sys.executable, "-m", "dkmeans", "fit", files, *flags, out])
    summary = json.loads((out / "summary.json").read_text())
    return f"{seconds:.1f}", f"{peak / 1e6:.0f}", f"{summary['inertia'] / summary['n_rows']:.5g}"


def scaling(options):
    title = f"Groups of {options.rows} rows by 8 under --memory-limit 1GB, the whole process"
    heading(title, "groups", "seconds", "peak, MB", "mean squared distance")
    FOLDER.mkdir(parents=True, exist_ok=True)
    for n_groups in options.groups, 10 * options.groups:
        if not (file := FOLDER / f"groups-{n_groups}-{options.rows}.parquet").exists():
            grouped(n_groups, options.rows).to_parquet(file, index=False)
        row(f"{n_groups:,}", *_command(file, f"-k {K} --by key --memory-limit 1GB"))


def words(options):
    """Each tool in a process of its own, and in turns."""
    rows, tools = word_embeddings(), ("dkmeans, tree", "SuperKMeans")
    times = times_apart(tools, 4096, options.runs)
    heading("words384, 4,096 leaves, with labels", "tool", "seconds", "mean squared distance")
    for tool, seconds in times.items():
        with np.load(FOLDER / f"{tool}.npz") as found:
            gaps = rows - found["centers"].astype(np.float32)[found["labels"]]
        row(tool, f"{seconds:.1f}", f"{np.einsum('ij,ij->i', gaps, gaps).mean():.5f}")


def million(options):
    """The 20 million rows take 2.6 GB, and the fit twice that of scratch disk."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    if not (file := FOLDER / f"halves-{options.millions}.npy").exists():
        rows = np.lib.format.open_memmap(file, "w+", np.float16, (options.millions * 10**6, 64))
        rng = np.random.default_rng(0)
        means = rng.normal(0, 1.5, (5000, 64)).astype(np.float32)
        for part in np.split(rows, 100):
            part[:] = means[rng.integers(5000, size=len(part))] + rng.standard_normal(
                part.shape, "f"
            )
        del rows, part
    title = (
        f"{options.millions} million rows of 64 float16 under --memory-limit 2GB, the whole process"
    )
    heading(title, "k", "seconds", "peak, MB", "mean squared distance")
    row("1000x1000", *_command(file, "-k 1000x1000 --memory-limit 2GB"))


MEASURES = {"loop": loop, "scaling": scaling, "words": words, "million": million}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measures", nargs="+", choices=MEASURES, default=list(MEASURES))
    parser.add_argument("--groups", type=int, default=10_000)
    parser.add_argument("--rows", type=int, default=20, help="in each group, for scaling")
    parser.add_argument("--millions", type=int, default=20, help="of rows, for million")
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    for measure in arguments.measures:
        MEASURES[measure](arguments)
