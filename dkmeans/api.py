"""The functions beside the estimator: `read`, `load` and `sweep`."""

import operator
import os
from collections.abc import Iterable, Sequence
from typing import Any

from dkmeans.errors import InputError, suggestion
from dkmeans.estimator.arguments import Arguments
from dkmeans.estimator.comparison import Sweep
from dkmeans.estimator.inputs import as_input, paths_of
from dkmeans.estimator.kmeans import KMeans, Path
from dkmeans.estimator.runtime import current_runtime
from dkmeans.estimator.voice import voiced
from dkmeans.io.table import Table, open_table
from dkmeans.job import sweeping
from dkmeans.job.given import load_model
from dkmeans.job.storage import Location
from dkmeans.metrics import BUILT_IN, DistanceFunction
from dkmeans.settings import ReadSettings

_LISTS = "columns", "exclude", "keep", "na_values"


def read(
    path: Path | Sequence[Path], *, storage_options: dict[str, Any] | None = None, **options: Any
) -> Table:
    """Open files, folders, globs or URLs of Parquet, text, .npy, Zarr or Delta, without reading them.

    The options are those of the command line: `columns`, `exclude`, `weight`, `keep`, `sep`,
    `decimal`, `encoding`, `header`, `comment`, `skip_rows` and `na_values`. The result has the
    feature names in `columns` and a lazy Dask array in `array`.
    """
    for name in _LISTS:
        if isinstance(value := options.get(name), str | int):
            options[name] = (value,)
        elif isinstance(value, Iterable):
            options[name] = tuple(value)
    given = {name: value for name, value in options.items() if value is not None}
    return open_table(paths_of(path), ReadSettings.checked(given), storage_options=storage_options)


def load(
    path: Path,
    *,
    metric: DistanceFunction | None = None,
    storage_options: dict[str, Any] | None = None,
) -> KMeans:
    """A fitted estimator from a model.json or its folder.

    Nothing that the file names is imported or run. A model that was fitted with a distance of your
    own needs that function again, as `metric`.
    """
    if metric is not None and not callable(metric):
        raise InputError(f"metric is {metric!r}, but it should be the distance function itself.")
    model = load_model(Location.of(os.fspath(path), storage_options), metric)
    if metric is not None and model.metric_name in BUILT_IN:
        raise InputError(f"The model uses the {model.metric_name} metric. Leave metric out.")
    model.check_metric()
    return KMeans._of(model)


def sweep(
    X: Any, n_clusters: Iterable[int] = range(2, 21), *, sample_weight: Any = None, **arguments: Any
) -> Sweep:
    """Fit every k in `n_clusters` on one reading of X, and suggest one.

    `arguments` are those of `KMeans`.
    """
    try:
        ks = [operator.index(k) for k in n_clusters]
    except TypeError:
        raise InputError(
            f"n_clusters is {n_clusters!r}, but a sweep needs several, such as range(2, 21)."
        ) from None
    parameters = KMeans(max([1, *ks])).get_params()
    for name in arguments.keys() - parameters.keys():
        raise InputError(f"Unknown argument {name!r}.{suggestion(name, parameters)}")
    rows = as_input(X, sample_weight)
    parsed = Arguments.of(parameters | arguments, rows.source)
    if parsed.start is not None:
        raise InputError("Starting centers suit one k only. Give a sweep a seeding method as init.")
    with voiced(arguments.get("verbose", 0)):
        runtime = current_runtime()
        result = sweeping.sweep(rows.source, ks, parsed.settings, runtime, function=parsed.function)
    models, summary = {k: KMeans._of(model) for k, model in result.models.items()}, result.summary
    for outcome in summary["results"]:
        models[outcome["n_clusters"]].n_iter_ = outcome["n_iter"]
    return Sweep(result.suggested_k, summary["reason"], summary["results"], models, summary)
