"""The estimator."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils.validation import check_is_fitted

from dkmeans.credentials import discreet
from dkmeans.describe.sample import Sample
from dkmeans.engine.runtime import Runtime
from dkmeans.errors import InputError
from dkmeans.estimator import pickles
from dkmeans.estimator.arguments import Arguments, estimator_arguments
from dkmeans.estimator.centers import public_centers, with_centers
from dkmeans.estimator.inputs import Input, as_input
from dkmeans.estimator.notices import forward_notices
from dkmeans.estimator.runtime import current_runtime
from dkmeans.io.columns import MAX_COLUMNS
from dkmeans.io.location import Location, Path
from dkmeans.jobs.fit import fit
from dkmeans.jobs.loading import save_model
from dkmeans.jobs.predict import Labeler, check_nearest, predict
from dkmeans.jobs.save_labels import save_labels
from dkmeans.jobs.update import update
from dkmeans.messages import in_python
from dkmeans.model import Model
from dkmeans.report import notebook
from dkmeans.settings import FitSettings
from dkmeans.summary import FitSummary

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class _Collector:
    """A label sink for rows in this process."""

    labels: np.ndarray

    def __call__(self, _part: int, first_row: int, clusters: np.ndarray, *_: Any) -> None:
        self.labels[first_row : first_row + len(clusters)] = clusters


class KMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """k-means on Dask.

    X is a Dask array or DataFrame, a NumPy or sparse array, a pandas or Polars frame, an Arrow
    table, a path, or what `read` returns. Rows in memory give NumPy answers; all others give lazy
    Dask ones. The current `distributed.Client` does the work if there is one, otherwise threads.

    Parameters
    ----------
    n_clusters : int or "auto"
        "auto" sweeps, and fits the suggested k. It raises if the rows show no clear clusters.
    init : "k-means||", "k-means++", "farthest", "random", "random-partition", array or path
        A seeding method, starting centers, or a saved model or table that holds them.
    effort : "quick", "normal" or "thorough"
        Time against cost: a sample and a light search, or a long one.
    refine : "auto" or bool
        Search for better centers before iterating. "auto" does unless centers are given.
    n_init, patience : int
        Keep the best of `n_init` tries; stop after `patience` tries with no gain.
    max_iter : int
    tol : float
        As in scikit-learn; a run also stops when it gains less than tol / 10 of its cost.
    random_state : int, generator or None
    metric : "euclidean", "cosine", "manhattan", "minkowski" or f(rows, centers) -> distances
    p : float
        The power of the Minkowski distance.
    center : "auto", "mean", "median", "medoid" or "mode"
    categorical : "auto", or names or positions of columns
        Cluster these as categories: two different values are at distance 1.
    column_weights : dict or sequence
        Multiplies columns after scaling.
    scale : None, "zscore", "minmax" or "divide"
    keep_scaling : bool
        With a model as `init`, use its scaling instead of working one out from X.
    missing : "error", "skip" or "mean"
        A skipped row has the label -1.
    sample : int
        Fit on about this many rows, then label and measure all of them.
    time_limit : float
        Seconds after which the best model so far is returned.
    outliers : int
        Farthest rows that `summary_` lists for each cluster.
    covariances : bool
        Add each cluster's covariance matrix to `summary_`.
    oversampling_factor : float
        Candidates per round of k-means||, as a multiple of `n_clusters`.
    verbose : int
        Print the cost as the fit goes.
    algorithm, copy_x, init_max_iter, precompute_distances, n_jobs
        Accepted from code written for scikit-learn or dask-ml. They have no effect.

    Attributes
    ----------
    cluster_centers_ : array of clusters by columns, in the input's units
    labels_, inertia_, n_iter_, n_features_in_, feature_names_in_ : as in scikit-learn
    n_clusters_ : int
    summary_ : dict with the contents of summary.json

    Examples
    --------
    >>> KMeans(2).fit([[0, 0], [0, 2], [0, 4], [9, 1], [9, 3]]).cluster_centers_.tolist()
    [[0.0, 2.0], [9.0, 2.0]]
    """

    _model: Model
    _sample: Sample

    def __init__(
        self,
        n_clusters: int | str = 8,
        *,
        init: Any = "k-means||",
        refine: bool | str = "auto",
        n_init: int | str = 1,
        patience: int | None = None,
        max_iter: int = 300,
        tol: float = 1e-4,
        random_state: Any = 0,
        metric: Any = "euclidean",
        p: float = 2,
        center: str = "auto",
        column_weights: Any = None,
        scale: str | None = None,
        keep_scaling: bool = False,
        missing: str = "error",
        sample: int | None = None,
        time_limit: float | None = None,
        outliers: int = 5,
        covariances: bool = False,
        oversampling_factor: float = 2,
        verbose: int = 0,
        algorithm: str = "lloyd",
        copy_x: bool = True,
        init_max_iter: int | None = None,
        precompute_distances: Any = "auto",
        n_jobs: int | None = None,
        effort: str = "normal",
        categorical: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.effort = effort
        self.categorical = categorical
        self.init = init
        self.refine = refine
        self.n_init = n_init
        self.patience = patience
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.metric = metric
        self.p = p
        self.center = center
        self.column_weights = column_weights
        self.scale = scale
        self.keep_scaling = keep_scaling
        self.missing = missing
        self.sample = sample
        self.time_limit = time_limit
        self.outliers = outliers
        self.covariances = covariances
        self.oversampling_factor = oversampling_factor
        self.verbose = verbose
        self.algorithm = algorithm
        self.copy_x = copy_x
        self.init_max_iter = init_max_iter
        self.precompute_distances = precompute_distances
        self.n_jobs = n_jobs

    @in_python()
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the clusters. A weight of 3 counts as the row three times."""
        rows = as_input(X, sample_weight, None, self.categorical)
        with forward_notices():
            runtime = current_runtime(rows.source)
        parameters = self.get_params(deep=False)
        if isinstance(self.init, KMeans):
            parameters["init"] = self.init._fitted()
        arguments = Arguments.of(parameters, rows.source)
        collector = None if rows.lazily or runtime.client else _Collector(_blank_labels(rows))
        with forward_notices(self.verbose):
            result = fit(
                rows.source,
                arguments.settings,
                runtime,
                details=arguments.details,
                start=arguments.start,
                function=arguments.function,
                write_labels=collector,
                allow_empty=True,
            )
        if rows.table:
            rows.table.check_unchanged()
        self._adopt(result.model)
        self.summary_, self._sample = result.summary.plain(), result.sample
        self.n_iter_ = result.summary.n_iter
        self.labels_ = collector.labels if collector else self._label(rows)
        return self

    @in_python()
    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fold more rows into the running means; the first call is a `fit`.

        `labels_` is then for these rows, and `inertia_` for all rows so far, each in the cluster
        that it joined. A batch unlike those before may regroup the clusters, with a warning.
        """
        if not hasattr(self, "_model"):
            return self.fit(X, y, sample_weight)
        rows = as_input(X, sample_weight, self._model)
        with forward_notices():
            self._adopt(update(self._model, rows.source, current_runtime(rows.source)))
        self.__dict__.pop("summary_", None)
        self.labels_ = self._label(rows)
        return self

    @in_python()
    def predict(self, X: Any) -> Any:
        """Each row's nearest center. A Dask DataFrame gives a Series with its index."""
        model = self._fitted()
        return self._label(as_input(X, model=model))

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        return self.fit(X, y, sample_weight).labels_

    @in_python()
    def transform(self, X: Any) -> Any:
        """Each row's distance to each center, in the scaled space."""
        model = self._fitted()
        distances = Labeler.of(model, None).distances
        return as_input(X, model=model).mapped(distances, len(model.centers))

    @in_python()
    def nearest(self, X: Any, n: int) -> tuple[Any, Any]:
        """(distances, clusters) of each row's `n` nearest clusters, the nearest first."""
        model = self._fitted()
        check_nearest(n, len(model.centers), "n")
        nearest = partial(Labeler.of(model, None).nearest, int(n))
        both = as_input(X, model=model).mapped(nearest, 2 * int(n))
        return both[:, :n], both[:, n:].astype(np.int32)

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        return self.fit(X, y, sample_weight).transform(X)

    @in_python()
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The negated inertia of X, so that higher is better."""
        model = self._fitted()
        rows = as_input(X, sample_weight, model)
        runtime = current_runtime(rows.source) if rows.lazily else Runtime()
        return -predict(model, rows.source, runtime).inertia

    @in_python()
    def save(self, path: Path, storage_options: dict[str, Any] | None = None) -> None:
        """Write the model as JSON, to a path or URL. A huge one gets .npy files beside it."""
        save_model(self._fitted(), Location.of(path, storage_options))

    @in_python()
    def save_labels(
        self,
        X: Any,
        folder: Path,
        *,
        format: str = "parquet",
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Have the workers write X's labels to `folder`/labels, as `dkmeans predict` does."""
        model = self._fitted()
        rows, place = as_input(X, model=model), Location.of(folder, storage_options)
        inputs = [file.url for file in rows.table.files] if rows.table else []
        with forward_notices():
            save_labels(
                model, rows.source, current_runtime(rows.source), place, format, overwrite, inputs
            )

    def save_report(self, path: Path, storage_options: dict[str, Any] | None = None) -> None:
        """Write the fit's report, one HTML file."""
        from dkmeans.report.page import fit_report

        page = fit_report(self._summary(), self._sample)
        Location.of(path, storage_options).write(page)

    def figures(self) -> dict[str, Figure]:
        """The report's plots as Matplotlib figures, by name."""
        from dkmeans.report.figures import fit_figures

        return fit_figures(self._summary(), self._sample)

    def clusters_frame(self) -> pd.DataFrame:
        """One row for each cluster: its size, its distances, its description and its center.

        A loaded or updated model has no summary, and leaves out the columns that need one.
        """
        from dkmeans.report.frames import clusters_frame, model_frame

        if not hasattr(self, "summary_"):
            return model_frame(self._fitted())
        return clusters_frame(self._summary())

    @property
    def n_clusters_(self) -> int:
        check_is_fitted(self)
        return len(self._model.centers)

    @classmethod
    def _of(cls, model: Model) -> Self:
        estimator = cls(**estimator_arguments(model))
        estimator._adopt(model)
        return estimator

    def _adopt(self, model: Model) -> None:
        self._model = model
        self.cluster_centers_, self.inertia_ = public_centers(model), model.inertia
        self.n_features_in_, self._n_features_out = len(model.inputs), len(model.centers)
        self.__dict__.pop("feature_names_in_", None)
        if model.named and (isinstance(model.inputs, tuple) or len(model.inputs) <= MAX_COLUMNS):
            self.feature_names_in_ = np.array(list(map(str, model.inputs)), object)

    def _fitted(self) -> Model:
        check_is_fitted(self)
        self._model = with_centers(self._model, self.cluster_centers_)
        if self.missing != self._model.settings.missing:  # It governs new rows too.
            settings = FitSettings.checked(dict(self._model.settings) | {"missing": self.missing})
            self._model = replace(self._model, settings=settings)
        return self._model

    def _summary(self) -> FitSummary:
        check_is_fitted(self)
        if not hasattr(self, "summary_"):
            raise InputError(
                "A loaded or updated model has no summary of its rows. Call fit first."
            )
        return FitSummary.from_plain(self.summary_)

    def _label(self, rows: Input) -> Any:
        if rows.lazily:
            return rows.lazily(Labeler.of(self._model, None).labels, None)
        collector = _Collector(_blank_labels(rows))
        if rows.n_rows:
            predict(self._model, rows.source, Runtime(), write_labels=collector)
        return collector.labels

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, discreet(value) if name == "init" else value)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing != "error"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return pickles.stored(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        KMeans.__init__(self)  # An argument that is newer than the pickle gets its default.
        self.__dict__.update(pickles.restored(state))

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        if not hasattr(self, "summary_"):
            return super()._repr_mimebundle_(**options)
        return {"text/plain": repr(self), "text/html": notebook.fit_html(self._summary())}

    @property
    def _repr_html_(self) -> Any:
        if not hasattr(self, "summary_"):
            return super()._repr_html_
        return lambda: notebook.fit_html(self._summary())


def _blank_labels(rows: Input) -> np.ndarray:
    return np.empty(rows.n_rows, np.int32)
