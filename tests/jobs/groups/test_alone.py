"""Each group's model and labels are those of a fit of its rows alone, wherever it runs."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster, get_task_stream

from dkmeans import KMeans
from dkmeans.core.events import listening
from dkmeans.jobs.groups import census
from tests.jobs.groups.support import bits, quietly, shops

KEYS = [
    [3, 1, 20, -4, 100, 7],
    ["a/b", "../c", "=1+1", None, "007", "7"],
    [0.5, 10.0, np.nan, 2.25, -1.0, 1e20],
]
SETTINGS = [
    {},
    {"scale": "zscore", "n_init": 2, "contamination": 0.1},
    {"metric": "cosine", "random_state": 5},
    {"metric": "manhattan", "scale": "minmax"},
    {"balanced": True, "effort": "quick"},
    {"size_min": 8, "scale": "robust"},
    {"missing": "mean", "scale": "zscore"},
    {"missing": "skip", "init": "k-means++", "refine": False},
    {"categorical": ["color"], "scale": "zscore"},
    {"transforms": {"x0": "log", "x1": "rank"}, "sample": 40},
    {"n_clusters": "auto"},
    {"center": "medoid", "column_weights": {"x0": 2}},
]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as c,
    ):
        yield c


def check_case(case, tmp_path, monkeypatch):
    rng, settings = np.random.default_rng(case), {"n_clusters": 3} | SETTINGS[case % len(SETTINGS)]
    sizes = [*rng.integers(60, 120, rng.integers(3, 6)), 600]
    frame = shops(sizes, case, keys=KEYS[rng.integers(3)], shuffled=rng.random() < 0.7)
    frame = frame.infer_objects().astype({f"x{j}": rng.choice(["f4", "f8"]) for j in range(3)})
    if "missing" in settings:
        frame.loc[rng.random(len(frame)) < 0.05, "x1"] = np.nan
    if "categorical" in settings:
        frame["color"] = [f"c{n}" for n in rng.geometric(0.4, len(frame))]
    if "balanced" in settings:  # Equal rows, which only the fit can put in different clusters.
        frame[["x0", "x1", "x2"]] = (frame[["x0", "x1", "x2"]] / 5).round()
    monkeypatch.setattr(census, "_WORTH_THREADS", 10_000)  # The last group is then a large one.

    form = ["memory", "dask", "files"][(case + case // len(SETTINGS)) % 3]
    weights = rng.integers(1, 4, len(frame)) if form != "files" and case % 2 else None
    X = dd.from_pandas(frame, npartitions=int(rng.integers(2, 7))) if form == "dask" else frame
    if form == "files":
        X, cuts = tmp_path, np.sort(rng.choice(len(frame), 5, replace=False))
        for number, part in enumerate(np.split(np.arange(len(frame)), cuts)):
            frame.iloc[part].to_parquet(tmp_path / f"{number}.parquet", index=False)
    with quietly():
        km = KMeans(by="shop", **settings).fit(X, sample_weight=weights)
        labels, predicted = np.asarray(km.labels_), np.asarray(km.predict(X))
    return frame, weights, settings, km, labels, predicted


def assert_as_alone(frame, weights, settings, km, labels, predicted):
    assert len(km.groups_) == frame.shop.nunique(dropna=False)
    for key, own in frame.groupby("shop", dropna=False):
        rows, at = own.drop(columns="shop"), own.index
        with quietly():
            alone = KMeans(**settings).fit(
                rows, sample_weight=None if weights is None else weights[at]
            )
        assert bits(km.groups_[key]) == bits(alone)
        assert labels[at].tolist() == alone.labels_.tolist()
        assert predicted[at].tolist() == alone.predict(rows).tolist()


@pytest.mark.parametrize("case", range(len(SETTINGS)))
def test_each_group_equals_its_fit_alone_on_threads(case, tmp_path, monkeypatch):
    assert_as_alone(*check_case(case, tmp_path, monkeypatch))


@pytest.mark.parametrize("case", [24, 28, 32, 42])
def test_each_group_equals_its_fit_alone_on_workers(case, client, tmp_path, monkeypatch):
    with client.as_current():
        found = check_case(case, tmp_path, monkeypatch)
    assert_as_alone(*found)


@pytest.mark.parametrize("mixed", [False, True])
def test_workers_shuffle_only_rows_that_are_not_partitioned_by_the_key(mixed, client):
    frame = shops([50] * 12, shuffled=mixed)
    with client.as_current(), get_task_stream(client) as stream:
        km = KMeans(3, by="shop").fit(dd.from_pandas(frame, npartitions=6))
    names = " ".join(str(task["key"]) for task in stream.data)
    assert ("dkmeans_groups" in names, "shuffle" in names) == (True, mixed)
    pd.testing.assert_frame_equal(
        km.clusters_frame(), KMeans(3, by="shop").fit(frame).clusters_frame()
    )


def test_a_tree_has_the_same_bits_on_workers(client):
    rows = shops([900]).drop(columns="shop").round()
    with client.as_current():
        there = KMeans((3, 2, 2), balanced=True, effort="quick").fit(
            dd.from_pandas(rows, npartitions=5)
        )
        labels = np.asarray(there.labels_)
    here = KMeans((3, 2, 2), balanced=True, effort="quick").fit(rows)
    assert there.cluster_centers_.tobytes() == here.cluster_centers_.tobytes()
    assert labels.tolist() == here.labels_.tolist()


def test_many_small_groups_have_the_same_bits_in_processes_that_end_with_the_fit(monkeypatch):
    frame, children = shops([30] * 9), set()
    expected = KMeans(3, by="shop").fit(frame)
    monkeypatch.setattr("dkmeans.jobs.groups.fit._WORTH_PROCESSES", 1)
    before = set(psutil.Process().children())

    def look(_):
        children.update(c for c in psutil.Process().children() if "Loky" in " ".join(c.cmdline()))

    with dask.config.set(num_workers=2), listening(look):  # This process is one of the two.
        assert bits(KMeans(3, by="shop").fit(frame)) == bits(expected)
    assert [child.is_running() for child in children - before] == [False]
