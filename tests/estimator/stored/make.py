"""Wrote the files beside it, when run from this folder with dkmeans at commit cbf360a."""

import pickle

import joblib
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from dkmeans import KMeans, sweep

rng = np.random.default_rng(0)
rows = (rng.normal(size=(60, 3)) + 6 * np.eye(3)[rng.integers(3, size=60)]).round(2)
frame = pd.DataFrame(rows, columns=["a", "b", "c"])
options = {
    "euclidean": {"scale": "zscore", "missing": "mean", "column_weights": {"a": 2}},
    "cosine": {"metric": "cosine"},
    "manhattan": {"metric": "manhattan"},
    "minkowski": {"metric": "minkowski", "p": 3},
    "custom": {"metric": cdist},
}
models = {name: KMeans(3, **own).fit(frame) for name, own in options.items()}
models["refit"] = KMeans(3, init=models["manhattan"], metric="manhattan").fit(frame)
models["updated"] = KMeans(3, metric="cosine").partial_fit(rows[:40]).partial_fit(rows[40:])
answers = {name: (model.predict(rows), model.transform(rows)) for name, model in models.items()}
stored = {"rows": rows, "models": models, "answers": answers, "unfitted": KMeans(3, n_init=2)}
with open("estimators.pickle", "wb") as file:
    pickle.dump(stored, file)
joblib.dump(models["euclidean"], "estimator.joblib")

compared = sweep(frame, range(2, 5))
compared.models[3].predict(frame)
with open("sweep.pickle", "wb") as file:
    pickle.dump(compared, file)
