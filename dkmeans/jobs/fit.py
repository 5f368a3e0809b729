"""A fit, from a source to a model, a summary and labels. Both front doors come through here."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dkmeans.algorithms.assign.priced import ExactlyLimited
from dkmeans.algorithms.checkpoint import Checkpoint
from dkmeans.algorithms.metrics import DistanceFunction
from dkmeans.algorithms.plan import in_words
from dkmeans.algorithms.search import Found, Search
from dkmeans.core.events import Notice, Progress, emit
from dkmeans.core.settings import DetailSettings, FitSettings
from dkmeans.engine.reductions.labels import Labels
from dkmeans.engine.runtime import Runtime
from dkmeans.engine.scan import Reduction
from dkmeans.features.preparation import Prepared
from dkmeans.io.source import Source
from dkmeans.jobs.labeler import Labeler
from dkmeans.jobs.output.write_labels import LabelSink, WriteLabels
from dkmeans.jobs.record import observed
from dkmeans.jobs.solving import Solved, solved
from dkmeans.kernels.exact.draws import stream
from dkmeans.model.model import Model
from dkmeans.results import fit_summary
from dkmeans.results.binding import binding_of
from dkmeans.results.column_warnings import warn_of_columns
from dkmeans.results.drift import MovesSince
from dkmeans.results.quality.scores import scoring_rows
from dkmeans.results.quality.stability import stabilities
from dkmeans.results.sample import Sample
from dkmeans.results.statistics import Statistics
from dkmeans.results.summary import FitSummary, Try

_MOST_FOR_MOVES = 256
"""Up to this k, a refit counts the rows that went from each cluster to each other."""


@dataclass(frozen=True)
class FitResult:
    model: Model
    n_iter: int
    describe: Callable[..., tuple[FitSummary, Sample]]
    """It needs no rows, and takes longer than a small fit does, so it waits until it is wanted."""
    labels: np.ndarray | None = field(kw_only=True)
    exact_labels: Callable[[Any, int], np.ndarray] | None = field(default=None, kw_only=True)
    """Under size limits, the fit's own labels, given some of its rows and the first one's number.
    The model alone cannot give them, because the fit may put equal rows in different clusters."""

    @cached_property
    def _described(self) -> tuple[FitSummary, Sample]:
        return self.describe()

    @property
    def summary(self) -> FitSummary:
        return self._described[0]

    @property
    def sample(self) -> Sample:
        return self._described[1]


def fit(
    source: Source,
    settings: FitSettings,
    runtime: Runtime,
    *,
    details: DetailSettings | None = None,
    start: Any = None,
    function: DistanceFunction | None = None,
    resume: Checkpoint | None = None,
    on_checkpoint: Callable[[Checkpoint], None] | None = None,
    write_labels: LabelSink | None = None,
    gather_labels: bool = False,
    allow_empty: bool = False,
    is_refit: bool = False,
    brief: bool = False,
) -> FitResult:
    """Solve, and then describe the clusters and write the labels. See `solved` for the rest."""
    details = details or DetailSettings()
    options = start, function, details, resume, on_checkpoint, allow_empty, is_refit, brief
    with observed(source) as record, solved(source, settings, runtime, *options) as done:
        result = described(done, details, write_labels, gather_labels)
        return replace(result, describe=partial(result.describe, **record.fields()))


def described(
    done: Solved,
    details: DetailSettings,
    write_labels: LabelSink | None = None,
    gather_labels: bool = False,
) -> FitResult:
    prepared, stats, model, refit = done.prepared, done.stats, done.model, done.refit
    settings, course = model.settings, _course(done.search, done.found, stats)
    warn_of_columns(prepared, settings, stats)
    if settings.stability:
        course["stability"] = stabilities(done.search, stats)
    more: dict[str, Reduction] = {"labels": Labels()} if gather_labels else {}
    if refit and done.drift and settings.k <= _MOST_FOR_MOVES:
        more["moves"] = MovesSince(refit.before)
    measured = _last_pass(prepared, model, stats, details, write_labels, more)
    if refit:
        course["drift"] = done.drift and replace(done.drift, moves=measured.get("moves"))
        course["changes"] = fit_summary.changes(prepared, stats, refit.before)
    measured["scored"] = scoring_rows(prepared, stream(settings.seed, "scores"))
    if limits := done.search.problem.sizes:
        course["limits"], measured["limited"] = binding_of(prepared, stats, limits)
    exact = stats.assigner if isinstance(stats.assigner, ExactlyLimited) else None
    labels, facts = measured.pop("labels", None), (prepared.released(), model, stats, details)
    return FitResult(
        done.final_model,
        course["n_iter"],
        partial(fit_summary.describe, *facts, measured, done.final_model.encoder, **course),
        labels=labels,
        exact_labels=partial(Labeler.of(model).exact_labels, exact) if exact else None,
    )


def _course(search: Search, found: Found, stats: Statistics) -> dict[str, Any]:
    """The summary's fields on how the search went."""
    problem = search.problem
    run, tries = found.best, [Try(**outcome) for outcome in found.tries.tries]
    if not problem.all_rows:  # On a sample, each try's cost is the sample's.
        tries[found.tries.best_try] = replace(tries[found.tries.best_try], inertia=stats.inertia)
    stop_reason = "time_limit" if problem.deadline.cut_short else run.stop_reason
    if stop_reason == "time_limit":
        message = f"The time limit of {search.settings.time_limit:g} s ended the search."
        emit(Notice(f"{message} This is the best model found by then.", "warning"))
    history = list(run.history[1:] or run.history)
    if not search.plan.lloyd_follows and not problem.all_rows:  # So far it was an estimate.
        history[-1] = stats.inertia
    course = {"n_iter": run.n_iter, "stop_reason": stop_reason, "history": history, "tries": tries}
    return course | {"plan": in_words(search.plan, problem)}


def _last_pass(
    prepared: Prepared,
    model: Model,
    stats: Statistics,
    details: DetailSettings,
    sink: LabelSink | None,
    more: dict[str, Reduction],
) -> dict[str, Any]:
    """Writes the labels, and measures what needed the statistics first."""
    reductions = fit_summary.detail_reductions(prepared, stats, details)
    emit(Progress("statistics", 1, 1))
    if sink:
        written = WriteLabels(sink, stats.metric, stats.assigner.centers, model.label_columns)
        reductions = {"written": written, **reductions}
    return prepared.measure(stats.assigner, reductions | more, "write" if sink else None)
