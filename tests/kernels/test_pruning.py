import numpy as np
from hypothesis import given, settings

from dkmeans.kernels.centers import Centers, Frame
from dkmeans.kernels.pruning import Bounds
from tests.kernels.cases import case, cases, forced
from tests.oracles import squared_distances


@settings(max_examples=300)
@given(**cases)
def test_pruning_never_changes_a_label(precision, **drawn):
    rows, centers = case(**drawn)
    rng = np.random.default_rng(drawn["seed"])
    bounds, drift, frame = Bounds.unknown(len(rows)), None, Frame.around(centers)
    for step in range(10):
        before = bounds.labels.copy()
        with forced(precision):
            moves = bounds.relabel(rows, Centers(centers, frame), drift)
        assert np.array_equal(bounds.labels, squared_distances(rows, centers).argmin(1))
        assert np.array_equal(np.sort(moves.rows), np.flatnonzero(before != bounds.labels))
        assert np.array_equal(moves.sources, before[moves.rows])
        toward = rows[rng.integers(len(rows), size=len(centers))] - centers
        moved = centers + toward * rng.choice(
            [0, 0.6**step, 1], (len(centers), 1), p=[0.5, 0.48, 0.02]
        )
        drift, centers = np.linalg.norm(moved - centers, axis=1), moved
