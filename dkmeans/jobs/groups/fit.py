"""A fit by groups or of a tree. Level by level: route the rows, sort them, and fit each node."""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dkmeans.algorithms.metrics import DistanceFunction
from dkmeans.algorithms.size_limits.limits import SizeLimits
from dkmeans.core.column_names import Numbered
from dkmeans.core.errors import InputError
from dkmeans.core.events import Progress, emit
from dkmeans.core.messages import mention
from dkmeans.core.settings import DetailSettings, FitSettings, TreeK
from dkmeans.core.wording import some
from dkmeans.engine.dataset import Dataset, open_dataset
from dkmeans.engine.reductions import Cost
from dkmeans.engine.reductions.labels import Labels
from dkmeans.engine.runtime import Runtime
from dkmeans.engine.scan import Reduction, scan
from dkmeans.engine.shuffle import Bucket, shuffled
from dkmeans.engine.survey import Inspection
from dkmeans.features.gaps import report_gaps, require_weight
from dkmeans.io.columns.keys import meaning_of_key
from dkmeans.io.source import Source
from dkmeans.jobs.groups.census import Census, keys_of
from dkmeans.jobs.groups.labels import WriteLeaves, check_sink
from dkmeans.jobs.groups.nodes import Fitted, NodeFitter, Order
from dkmeans.jobs.groups.router import Router, Routing, Ties
from dkmeans.jobs.groups.sorting import ROW, Filter, split
from dkmeans.jobs.memory_plan import check_room_for_forest, forest_bytes, plan
from dkmeans.jobs.output.write_labels import LabelSink
from dkmeans.jobs.record import observed
from dkmeans.jobs.start import with_scaling_of
from dkmeans.model.forest import NO_MODEL, Forest, Level
from dkmeans.results.groups import ForestSummary, Note, summarized, warn_of_nodes

_WORTH_PROCESSES = 1000
"""So many small fits hold the GIL for some seconds, and a process starts in about one."""


@dataclass(frozen=True)
class Finished:
    """The nodes that are fitted so far: the checkpoint of such a fit."""

    parts: tuple[Fitted, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return {"forest_version": 1, "parts": [part.to_dict() for part in self.parts]}

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Finished":
        if fields["forest_version"] != 1:
            raise ValueError("another version")
        return cls(tuple(map(Fitted.from_dict, fields["parts"])))


@dataclass(frozen=True)
class ForestResult:
    router: Router
    """It gives the fit's own labels."""
    summary: ForestSummary
    labels: np.ndarray | None

    @property
    def model(self) -> Forest:
        return self.router.forest


def is_forest_fit(source: Source, settings: FitSettings, start: Any) -> bool:
    return bool(source.by) or isinstance(settings, TreeK) or isinstance(start, Forest)


def fit_forest(
    source: Source,
    settings: FitSettings,
    runtime: Runtime,
    details: DetailSettings,
    start: Any = None,
    function: DistanceFunction | None = None,
    resume: Finished | None = None,
    on_checkpoint: Callable[[Finished], None] | None = None,
    write_labels: LabelSink | None = None,
    gather_labels: bool = False,
) -> ForestResult:
    """`start` is a forest to refit, or a model or centers for the top node of every group."""
    earlier = start if isinstance(start, Forest) else None
    levels = settings.by_level(source.weighted) if isinstance(settings, TreeK) else [settings]
    check_sink(write_labels)
    _check_settings(source, settings, details)
    if earlier:
        _check_alike(earlier, source, settings)
    else:
        with_scaling_of(start, settings)  # It refuses to keep the scaling of no model.
    n_leaves, last_k = math.prod(own.k for own in levels), levels[-1].k
    runtime = replace(runtime, reserved=forest_bytes(source, n_leaves, last_k))
    inspect = Inspection(source.columns, settings.missing, pooled=True)
    with observed(source) as record, open_dataset(source, inspect, runtime) as data:
        report_gaps(source, data.survey, settings.missing)
        require_weight(data.survey)
        if not source.by:  # The message then speaks of the leaves, as the user did.
            SizeLimits.of(settings.model_copy(update={"k": n_leaves}), data.survey)
        known = dict(zip(earlier.places, earlier.keys, strict=True)) if earlier else {}
        keys = keys_of(data, source.by, known)
        need = forest_bytes(source, min(len(keys) * n_leaves, data.survey.n_rows), last_k)
        check_room_for_forest(need, runtime)
        data.reserve(need - runtime.reserved)
        runtime = replace(runtime, reserved=need)
        forest = Forest(source.by, keys, (), settings, source.reading, function)
        routing = Routing(Router(forest, settings.missing), data.new_state())
        before = [earlier.places.get(meaning_of_key(key), -1) if earlier else -1 for key in keys]
        growth = _Growth(source, data, inspect, runtime, routing, earlier, np.array(before))
        growth.finished, growth.on_checkpoint = resume or Finished(), on_checkpoint
        for depth, own in enumerate(levels):
            given = None if depth or earlier else start
            growth.add(NodeFitter(depth, own, function, given, getattr(earlier, "settings", None)))

        router = growth.routing.router
        reductions: list[Reduction] = [Labels()] if gather_labels else []
        reductions += [WriteLeaves(write_labels, router.forest)] if write_labels else []
        *found, cost = scan(data, growth.routing, [*reductions, Cost()], stage="write")
        summary = summarized(router.forest, data.survey, growth.sizes, growth.notes, cost)
        labels = router.forest.clusters(found[0]) if gather_labels else None
        return ForestResult(router, record.added_to(summary), labels)


def _check_settings(source: Source, settings: FitSettings, details: DetailSettings) -> None:
    if source.by and not source.kept:
        raise InputError(mention("With groups in files, name the column of weights with {weight}."))
    tree = isinstance(settings, TreeK)
    unfit: dict[str, Any] = {"covariances": details.covariances, "show": details.show}
    unfit |= {"names": tree and settings.names}
    for name in filter(unfit.get, unfit):
        kind = "a tree" if tree else "a fit by groups"
        raise InputError(mention(f"{{{name}}} does not apply to {kind}. Leave it out."))
    settings.check_names()


def _check_alike(earlier: Forest, source: Source, settings: FitSettings) -> None:
    before, now = earlier.settings.stored()["k"], settings.stored()["k"]
    if before != now or len(earlier.by) != len(source.by):
        raise InputError(
            f"The starting model has k = {before} and is grouped by {some(earlier.by) or 'nothing'}"
            f", but this fit has k = {now} and {some(source.by) or 'nothing'}."
            + mention(" Give {k} and {by} as the model has them, or fit without it.")
        )
    inputs = earlier.first.encoder.inputs
    if not isinstance(inputs, Numbered) and tuple(inputs) != tuple(source.columns):
        raise InputError(
            f"The starting model has the columns {some(inputs)}, but this fit has "
            f"{some(source.columns)}. Use the model's columns, in its order."
        )


@dataclass
class _Growth:
    """A forest as it gains its levels."""

    source: Source
    data: Dataset
    inspect: Inspection
    runtime: Runtime
    routing: Routing
    earlier: Forest | None
    before: np.ndarray
    """For each node of the coming level, its place in the earlier forest, or -1."""
    finished: Finished = Finished()
    on_checkpoint: Callable[[Finished], None] | None = None
    sizes: np.ndarray = field(init=False)
    """The rows of each group, and `notes` on the nodes of the top level."""
    notes: list[Note] = field(init=False)

    def add(self, fitter: NodeFitter) -> None:
        depth, router = fitter.depth, self.routing.router
        census = Census.taken(self.data, self.routing, len(self.before))
        old = self.earlier.levels[depth] if self.earlier else None
        models = [old[place] if old and place >= 0 else NO_MODEL for place in self.before.tolist()]
        fitter = fitter if depth else replace(fitter, reviewed=int(census.sizes.argmax()))
        self._fit_level(fitter, census, models)

        above = tuple(part for part in self.finished.parts if part.depth != depth)
        whole = self._packed(depth, models)
        self.finished = Finished((*above, whole))
        del models
        if self.on_checkpoint:
            self.on_checkpoint(self.finished)
        forest = replace(router.forest, levels=(*router.forest.levels, level := whole.models))
        if not level.starts[-1]:
            raise InputError("No group can be fitted. " * bool(forest.by) + whole.notes[-1].message)
        notes = whole.notes + [
            Note(node, "absent" if level.table[node, 0] else "still", "It has no usable row today.")
            if self.before[node] >= 0
            else Note(node, "failed", "Each row has a missing value.")
            for node in np.flatnonzero(census.sizes == 0).tolist()
        ]
        warn_of_nodes(forest, notes)
        if not depth:
            self.sizes, self.notes = census.sizes, notes
        router = replace(router, forest=forest, ties=(*router.ties, whole.ties))
        self.routing = replace(self.routing, router=router)

        parents = np.repeat(np.arange(len(level)), level.table[:, 0])
        places, ids = self.before[parents], np.arange(len(parents)) - level.starts[parents]
        if old:
            existed = (places >= 0) & (ids < old.table[places, 0])
            places = np.where(existed, old.starts[places] + ids, -1)
        self.before = places

    def _packed(self, depth: int, models: list[Any]) -> Fitted:
        parts = [part for part in self.finished.parts if part.depth == depth]
        for part in parts:
            for node, model in zip(part.nodes.tolist(), part.models, strict=True):
                models[node] = model
        notes = sorted((note for part in parts for note in part.notes), key=lambda note: note.node)
        ties = Ties.joined([part.ties for part in parts])
        return Fitted(depth, np.arange(len(models)), Level.of(models), ties, notes)

    def _fit_level(self, fitter: NodeFitter, census: Census, models: list[Any]) -> None:
        wanted = census.sizes > 0
        total = int(wanted.sum())
        for part in self.finished.parts:
            wanted[part.nodes if part.depth == fitter.depth else []] = False
        forest = self.routing.router.forest
        groups: Any = forest.lineage[:, 0] if fitter.depth else []
        spaces = {g: forest.levels[0].model(g).pipeline for g in set(groups)}  # type: ignore[union-attr]
        orders = {
            n: Order(int(census.sizes[n]), models[n], spaces[groups[n]] if spaces else None)
            for n in np.flatnonzero(wanted).tolist()
        }
        emit(Progress("groups", done := total - len(orders), total))
        with closing(self._fits(fitter, census, orders)) as parts:
            for part in parts:
                self.finished = Finished((*self.finished.parts, part))
                if self.on_checkpoint:
                    self.on_checkpoint(self.finished)
                emit(Progress("groups", done := done + len(part.nodes), total))

    def _fits(self, fitter: NodeFitter, census: Census, orders: dict[int, Order]) -> Any:
        source, runtime = self.source, self.runtime
        reading = {name: value for name, value in source.reading.items() if name != "by"}
        kept = (ROW,) if fitter.settings.limits_sizes else ()
        alone = replace(source, pieces=(), kept=kept, by=(), reading=reading)
        alone = replace(alone, notices=(), review=None, check_rows=None)  # Gates judge the whole.
        room = plan(alone, None, runtime)
        limit, processes, threads = room.memory_limit, room.processes, room.threads
        row_bytes = (source.nonzeros or len(source.columns)) * source.dtype.itemsize + 20
        nodes = np.array(list(orders), int)
        large, small = census.tasks(nodes, row_bytes, processes * threads, limit // threads)

        bucket_of, buckets = np.full(len(census.sizes) + 1, -1, np.int32), []
        in_task = Runtime(memory_limit=limit, scratch=runtime.scratch, threads=1)
        for number, own in enumerate(small):
            bucket_of[own], own_orders = number, {n: orders[n] for n in own.tolist()}
            work = partial(fitter.each_of_bucket, alone, own_orders, in_task)
            buckets.append(Bucket(census.blocks(own), work))
        if buckets:
            by_bucket = partial(split, alone, self.routing, bucket_of)
            yield from shuffled(
                self.data, by_bucket, buckets, runtime, len(nodes) > _WORTH_PROCESSES
            )
        for node in large.tolist():
            picked = Filter(self.routing.router, self.inspect, node, alone)
            rows = picked.source(source, self.data, census.blocks(node), int(census.sizes[node]))
            yield fitter.each([(node, rows)], orders, replace(runtime, reserved=0))
