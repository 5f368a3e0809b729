"""A short way to the models of small groups, where the settings ask for nothing special.

An ordinary fit of 500 rows spends most of its time on being ready for anything. This does only its
arithmetic, with the same bits, and leaves any group to it that would take another course there.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from dkmeans.algorithms.plan import SPLITTING
from dkmeans.algorithms.problem import Problem
from dkmeans.algorithms.refinement.coreset import Coreset
from dkmeans.algorithms.refinement.local import solve
from dkmeans.engine.reductions.moments import Moments, Spread
from dkmeans.engine.survey import Survey
from dkmeans.io.source import Source
from dkmeans.jobs.solving import Solved
from dkmeans.kernels.dense import search
from dkmeans.kernels.dense.centers import Centers
from dkmeans.kernels.dense.scans import extremes
from dkmeans.kernels.exact.draws import stream
from dkmeans.kernels.exact.tally import Tallies
from dkmeans.model.model import Model
from dkmeans.model.notes import ModelNotes
from dkmeans.results.descriptions import Describer
from dkmeans.results.geometry import flags_of

_HARMLESS = {"k", "effort", "seed", "max_iter", "tol", "names"}
"""The settings that may differ from their defaults. Any other leads to the ordinary fit."""
_LARGEST = 1e100
"""An ordinary fit says whether magnitudes beyond this, or below its inverse, can be used."""


@dataclass
class _SmallGroup:
    """Each stage fills in some fields. It also serves `Moments` as a block."""

    node: int
    values: Any
    weights: None = None
    survey: Survey = field(init=False)
    centers: np.ndarray = field(init=False)
    labels: np.ndarray = field(init=False)
    sizes: np.ndarray = field(init=False)
    costs: np.ndarray = field(init=False)
    spread: Spread = field(init=False)
    descriptions: list[str] = field(init=False)


@dataclass(frozen=True)
class PlainFits:
    """Made from an ordinary fit, whose plan also holds for groups that have no more rows."""

    example: Model
    problem: Problem
    survey: Survey

    @classmethod
    def like(cls, fit: Solved) -> Self | None:
        model, problem, prepared = fit.model, fit.search.problem, fit.prepared
        changed = model.settings.model_dump(exclude_defaults=True)
        if changed.get("missing") == "error":  # A missing value would have ended the job by now.
            del changed["missing"]
        usual = changed.keys() <= _HARMLESS and not (prepared.weighted or prepared.profile)
        as_read = model.encoder.keeps_columns and prepared.points is prepared.inputs
        local = fit.search.plan.seeding == SPLITTING and not problem.all_rows
        return cls(model, problem, prepared.inputs.survey) if usual and as_read and local else None

    def models(self, sources: dict[int, Source]) -> dict[int, Model]:
        """For those nodes that need no ordinary fit. Each source is a single batch in memory."""
        groups = [
            _SmallGroup(node, next(own.pieces[0].read()).values) for node, own in sources.items()
        ]
        # All the groups go through one stage before the next. Its code then stays in the CPU's
        # cache, which makes the many small NumPy calls about three times as fast.
        for stage in self._surveyed, self._solved, self._iterated, self._settled:
            groups = list(filter(stage, groups))
        for finishing in self._measure, self._describe:
            for group in groups:
                finishing(group)
        return {group.node: self._model(group) for group in groups}

    def _surveyed(self, group: _SmallGroup) -> bool:
        if not isinstance(rows := group.values, np.ndarray) or len(rows) <= self.example.settings.k:
            return False
        ranges, unusual = extremes(rows, None)
        with_weights = np.concatenate([ranges, self.survey.extremes[:, -1:]], axis=1)
        # It serves only for ranges and number formats, so its other fields may stay.
        group.survey = replace(self.survey, n_weighted=len(rows), extremes=with_weights)
        return not unusual and ranges[:2].min() > -_LARGEST and ranges[2].min() > 1 / _LARGEST

    def _solved(self, group: _SmallGroup) -> bool:
        settings, rows = self.example.settings, group.values
        every_row, seed = Coreset(rows, np.ones(len(rows)), True), stream(settings.seed, "try", 0)
        if (found := solve(self.problem, every_row, settings.k, seed, quiet=True)) is not None:
            group.centers = found
        return found is not None

    def _iterated(self, group: _SmallGroup) -> bool:
        """One iteration of Lloyd's algorithm, which also puts the largest cluster first."""
        labels = search.nearest(group.values, Centers(group.centers), 1)[0][:, 0]
        sizes = np.bincount(labels, minlength=(k := len(group.centers)))
        order = np.argsort(-sizes, kind="stable")
        group.labels, group.sizes = np.argsort(order).astype(np.int32)[labels], sizes[order]
        form, mass = group.survey.sum_format(), group.survey.mass_format()
        form.add(sums := form.zeros(k), group.values, None, group.labels)
        means = form.quotients(sums, mass, mass.weigh(None, group.labels, k))
        group.centers = self.example.pipeline.invert(means)
        return bool(sizes.all())

    def _settled(self, group: _SmallGroup) -> bool:
        """Whether every row stays in its cluster, and would under any numbering of the clusters."""
        (tied := search.Workspace.of(group.values.shape[1]).tied)[0] = False
        labels, costs = search.nearest(group.values, Centers(group.centers), 1)
        group.costs = costs[:, 0]
        return not tied[0] and np.array_equal(labels[:, 0], group.labels)

    def _measure(self, group: Any) -> None:
        moments = Moments(group.centers, group.survey)
        group.spread = moments.finish(moments.add(None, group))

    def _describe(self, group: _SmallGroup) -> None:
        encoder = self.example.encoder
        flags = dict.fromkeys(flags_of(group.survey, group.spread, encoder), "flag")
        describer = Describer.of_spread(encoder.names, group.sizes, group.spread)
        group.descriptions = replace(describer, kinds=flags).descriptions()

    def _model(self, group: _SmallGroup) -> Model:
        costs = Tallies.empty(len(group.sizes)).add(group.costs, None, group.labels)
        return replace(
            self.example,
            centers=group.centers,
            column_means=group.spread.pooled.means[0],
            sizes=group.sizes,
            counts=group.spread.masses,
            inertia=costs.total(),
            notes=ModelNotes(inertias=costs.amounts().tolist(), descriptions=group.descriptions),
        )
