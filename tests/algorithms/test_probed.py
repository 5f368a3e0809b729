"""Labels from the nearest groups of centers, against a plain NumPy inverted file."""

import json
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from dkmeans import InputError, KMeans, load
from dkmeans.algorithms.matching import matching
from dkmeans.jobs import solving
from tests.cli.support import dkmeans
from tests.oracles import blobs

X = np.random.default_rng(0).normal(size=(3000, 12))


def oracle(rows, centers, middles, probes, metric):
    groups = cdist(centers, middles, metric).argmin(axis=1)
    names = np.unique(groups)
    probed = names[cdist(rows, middles[names], metric).argsort(axis=1)[:, :probes]]
    allowed = (probed[:, :, None] == groups).any(axis=1)
    return np.where(allowed, cdist(rows, centers, metric), np.inf).argmin(axis=1)


@pytest.mark.parametrize(
    ("metric", "container"),
    [("euclidean", np.array), ("cosine", sparse.csr_array), ("manhattan", np.array)],
)
def test_a_row_gets_the_best_center_of_its_nearest_groups(metric, container, tmp_path):
    rows, name = container(X), metric.replace("manhattan", "cityblock")
    km = KMeans(64, probe=2, metric=metric, init=X[:64], max_iter=2).fit(rows)
    km.save(tmp_path / "model.json")
    stored = json.loads((tmp_path / "model.json").read_text())
    centers, middles = km.cluster_centers_, np.array(stored["center_groups"])
    assert "center_groups" in stored["requires"]
    np.testing.assert_array_equal(km.labels_, oracle(X, centers, middles, 2, name))
    exact = np.mean(km.labels_ == cdist(X, centers, name).argmin(axis=1))
    assert km.summary_["probe_agreement"] == pytest.approx(exact)
    assert 0.5 < exact < 1
    for again in km, load(tmp_path / "model.json"), pickle.loads(pickle.dumps(km)):
        np.testing.assert_array_equal(again.predict(rows), km.labels_)


def test_probed_labels_follow_renumbering_and_not_partitions():
    km = KMeans(49, probe=1, effort="quick").fit(X)
    cut = KMeans(49, probe=1, effort="quick").fit(da.from_array(X, chunks=(700, 12)))
    np.testing.assert_array_equal(np.asarray(cut.labels_), labels := km.labels_.copy())
    km.cluster_centers_ = km.cluster_centers_[::-1]
    np.testing.assert_array_equal(km.predict(X), 48 - labels)


def test_probing_leaves_no_cluster_empty():
    for seed in range(8):
        rows = np.random.default_rng(seed).standard_t(2, size=(260, 4))
        km = KMeans(225, probe=1, init=rows[:225], max_iter=1).fit(rows)
        assert len(set(km.labels_)) == 225
        np.testing.assert_array_equal(km.predict(rows), km.labels_)


@pytest.mark.parametrize("shift", [1e-3, 3])
def test_very_many_centers_are_matched_among_nearby_ones_and_none_is_lost(shift, monkeypatch):
    monkeypatch.setattr("dkmeans.algorithms.assign.probed._MOST_COMPARED", 20)
    monkeypatch.setattr("dkmeans.algorithms.assign.probed._USUAL_PROBES", 2)
    rng = np.random.default_rng(0)
    old, order = rng.normal(size=(2000, 12)), rng.permutation(2000)
    partners = matching(old, old[order] + shift * rng.normal(size=old.shape))
    assert sorted(partners) == list(range(2000))
    assert (order[partners] == np.arange(2000)).all() == (shift < 1)


def test_a_refit_of_very_many_centers_keeps_their_ids(monkeypatch):
    monkeypatch.setattr("dkmeans.algorithms.assign.probed._MOST_COMPARED", 20)
    rows = blobs(6000, 8, 100, spread=30)
    model = KMeans(100, probe=4).fit(rows)
    assert np.array_equal(model.refit(rows + 0.01).labels_, model.labels_)


def test_each_group_of_rows_is_probed_as_it_would_be_alone():
    frame = pd.DataFrame(X).rename(columns=str).assign(shop=np.arange(3000) % 2)
    labels = KMeans(36, probe=1, by="shop", effort="quick").fit(frame).predict(frame)
    alone = KMeans(36, probe=1, effort="quick").fit(X[::2])
    np.testing.assert_array_equal(np.asarray(labels)[::2], alone.labels_)


def test_predict_can_probe_any_model_and_all_groups_are_exact(tmp_path):
    np.save(rows := tmp_path / "rows.npy", X)
    km = KMeans(64, init=X[:64], max_iter=2).fit(X)
    km.save(model := tmp_path / "model.json")
    agreements = []
    for probes in 1, 3, 8:
        out = tmp_path / str(probes)
        assert dkmeans("predict", model, rows, "--probe", probes, "-o", out).status == 0
        agreements.append(np.mean(pd.read_parquet(out / "labels")["cluster"] == km.labels_))
    assert agreements[0] < agreements[1] < agreements[2] == 1


def test_what_needs_every_center_refuses_probing():
    with pytest.raises(InputError, match=r"Size limits.*Leave probe"):
        KMeans(9, probe=1, balanced=True).fit(X)
    with pytest.raises(InputError, match="without probe"):
        KMeans(9, probe=1, init=X[:9], max_iter=1).fit(X).to_sql("t")


def test_a_long_exact_pass_is_announced(tmp_path, monkeypatch):
    np.save(rows := tmp_path / "rows.npy", X)
    assert "hours" not in dkmeans("fit", rows, "-k", 4).err
    monkeypatch.setattr(solving, "_PRODUCTS_AN_HOUR", 10)
    assert "hours. --probe" in dkmeans("fit", rows, "-k", 4).err
    assert "hours" not in dkmeans("fit", rows, "-k", 4, "--probe", 1).err


def test_a_very_large_model_is_brief_and_has_the_right_totals(monkeypatch, tmp_path):
    full = KMeans(64, probe=2, scale="zscore", init=X[:64], max_iter=60, tol=0).fit(X).summary_
    monkeypatch.setattr("dkmeans.model.arrays.MOST_BRIEF_VALUES", 0)
    km = KMeans(64, probe=2, scale="zscore", init=X[:64], max_iter=60, tol=0).fit(X)
    brief = km.summary_
    assert brief["brief"]
    assert "spread" not in brief["clusters"][0]
    assert brief["inertia"] == full["inertia"]
    assert brief["scores"] == pytest.approx(full["scores"], rel=0.05)
    np.testing.assert_allclose(km._model.column_means, X.mean(axis=0))
    km.save_report(tmp_path / "report.html")
    assert ">standard deviation<" not in (tmp_path / "report.html").read_text()
    assert km._repr_html_()
    np.testing.assert_array_equal(km.clusters_frame().iloc[:, -12:], km.cluster_centers_)
    km.save(tmp_path / "model.json")
    np.testing.assert_array_equal(load(tmp_path / "model.json").predict(X), km.labels_)
