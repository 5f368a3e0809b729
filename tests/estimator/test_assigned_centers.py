"""`cluster_centers_` can be set, as scikit-learn's can."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

from dkmeans import InputError, KMeans, load
from tests.oracles import blobs

ROWS = blobs(300, 3, 3, spread=10)[:260]
FRAME = pd.DataFrame(ROWS, columns=["a", "b", "c"])
ORDER = [2, 0, 1]


def nearest(centers):
    return ((ROWS[:, None] - centers) ** 2).sum(axis=2).argmin(axis=1)


@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.parametrize("k", [2, 3, 5])
def test_assigned_centers_are_used_everywhere(fitted, k, tmp_path):
    model = KMeans(3).fit(ROWS) if fitted else KMeans(3)
    model.cluster_centers_ = centers = ROWS[:k].copy()
    model.save(tmp_path / "model.json")
    for each in model, load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model)):
        assert np.array_equal(each.predict(ROWS), nearest(centers))
        assert each.transform(ROWS).shape == (260, len(each.get_feature_names_out()))
        assert each.score(ROWS) == pytest.approx(-((ROWS - centers[nearest(centers)]) ** 2).sum())
        assert np.array_equal(each.clusters_frame().iloc[:, -3:], centers)


def test_a_change_in_place_counts_too():
    model = KMeans(3).fit(ROWS)
    model.predict(ROWS[:1])
    model.cluster_centers_[:] = ROWS[:3]
    assert np.array_equal(model.predict(ROWS), nearest(ROWS[:3]))


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_weights_and_lengths_follow_their_centers_into_partial_fit(metric, dtype):
    plain, reordered = (KMeans(3, metric=metric).fit(ROWS[:200]) for _ in range(2))
    reordered.cluster_centers_ = reordered.cluster_centers_[ORDER].astype(dtype)
    expected = plain.partial_fit(ROWS[200:]).cluster_centers_[ORDER]
    tolerance = 1e-12 if dtype is np.float64 else 1e-5
    found = reordered.partial_fit(ROWS[200:]).cluster_centers_
    np.testing.assert_allclose(found, expected, atol=tolerance)


def test_cosine_batches_give_the_mean_direction_of_all_rows():
    model = KMeans(1, metric="cosine").partial_fit(ROWS[:200]).partial_fit(ROWS[200:] + 20)
    rows = np.vstack([ROWS[:200], ROWS[200:] + 20])
    mean = (rows / np.linalg.norm(rows, axis=1, keepdims=True)).mean(axis=0)
    np.testing.assert_allclose(model.cluster_centers_[0], mean / np.linalg.norm(mean))


def test_partial_fit_starts_from_centers_that_were_never_fitted():
    centers = KMeans(3).fit(ROWS).cluster_centers_[ORDER]
    model = KMeans()
    model.cluster_centers_ = centers + 0.1
    np.testing.assert_allclose(model.partial_fit(ROWS).cluster_centers_, centers)


def test_the_summary_follows_a_new_order(tmp_path):
    model = KMeans(3).fit(FRAME)
    model.cluster_centers_ = model.cluster_centers_[ORDER]
    expected = KMeans(3, init=model.cluster_centers_).fit(FRAME)
    for key in "clusters", "center_distances":
        assert model.summary_[key] == expected.summary_[key]
    assert model.clusters_frame().equals(expected.clusters_frame())
    model.save(tmp_path / "model.json")
    stored = load(tmp_path / "model.json").clusters_frame()
    assert stored.equals(expected.clusters_frame()[stored.columns])


def test_prices_follow_a_new_order_and_allow_no_other_change():
    model = KMeans(3, balanced=True).fit(ROWS)
    before = model.predict(ROWS)
    assert not np.array_equal(before, nearest(model.cluster_centers_))
    model.cluster_centers_ = model.cluster_centers_[ORDER]
    assert np.array_equal(np.array(ORDER)[model.predict(ROWS)], before)
    assert model.clusters_frame()["size"].tolist() == np.bincount(model.labels_)[ORDER].tolist()
    model.cluster_centers_ = ROWS[:3]
    with pytest.raises(InputError, match="only be reordered"):
        model.predict(ROWS)


def test_centers_in_a_frame_name_the_columns():
    model = KMeans()
    model.cluster_centers_ = FRAME[:3]
    assert np.array_equal(model.predict(FRAME[["c", "a", "b"]]), nearest(ROWS[:3]))


def test_centers_that_cannot_be_used_are_refused():
    with pytest.raises(NotFittedError):
        KMeans().predict(ROWS)
    for model, centers, message in [
        (KMeans(3).fit(ROWS), ROWS[:3, :2], "3 columns"),
        (KMeans(), ROWS[0], "clusters by columns"),
        (KMeans(), np.full((2, 3), np.nan), "finite"),
        (KMeans(scale="zscore"), ROWS[:3], "scale needs rows"),
    ]:
        model.cluster_centers_ = centers
        with pytest.raises(InputError, match=message):
            model.predict(ROWS)
