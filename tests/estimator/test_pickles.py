"""The files in stored/ were written by the first release; stored/make.py says how."""

import io
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from dkmeans import InputError, KMeans, load, sweep

STORED = Path(__file__).parent / "stored"
FITTED = ["euclidean", "cosine", "manhattan", "minkowski", "custom", "refit"]


@pytest.fixture
def old():
    stored = pickle.loads((STORED / "estimators.pickle").read_bytes())
    return stored | {"frame": pd.DataFrame(stored["rows"], columns=["a", "b", "c"])}


def classes_in(value):
    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}.{name}")
            return super().find_class(module, name)

    found = set()
    Noting(io.BytesIO(pickle.dumps(value))).load()
    return {name for name in found if name.startswith("dkmeans")}


@pytest.mark.parametrize("name", [*FITTED, "updated"])
def test_an_old_pickle_predicts_the_same_bits_also_when_stored_again(old, name, tmp_path):
    model, (labels, distances) = old["models"][name], old["answers"][name]
    model.save(tmp_path / "model.json")
    saved = load(tmp_path / "model.json", metric=model.metric if name == "custom" else None)
    for each in model, pickle.loads(pickle.dumps(model)), saved:
        assert np.array_equal(each.predict(old["rows"]), labels)
        assert np.array_equal(each.transform(old["rows"]), distances)


@pytest.mark.parametrize("name", FITTED)
def test_an_old_pickle_reports_and_refits(old, name, tmp_path):
    model = old["models"][name]
    assert model.clusters_frame()["size"].tolist() == np.bincount(model.labels_).tolist()
    model.save_report(tmp_path / "report.html")
    assert "<svg" in (tmp_path / "report.html").read_text()
    assert model._repr_html_()
    again = clone(model).set_params(init=model).fit(old["frame"])
    assert np.array_equal(again.labels_, model.labels_)
    before = model.inertia_
    assert model.fit(old["frame"]).inertia_ == pytest.approx(before, rel=0.01)


def test_an_old_pickle_goes_on_with_partial_fit(old):
    model = old["models"]["updated"]
    before = model.cluster_centers_.copy()
    np.testing.assert_allclose(model.partial_fit(old["rows"]).cluster_centers_, before, atol=0.01)


def test_an_old_pickle_has_the_defaults_of_newer_arguments(old):
    assert old["unfitted"].get_params() == KMeans(3, n_init=2).get_params()


def test_an_old_joblib_file_loads_and_draws(old):
    model = joblib.load(STORED / "estimator.joblib")
    assert np.array_equal(model.predict(old["frame"]), old["answers"]["euclidean"][0])
    assert model.figures()


def test_an_old_sweep_loads_in_a_process_that_has_imported_nothing(tmp_path):
    code = f"""
import pickle
compared = pickle.load(open({str(STORED / "sweep.pickle")!r}, "rb"))
compared.save_report("report.html")
print(compared.suggested_k, len(compared.frame()), compared.models[3].predict([[0, 6, 0]]))
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert done.stdout.decode().strip() == "3 3 [1]", done.stderr.decode()


def test_a_new_pickle_names_no_class_that_could_move(old):
    model = KMeans(3, scale="zscore").fit(old["frame"])
    model.predict(old["rows"][:1])
    assert classes_in(model) == {"dkmeans.estimator.kmeans.KMeans"}
    assert model.clusters_frame().equals(pickle.loads(pickle.dumps(model)).clusters_frame())
    assert classes_in([model, sweep(old["frame"], [2, 3])]) == {
        "dkmeans.estimator.kmeans.KMeans",
        "dkmeans.estimator.comparison.Sweep",
    }


def test_a_pickle_from_a_later_release_is_refused():
    with pytest.raises(InputError, match=r"version 99.*Upgrade"):
        KMeans().__setstate__({"pickle_version": 99})
