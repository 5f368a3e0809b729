"""The measures of speed, beside the peers. Each cost is recomputed from the centers.

Every figure goes to benchmarks/results.json as it is measured, and replaces the one before.
`benchmarks.chart` makes the tables and the chart from that file.
"""

import argparse
import json
import warnings
from functools import partial

import numpy as np

from benchmarks.results import MEASURES, Results
from benchmarks.timing import alternate, python
from benchmarks.workloads import FOLDER, WORKLOADS, cost

SLOW_PEERS = "dask-ml", "Spark"
WIDE = 128
"""SuperKMeans is made for this many columns and more."""


def same_work(workload, rows):
    import dask.array as da
    import faiss
    from sklearn.cluster import KMeans as Reference
    from superkmeans import SuperKMeans

    from dkmeans import KMeans

    (n_rows, width), k, iterations = rows.shape, workload.k, workload.iterations
    start = rows[np.random.default_rng(1).choice(n_rows, k, replace=False)]
    array = da.from_array(rows, chunks=(-(-n_rows // 8), -1)).persist()
    single = rows.astype(np.float32, copy=False)

    def fit(kind, X, **more):
        model = kind(k, init=start, tol=0, n_init=1, max_iter=iterations, **more)
        return model.fit(X).cluster_centers_

    def with_faiss():
        limits = {"max_points_per_centroid": n_rows, "min_points_per_centroid": 1}
        model = faiss.Kmeans(width, k, niter=iterations, **limits)
        model.train(single, init_centroids=start.astype(np.float32))
        return model.centroids

    def with_superkmeans():  # It takes no starting centers, and draws rows of its own.
        every_row = {"sampling_fraction": 1.0, "max_points_per_cluster": n_rows}
        flat = {"hierarchical": False, "iters": iterations, "early_termination": False}
        return SuperKMeans(k, width, **flat, **every_row).train(single)

    calls = {"dkmeans": partial(fit, KMeans, array), "faiss": with_faiss}
    calls["scikit-learn"] = partial(fit, Reference, rows, algorithm="lloyd")
    if n_rows * k * rows.itemsize < 2 * 2**30:  # Elkan keeps a bound for each pair.
        calls["scikit-learn, elkan"] = partial(fit, Reference, rows, algorithm="elkan")
    return calls | ({"SuperKMeans": with_superkmeans} if width >= WIDE else {})


def ours(workload, *flags):
    out = FOLDER / "result"
    python(
        "-m", "dkmeans", "fit", workload.files(), "-k", workload.k, "-o", out, "--overwrite", *flags
    )
    return json.loads((out / "model.json").read_text())["centers"]


def peer(workload, tool):
    out = FOLDER / "peer" / tool
    python("-m", "benchmarks.peers", tool, workload.files(), workload.k, out)
    return np.load(out / "centers.npy")


def whole_jobs(workload, flags, peers):
    calls = {name: partial(ours, workload, *own) for name, own in flags.items()}
    return calls | {tool: partial(peer, workload, tool) for tool in peers}


def answer(workload, _):
    flags = {"dkmeans": (), "dkmeans, quick": ("--effort", "quick")}
    wide = ["SuperKMeans"] * (workload.width >= WIDE)
    return whole_jobs(workload, flags, ["faiss", *wide, "floor"])


def scikit_learn(workload, _):
    return whole_jobs(workload, {"dkmeans": ()}, ["scikit-learn"])


def distributed(workload, _):
    flags = {"dkmeans": ("--workers", 2), "dkmeans, threads": ()}
    return whole_jobs(workload, flags, SLOW_PEERS) if workload.name in ("pixels", "table") else {}


CALLS = dict(zip(MEASURES, (same_work, answer, scikit_learn, distributed), strict=True))


def measure(name, workload, rounds, skipped):
    """Each tool's seconds and cost."""
    rows = workload.rows()
    calls = {tool: f for tool, f in CALLS[name](workload, rows).items() if tool not in skipped}
    if not calls:
        return {}
    calls["dkmeans"]()  # Compiles, and brings the files into the page cache for every tool.
    contenders, times = list(calls), {}
    _, centers = alternate(calls, 1, times=times)
    if name == "same-work" and (peers := times.keys() - {"dkmeans"}):  # Only the fastest goes on.
        contenders = ["dkmeans", min(peers, key=times.get)]
    alternate({tool: calls[tool] for tool in contenders}, rounds - 1, times=times)
    return {
        tool: {
            "seconds": round(float(np.median(times[tool])), 3),
            "cost": None if tool == "floor" else float(f"{cost(rows, centers[tool]):.7g}"),
            "runs": len(times[tool]),
        }
        for tool in calls
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measures", nargs="+", choices=MEASURES, default=list(MEASURES))
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--skip",
        nargs="+",
        default=[],
        metavar="TOOL",
        help="Tools to leave out. Their earlier figures stay, and are marked as such.",
    )
    parser.add_argument("--fast", action="store_true", help="Skip dask-ml and Spark.")
    options = parser.parse_args()
    skipped = {*options.skip, *SLOW_PEERS * options.fast} - {"dkmeans"}
    warnings.simplefilter("ignore")
    FOLDER.mkdir(parents=True, exist_ok=True)
    for name in options.measures:
        for workload in options.workloads:
            if figures := measure(name, WORKLOADS[workload], options.rounds, skipped):
                Results().enter(name, workload, figures)
                print(name, workload, {tool: own["seconds"] for tool, own in figures.items()})
        print(f"\n{Results().table(name)}\n", flush=True)


if __name__ == "__main__":
    main()
