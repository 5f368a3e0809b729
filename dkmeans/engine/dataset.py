"""Rows in blocks, wherever they are, and the one thing to do with them: map and combine."""

import operator
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from itertools import count
from typing import Any

import numpy as np

from dkmeans.blocks.batch import Batch
from dkmeans.core.column_names import Numbered
from dkmeans.core.errors import InputError, NoRows
from dkmeans.core.events import MachineNotice, Stage, emit
from dkmeans.core.messages import on_command_line
from dkmeans.engine.assignment import State
from dkmeans.engine.block import Block, Lens, Loaded, Place, Ready, View
from dkmeans.engine.runner import Pass, Runner, T
from dkmeans.engine.runtime import Runtime, memory_ceilings
from dkmeans.engine.store import Store
from dkmeans.engine.survey import BadValue, Inspection, Rows, Survey
from dkmeans.engine.threads import ThreadRunner
from dkmeans.io.frames.arrays import MemoryPiece
from dkmeans.io.source import Source
from dkmeans.kernels.exact.sums import FixedPoint

_serial = count()
_TINY_BYTES = 2**18
"""For so few rows, watching the memory would take a twentieth of a fit, and save none."""


@dataclass(frozen=True)
class Dataset:
    survey: Survey
    dtype: np.dtype
    _runner: Runner
    _inspect: Inspection
    _blocks: Sequence[Sequence[Place]]
    """Each block's place in the source, and then its place after each view."""
    _views: tuple[View, ...] = ()
    _live: set[str] = field(default_factory=set)
    _columns: Sequence[str] = ()
    """The names of the columns, if a view has changed them."""
    threads: int | None = None
    """The most that a pass may use in each process."""

    @property
    def width(self) -> int:
        return len(self.survey.lows)

    @property
    def depth(self) -> int:
        """How many views it has. `Block.at_depth` gives these rows to a pass over a later view."""
        return len(self._views)

    @cached_property
    def sum_format(self) -> FixedPoint:
        return self.survey.sum_format()

    @cached_property
    def mass_format(self) -> FixedPoint:
        return self.survey.mass_format()

    def fold(
        self,
        name: str,
        step: Callable[[Iterator[Block]], T],
        merge: Callable[[T, T], T] = operator.add,
        stage: Stage | None = None,
        absorb: Callable[[T, T], T] | None = None,
    ) -> T:
        """Run `step` on groups of blocks, where they are, and merge what comes back."""
        lens = Lens(self._inspect, self._views, frozenset(self._live))
        task = Pass(name, lens, step, merge, absorb or merge, self.threads)
        return self._runner.run(task, self._blocks, stage)

    def map(
        self,
        name: str,
        step: Callable[[Block], T],
        merge: Callable[[T, T], T] = operator.add,
        stage: Stage | None = None,
    ) -> T:
        """`fold`, for a step that takes one block at a time."""
        merge_any = partial(merge_present, merge)
        return self.fold(name, partial(_each, step, merge_any), merge_any, stage)

    def futures(self, name: str, step: Callable[[Block], Any]) -> list[Any]:
        """On a cluster: `step` of each block as a future, for a graph that goes on from there."""
        lens, merge = Lens(self._inspect, self._views, frozenset(self._live)), operator.add
        task = Pass(name, lens, partial(_each, step, partial(merge_present, merge)), merge, merge)
        return self._runner.futures(task, self._blocks)  # type: ignore[attr-defined]

    def reserve(self, nbytes: int) -> None:
        """Free `nbytes` more in this process, for a need that was unknown before the reading."""
        self._runner.reserve(nbytes)

    def released(self) -> "Dataset":
        """Only the facts, for use after the job. It keeps no rows alive, and can run no pass."""
        return replace(self, _runner=None, _blocks=())  # type: ignore[arg-type]

    def new_state(self) -> State:
        state = State(f"state-{next(_serial)}")
        self._live.add(state.name)
        weakref.finalize(state, self._live.discard, state.name)
        return state

    def view(
        self,
        name: str,
        change: Callable[[Rows, Place], Rows],
        inspect: Inspection | None = None,
        by_row: bool = False,
    ) -> "Dataset":
        """The same blocks with `change` applied to each, once, where it is.

        If it gives other columns, pass the `inspect` that knows their names.
        """
        views = (*self._views, View(f"{name}-{next(_serial)}", change, by_row))
        draft = replace(self, _views=views, _blocks=[(*old, old[-1]) for old in self._blocks])
        if inspect:
            draft = replace(draft, _columns=inspect.columns)
        inspect = inspect or Inspection(self._columns or self._inspect.columns, "error")
        survey, counts, dtype = draft.map(name, partial(_survey, inspect), _merge_surveys)
        places = _placed([(*old[0].key, *counts[old[0].number]) for old in self._blocks])
        blocks = [(*old, new) for old, new in zip(self._blocks, places, strict=True)]
        return replace(draft, survey=survey, dtype=dtype, _blocks=blocks)


@contextmanager
def open_dataset(
    source: Source, inspect: Inspection, runtime: Runtime, first_row: int = 0
) -> Iterator[Dataset]:
    """Read the source once. Whatever the workers hold is freed when the block ends.

    Messages count the rows from `first_row`.
    """
    runner: Runner
    if runtime.client is None:
        held = all(isinstance(piece, MemoryPiece) for piece in source.pieces)
        tiny = held and sum(piece.nbytes for piece in source.pieces) < _TINY_BYTES
        ceilings = None if tiny else memory_ceilings(runtime.memory_limit, runtime.reserved)
        runner = ThreadRunner(Store(ceilings, runtime.scratch), runtime.local_threads())
    else:
        from dkmeans.engine.dask.runner import ClusterRunner

        runner = ClusterRunner(runtime.client, runtime)
    try:
        yield _load(runner, source.pieces, inspect, source.dtype, first_row)
    finally:
        runner.close()


def small_dataset(points: np.ndarray, weights: np.ndarray | None, parts: int = 1) -> Dataset:
    """A dataset of a few points in this process, handled by `parts` threads."""
    edges = [len(points) * part // parts for part in range(parts + 1)]
    cuts = map(slice, edges[:-1], edges[1:])
    pieces = [Ready(Batch(points[cut], None if weights is None else weights[cut])) for cut in cuts]
    inspect = Inspection(Numbered(points.shape[1]), "error")
    return _load(ThreadRunner(Store(None, None), parts, quiet=True), pieces, inspect, points.dtype)


def _load(
    runner: Runner, pieces: Sequence[Any], inspect: Inspection, dtype: np.dtype, first_row: int = 0
) -> Dataset:
    loaded = runner.load(pieces, inspect) if pieces else []
    _raise_first_fault(loaded, first_row)
    surveys = [piece.survey for piece in loaded if piece.survey]
    if not surveys or not (survey := reduce(operator.add, surveys)).n_rows:
        raise NoRows
    if not all(piece.stored for piece in loaded):
        message = (
            "The rows fit in neither memory nor the scratch disk, so part of the source is read "
            "again on every pass."
        )
        advice = on_command_line(" A larger {scratch} or {memory_limit} would be much faster.")
        emit(MachineNotice(message + advice, "warning"))
    places = _placed(
        (number, batch, facts.checksum, facts.n_rows, facts.n_weighted)
        for number, piece in enumerate(loaded)
        for batch, facts in enumerate(piece.batches)
    )
    return Dataset(survey, np.dtype(dtype), runner, inspect, [(place,) for place in places])


def _raise_first_fault(loaded: Sequence[Loaded], first_row: int) -> None:
    for piece in loaded:
        if piece.fault:
            row, place, what, remedy = piece.fault
            where = f"{place} (row {first_row + row})" if place else f"row {first_row + row}"
            raise InputError(f"In {where}, {what}. " + remedy)
        first_row += piece.survey.n_rows if piece.survey else 0


def _placed(blocks: Iterable[tuple[int, ...]]) -> list[Place]:
    places, first_row, first_draw = [], 0, 0
    for number, (piece, batch, checksum, n_rows, n_weighted) in enumerate(blocks):
        places.append(Place(number, piece, batch, checksum, n_rows, first_row, first_draw))
        first_row, first_draw = first_row + n_rows, first_draw + n_weighted
    return places


def _each(step: Callable[[Block], T], merge: Callable[[Any, T], T], blocks: Iterator[Block]) -> Any:
    return reduce(merge, map(step, blocks), None)


def merge_present(merge: Callable[[T, T], T], first: Any, second: Any) -> Any:
    return second if first is None else first if second is None else merge(first, second)


_Surveyed = tuple[Survey, dict[int, tuple[int, int]], np.dtype]


def _survey(inspect: Inspection, block: Block) -> _Surveyed:
    try:
        _, survey = inspect(block.rows)
    except BadValue as bad:
        raise InputError(
            f"After scaling, in row {block.place.first_row + bad.row}, {bad.what}. "
            "Use smaller column weights."
        ) from None
    return survey, {block.place.number: (survey.n_rows, survey.n_weighted)}, block.values.dtype


def _merge_surveys(first: _Surveyed, second: _Surveyed) -> _Surveyed:
    first[1].update(second[1])
    return first[0] + second[0], first[1], np.result_type(first[2], second[2])
