"""The nearest center for dense rows, skipping those whose label cannot have changed.

It keeps distance bounds from the triangle inequality, in the manner of Hamerly (2010).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from dkmeans.algorithms.assign.nearest import NOTHING_KEPT, Nearest
from dkmeans.algorithms.metrics import Metric
from dkmeans.engine.assignment import Assignment, State
from dkmeans.engine.block import Block
from dkmeans.kernels.dense.centers import Centers, Frame
from dkmeans.kernels.dense.pruning import Bounds, Moves

_GAPS_AT_ONCE = 2**16
"""Half a megabyte, which stays in the cache."""


def squared_gaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The squared distance between each row of `first` and the same row of `second`."""
    step = 1 + _GAPS_AT_ONCE // first.shape[1]
    parts = (first[i : i + step] - second[i : i + step] for i in range(0, len(first) or 1, step))
    return np.concatenate([np.square(gaps, out=gaps).sum(axis=1) for gaps in parts])


@dataclass(frozen=True)
class Pruned(Nearest):
    measures_every_row = False

    @classmethod
    def for_iterating(cls, metric: Metric, points: np.ndarray, state: State) -> Self:
        return cls(metric, Centers(points, Frame.around(points)), state)

    @cached_property
    def _drift(self) -> np.ndarray:
        assert self.before
        old = self.before.centers.points
        old, new = old if self.order is None else old[self.order], self.centers.points
        # A move whose square underflows still counts: zero means that a center stood still.
        return np.sqrt(squared_gaps(new, old)) + 1e-150 * (new != old).any(axis=1)

    def _relabel(self, block: Block, bounds: Bounds) -> Moves:
        assert self.state
        name = self.state.name
        if self.order is not None:
            bounds.renumber(self.order)
        tiles = bounds.tiles = (
            block.spilled(name, bounds.spill_key) if bounds.spill_key else bounds.tiles
        )
        moves = bounds.relabel(block.values, self.centers, self._drift)
        if bounds.tiles is not tiles:
            bounds.spill_key = block.spill(name, bounds.tiles, bounds.spill_key)
        if bounds.spill_key:
            bounds.tiles = None
        return moves

    def _assign(self, block: Block, version: int | None, cache: Any) -> tuple[Assignment, Any]:
        bounds, zero_norm = cache or NOTHING_KEPT
        moves = None
        if self._follows(version):
            moves = self._relabel(block, bounds)
        elif version != self.version:
            bounds = Bounds.searched(block.values, self.centers)
            zero_norm = self.metric.zero_norm(block.values)
            zero_norm = zero_norm if zero_norm is not None and zero_norm.any() else None
        # A row that is equally far from every center goes to the first, whatever rounding says.
        labels = bounds.labels if zero_norm is None else np.where(zero_norm, 0, bounds.labels)

        def costs() -> np.ndarray:
            if bounds.squares is None or zero_norm is not None:
                return self.metric.costs_to(block.values, self.centers, labels)
            return self.metric.cost_of_square(bounds.squares)

        found = labels, costs, lambda: moves or self._moves(block, labels, None)
        return Assignment(*found, self.centers), (bounds, zero_norm)
