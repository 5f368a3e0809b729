"""Plain NumPy twins of the algorithms, and data to try them on."""

import dask.array as da
import numpy as np
from hypothesis import strategies as st


def squared_distances(rows, centers):
    """Summed left to right in float64, which is how a label is defined."""
    table = np.zeros((len(rows), len(centers)))
    for j in range(rows.shape[1]):
        table += (rows[:, [j]].astype(float) - centers[:, j]) ** 2
    return table


def naive_lloyd(rows, centers, weights=None, max_iter=300):
    """None if a cluster runs empty, since libraries differ in what they do then."""
    weights = np.ones(len(rows)) if weights is None else weights
    for _ in range(max_iter):
        labels = squared_distances(rows, centers).argmin(1)
        members = [labels == c for c in range(len(centers))]
        if any(weights[own].sum() == 0 for own in members):
            return None
        means = np.array([np.average(rows[own], 0, weights[own]) for own in members])
        if np.array_equal(means, centers):
            break
        centers = means
    return centers


def blobs(n_rows, width, count, seed=0, spread=4.0, dtype="float64"):
    rng = np.random.default_rng(seed)
    means = rng.normal(0, spread, (count, width))
    return (means[rng.integers(count, size=n_rows)] + rng.normal(size=(n_rows, width))).astype(
        dtype
    )


def missed_clusters(found, true):
    """The centroid index of Fränti and others: 0 when every cluster is found."""
    table = squared_distances(found, true)
    return max(len(true) - len(set(table.argmin(1))), len(found) - len(set(table.argmin(0))))


def bits(model):
    """All that has to be the same, wherever and however a fit ran."""
    labels = np.asarray(model.labels_).tobytes()
    return model.cluster_centers_.tobytes(), labels, model.inertia_, model.n_iter_


def cut(total, rng, count):
    """Random chunk lengths, some of them zero."""
    return tuple(np.diff([0, *np.sort(rng.integers(total + 1, size=count - 1)), total]).tolist())


def chunked(rows, seed):
    """The rows as a Dask array with empty chunks, chunks across columns, or unknown lengths."""
    rng = np.random.default_rng(seed)
    across = max(1, rows.shape[1] // int(rng.integers(1, 4)))
    array = da.from_array(rows, chunks=(cut(len(rows), rng, int(rng.integers(1, 7))), across))
    if seed % 3:
        return array
    return array[da.ones(len(rows), dtype=bool, chunks=(array.chunks[0],))]


def in_blocks(rows, count):
    """Unknown lengths keep small chunks from being merged, so these stay separate blocks."""
    array = da.from_array(rows, chunks=(-(-len(rows) // count), -1))
    return array[da.ones(len(rows), dtype=bool, chunks=(array.chunks[0],))]


seeds = st.integers(0, 2**31)
