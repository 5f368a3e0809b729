"""The estimator."""

from __future__ import annotations

import inspect
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin

from dkmeans.core.errors import InputError
from dkmeans.engine.runtime import Runtime
from dkmeans.estimator import groups, pickles
from dkmeans.estimator.arguments import Arguments, estimator_arguments, reading_of
from dkmeans.estimator.centers import public_centers
from dkmeans.estimator.fitted import FittedState
from dkmeans.estimator.inputs import Input, as_input, stated_reading
from dkmeans.estimator.notices import forward_notices
from dkmeans.estimator.prediction import label_input, labels_of, unweighted
from dkmeans.estimator.runtime import current_runtime
from dkmeans.io.filesystems.location import Location, Path
from dkmeans.jobs.fit import fit
from dkmeans.jobs.groups.fit import fit_forest, is_forest_fit
from dkmeans.jobs.groups.labels import ForestLabeler
from dkmeans.jobs.labeler import Labeler, check_nearest
from dkmeans.jobs.predict import predict
from dkmeans.jobs.save_labels import save_labels
from dkmeans.jobs.update import update
from dkmeans.model.forest import Forest


class KMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, FittedState):
    """k-means on Dask.

    X is a Dask array or DataFrame, a NumPy or sparse array, a pandas or Polars frame, an Arrow
    table, an xarray DataArray, a path, or what `read` returns. Rows in memory give NumPy answers;
    all others give lazy ones. The current `distributed.Client` does the work, or else threads.

    Parameters
    ----------
    n_clusters : int, "auto" or tuple
        (100, 50) is a tree: 100 clusters, each split in 50. A row's cluster is its leaf.
        "auto" sweeps, and fits the suggested k. It raises if the rows show no clear clusters.
    init : "k-means||", "k-means++", "farthest", "random", "random-partition", array or path
        A seeding method, starting centers, or a saved model or table that holds them. A model
        gives only its centers; `refit` keeps its settings too.
    effort : "quick", "normal" or "thorough"
        Trade time for quality: "quick" fits on a sample, and "thorough" searches much longer.
    refine : "auto" or bool
        Search for better centers before iterating. "auto" does unless centers are given.
    n_init, patience : int
        Keep the best of `n_init` tries; stop after `patience` tries with no gain.
    max_iter : int
        Most iterations in one try.
    tol : float
        As in scikit-learn; a run also stops when it gains less than tol / 10 of its cost.
    random_state : int, generator or None
        The same number gives the same result, on any cluster.
    metric : "euclidean", "cosine", "haversine", "manhattan", "minkowski" or a function
        The distance between a row and a center. "haversine" takes latitude and longitude, and
        gives kilometers. A function maps (rows, centers) to their distances.
    p : float
        The power of the Minkowski distance.
    center : "auto", "mean", "median", "medoid" or "mode"
        How a center is formed from its rows. "auto" follows the metric.
    by : names or positions of columns
        Fit one model for each value of these columns.
    categorical : "auto", or names or positions of columns
        Cluster these as categories: two different values are at distance 1.
    transforms : "auto" or dict
        By column: "log", "sqrt", "rank", "clip", "cycle:PERIOD" or "days". They apply before
        scaling. "auto" takes the log of heavily skewed columns.
    row_scale : None, "sum" or "zscore"
        Scale each row by itself, to compare patterns and not totals.
    profile : names or positions of columns
        Describe these for each cluster in `summary_`, and do not cluster them.
    column_weights : dict or sequence
        Multiplies columns after scaling.
    scale : None, "zscore", "robust", "minmax" or "divide"
        Put the columns on a common scale first. The model keeps it for new rows.
    keep_scaling : bool
        With a model as `init`, use its scaling instead of working one out from X.
    missing : "error", "skip" or "mean"
        What to do about a missing value. A skipped row has the label -1.
    size_min, size_max : number
        Limits on each cluster's rows, or on its weight. `labels_` keeps them exactly.
    balanced : bool
        Make the sizes as equal as they can be.
    sample : int
        Fit on about this many rows, then label and measure all of them.
    time_limit : float
        Seconds after which the best model so far is returned.
    names : sequence of str
        One for each cluster, by id. It may also be set after the fit. A refit keeps them.
    stability : int
        Cluster this many resamples, and say in `summary_` how reliably each cluster is found again.
    contamination : float
        The share of the fitted rows, such as 0.01, that `is_outlier` is to flag.
    probe : int
        Label a row from this many nearest groups of centers only. It saves time at very large k.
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
    cluster_centers_ : array of clusters by columns
        In the input's units. It may be assigned to.
    labels_ : array or lazy collection
        Each row's cluster.
    inertia_ : float
        The weighted sum of the rows' costs: squared distances, for the Euclidean metric.
    n_clusters_, n_iter_, n_features_in_ : int
        How many clusters, iterations and columns there were.
    feature_names_in_ : array of str
        Only if the columns have names.
    groups_ : mapping
        With `by`, each group's fitted KMeans. With several columns, a key is a tuple.
    summary_ : dict
        The contents of summary.json.

    Examples
    --------
    >>> KMeans(2).fit([[0, 0], [0, 2], [0, 4], [9, 1], [9, 3]]).cluster_centers_.tolist()
    [[0.0, 2.0], [9.0, 2.0]]
    """

    def __init__(
        self,
        n_clusters: int | str | tuple[int, ...] = 8,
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
        size_min: float | None = None,
        size_max: float | None = None,
        balanced: bool = False,
        transforms: Any = None,
        row_scale: str | None = None,
        profile: Any = None,
        names: Any = None,
        stability: int = 0,
        contamination: float | None = None,
        by: Any = None,
        probe: int | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.by = by
        self.probe = probe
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
        self.size_min = size_min
        self.size_max = size_max
        self.balanced = balanced
        self.transforms = transforms
        self.row_scale = row_scale
        self.profile = profile
        self.names = names
        self.stability = stability
        self.contamination = contamination
        self.verbose = verbose
        self.algorithm = algorithm
        self.copy_x = copy_x
        self.init_max_iter = init_max_iter
        self.precompute_distances = precompute_distances
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the clusters. A weight of 3 counts as the row three times. `y` is ignored."""
        return self._fit(as_input(X, sample_weight, reading=reading_of(vars(self))), {})

    def refit(self, X: Any, y: Any = None, sample_weight: Any = None) -> KMeans:
        """A new estimator, fitted on X with this model's settings and its cluster ids.

        It is what `dkmeans fit --refit` does. This estimator stays as it is.
        """
        model = self._whole()
        new = type(self)(**self.get_params(deep=False) | estimator_arguments(model))
        transforms = model.refit_settings()["transforms"]
        new.set_params(refine=True, transforms=transforms)
        if not isinstance(model, Forest):
            new.init = public_centers(model)
        rows = as_input(X, sample_weight, model.expected.for_refit(stated_reading(X)))
        return new._fit(rows, {"init": model, "keep_scaling": model.settings.keep_scaling}, True)

    def _fit(self, rows: Input, instead: dict[str, Any], is_refit: bool = False) -> Self:
        parameters = self.get_params(deep=False) | instead
        if isinstance(parameters["init"], KMeans):
            parameters["init"] = parameters["init"]._whole()
        arguments = Arguments.of(parameters, rows.source)
        if is_forest_fit(rows.source, arguments.settings, arguments.start):
            return self._fit_forest(rows, arguments)
        with forward_notices(self.verbose):
            result = fit(
                rows.source,
                arguments.settings,
                current_runtime(rows.source),
                details=arguments.details,
                start=arguments.start,
                function=arguments.function,
                gather_labels=not rows.lazily,
                allow_empty=True,
                is_refit=is_refit,
            )
        if rows.table:
            rows.table.check_unchanged()
        self._adopt(result.model, result)
        if rows.lazily and result.exact_labels:
            from dkmeans.io.frames.dask_arrays import ByRowNumber

            labels = ByRowNumber(result.exact_labels, Labeler.of(result.model).labels)
            with forward_notices():
                self.labels_ = rows.lazily(labels, None)
        else:
            self.labels_ = (
                label_input(rows, self._model) if rows.lazily else rows.shaped(result.labels)
            )
        return self

    def _fit_forest(self, rows: Input, arguments: Arguments) -> Self:
        given = arguments.details, arguments.start, arguments.function
        with forward_notices(self.verbose):
            job = rows.source, arguments.settings, current_runtime(rows.source)
            result = fit_forest(*job, *given, gather_labels=not rows.lazily)
        if rows.table:
            rows.table.check_unchanged()
        self._adopt(result.model)
        self.summary_, self.inertia_ = result.summary.plain(), result.summary.inertia
        if rows.lazily:
            labeler = replace(ForestLabeler.of(result.model), router=result.router)
            self.labels_ = groups.answers(labeler, rows, groups.clusters)
        else:
            self.labels_ = rows.shaped(result.labels)
        return self

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Update the centers with another batch of rows; the first call is a `fit`.

        `labels_` is then for these rows, and `inertia_` for all rows so far, each in the cluster
        that it joined. A batch unlike those before may regroup the clusters, with a warning.
        """
        if not hasattr(self, "cluster_centers_"):
            return self.fit(X, y, sample_weight)
        model = self._fitted()
        rows = as_input(X, sample_weight, model.expected)
        if not model.sizes.any():  # The centers were assigned, and have no rows to average with.
            start = {"n_clusters": len(model.centers), "init": public_centers(model)}
            return self._fit(rows, start | {"refine": False, "n_init": 1})
        with forward_notices():
            self._adopt(update(model, rows.source, current_runtime(rows.source)))
        self.labels_ = label_input(rows, self._model)
        return self

    def predict(self, X: Any) -> Any:
        """Each row's cluster. X may also be one record, as a dict or a pandas Series."""
        return labels_of(X, self._whole())

    def paths(self, X: Any) -> Any:
        """For a tree, an array of each row's path: the child that it goes to at each level."""
        if isinstance(forest := self._whole(), Forest):
            return groups.answers_for(X, forest, groups.paths)
        raise InputError("Only a tree has paths. Fit one with n_clusters=(100, 50).")

    def is_outlier(self, X: Any) -> Any:
        """Whether each row is farther from its center than `contamination` allows."""
        if isinstance(model := self._whole(), Forest) and model.settings.contamination:
            return groups.answers_for(X, model, groups.outliers) > 0
        if isinstance(model, Forest) or model.outlier_distance is None:
            raise InputError(
                "This model has no limit for outliers. Fit it with contamination=0.01."
            )
        rows, flags = unweighted(X, model), Labeler.of(model).outliers
        if rows.lazily:
            return rows.lazily(flags, None) > 0
        return rows.mapped(lambda values: flags(values)[:, None], 1)[..., 0] > 0

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Fit, and return `labels_`."""
        return self.fit(X, y, sample_weight).labels_

    def transform(self, X: Any) -> Any:
        """Each row's distance to each center, in the scaled space."""
        model = self._fitted()
        distances = Labeler.of(model).distances
        return unweighted(X, model).mapped(distances, len(model.centers))

    def nearest(self, X: Any, n: int) -> tuple[Any, Any]:
        """(distances, clusters) of each row's `n` nearest clusters, the nearest first."""
        model = self._fitted()
        check_nearest(n, len(model.centers), "n")
        nearest = partial(Labeler.of(model).nearest, int(n))
        both = unweighted(X, model).mapped(nearest, 2 * int(n))
        return both[..., :n], both[..., n:].astype(np.int32)

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """`fit`, then `transform`."""
        return self.fit(X, y, sample_weight).transform(X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The negated inertia of X, so that higher is better."""
        model = self._whole()
        rows = as_input(X, sample_weight, model.expected)
        runtime = current_runtime(rows.source) if rows.lazily else Runtime()
        return -predict(model, rows.source, runtime).inertia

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
        model = self._whole()
        rows, place = as_input(X, None, model.expected), Location.of(folder, storage_options)
        inputs = [file.url for file in rows.table.files] if rows.table else []
        with forward_notices():
            runtime = current_runtime(rows.source)
            save_labels(model, rows.source, runtime, place, format, overwrite, inputs)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing != "error"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        KMeans.__init__(self)  # An argument that is newer than the pickle gets its default.
        self.__dict__.update(pickles.restored(state))


# `get_params` would work it out in each call, which takes a thirtieth of a small fit.
KMeans.__init__.__signature__ = inspect.signature(KMeans.__init__)  # type: ignore[attr-defined]
