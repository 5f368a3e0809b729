from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dkmeans.algorithms.metrics import Cosine, Euclidean, Manhattan
from dkmeans.kernels.dense import search
from dkmeans.kernels.dense.centers import Centers, Frame
from dkmeans.kernels.simd.dots import DOTS, FLOAT32, INT8, INT16
from tests.kernels.cases import HARDSHIPS, case, cases, forced
from tests.oracles import blobs, squared_distances


def check_nearest(rows, centers, count):
    ids, costs = search.nearest(rows, Centers(centers), count)
    table = squared_distances(rows, centers)
    assert np.array_equal(ids, np.argsort(table, kind="stable")[:, :count])
    np.testing.assert_allclose(costs, np.take_along_axis(table, ids, 1), rtol=1e-13)


@settings(max_examples=300)
@given(**cases, count=st.sampled_from([1, 1, 2, 8]))
def test_the_nearest_centers_are_those_of_float64_with_ties_to_the_lowest_id(
    precision, count, **drawn
):
    rows, centers = case(**drawn)
    with forced(precision):
        check_nearest(rows, centers, min(count, len(centers)))


@settings(max_examples=100)
@given(**cases, count=st.sampled_from([1, 2, 8]))
def test_the_same_holds_for_rows_too_few_to_screen(precision, count, **drawn):
    rows, centers = case(**drawn)
    with mock.patch.object(search, "UNSCREENED", np.inf):
        check_nearest(rows, centers, min(count, len(centers)))


@pytest.mark.parametrize("precision", DOTS)
@pytest.mark.parametrize(
    ("n_rows", "width", "k", "count"),
    [(300, 3, 5000, 1), (150, 12, 9000, 8), (200, 385, 130, 64), (70, 3000, 40, 2)],
)
def test_the_same_holds_for_many_centers_and_wide_rows(precision, n_rows, width, k, count):
    rows = blobs(n_rows + k, width, 20, spread=0.5, dtype="float32")
    with forced(precision):
        check_nearest(rows[k:], rows[:k].astype(float), count)


@settings(max_examples=60)
@given(**cases)
def test_a_row_switches_only_to_a_center_that_is_strictly_nearer(precision, **drawn):
    rows, centers = case(**drawn)
    ids, exact = search.nearest(rows, Centers(centers), 1)
    before = exact[:, 0] * np.resize([1, 1 + 2e-16, 0.5, 2, 1 - 2e-16], len(rows))
    labels, costs = np.full(len(rows), -1, np.int32), before.copy()
    with forced(precision):
        search.improve(rows, Centers(centers), 100, labels, costs)
    assert np.array_equal(labels, np.where(exact[:, 0] < before, 100 + ids[:, 0], -1))
    assert np.array_equal(costs, np.minimum(exact[:, 0], before))


@settings(max_examples=100)
@given(**cases | {"width": st.integers(1, 4)})
def test_a_few_centers_in_a_few_columns_give_the_bits_of_the_screen(precision, **drawn):
    rows, centers = case(**drawn)
    ids, exact = search.nearest(rows, Centers(centers), 1)
    before = exact[:, 0] * np.resize([1, 1 + 2e-16, 0.5, 2, 1 - 2e-16], len(rows))
    labels, costs = np.full(len(rows), -1, np.int32), before.copy()
    with mock.patch.object(search, "is_narrow", return_value=True):
        check_nearest(rows, centers, 1)
        search.improve(rows, Centers(centers), 100, labels, costs)
    assert np.array_equal(labels, np.where(exact[:, 0] < before, 100 + ids[:, 0], -1))
    assert np.array_equal(costs, np.minimum(exact[:, 0], before))


def test_the_order_of_summation_decides_a_tie_of_the_reals():
    centers = np.random.default_rng(0).permuted(np.tile(np.geomspace(0.1, 7, 33), (50, 1)), axis=1)
    check_nearest(np.zeros((1, 33)), centers, 50)


@pytest.mark.skipif(INT8 not in DOTS, reason="this CPU has no int8 dot product")
@pytest.mark.parametrize(
    ("hardship", "finest"),
    [("plain", INT8), ("outlier", INT8), ("tiny", INT8), ("huge", INT8), ("two scales", FLOAT32)],
)
def test_the_screen_is_made_finer_only_where_its_doubts_are_too_many(hardship, finest):
    rows = HARDSHIPS[hardship](blobs(2000, 64, 300))
    centers = Centers(rows[:300])
    labels = search.nearest(rows, centers, 1)[0][:, 0]
    assert np.array_equal(labels, squared_distances(rows, centers.points).argmin(1))
    assert min(precision for _, precision in centers.layouts) == finest


@pytest.mark.skipif(INT16 not in DOTS, reason="this CPU has no int16 dot product")
def test_few_columns_or_centers_are_screened_in_float32():
    shapes = (1000, 3), (8, 384), (64, 32), (1000, 20_000)
    assert [search.first_precision(*s) for s in shapes] == [FLOAT32, FLOAT32, INT16, FLOAT32]


@pytest.mark.parametrize("metric", [Euclidean(), Cosine(), Manhattan()], ids=lambda m: m.name)
def test_every_metric_ranks_centers_as_its_table_does(metric):
    rows = metric.embed(blobs(200, 5, 4) * (np.arange(200) != 77)[:, None])
    centers = Centers(rows[np.arange(30) % 20])
    table = metric.table(rows, centers)
    ids, costs = metric.nearest(rows, centers, 4)
    assert np.array_equal(ids, np.argsort(table, kind="stable")[:, :4])
    np.testing.assert_allclose(costs, np.sort(table)[:, :4], rtol=1e-14)
    between = metric.table(centers.points, centers) + np.diag(np.full(30, np.inf))
    assert np.array_equal(
        metric.neighbors(centers, 3)[0], np.argsort(between, kind="stable")[:, :3]
    )


@pytest.mark.parametrize("precision", DOTS)
@pytest.mark.parametrize("rounded", ["rows", "centers"])
def test_the_bounds_hold_where_they_are_tight(precision, rounded):
    """Rounding one side changes nothing, and rounding the other would pick the wrong center."""
    rng, pole = np.random.default_rng(0), np.array([127.0, *[48] * 31])  # Exact in int8.
    frame, length = Frame(np.zeros(32), 0), np.linalg.norm(pole)
    for _ in range(20):
        across = rng.normal(size=(64, 32))  # At right angles to the pole, but for a trace.
        across -= np.outer(across @ pole / length**2, pole) * (1 - 1e-5)
        across *= length / np.linalg.norm(across, axis=1)[:, None]
        poles = np.array([pole, -pole])
        rows, centers = (across, poles) if rounded == "rows" else (poles, across)
        with forced(precision):
            ids = search.nearest(rows, Centers(centers, frame), 1)[0][:, 0]
        assert np.array_equal(ids, squared_distances(rows, centers).argmin(1))


def test_a_long_search_is_made_in_several_calls_so_that_a_signal_gets_through(monkeypatch):
    monkeypatch.setattr(search, "_STEPS_AT_ONCE", 10**5)
    rows = blobs(1000, 12, 20)
    with mock.patch.object(search, "_search", wraps=search._search) as spy:
        check_nearest(rows, rows[:50], 2)
    assert max(len(call.args[0]) for call in spy.mock_calls) <= 200
