"""Do the defaults find the true clusters, and the published costs? Beside the peers."""

import argparse
import warnings
from functools import partial

import numpy as np

from benchmarks.timing import heading, row, timed
from benchmarks.workloads import SHARED, cost

TRUE_SETS = "s1", "s2", "s3", "s4", "a1", "a3", "unbalance", "birch1"
PUBLISHED = {
    "iris.txt": {3: 78.851, 5: 46.446, 8: 29.989, 10: 25.834},
    "tsplib3038.txt": {10: 5.6025e8, 50: 9.8400e7, 100: 4.8912e7},
    "image.txt": {10: 9.7952e6, 50: 2.2249e6, 100: 1.1512e6},
    "spambase.data": {25: 1.540e7, 50: 5.770e6, 100: 2.011e6, 200: 6.470e5},
    "Skin_NonSkin.txt": {25: 1.0228e8},
}
HG_MEANS = {
    ("tsplib3038.txt", 50): (9.83818e7, 6),
    ("tsplib3038.txt", 100): (4.79641e7, 11),
    ("image.txt", 50): (2.22569e6, 16),
    ("image.txt", 100): (1.13939e6, 36),
}
"""Cost and seconds of one run of HG-means (Gribel and Vidal, 2019) with its defaults."""


def ours(rows, k, seed, **options):
    from dkmeans import KMeans

    return KMeans(k, random_state=seed, **options).fit(rows).cluster_centers_


def ours_sorted(rows, k, seed):
    """On rows that come sorted, in about as many blocks as there are clusters."""
    import dask.array as da

    array = da.from_array(rows, chunks=(-(-len(rows) // k), -1))
    # Chunks of unknown length are not merged, however small they are.
    return ours(array[da.ones(len(rows), dtype=bool, chunks=(array.chunks[0],))], k, seed)


def scikit_learn(n_init):
    def fit(rows, k, seed):
        from sklearn.cluster import KMeans

        return KMeans(k, n_init=n_init, random_state=seed).fit(rows).cluster_centers_

    return fit


def dask_ml(rows, k, seed):
    from dask_ml.cluster import KMeans

    return KMeans(k, random_state=seed).fit(rows).cluster_centers_


def breathing(rows, k, seed):
    from bkmeans import BKMeans

    np.random.seed(seed)
    return BKMeans(n_clusters=k, random_state=seed).fit(rows).cluster_centers_


TOOLS = {
    "dkmeans": ours,
    "dkmeans, sorted": ours_sorted,
    "scikit-learn": scikit_learn(1),
    "scikit-learn, 10": scikit_learn(10),
    "dask-ml": dask_ml,
    "bkmeans": breathing,
}


def finds_all(found, true):
    table = ((found[:, None] - true) ** 2).sum(2)
    return len(set(table.argmin(0))) == len(set(table.argmin(1))) == len(true)


def true_clusters(tools, seeds, peer_seeds):
    print("\nRuns that find every cluster\n")
    print("| set | " + " | ".join(tools) + " |\n|---|" + "---|" * len(tools))
    for name in TRUE_SETS:
        rows = np.loadtxt(SHARED / "sipu" / f"{name}.data.gz")
        truth = np.loadtxt(SHARED / "sipu" / f"{name}.labels0.gz")
        means = np.array([rows[truth == label].mean(0) for label in np.unique(truth)])
        cells = []
        for tool in tools:
            data = rows[np.argsort(truth, kind="stable")] if "sorted" in tool else rows
            count = seeds if tool.startswith("dkmeans") else peer_seeds
            found = sum(finds_all(TOOLS[tool](data, len(means), s), means) for s in range(count))
            cells.append(f"{found}/{count}")
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


def objective_rows(file):
    path = SHARED / "objective" / file
    if file == "spambase.data":
        return np.loadtxt(path, delimiter=",")
    return (
        np.loadtxt(path)[:, :3].copy() if file.startswith("Skin") else np.loadtxt(path, skiprows=1)
    )


def published_costs(tools):
    print("\nMedian cost of 5 seeds, above the published cost\n")
    print("| set | k | " + " | ".join(tools) + " |\n|---|---|" + "---|" * len(tools))
    excess = {tool: [] for tool in tools}
    for file, costs in PUBLISHED.items():
        rows = objective_rows(file)
        for k, published in costs.items():
            cells = []
            for tool in tools:
                data = rows
                if "sorted" in tool:
                    centers = scikit_learn(1)(rows, k, 0)
                    nearest = ((centers**2).sum(1) - 2 * rows @ centers.T).argmin(1)
                    data = rows[np.argsort(nearest, kind="stable")]
                found = [TOOLS[tool](data, k, seed) for seed in range(5)]
                excess[tool].append(np.median([cost(rows, c) for c in found]) / published - 1)
                cells.append(f"{excess[tool][-1]:+.2%}")
            print(f"| {file.split('.')[0]} | {k} | " + " | ".join(cells) + " |", flush=True)
    print("| mean | | " + " | ".join(f"{np.mean(excess[tool]):+.2%}" for tool in tools) + " |")


def thorough():
    columns = "set", "k", "median", "worst", "seconds", "HG-means, seconds"
    heading("The cost of --effort thorough above that of HG-means, over 3 seeds", *columns)
    for (file, k), (theirs, their_seconds) in HG_MEANS.items():
        rows = objective_rows(file)
        runs = [timed(partial(ours, rows, k, seed, effort="thorough")) for seed in range(3)]
        excess = [cost(rows, centers) / theirs - 1 for _, centers in runs]
        seconds = np.median([seconds for seconds, _ in runs])
        cells = f"{np.median(excess):+.2%}", f"{max(excess):+.2%}", f"{seconds:.1f}"
        row(file.split(".")[0], k, *cells, their_seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--peer-seeds", type=int, default=10)
    parser.add_argument("--tools", nargs="+", choices=TOOLS, default=list(TOOLS))
    parser.add_argument("--only", choices=["clusters", "costs", "thorough"])
    options = parser.parse_args()
    if not SHARED.is_dir():
        raise SystemExit("This benchmark needs the public data sets in ../shared/data.")
    warnings.simplefilter("ignore")
    if options.only in (None, "clusters"):
        true_clusters(options.tools, options.seeds, options.peer_seeds)
    if options.only in (None, "thorough"):
        thorough()
    if options.only in (None, "costs"):
        published_costs([tool for tool in options.tools if tool not in ("dask-ml", "scikit-learn")])


if __name__ == "__main__":
    main()
