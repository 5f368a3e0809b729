"""Takes each row to the model of its group, and from there down the tree."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dkmeans.blocks.coded import CodedRows
from dkmeans.core.settings import Missing
from dkmeans.engine.assignment import Assignment, State
from dkmeans.engine.block import Block
from dkmeans.engine.survey import Rows
from dkmeans.io.columns.keys import keys_in, meaning_of_key
from dkmeans.kernels.dense.direct import own_squared_distances
from dkmeans.model.forest import Forest, Level
from dkmeans.model.forest.level import OWN_TYPE

_FEW_PRODUCTS = 2**16
"""Rows times centers times columns that are measured in the time that one call of a model takes."""
_VALUES_AT_ONCE = 2**16


class Ties(NamedTuple):
    """Under size limits, a fit may put equal rows in different clusters, which no model can do.

    These are the rows, by ascending number, to which it gave another cluster than the model does.
    """

    rows: np.ndarray = np.empty(0, np.int64)
    labels: np.ndarray = np.empty(0, np.int64)
    costs: np.ndarray = np.empty(0)

    @classmethod
    def joined(cls, parts: list["Ties"]) -> "Ties":
        rows, labels, costs = map(np.concatenate, zip(cls(), *parts, strict=True))
        order = np.argsort(rows)
        return cls(rows[order].astype(np.int64), labels[order].astype(np.int64), costs[order])


class Routed(NamedTuple):
    depth: int
    """How many levels the rows have passed."""
    nodes: np.ndarray
    """Each row's node in the next level, or its leaf. -1 if it is skipped or has no model."""
    costs: Any = None
    """In the last level that they passed."""


def runs_of(nodes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each node from 0 up that occurs, with its positions in ascending order."""
    small = nodes.max(initial=0) < 2**15  # NumPy then sorts by radix.
    order = np.argsort(nodes.astype(np.int16) if small else nodes, kind="stable")
    for positions in np.split(order, np.flatnonzero(np.diff(nodes[order])) + 1):
        if len(positions) and (node := int(nodes[positions[0]])) >= 0:
            yield node, positions


def rows_at(values: Any, at: np.ndarray) -> Any:
    """The rows at ascending positions. They share memory with `values` only if they are all."""
    if len(at) == len(values):
        return values
    if isinstance(values, np.ndarray):
        return values.take(at, axis=0)  # For short rows, twice as fast as an index.
    return values[at].trimmed() if isinstance(values, CodedRows) else values[at]


@dataclass(frozen=True)
class Router:
    forest: Forest
    """While a tree is fitted, it has only the levels that are finished."""
    missing: Missing
    ties: tuple[Ties, ...] = ()
    """For each level, if the rows are those of the fit."""

    def route(
        self, rows: Rows, first_row: int = 0, begun: Routed | None = None, unseen: Any = None
    ) -> Routed:
        """Adds the rows with new categories to `unseen`, by column, if that is a Counter."""
        done, nodes, costs = begun or Routed(0, self._groups(rows))
        for depth, level in list(enumerate(self.forest.levels))[done:]:
            nodes = np.where(level.table[nodes, 0] > 0, nodes, -1)
            labels, costs = self._label(level, rows.values, nodes, None if depth else unseen)
            if self.ties:
                at, own_labels, own_costs = self.ties[depth]
                own = slice(*np.searchsorted(at, [first_row, first_row + len(nodes)]))
                labels[at[own] - first_row] = own_labels[own]
                costs[at[own] - first_row] = own_costs[own]
            nodes = np.where(nodes >= 0, level.starts[nodes] + labels, -1).astype(np.int32)
        return Routed(len(self.forest.levels), nodes, costs)

    def _groups(self, rows: Rows) -> np.ndarray:
        groups = np.zeros(len(rows.values), np.int32)
        if self.forest.by and len(groups):
            places, keys = keys_in(rows.kept, len(self.forest.by))
            known = self.forest.places
            groups = np.array([known.get(meaning_of_key(key), -1) for key in keys], np.int32)[
                places
            ]
        return groups if rows.skipped is None else np.where(rows.skipped, -1, groups)

    def _label(
        self, level: Level, values: Any, nodes: np.ndarray, unseen: Counter[str] | None
    ) -> tuple[np.ndarray, np.ndarray]:
        labels, costs, left = np.zeros(len(nodes), np.int32), np.zeros(len(nodes)), nodes.copy()
        if isinstance(values, np.ndarray):
            k, _, _, plain = level.table.T
            products = np.bincount(nodes + 1, minlength=len(level) + 1)[1:] * k * values.shape[1]
            few = np.flatnonzero(np.append((plain > 0) & (products < _FEW_PRODUCTS), False)[nodes])
            step = 1 + _VALUES_AT_ONCE // values.shape[1]
            for at in (few[first : first + step] for first in range(0, len(few), step)):
                labels[at], costs[at], certain = _nearest_of_own(
                    level, rows_at(values, at), nodes[at]
                )
                left[at[certain]] = -1
        for node, at in runs_of(left):
            model = level.model(node, self.forest.function)
            assert model
            model, own = model.with_fill_for(self.missing), rows_at(values, at)
            for run in model.encoder.cuts(own, fills=self.missing == "mean"):
                points = model.pipeline.transform(own[run])
                labels[at[run]], costs[at[run]] = model.assigner.label(points)
            if unseen is not None:
                unseen.update(model.encoder.unseen(own))
        return labels, costs


@dataclass(frozen=True)
class Routing:
    """A router for the passes of a fit. Each goes on from where the last one left a block."""

    router: Router
    state: State

    def of(self, block: Block) -> Routed:
        routed = self.router.route(block.rows, block.place.first_row, block.take(self.state.name))
        block.keep(self.state.name, routed._replace(costs=None))
        return routed

    @contextmanager
    def assign(self, block: Block) -> Iterator[Assignment]:
        _, leaves, costs = self.router.route(
            block.rows, block.place.first_row, block.take(self.state.name)
        )
        yield Assignment(leaves, lambda: costs)


def _nearest_of_own(level: Level, rows: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, ...]:
    """For rows of many plain models at once: labels, costs, and whether the label is certain.

    The costs have the bits that each model gives. Near ties and missing values are left to it.
    """
    numbers = level.numbers.reshape(-1, width := rows.shape[1])
    firsts, counts = level.number_starts[nodes] // width, level.table[nodes, 0]
    offsets, factors = numbers.take(firsts, axis=0), numbers.take(firsts + 1, axis=0)
    own, costs = np.arange(len(rows), dtype=np.int32), np.empty((counts.max(), len(rows)))
    with np.errstate(all="ignore"):
        if scaled := offsets.any() or (factors != 1).any():
            points, narrow = (rows - offsets) * factors, level.table[nodes, 3] == OWN_TYPE
            rows = np.where(narrow[:, None], points.astype(rows.dtype), points)
        for cluster in range(len(costs)):
            at = (firsts + 2 + np.minimum(cluster, counts - 1)).astype(np.int32)
            centers, ids = ((numbers[at] - offsets) * factors, own) if scaled else (numbers, at)
            squares = own_squared_distances(rows, centers, ids)
            costs[cluster] = np.where(cluster < counts, squares, np.inf)
        least = costs.min(axis=0)
        return costs.argmin(axis=0), least, (costs <= least * (1 + 1e-9)).sum(axis=0) == 1
