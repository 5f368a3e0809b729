import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from dkmeans import InputError, KMeans
from dkmeans.jobs.groups import census
from tests.cli.support import dkmeans
from tests.jobs.groups.support import quietly, shops

ROWS = np.random.default_rng(0).normal(size=(600, 4)) * [1, 10, 100, 1]


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_each_level_is_a_fit_of_the_rows_of_the_cluster_above(dtype, monkeypatch):
    monkeypatch.setattr(census, "_WORTH_THREADS", 5000)
    rows = ROWS.astype(dtype)
    km = KMeans((3, 4, 2)).fit(rows)
    paths, leaves = km.paths(rows), []

    def descend(at, depth):
        alone = KMeans(km.n_clusters[depth]).fit(rows[at])
        assert paths[at, depth].tolist() == alone.labels_.tolist()
        for cluster, center in enumerate(alone.cluster_centers_):
            descend(at[alone.labels_ == cluster], depth + 1) if depth < 2 else leaves.append(center)

    descend(np.arange(len(rows)), 0)
    assert km.cluster_centers_.tolist() == np.array(leaves).tolist()
    assert km.labels_.tolist() == km.predict(rows).tolist() == (paths @ [8, 2, 1]).tolist()


def test_every_level_measures_in_the_space_of_the_top():
    km = KMeans((3, 3), scale="zscore").fit(ROWS)
    gaps = (ROWS[:, None] - km.cluster_centers_) / ROWS.std(axis=0)
    squares = (gaps**2).sum(axis=2)
    siblings = np.arange(9) // 3 == km.labels_[:, None] // 3
    assert np.where(siblings, squares, np.inf).argmin(axis=1).tolist() == km.labels_.tolist()
    assert km.inertia_ == pytest.approx(squares[np.arange(600), km.labels_].sum())
    assert km.score(ROWS) == -km.inertia_


@pytest.mark.parametrize("spread", [0, 3])
def test_a_costly_node_gets_a_search_only_if_a_cheap_fit_misses_clusters(spread, monkeypatch):
    monkeypatch.setattr("dkmeans.jobs.groups.nodes._SLOW_PASS", 1)
    rng = np.random.default_rng(0)
    rows = np.repeat(rng.normal(0, spread, (30, 40)), 30, axis=0) + rng.normal(size=(900, 40))
    cheap = KMeans(30, init="random", refine=False, effort="quick", max_iter=10).fit(rows).inertia_
    searched = KMeans(30).fit(rows).inertia_
    assert KMeans((1, 30)).fit(rows).inertia_ == (searched if spread else cheap)
    assert KMeans((1, 30), refine=True).fit(rows).inertia_ == searched < cheap


def test_a_tree_gets_the_usual_warning_on_columns_of_unlike_scales():
    with pytest.warns(UserWarning, match="scale") as alone:
        KMeans(2).fit(frame := pd.DataFrame(ROWS * [1, 1, 1e3, 1], columns=list("abcd")))
    with pytest.warns(UserWarning, match="scale") as tree:
        KMeans((2, 2)).fit(frame)
    assert [str(w.message) for w in tree] == [str(w.message) for w in alone]


def test_too_many_centers_are_left_out_of_the_table_of_clusters(tmp_path, monkeypatch):
    monkeypatch.setattr("dkmeans.results.groups._MOST_VALUES_AS_CSV", 20)
    np.save(rows := tmp_path / "rows.npy", ROWS)
    assert dkmeans("fit", rows, "-k", "3x2", "-o", tmp_path / "out").status == 0
    table = pd.read_csv(tmp_path / "out" / "clusters.csv")
    assert (len(table), table.columns[-1]) == (6, "description")


def test_a_node_with_few_distinct_rows_gets_fewer_children():
    rows = np.vstack([ROWS[:50], np.full((9, 4), 1e5), np.full((9, 4), 1e5 + 1)])
    km = KMeans((2, 5)).fit(rows)
    assert (km.n_clusters_, sorted(set(km.labels_))) == (7, list(range(7)))


def test_balanced_leaves_are_equal_even_with_equal_rows():
    km = KMeans((4, 5), balanced=True, effort="quick").fit((ROWS / [2, 20, 200, 2]).round())
    assert np.bincount(km.labels_).tolist() == [30] * 20
    assert [(own["size_min"], own["size_max"]) for own in km.summary_["levels"]] == [
        (150, 150),
        (30, 30),
    ]


def test_size_limits_hold_for_the_leaves():
    sizes = np.bincount(KMeans((4, 5), size_min=27, size_max=32).fit(ROWS).labels_)
    assert (len(sizes), sizes.min(), sizes.max()) == (20, 27, 32)
    with pytest.raises(InputError, match="600 rows do not fit in 20 clusters of at most 10"):
        KMeans((4, 5), size_max=10).fit(ROWS)


@pytest.mark.parametrize("kind", ["sparse", "categories", "transforms"])
def test_predict_gives_the_labels_of_the_fit_for_other_kinds_of_rows(kind):
    rows, settings = {
        "sparse": (
            sparse.random_array(
                (300, 50), density=0.1, random_state=np.random.default_rng(0)
            ).tocsr(),
            {"metric": "cosine"},
        ),
        "categories": (shops([100] * 4, keys=list("abcd")), {"categorical": ["shop"]}),
        "transforms": (ROWS, {"transforms": {0: "rank", 1: "cycle:24"}, "scale": "zscore"}),
    }[kind]
    with quietly():
        km = KMeans((3, 3), **settings).fit(rows)
        assert km.predict(rows).tolist() == km.labels_.tolist()
        assert np.bincount(km.labels_).tolist() == km.clusters_frame()["size"].tolist()
        assert km.cluster_centers_.shape[0] == 9
        assert (km.refit(rows).labels_ == km.labels_).mean() > 0.9


def test_the_labels_have_the_leaf_and_the_path(tmp_path):
    np.save(rows := tmp_path / "rows.npy", ROWS)
    summary = dkmeans("fit", rows, "-k", "3x2", "-o", out := tmp_path / "out", "--json").json
    labels, km = pd.read_parquet(out / "labels"), KMeans((3, 2)).fit(ROWS)
    assert labels.cluster.tolist() == km.labels_.tolist()
    assert np.stack(labels.path).tolist() == km.paths(ROWS).tolist()
    assert [own["n_clusters"] for own in summary["levels"]] == [3, 6]
    assert summary["levels"][0]["inertia"] == KMeans(3).fit(ROWS).inertia_
    assert pd.read_csv(out / "clusters.csv").path[3] == "[1, 1]"
    assert dkmeans("fit", rows, "--refit", out, "--json").json["n_clusters"] == 6
    assert "k = 3x2" in dkmeans("fit", rows, "--refit", out, "-k", 4).refusal()


@pytest.mark.parametrize("k", ["3x", "3x0", "autox2", (), (3, 2.5), (70_000, 70_000)])
def test_a_wrong_shape_is_refused(k):
    with pytest.raises(InputError, match="n_clusters is"):
        KMeans(k).fit(ROWS)
