"""A fit that starts from a model keeps that model's cluster ids, and reports any drift.

Everything is measured in the earlier model's space, which today's rows cannot have distorted.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dkmeans.algorithms.assign.nearest import Nearest
from dkmeans.algorithms.assign.probed import among_centers
from dkmeans.algorithms.matching import matching
from dkmeans.core.events import Notice, emit
from dkmeans.core.messages import mention
from dkmeans.core.settings import SEEDING_METHODS, FitSettings
from dkmeans.features.pipeline import Pipeline
from dkmeans.kernels.dense.centers import Centers
from dkmeans.model.model import Model
from dkmeans.model.notes import Home
from dkmeans.results.drift import drift_from, rounding_cost, warn_of, with_row_count
from dkmeans.results.statistics import Statistics
from dkmeans.results.summary import Drift

_REMEMBERED_REFITS = 31
"""A month of nights. After that, the place to which a cluster has moved is its own."""
_FEWEST_ROWS = 5
"""Fewer rows are too few to estimate a cluster's spread."""


@dataclass(frozen=True)
class Refit:
    before: Model
    """With its columns in the order of the input."""
    settings: FitSettings
    pipeline: Pipeline
    """Today's."""
    unseen: dict[str, int]
    same_job: bool
    """Whether a refit was asked for. A model that only gives the start may come from a sample."""

    @property
    def already_refined(self) -> bool:
        """Whether the centers came from a search already, so that another has little to add."""
        before = self.before.settings
        return self.comparable and bool(
            before.init in SEEDING_METHODS if before.refine is None else before.refine
        )

    @property
    def prices(self) -> np.ndarray | None:
        return self.before.prices if self.comparable else None

    @property
    def comparable(self) -> bool:
        """Whether both fits measure distances in the same way."""
        names = {"metric", "p", "scale", "row_scale", "column_weights"}
        has_metric = self.before.function or ":" not in self.before.settings.metric
        same = self.before.settings.model_dump(include=names)
        alike = self.before.pipeline.transforms == self.pipeline.transforms
        return bool(has_metric) and alike and same == self.settings.model_dump(include=names)

    def order(self, found: np.ndarray) -> np.ndarray | None:
        """For each id, which of the `found` points it gets. One back at a `Home` regains its id."""
        if not (self.settings.refine and self.comparable and self._homes):
            return None
        points, ids = self._embedded(self.pipeline.invert(found)), np.arange(len(found))
        partners, _ = self._nearest(points).label(self._home_points)
        mutual = self._nearest(self._home_points).label(points)[0][partners] == ids
        returned = mutual & self._at_home(points[partners])
        rest = np.setdiff1d(ids, partners[returned])
        partners[~returned] = rest[matching(self._points[~returned], points[rest])]
        return partners

    def judged(self, model: Model, stats: Statistics) -> tuple[Model, Drift | None]:
        """Warn of drift, and note in the new `model` what later refits need."""
        before, refine = self.before, self.settings.refine
        if (model.counts == model.sizes).all() and (before.counts > before.sizes).any():
            message = "The starting model was fitted with weights, and this fit has none."
            emit(Notice(f"{message} Add them if they are still meant.", "warning"))
        if not (self.comparable and model.notes):
            return model, None
        points, ids = self._embedded(model.centers), np.arange(len(model.centers))
        # The mean of few rows wanders: allow it three standard errors.
        errors = 1 / np.maximum(before.sizes, 1) + 1 / np.maximum(model.sizes, 1)
        allowance = np.maximum(1, 9 * errors) ** (1 if before.metric.least_squares else 0.5)
        moves = self._costs(points, self._points)
        nearest, least = self._nearest(self._points).label(points)
        far = (moves > allowance * self._mean_costs) | ((nearest != ids) & (least < moves / 2))

        away = np.isin(ids, list(self._homes))
        back = away & self._at_home(points)
        homes = {
            i: home.model_copy(update={"refits_ago": home.refits_ago + 1})
            for i, home in self._homes.items()
            if not back[i] and home.refits_ago < _REMEMBERED_REFITS
        }
        for i in np.flatnonzero(far & ~away).tolist():
            homes[i] = Home(center=before.centers[i].tolist(), mean_cost=self._mean_costs[i])

        excess = before.notes.excess_cost if before.notes else 1
        cost_per_row = self._cost_per_row(model, stats)
        drift = drift_from(before, model.sizes, cost_per_row, self.unseen, excess)
        drift = replace(drift, moved=ids[far].tolist(), returned=ids[far & back].tolist())
        if self.same_job:
            drift = with_row_count(drift, int(before.sizes.sum()), int(model.sizes.sum()))
        unrefined = "Some centers may be stranded; {refine} moves them to the rows."
        advice = "The rows have spread out, or need more clusters." if refine else unrefined
        warn_of(drift, int(model.sizes.sum()), mention(advice, refine=True))
        # Until a search has confirmed a high cost, it does not become the one to compare with.
        stranded = drift.cost_jumped and not refine and drift.model_cost_per_row > 0
        excess = drift.cost_per_row / drift.model_cost_per_row if stranded else 1.0
        notes = model.notes.model_copy(update={"homes": homes, "excess_cost": excess})
        return replace(model, notes=notes), drift

    def _cost_per_row(self, model: Model, stats: Statistics) -> float:
        cost = model.inertia / model.counts.sum()
        old, new = self.before.pipeline.scaler, model.pipeline.scaler
        within = (model.counts[:, None] * stats.points.variances).sum(axis=0)
        if model.metric.embeds or np.array_equal(old.factors, new.factors) or not within.any():
            return cost
        ratios = np.ones(len(within))
        np.divide(old.factors, new.factors, out=ratios[: len(new.factors)], where=new.factors > 0)
        # Exact for Euclidean means, and close for other distances.
        squared = (within * ratios**2).sum() / within.sum()
        return cost * (squared if model.metric.least_squares else np.sqrt(squared))

    def _at_home(self, points: np.ndarray) -> np.ndarray:
        """Whether each point lies within its home's spread, or nearer to it than to any center."""
        spreads = self._mean_costs.copy()
        spreads[list(self._homes)] = [home.mean_cost for home in self._homes.values()]
        _, least = self._nearest(self._points).label(points)
        return self._costs(points, self._home_points) <= np.maximum(spreads, least)

    @property
    def _homes(self) -> dict[int, Home]:
        return self.before.notes.homes if self.before.notes else {}

    def _embedded(self, centers: np.ndarray) -> np.ndarray:
        return self.before.pipeline.embed_centers(centers)

    @cached_property
    def _points(self) -> np.ndarray:
        """Not the model's own points: old and new centers must come the same way to compare."""
        return self._embedded(self.before.centers)

    @cached_property
    def _home_points(self) -> np.ndarray:
        centers = self.before.centers.copy()
        for i, home in self._homes.items():
            centers[i] = home.center
        return self._embedded(centers)

    @cached_property
    def _mean_costs(self) -> np.ndarray:
        """Each earlier cluster's spread, as a cost."""
        before = self.before
        overall = np.full(len(before.sizes), before.inertia / before.counts.sum())
        costs = overall.copy()
        if before.notes:
            known = (before.sizes >= _FEWEST_ROWS) & (before.counts > 0)
            np.divide(before.notes.inertias, before.counts, out=costs, where=known)
        # A cluster of identical rows may take in a few others without having moved far.
        return np.maximum(costs, overall / 100 + rounding_cost(before))

    def _nearest(self, points: np.ndarray) -> Nearest:
        return among_centers(self.before.metric, points)

    def _costs(self, points: np.ndarray, partners: np.ndarray) -> np.ndarray:
        ids = np.arange(len(points), dtype=np.int32)
        return self.before.metric.costs_to(points, Centers(partners), ids)


def without_unused_columns(model: Model, stats: Statistics) -> Model:
    """Drop what the earlier model had and no row or center uses now, so that it cannot pile up."""
    rows, encoder = stats.inputs.pooled, model.encoder
    unused = ~(model.centers.any(axis=0) | rows.means.any(axis=0) | rows.variances.any(axis=0))
    # A column that comes back is given the factor 1, unless it is a value of a category.
    unused &= encoder.is_category | (model.pipeline.scaler.factors == 1)
    unused[[column for step in model.pipeline.steps for column in step.by_column()]] = False
    smaller = encoder.without(unused)
    return model if smaller.width == encoder.width else model.realigned(smaller)
