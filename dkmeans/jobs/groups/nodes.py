"""The fit of one node. It is an ordinary fit, with a way out where that would stop the job."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dkmeans.algorithms.assign.nearest import Nearest
from dkmeans.algorithms.assign.priced import ExactlyLimited
from dkmeans.algorithms.matching import matching
from dkmeans.algorithms.metrics import DistanceFunction
from dkmeans.core.errors import AccessError, InputChanged, InputError, message_of
from dkmeans.core.events import DriftNotice, Event, Progress, listening, relayed
from dkmeans.core.settings import SEEDING_METHODS, AutoK, DetailSettings, FitSettings
from dkmeans.core.wording import counted
from dkmeans.engine.runtime import Runtime
from dkmeans.engine.scan import LabeledBlock, Reduction
from dkmeans.features.pipeline import Pipeline
from dkmeans.io.columns import arrow
from dkmeans.io.source import Source
from dkmeans.jobs.fit import described
from dkmeans.jobs.groups.plain import PlainFits
from dkmeans.jobs.groups.router import Ties
from dkmeans.jobs.groups.sorting import ROW, Parcel, small_sources
from dkmeans.jobs.solving import FewDistinctRows, solved
from dkmeans.model.forest import NO_MODEL, Level, PackedModel
from dkmeans.model.model import Model
from dkmeans.results.cluster_table import facts_of
from dkmeans.results.column_warnings import warn_of_columns
from dkmeans.results.groups import Note

_SLOW_PASS, _FEW_A_CENTER = 2**24, 256
"""In a tree, a node with so many rows times centers times columns, and fewer rows to a center,
tries Lloyd from random rows. That took a fifth of the time of a quick search, at 2% more cost."""
_DRAFT_ITER = 10
"""The iterations of that try. On word embeddings, all later ones gained 0.2%."""
_WIDE, _MOST_EXCESS = 1.25, 0.03
"""A quick search follows if this share of its cost is what clusters have beyond 1.25 times the
median row's. Where it had missed true clusters the share was 4 to 16%, and elsewhere below 3%."""


class _Fit(NamedTuple):
    model: Model
    ties: Ties
    facts: dict[str, Any] | None
    """For clusters.csv, if a profile or the stability was asked for."""


class Order(NamedTuple):
    """What is known about a node before its fit."""

    n_rows: int
    earlier: PackedModel = NO_MODEL
    """Its model before a refit."""
    space: Pipeline | None = None
    """Below the top of a tree, the pipeline of the top."""


@dataclass(frozen=True)
class Fitted:
    """Some nodes of one level. A checkpoint is a list of these."""

    depth: int
    nodes: np.ndarray
    models: Level
    ties: Ties
    notes: list[Note]

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"models": self.models.data}

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Fitted":
        models, ties = np.asarray(fields["models"], np.uint8), map(np.array, fields["ties"])
        notes = [Note(*note) for note in fields["notes"]]
        return cls(fields["depth"], np.array(fields["nodes"]), Level(models), Ties(*ties), notes)


@dataclass(frozen=True)
class NodeFitter:
    depth: int
    settings: FitSettings
    """Those of this level."""
    function: DistanceFunction | None
    start: Any = None
    """A model or centers from which every node starts."""
    before: FitSettings | None = None
    """In a refit, the settings of the earlier forest."""
    reviewed: int = -1
    """The node whose columns get a fit's usual warnings. For all, they would only be repeated."""

    def each_of_bucket(
        self, alone: Source, orders: dict[int, Order], runtime: Runtime, parcels: list[Parcel]
    ) -> Fitted:
        return self.each(small_sources(alone, parcels), orders, runtime)

    def each(
        self, sources: Iterable[tuple[int, Source]], orders: dict[int, Order], runtime: Runtime
    ) -> Fitted:
        """The largest goes first, as its fit may show that the others can take the short way."""
        models, ties, notes, untried = dict[int, PackedModel](), [], list[Note](), True
        jobs = [_NodeJob(self, node, orders[node], source, runtime) for node, source in sources]
        jobs.sort(key=lambda job: (job.order.n_rows, -job.node))
        while jobs:
            job = jobs.pop()
            # What a node's fit says is noted, and passed on for all the nodes together.
            with relayed(lambda event: None), listening(job.hear):
                models[job.node], own_ties = job.run()
            ties.append(own_ties)
            notes += job.notes
            if untried and job.plain:
                found = job.plain.models({one.node: one.source for one in jobs if one.is_fresh})
                models |= {node: PackedModel.of(model) for node, model in found.items()}
                jobs, untried = [one for one in jobs if one.node not in found], False
        level = Level.of(list(models.values()))
        return Fitted(self.depth, np.array(list(models)), level, Ties.joined(ties), notes)


@dataclass
class _NodeJob:
    fitter: NodeFitter
    node: int
    order: Order
    source: Source
    runtime: Runtime
    notes: list[Note] = field(default_factory=list)
    plain: PlainFits | None = None

    @property
    def is_fresh(self) -> bool:
        """Whether its fit will start from nothing, with no draft and no review of its columns."""
        started = self.fitter.start is not None or len(self.order.earlier.centers)
        drafted = self._is_costly(self.fitter.settings.k)
        return not (started or drafted or self.node == self.fitter.reviewed)

    def _is_costly(self, k: int) -> bool:
        n_rows, width = self.order.n_rows, len(self.source.columns)
        costly = n_rows * k * width >= _SLOW_PASS and n_rows < _FEW_A_CENTER * k
        return bool(self.fitter.depth) and costly

    def hear(self, event: Event) -> None:
        if not isinstance(event, Progress | FewDistinctRows) and event.level == "warning":
            self._note("drifted" if isinstance(event, DriftNotice) else "warned", event.message)

    def _note(self, kind: str, message: str) -> None:
        if (note := Note(self.node, kind, message)) not in self.notes:
            self.notes.append(note)

    def run(self) -> tuple[PackedModel, Ties]:
        settings, earlier = self.fitter.settings, self.order.earlier.model(self.fitter.function)
        ways = [settings]
        if self.fitter.depth and settings.limits_sizes:  # Inside a tree, every row needs a leaf.
            free = settings.model_copy(update={"size_min": None, "size_max": None})
            ways += [free.model_copy(update={"balanced": even}) for even in (True, False)]
        if isinstance(settings, AutoK):
            if earlier:
                ways = [settings.chosen(len(earlier.centers))]
            elif self.order.n_rows > 1:
                ways = [settings, settings.chosen(1)]
            else:
                if self.order.n_rows == 1:
                    self._note("single", "It has only one row.")
                ways = [settings.chosen(1)]
        errors = []
        for way in ways:
            try:
                model, ties, facts = self._refit(way, earlier) if earlier else self._fresh(way)
            except (AccessError, InputChanged):
                raise
            except InputError as error:
                errors.append(message_of(error))
                continue
            if errors:
                self._note("single" if isinstance(settings, AutoK) else "relaxed", errors[0])
            elif len(model.centers) < way.k and not isinstance(settings, AutoK):
                self._note(
                    "fewer", f"There are rows for only {counted(len(model.centers), 'cluster')}."
                )
            return PackedModel.of(model, facts), ties
        self._note("kept" if earlier else "failed", errors[0])
        return self.order.earlier, Ties()

    def _fresh(self, settings: FitSettings) -> _Fit:
        """With as many clusters as there are distinct rows, if those are fewer than k."""
        k = settings.k
        while True:
            k = k if isinstance(settings, AutoK) else min(k, self.order.n_rows)
            start = self.fitter.start if k == settings.k else None
            own = _with(settings, k, start)
            fit = self._draft(own) or self._fit(own, start)
            if (k := int(np.count_nonzero(fit.model.counts))) == len(fit.model.centers):
                return fit
            settings = fit.model.settings if isinstance(settings, AutoK) else settings

    def _draft(self, settings: FitSettings) -> _Fit | None:
        """A cheap fit for a costly node of a tree, if the user left the search to us."""
        usual = settings.init == SEEDING_METHODS[0] and settings.refine is None
        other = settings.effort == "thorough" or settings.limits_sizes or self.source.nonzeros
        if other or not (self._is_costly(settings.k) and usual):
            return None
        settings = settings.model_copy(update={"effort": "quick"})
        cheap = {"init": "random", "refine": False, "max_iter": min(settings.max_iter, _DRAFT_ITER)}
        fit = self._fit(settings.model_copy(update=cheap), None)
        return fit if _is_even(fit.model) else self._fit(settings, None)

    def _refit(self, settings: FitSettings, earlier: Model) -> _Fit:
        start, k = earlier, len(earlier.centers)
        if self.fitter.before and settings.transforms == self.fitter.before.transforms:
            chosen = earlier.refit_settings()["transforms"]
            settings = settings.model_copy(update={"transforms": chosen})
        if k < settings.k and len((grown := self._fresh(settings).model).centers) > k:
            return self._grown(grown, earlier)
        fit = self._fit(_with(settings, k, start), start)
        if (found := np.count_nonzero(fit.model.counts)) < k:
            raise InputError(f"It has {counted(int(found), 'distinct row')} for {k:,} clusters.")
        return fit

    def _grown(self, model: Model, earlier: Model) -> _Fit:
        """For a node that now has more clusters. Those nearest to the old ones get their ids."""
        both = earlier.realigned(model.encoder).centers, model.centers
        matched = matching(*map(model.pipeline.embed_centers, both))
        order = np.append(matched, np.setdiff1d(np.arange(len(model.centers)), matched))
        settings = model.settings.model_copy(update={"refine": False})
        return self._fit(settings, model.encoder.in_full(model.centers[order]))

    def _fit(self, settings: FitSettings, start: Any) -> _Fit:
        details = DetailSettings(outliers=0) if settings.stability or self.source.profile else None
        given = self.source, settings, self.runtime, start, self.fitter.function, details
        with solved(
            *given, allow_empty=True, is_refit=bool(self.fitter.before), space=self.order.space
        ) as fit:
            ties, facts = [], None
            if isinstance(exact := fit.stats.assigner, ExactlyLimited):
                ties = fit.prepared.measure(exact, {"ties": _FindTies(fit.model.assigner)})["ties"]
            if self.node == self.fitter.reviewed:
                warn_of_columns(fit.prepared, fit.model.settings, fit.stats)
            if details:
                facts = facts_of(described(fit, details).summary.clusters)
                del facts["representative_row"]  # It would count within the node.
            if fit.model.settings == self.fitter.settings:
                self.plain = PlainFits.like(fit)
            return _Fit(fit.final_model, Ties.joined(ties), facts)


def _is_even(model: Model) -> bool:
    """Whether no cluster is so much wider than the others that it is likely to be several."""
    assert model.notes
    costs = np.divide(model.notes.inertias, np.maximum(model.counts, 1e-300))
    excess = (costs - _WIDE * np.median(np.repeat(costs, model.sizes))).clip(0) @ model.counts
    return bool(excess <= _MOST_EXCESS * model.inertia)


def _with(settings: FitSettings, k: int, start: Any) -> FitSettings:
    changes: dict[str, Any] = {}
    if k != settings.k:
        changes |= {"k": k, "names": settings.names and settings.names[:k]}
    if start is None and (settings.keep_scaling or settings.init not in SEEDING_METHODS):
        changes |= {"init": SEEDING_METHODS[0], "keep_scaling": False}
    return settings.model_copy(update=changes) if changes else settings


@dataclass(frozen=True)
class _FindTies(Reduction[list[Ties]]):
    by_model: Nearest

    def chunk(self, block: LabeledBlock) -> list[Ties]:
        assert block.rows.kept
        at = np.flatnonzero(self.by_model.label(block.points)[0] != block.labels)
        numbers = arrow.to_numpy(arrow.contiguous(block.rows.kept[ROW]))
        return [Ties(numbers[at], block.labels[at], block.costs[at])]
