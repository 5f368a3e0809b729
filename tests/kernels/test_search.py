import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dkmeans.kernels.centers import Centers, Grouping
from dkmeans.kernels.pruning import Bounds, Drift, group_centers
from dkmeans.metrics import Euclidean
from tests.oracles import blobs, seeds, squared_distances

HARDSHIPS = {
    "plain": lambda rows: rows,
    "ties": np.round,
    "offset": lambda rows: rows + 1.7e9,
    "tiny": lambda rows: rows * 1e-25,
    "huge": lambda rows: rows * 1e25,
    "outlier": lambda rows: np.where(np.arange(len(rows))[:, None] == 0, 1e12, rows),
    "two scales": lambda rows: rows * 1e-5 + 100 * (rows[:, :1] > 0),
}
cases = {
    "seed": seeds,
    "n_rows": st.integers(1, 700),
    "width": st.integers(1, 40),
    "k": st.integers(1, 70),
    "dtype": st.sampled_from(["float32", "float64"]),
    "hardship": st.sampled_from(list(HARDSHIPS)),
}


def case(seed, n_rows, width, k, dtype, hardship):
    rows = HARDSHIPS[hardship](blobs(n_rows, width, 5, seed, spread=2)).astype(dtype)
    return rows, rows[np.arange(k) % n_rows].astype(float)


@settings(max_examples=300)
@given(**cases)
def test_a_label_is_the_nearest_center_in_float64_with_ties_to_the_lowest_id(**drawn):
    rows, centers = case(**drawn)
    labels, costs = Euclidean().nearest(rows, Centers(centers))
    table = squared_distances(rows, centers)
    assert np.array_equal(labels, table.argmin(1))
    np.testing.assert_allclose(costs, table.min(1), rtol=1e-14)


@settings(max_examples=200)
@given(**cases, groups=st.integers(1, 6))
def test_pruning_never_changes_a_label(groups, **drawn):
    rows, centers = case(**drawn)
    rng = np.random.default_rng(drawn["seed"])
    grouping = Grouping.of(centers, np.arange(len(centers)) % groups)
    bounds, drift = Bounds.unknown(len(rows), Centers(centers, grouping)), None
    for step in range(8):
        before = bounds.labels.copy()
        moves = bounds.relabel(rows, Centers(centers, grouping), drift)
        assert np.array_equal(bounds.labels, squared_distances(rows, centers).argmin(1))
        assert np.array_equal(np.sort(moves.rows), np.flatnonzero(before != bounds.labels))
        assert np.array_equal(moves.sources, before[moves.rows])
        toward = rows[rng.integers(len(rows), size=len(centers))] - centers
        moved = centers + toward * rng.choice(
            [0, 0.3**step, 1], (len(centers), 1), p=[0.5, 0.48, 0.02]
        )
        drift, centers = Drift(np.linalg.norm(moved - centers, axis=1), grouping), moved
        bounds.retry_below = 1e300 if step != 3 else 0


@pytest.mark.parametrize(("k", "grouped"), [(8, False), (400, True)])
def test_rows_whose_bounds_hold_are_not_even_looked_at(k, grouped):
    rows = blobs(20_000, 16, k)
    centers = Centers(rows[:k], group_centers(rows[:k]))
    bounds = Bounds.unknown(len(rows), centers)
    bounds.relabel(rows, centers, None)
    bounds.retry_below = 1
    bounds.relabel(rows, centers, Drift(np.zeros(k), centers.grouping))
    assert bounds.grouped == grouped
    moves = bounds.relabel(rows[::-1].copy(), centers, Drift(np.full(k, 1e-4), centers.grouping))
    assert len(moves.rows) < 0.02 * len(rows)
