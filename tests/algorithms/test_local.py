from itertools import product

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from dkmeans import KMeans
from dkmeans.algorithms.metrics import Euclidean
from dkmeans.algorithms.problem import Deadline, Problem
from dkmeans.algorithms.refinement.coreset import Coreset
from dkmeans.algorithms.refinement.local import solve
from dkmeans.core.events import listening
from dkmeans.engine.dataset import small_dataset
from tests.oracles import bits, blobs, in_blocks, missed_clusters, seeds, squared_distances


def solved(points, k, weights=None, seed=0, labels=None):
    weights = np.ones(len(points)) if weights is None else weights
    problem = Problem(small_dataset(points, weights), Euclidean(), "mean", Deadline())
    return solve(problem, Coreset(points, weights, whole=True), k, seed, labels)


def cost(points, weights, centers):
    return weights @ squared_distances(points, centers).min(1)


@settings(max_examples=25)
@given(seeds)
def test_it_reaches_the_best_of_all_partitions_of_a_few_weighted_points(seed):
    rng = np.random.default_rng(seed)
    points, weights = rng.normal(size=(8, 2)), rng.random(8) + 0.1
    members = np.array(list(product(range(3), repeat=8)))[:, None] == np.arange(3)[:, None]
    sums, masses = members @ (weights[:, None] * points), (members @ weights).clip(1e-9)
    best = weights @ (points**2).sum(1) - ((sums**2).sum(2) / masses).sum(1).max()
    assert cost(points, weights, solved(points, 3, weights, seed)) < best * (1 + 1e-9)


@settings(max_examples=40)
@given(seeds, st.integers(1, 40), st.integers(2, 35), st.sampled_from([1e-140, 1, 1e140]))
@example(190, 3, 5, 1e-140)
def test_the_centers_are_means_and_the_reported_cost_is_true(seed, width, k, unit):
    rng = np.random.default_rng(seed)
    points = unit * (1e6 + blobs(int(rng.integers(2 * k, 300)), width, 5, seed))
    weights, events = rng.lognormal(size=len(points)), []
    with listening(events.append):
        centers = solved(points, k, weights, seed)
    labels = squared_distances(points, centers).argmin(1)
    means = np.array([np.average(points[labels == c], 0, weights[labels == c]) for c in range(k)])
    np.testing.assert_allclose(centers / unit, means / unit, rtol=0, atol=1e-6)
    assert 1 - 1e-6 < events[-1].cost / cost(points, weights, centers) < 1.01


def test_it_fills_the_clusters_that_the_given_labels_leave_empty():
    means = 20.0 * np.arange(12)[:, None] * np.ones(3)
    points = means.repeat(30, 0) + np.random.default_rng(0).normal(size=(360, 3))
    labels = np.resize(np.int32([3, 11]), 360)
    assert missed_clusters(solved(points, 12, labels=labels), means) == 0


@pytest.mark.parametrize("gap", [3e3, 3e5, 3e9, 3e13])
def test_groups_too_far_apart_for_float32_still_show_their_clusters(gap):
    means = np.array([[far + near, 0] for far in (0, gap) for near in range(0, 60, 12)])
    rows = means.repeat(40, 0) + np.random.default_rng(0).normal(size=(400, 2))
    assert missed_clusters(KMeans(10).fit(rows).cluster_centers_, means) == 0


@pytest.mark.parametrize("light", [1e-100, 1e-30, 1e-8])
def test_rows_of_vanishing_weight_do_not_disturb_the_heavy(light):
    rows, weights = blobs(600, 3, 6, spread=20), np.resize([1, light], 600)
    alone = KMeans(6).fit(rows[::2]).inertia_
    assert KMeans(6).fit(rows, sample_weight=weights).inertia_ == pytest.approx(alone, rel=1e-4)


@pytest.mark.parametrize("distinct", [1, 3, 5])
def test_too_few_distinct_rows_are_left_to_the_general_search(distinct):
    assert solved(np.resize(np.arange(distinct, dtype=float), (60, 1)), 5) is None


def test_its_bits_do_not_depend_on_the_blocks():
    rows = blobs(3000, 11, 7, spread=1, dtype="float32")
    whole = KMeans(12).fit(rows)
    assert "splitting" in whole.summary_["plan"]
    assert bits(KMeans(12).fit(in_blocks(rows, 7))) == bits(whole)
