"""What the estimator holds once it has centers: how that is shown, stored and kept in step."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from dkmeans.core.credentials import discreet
from dkmeans.core.errors import InputError
from dkmeans.core.settings import FitSettings
from dkmeans.estimator import pickles
from dkmeans.estimator.arguments import bare_model, estimator_arguments, names_of_clusters
from dkmeans.estimator.centers import public_centers, with_centers
from dkmeans.estimator.groups import GroupEstimators, leaf_centers
from dkmeans.estimator.renumbering import is_order, renumbered, same_centers
from dkmeans.io.columns.choice import MAX_COLUMNS
from dkmeans.io.filesystems.location import Location, Path
from dkmeans.jobs.fit import FitResult
from dkmeans.model.forest import Forest
from dkmeans.model.loading import save_model
from dkmeans.model.model import Model
from dkmeans.results.groups import ForestSummary
from dkmeans.results.report import notebook
from dkmeans.results.sample import Sample
from dkmeans.results.summary import FitSummary

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class FittedState(BaseEstimator):
    cluster_centers_: Any
    missing: str
    names: Any
    _model: Model
    _sample: Sample

    def save(self, path: Path, storage_options: dict[str, Any] | None = None) -> None:
        """Write the model as JSON, to a path or URL. A huge one gets .npy files beside it."""
        save_model(self._whole(), Location.of(path, storage_options))

    def to_sql(self, table: str, dialect: str = "duckdb") -> str:
        """One SELECT that adds each row's cluster and distance to the columns of `table`.

        `dialect` is "duckdb", "postgres", "sqlite", "spark", "bigquery" or "snowflake".
        """
        from dkmeans.model.export.sql import to_sql

        return to_sql(self._whole(), table, dialect)

    def to_onnx(self) -> Any:
        """The model as an ONNX `ModelProto`, with the outputs `cluster` and `distance`."""
        from dkmeans.model.export.onnx import to_onnx

        return to_onnx(self._whole())

    def save_report(self, path: Path, storage_options: dict[str, Any] | None = None) -> None:
        """Write the fit's report, one HTML file."""
        from dkmeans.results.report.groups import forest_report
        from dkmeans.results.report.page import fit_report

        if self._forest and self._has_summary:
            page = forest_report(ForestSummary.from_plain(self.summary_), self._forest)
        else:
            page = fit_report(self._summary(), self._sample)
        Location.of(path, storage_options).write(page)

    def figures(self) -> dict[str, Figure]:
        """The report's plots as Matplotlib figures, by name."""
        from dkmeans.results.report.figures import fit_figures

        return fit_figures(self._summary(), self._sample)

    def clusters_frame(self) -> pd.DataFrame:
        """One row for each cluster: its size, its distances, its description and its center.

        A loaded or updated model has no summary, and leaves out the columns that need one.
        """
        from dkmeans.results.report.frames import clusters_frame, forest_frame, model_frame

        if self._forest:
            return forest_frame(self._forest)
        model = self._fitted()
        if not self._has_summary or self.__dict__.get("_moved"):
            return model_frame(model)
        return clusters_frame(self._summary())

    @property
    def n_clusters_(self) -> int:
        return self._forest.n_leaves if self._forest else len(self._fitted().centers)

    @property
    def groups_(self) -> Mapping[Any, Self]:
        if not (self._forest and self._forest.by):
            raise AttributeError("Only a fit with by=... makes groups_.")
        return GroupEstimators(self._forest, self._of)

    @property
    def _forest(self) -> Forest | None:
        return model if isinstance(model := self.__dict__.get("_model"), Forest) else None

    @property
    def summary_(self) -> dict[str, Any]:
        if not self._has_summary:
            raise AttributeError("Only a fit makes summary_. This model has none.")
        self._whole()
        return self._plain_summary()

    @summary_.setter
    def summary_(self, summary: dict[str, Any]) -> None:
        if "_result" in self.__dict__:
            self._plain_summary()  # It also makes the sample.
        self.__dict__["summary_"] = summary

    @summary_.deleter
    def summary_(self) -> None:
        for name in "summary_", "_result":
            self.__dict__.pop(name, None)

    @property
    def _has_summary(self) -> bool:
        return "summary_" in self.__dict__ or "_result" in self.__dict__

    def _plain_summary(self) -> dict[str, Any]:
        if result := self.__dict__.get("_result"):
            summary = result.summary  # The report needs two lists that a brief one leaves out.
            self.__dict__["summary_"] = summary.plain() | {
                name: getattr(summary, name).tolist() for name in ("column_means", "column_stds")
            }
            self._sample = result.sample
            self.__dict__.pop("_result", None)
        return self.__dict__["summary_"]

    def _summary(self) -> FitSummary:
        check_is_fitted(self)
        if not self._has_summary:
            raise InputError(
                "A loaded or updated model has no summary of its rows. Call fit first."
            )
        self._fitted()
        summary, centers = FitSummary.from_plain(self.summary_), self._model.centers
        if summary.brief and len(summary.column_stds) == centers.shape[1]:
            return replace(
                summary, clusters=replace(summary.clusters, center=centers, mean=centers)
            )
        return summary

    @classmethod
    def _of(cls, model: Model | Forest) -> Self:
        estimator = cls(**estimator_arguments(model))
        estimator._adopt(model)
        return estimator

    def _adopt(self, model: Model | Forest, result: FitResult | None = None) -> None:
        for name in "feature_names_in_", "summary_", "_result", "_sample", "_moved", "_model":
            self.__dict__.pop(name, None)
        if isinstance(model, Forest):
            self.cluster_centers_, self.__dict__["_model"] = leaf_centers(model), model
            model = model.pooled
        else:
            self.cluster_centers_, self._model = public_centers(model), model
        self.inertia_ = model.inertia
        self.n_features_in_ = len(inputs := model.encoder.inputs)
        if model.pipeline.named and (isinstance(inputs, tuple) or len(inputs) <= MAX_COLUMNS):
            self.feature_names_in_ = np.array(list(map(str, inputs)), object)
        if result:
            self._result = replace(result, labels=None, exact_labels=None)
            self.n_iter_ = result.n_iter

    @property
    def _n_features_out(self) -> int:
        return np.shape(self.cluster_centers_)[0]

    def _whole(self) -> Model | Forest:
        """For what works with one model and with many."""
        if (forest := self._forest) is None:
            return self._fitted()
        if (names := names_of_clusters(self.names)) != forest.settings.names:
            forest = forest.named(names)
        if self.missing != forest.settings.missing:
            missing = FitSettings.checked({"k": 1, "missing": self.missing}).missing
            forest = replace(
                forest, settings=forest.settings.model_copy(update={"missing": missing})
            )
        return forest

    def _fitted(self) -> Model:
        """The model, with whatever the caller has since done to `cluster_centers_`."""
        if self._forest:
            other = "groups_[key]" if self._forest.by else "a fit with init=cluster_centers_"
            raise InputError(f"This needs a single model, not groups or a tree. Use {other}.")
        if "cluster_centers_" not in self.__dict__:
            check_is_fitted(self, "cluster_centers_")
        if "_model" not in self.__dict__:
            names = getattr(self, "feature_names_in_", None)
            self._model = bare_model(self.get_params(deep=False), self.cluster_centers_, names)
            self.n_features_in_ = self._model.encoder.width
        if (names := names_of_clusters(self.names)) != self._model.settings.names:
            self._rename(self._model.named(names))
        if (model := with_centers(self._model, self.cluster_centers_)) is not self._model:
            self._follow(model)
        if self.missing != self._model.settings.missing:  # It governs new rows too.
            settings = FitSettings.checked(dict(self._model.settings) | {"missing": self.missing})
            self._model = replace(self._model, settings=settings)
        return self._model

    def _rename(self, model: Model) -> None:
        if self._has_summary and not self.__dict__.get("_moved"):
            summary = FitSummary.from_plain(self._plain_summary())
            self.summary_ = summary.named(model.settings.names).plain()
        self._model = model

    def _follow(self, model: Model) -> None:
        """Renumber the summary if the centers were only reordered, or else mark it as stale."""
        self.names = model.settings.names  # Each stays with its center.
        order = same_centers(self._model.centers, model.centers)
        if not is_order(order, len(self._model.centers)):
            self._moved = True
        elif self._has_summary and not self.__dict__.get("_moved"):
            self.summary_, self._sample = renumbered(self._plain_summary(), self._sample, order)
        self._model = model

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "cluster_centers_" and self._forest:
            raise InputError("The centers of groups or of a tree cannot be changed. Fit again.")
        super().__setattr__(name, discreet(value) if name == "init" else value)

    def __getstate__(self) -> dict[str, Any]:
        if self._has_summary:
            self._plain_summary()
        return pickles.stored(self.__dict__)

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        if self._forest or not self._has_summary:
            return super()._repr_mimebundle_(**options)
        return {"text/plain": repr(self), "text/html": notebook.fit_html(self._summary())}

    @property
    def _repr_html_(self) -> Any:
        if self._forest or not self._has_summary:
            return super()._repr_html_
        return lambda: notebook.fit_html(self._summary())
