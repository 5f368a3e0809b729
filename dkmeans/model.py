"""A fitted model: labels rows, and is stored as plain JSON. It needs no cluster."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dkmeans.assign.nearest import Nearest
from dkmeans.errors import InputError
from dkmeans.kernels.centers import Centers
from dkmeans.metrics import BUILT_IN, DistanceFunction, Metric, metric_named
from dkmeans.settings import FitSettings
from dkmeans.space import Space, filled
from dkmeans.version import __version__

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Model:
    centers: np.ndarray
    """In the input's units."""
    columns: tuple[str, ...]
    named: bool
    space: Space
    settings: FitSettings
    column_means: np.ndarray
    sizes: np.ndarray
    """How many rows each cluster got."""
    counts: np.ndarray
    """The weight of those rows, from which running means continue."""
    inertia: float
    function: DistanceFunction | None = None
    resultants: np.ndarray | None = None
    """With cosine, the length of the mean of each cluster's unit rows, which its center lacks."""

    @property
    def metric_name(self) -> str:
        return self.settings.metric

    def check_metric(self) -> None:
        if self.metric_name not in BUILT_IN and self.function is None:
            raise InputError(
                f"This model was fitted with a distance of your own ({self.metric_name!r}), and a "
                "model file never runs code. Pass the function again: --metric module:function "
                "on the command line, or load(path, metric=function) in Python."
            )

    @cached_property
    def metric(self) -> Metric:
        self.check_metric()
        return metric_named(self.metric_name, self.settings.p, self.function)

    @cached_property
    def assigner(self) -> Nearest:
        """With the centers in the space where distances are measured."""
        return Nearest(self.metric, Centers(self.embed(self.centers)))

    def embed(self, values: np.ndarray) -> np.ndarray:
        if self.space.fill is not None:
            values = filled(values, self.space.fill)
        return self.metric.embed(self.space.scaled(values))

    def label(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cluster and distance of rows that are complete, or that the model can fill."""
        labels, costs = self.assigner.label(self.embed(values))
        return labels, self.metric.distances(costs)

    def distances(self, values: np.ndarray) -> np.ndarray:
        """Each row's distance to each center."""
        out = np.empty((len(values), len(self.centers)), values.dtype)
        for part, table in self.metric.tables(self.embed(values), self.assigner.centers):
            out[part] = self.metric.distances(table)
        return out

    def to_json(self) -> str:
        fill = self.space.fill
        fields = {
            "format": "dkmeans model",
            "format_version": FORMAT_VERSION,
            "written_by": __version__,
            "columns": self.columns,
            "named": self.named,
            "metric": self.metric_name,
            "scaling": {
                "method": self.settings.scale,
                "offsets": self.space.offsets.tolist(),
                "factors": self.space.factors.tolist(),
            },
            "fill": None if fill is None else fill.tolist(),
            "column_means": self.column_means.tolist(),
            "settings": self.settings.model_dump(),
            "inertia": self.inertia,
            "sizes": self.sizes.tolist(),
            "counts": self.counts.tolist(),
            "centers": self.centers.tolist(),
        }
        if self.resultants is not None:
            fields["resultants"] = self.resultants.tolist()
        lines = (f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in fields.items())
        return "{\n" + ",\n".join(lines) + "\n}\n"

    @classmethod
    def from_json(
        cls, text: str | bytes, where: str, function: DistanceFunction | None = None
    ) -> "Model":
        try:
            fields = json.loads(text.lstrip("\ufeff") if isinstance(text, str) else text)
            version = fields["format_version"]
            if not isinstance(version, int) or version < 1:
                raise ValueError(f"its format version is {version!r}")
            if version <= FORMAT_VERSION:
                return cls._from_fields(fields, function)
        except (ValueError, TypeError, KeyError, RecursionError, OverflowError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise InputError(
                f"{where} is damaged or is not a dkmeans model: {cause}. "
                "Use the model.json that a fit wrote, or fit again."
            ) from None
        raise InputError(
            f"{where} has format version {version}, and this dkmeans ({__version__}) reads up to "
            f"{FORMAT_VERSION}. Upgrade dkmeans."
        )

    @classmethod
    def _from_fields(cls, fields: dict[str, Any], function: DistanceFunction | None) -> "Model":
        settings = FitSettings.checked({**fields["settings"], "metric": fields["metric"]})
        columns = fields["columns"]
        if not (isinstance(columns, list) and columns and all(type(c) is str for c in columns)):
            raise ValueError("'columns' is not a list of names")
        k, width = settings.k, len(columns)
        space = Space(
            _numbers(fields["scaling"], "offsets", (width,)),
            _numbers(fields["scaling"], "factors", (width,), lowest=0),
            None if fields["fill"] is None else _numbers(fields, "fill", (width,)),
        )
        return cls(
            centers=_numbers(fields, "centers", (k, width)),
            columns=tuple(columns),
            named=bool(fields["named"]),
            space=space,
            settings=settings,
            column_means=_numbers(fields, "column_means", (width,)),
            sizes=_numbers(fields, "sizes", (k,), lowest=0).astype(np.int64),
            counts=_numbers(fields, "counts", (k,), lowest=0),
            inertia=float(_numbers(fields, "inertia", (), lowest=0)),
            function=function,
            resultants=_numbers(fields, "resultants", (k,)) if "resultants" in fields else None,
        )


def _numbers(
    fields: dict[str, Any], key: str, shape: tuple[int, ...], lowest: float = -np.inf
) -> np.ndarray:
    try:
        numbers = np.array(fields[key], np.float64)
    except (ValueError, TypeError):
        numbers = np.array(np.nan)
    if numbers.shape != shape or not (np.isfinite(numbers) & (numbers >= lowest)).all():
        size = " by ".join(map(str, shape)) or "1"
        raise ValueError(f"{key!r} does not hold {size} valid numbers")
    return numbers
