"""The two measures of speed, beside the peers. Each cost is recomputed from the centers."""

import argparse
import json
import statistics
import warnings
from functools import partial

import numpy as np

from benchmarks.timing import alternate, heading, python, row, timed
from benchmarks.workloads import FOLDER, MAIN, WORKLOADS, cost

ITERATIONS = 50
RESULTS = FOLDER / "results.json"


def same_work(names, rounds):
    import dask.array as da
    import faiss
    from sklearn.cluster import KMeans as Reference

    from dkmeans import KMeans

    title = f"Same work: {ITERATIONS} iterations from the same start. Seconds (cost)."
    heading(title, "workload", "dkmeans", "scikit-learn", "faiss", "ratio")
    ratios = {}
    for name in names:
        rows, k = WORKLOADS[name].rows(), WORKLOADS[name].k
        start = rows[np.random.default_rng(1).choice(len(rows), k, replace=False)]
        array = da.from_array(rows, chunks=(-(-len(rows) // 8), -1)).persist()
        single, options = rows.astype(np.float32), {"init": start, "tol": 0, "n_init": 1}

        def fit(kind, X, iterations=ITERATIONS, k=k, options=options, **more):
            return kind(k, max_iter=iterations, **options, **more).fit(X).cluster_centers_

        def with_faiss(single=single, k=k, start=start):
            limits = {"max_points_per_centroid": len(single), "min_points_per_centroid": 1}
            model = faiss.Kmeans(single.shape[1], k, niter=ITERATIONS, **limits)
            model.train(single, init_centroids=start.astype(np.float32))
            return model.centroids

        fit(KMeans, array, 10)  # Loads the kernels.
        calls = {"dkmeans": partial(fit, KMeans, array), "faiss": with_faiss}
        calls["lloyd"] = partial(fit, Reference, rows, algorithm="lloyd")
        if len(rows) * k * rows.itemsize < 2 * 2**30:  # Elkan keeps a bound for each pair.
            calls["elkan"] = partial(fit, Reference, rows, algorithm="elkan")
        # A first round finds the fastest peer, which alone is then run in turn with ours.
        first, centers = alternate(calls, 1)
        rival = min(first.keys() - {"dkmeans"}, key=first.get)
        seconds = first | alternate({tool: calls[tool] for tool in ("dkmeans", rival)}, rounds)[0]
        learn = min(seconds.keys() & {"lloyd", "elkan"}, key=seconds.get)
        ratios[name] = min(seconds[learn], seconds["faiss"]) / seconds["dkmeans"]
        cells = [
            f"{seconds[t]:.2f} ({cost(rows, centers[t]):.5g})" for t in ("dkmeans", learn, "faiss")
        ]
        row(name, cells[0], f"{cells[1]}, {learn}", cells[2], f"{ratios[name]:.1f}x")
    return ratios


def ours(name, *flags):
    workload, out = WORKLOADS[name], FOLDER / "result"
    python(
        "-m", "dkmeans", "fit", workload.files(), "-k", workload.k, "-o", out, "--overwrite", *flags
    )
    return json.loads((out / "model.json").read_text())["centers"]


def peer(tool, name):
    workload, out = WORKLOADS[name], FOLDER / "peer"
    python("-m", "benchmarks.peers", tool, workload.files(), workload.k, out / tool)
    return np.load(out / tool / "centers.npy")


def to_the_answer(title, names, peers, rounds, flags=lambda name: ()):
    """The ratio is to the fastest of `peers`."""
    heading(f"{title} Seconds (cost).", "workload", "dkmeans", *peers, "ratio", "our cost")
    ratios = {}
    for name in names:
        calls = {"dkmeans": partial(ours, name, *flags(name))}
        timed(calls["dkmeans"])  # Writes the files, and fills the kernel and page caches.
        seconds, centers = alternate(calls | {p: partial(peer, p, name) for p in peers}, rounds)
        rows = WORKLOADS[name].rows()
        costs = {tool: cost(rows, found) for tool, found in centers.items()}
        ratios[name] = min(seconds[tool] for tool in peers) / seconds["dkmeans"]
        excess = costs["dkmeans"] / min(costs[tool] for tool in peers) - 1
        cells = (f"{seconds[tool]:.2f} ({costs[tool]:.5g})" for tool in seconds)
        row(name, *cells, f"{ratios[name]:.1f}x", f"{excess:+.2%}")
    return ratios


def answer(names, rounds):
    return to_the_answer("Time to the answer, with defaults.", names, ["scikit-learn"], rounds)


def distributed(names, rounds):
    names = [name for name in names if name in ("pixels", "table")]
    title = "Time to the answer with --workers 2."
    return to_the_answer(title, names, ["dask-ml", "Spark"], rounds, lambda _: ("--workers", 2))


def sampled(names, rounds):
    def flags(name):
        return "--sample", 256 * WORKLOADS[name].k  # As many rows as faiss trains on.

    names = [name for name in names if name in MAIN]
    return to_the_answer("--sample against faiss's default.", names, ["faiss"], rounds, flags)


MEASURES = {
    "same-work": same_work,
    "answer": answer,
    "distributed": distributed,
    "sampled": sampled,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measures", nargs="+", choices=MEASURES, default=list(MEASURES))
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    FOLDER.mkdir(parents=True, exist_ok=True)
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for measure in options.measures:
        ratios = MEASURES[measure](options.workloads, options.rounds)
        for group in [name for name in ratios if name in MAIN], list(ratios):
            if group:
                mean = statistics.geometric_mean(ratios[name] for name in group)
                print(f"\nGeometric mean of {', '.join(group)}: {mean:.1f}x")
        results[measure] = results.get(measure, {}) | ratios
        RESULTS.write_text(json.dumps(results))


if __name__ == "__main__":
    main()
