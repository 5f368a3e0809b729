"""Digests of whole jobs, recorded with the released code. A restructuring must not change them.

`python -m tests.test_digests` records them. Only the summary fields that were recorded count, so
that a field may be added.
"""

import hashlib
import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dkmeans import KMeans, sweep
from dkmeans.cli.outcome import run
from dkmeans.events import Progress, listening
from tests.oracles import blobs, in_blocks

RECORD = Path(__file__).with_name("digests.json")
UNSTABLE = {"seconds", "notices", "output", "input"}


def chebyshev(rows, centers):
    return np.abs(rows[:, None] - centers).max(axis=2)


def with_gaps(rows):
    return np.where(np.random.default_rng(1).random(rows.shape) < 0.02, np.nan, rows)


SMALL, LARGE = blobs(900, 4, 5), blobs(45_000, 3, 9, spread=2, dtype="float32")
WEIGHTS = np.random.default_rng(2).integers(0, 4, len(SMALL)) * 0.75
FITS = {
    "default": (SMALL, {}),
    "large": (LARGE, {"n_clusters": 12}),
    "blocks": (in_blocks(LARGE, 3), {"scale": "zscore", "refine": False, "tol": 0}),
    "groups": (blobs(4000, 40, 30, spread=1), {"n_clusters": 160, "refine": False}),
    "cosine": (np.vstack([SMALL, np.zeros((3, 4))]), {"metric": "cosine"}),
    "manhattan": (SMALL, {"metric": "manhattan", "n_clusters": 3}),
    "manhattan mean": (SMALL, {"metric": "manhattan", "center": "mean", "refine": False}),
    "minkowski": (SMALL, {"metric": "minkowski", "p": 3, "n_clusters": 3}),
    "custom": (SMALL, {"metric": chebyshev, "n_clusters": 3, "refine": False}),
    "medoid": (SMALL, {"center": "medoid", "scale": "minmax"}),
    **{
        init: (SMALL, {"init": init, "refine": False})
        for init in ("k-means++", "farthest", "random", "random-partition")
    },
    "tries": (SMALL, {"n_init": 4, "patience": 2, "refine": False, "n_clusters": 9}),
    "weights": (SMALL, {"sample_weight": WEIGHTS, "covariances": True}),
    "skip": (with_gaps(SMALL), {"missing": "skip", "column_weights": [1, 2, 0, 1]}),
    "fill": (with_gaps(SMALL), {"missing": "mean", "scale": "divide"}),
    "sample": (LARGE, {"sample": 3000}),
    "start": (SMALL, {"init": SMALL[:6], "tol": 0}),
    "start far": (SMALL, {"init": SMALL[:6] + np.arange(6)[:, None] * 50, "max_iter": 2}),
    "start refined": (SMALL, {"init": SMALL[:6], "refine": True}),
    "few rows": (np.repeat(SMALL[:4], 5, axis=0), {}),
}


def fit_job(name, folder):
    rows, arguments = FITS[name]
    arguments = {"n_clusters": 6} | arguments
    weights = arguments.pop("sample_weight", None)
    km = KMeans(**arguments).fit(rows, sample_weight=weights)
    km.summary_["seconds"], km.summary_["notices"] = {"read": 1.0}, []
    km.save_report(folder / "report.html")
    return {
        "centers": km.cluster_centers_.tolist(),
        "labels": np.asarray(km.labels_).tolist(),
        "summary": km.summary_,
        "report": (folder / "report.html").read_text(),
    }


def sweep_job(name, folder):
    rows, arguments = (LARGE, {"sample": 2000}) if "sample" in name else (SMALL, {"n_init": 2})
    result = sweep(rows, range(2, 8), **arguments)
    centers = [model.cluster_centers_.tolist() for model in result.models.values()]
    return {"centers": centers, "summary": result.summary}


def update_job(name, folder):
    km = KMeans(4).partial_fit(SMALL[:40]).partial_fit(SMALL[40:850]).partial_fit(SMALL[850:])
    return {"centers": km.cluster_centers_.tolist(), "inertia": km.inertia_}


def resume_job(name, folder):
    pd.DataFrame(LARGE, columns=["a", "b", "c"]).to_parquet(folder / "rows.parquet")
    command = ["fit", str(folder / "rows.parquet"), "-o", str(folder / "out"), "-k", "14", "-q"]
    command += ["--no-refine", "--checkpoint-every", "0", "--resume", "--show", "cluster"]

    def interrupt(event):
        if isinstance(event, Progress) and event.stage == "iterate" and event.done == 4:
            raise KeyboardInterrupt

    with listening(interrupt):
        assert run(command) == 130
    assert run(command) == 0
    return {
        "labels": pd.read_parquet(folder / "out/labels").to_dict("list"),
        "summary": json.loads((folder / "out/summary.json").read_text()),
    }


JOBS = dict.fromkeys(FITS, fit_job)
JOBS |= {"sweep": sweep_job, "sweep sample": sweep_job, "update": update_job, "resume": resume_job}


def keys_in(value):
    if isinstance(value, dict):
        return set(value).union(*map(keys_in, value.values()))
    return set().union(*map(keys_in, value)) if isinstance(value, list) else set()


def only(keys, value):
    if isinstance(value, dict):
        return {key: only(keys, item) for key, item in value.items() if key in keys}
    return [only(keys, item) for item in value] if isinstance(value, list) else value


def outcome(name, folder):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return JOBS[name](name, folder)


def digests(parts, keys):
    texts = {part: json.dumps(only(keys, value), sort_keys=True) for part, value in parts.items()}
    return {part: hashlib.sha256(text.encode()).hexdigest()[:16] for part, text in texts.items()}


@pytest.mark.parametrize("name", JOBS)
def test_a_job_gives_the_recorded_bits(name, tmp_path):
    record = json.loads(RECORD.read_text())
    assert digests(outcome(name, tmp_path), set(record["keys"])) == record["jobs"][name]


if __name__ == "__main__":
    sys.modules["tests.test_digests"] = sys.modules["__main__"]
    chebyshev.__module__ = "tests.test_digests"
    with tempfile.TemporaryDirectory() as scratch:
        outcomes = {name: outcome(name, Path(scratch)) for name in JOBS}
    found = keys_in(list(outcomes.values())) - UNSTABLE
    jobs = {name: digests(parts, found) for name, parts in outcomes.items()}
    RECORD.write_text(json.dumps({"keys": sorted(found), "jobs": jobs}, indent=1) + "\n")
