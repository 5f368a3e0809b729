"""The nearest center within the few nearest groups of centers, as in an inverted-file index.

Unlike the other assigners, this one may miss the very nearest center. So a model stores its groups.
"""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from dkmeans.algorithms.assign.nearest import Nearest
from dkmeans.algorithms.metrics import Metric
from dkmeans.engine.assignment import Assignment
from dkmeans.engine.block import Block
from dkmeans.kernels.dense import search
from dkmeans.kernels.dense.centers import Centers, Subset

_PROBES_AT_ONCE = 2**19
"""Pairs of a row and a group. Each takes about 30 bytes."""
_ITERATIONS, _REACH = 6, 0.3
_MOST_COMPARED, _USUAL_PROBES = 2**16, 16
_grouping = threading.Lock()


class CenterGroups:
    """Each center belongs to the nearest middle, so a row that lies on a center always finds it."""

    def __init__(self, metric: Metric, points: np.ndarray, middles: np.ndarray) -> None:
        group_of = metric.label(points, Centers(middles))[0]
        self.metric, self.used = metric, np.unique(group_of)
        self.middles = Centers(middles[self.used])
        self.members = [Subset(points, ids) for _, ids in _places_by_group(group_of, 1)]

    @classmethod
    def of(cls, metric: Metric, centers: Centers, middles: np.ndarray) -> Self:
        """Made once in each process, as a layout of the centers."""
        with _grouping:
            if (key := middles.tobytes()) not in centers.layouts:
                centers.layouts[key] = cls(metric, centers.points, middles)
            return centers.layouts[key]

    def nearest(self, rows: np.ndarray, probes: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """As `search.nearest`, for dense rows. A center that was not found is infinitely far."""
        ids, squares = np.zeros((len(rows), count), np.int32), np.full((len(rows), count), np.inf)
        for members, picks, is_home in self._visits(rows, probes):
            search.improve_among(rows, picks, members, ids, squares, finely=is_home)
        return ids, squares

    def label(self, rows: Any, probes: int) -> tuple[np.ndarray, np.ndarray, bool]:
        """Each row's label and cost, and whether a tie may have decided any."""
        metric = self.metric
        if metric.least_squares and isinstance(rows, np.ndarray):
            (tied := search.Workspace.of(rows.shape[1]).tied)[0] = False
            labels, squares = (table[:, 0] for table in self.nearest(rows, probes, 1))
            costs = metric.cost_of_square(squares)
            if (zero_norm := metric.zero_norm(rows)) is not None and zero_norm.any():
                labels[zero_norm], costs[zero_norm], tied[0] = 0, 1, True
            return labels, costs, bool(tied[0])
        labels, costs = np.zeros(len(rows), np.int32), np.full(len(rows), np.inf)
        for members, at, _ in self._visits(rows, probes):
            found, cost = metric.label(rows[at], Centers(members.points))
            found = members.ids[found]
            better = (cost < costs[at]) | (cost == costs[at]) & (found < labels[at])
            labels[at[better]], costs[at[better]] = found[better], cost[better]
        return labels, costs, True

    def _visits(self, rows: Any, probes: int) -> Iterator[tuple[Subset, np.ndarray, bool]]:
        """Each group with the rows that look into it, a part of the rows at a time.

        A row first visits its home, the nearest group, as what it finds there rules out the most.
        """
        probes = min(probes, len(self.members))
        for first in range(0, len(rows), step := _PROBES_AT_ONCE // probes + 1):
            probed = self.metric.nearest(rows[first : first + step], self.middles, probes)[0]
            for is_home, groups in (True, probed[:, :1]), (False, probed[:, 1:]):
                for group, picks in _places_by_group(groups.ravel(), groups.shape[1] or 1):
                    yield self.members[group], first + picks, is_home


@dataclass(frozen=True, kw_only=True)
class Probed(Nearest):
    middles: np.ndarray
    probes: int
    moved: np.ndarray | None = None
    """The centers that differ from those of the pass before, unless they were only renumbered."""

    @cached_property
    def _new_ids(self) -> np.ndarray:
        assert self.order is not None
        return np.argsort(self.order).astype(np.int32)

    def label(self, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        return CenterGroups.of(self.metric, self.centers, self.middles).label(rows, self.probes)[:2]

    def moved_to(self, points: np.ndarray, order: np.ndarray | None = None) -> Self:
        """With an `order`, the points must be these centers in that order."""
        moved = None if order is not None else (points != self.centers.points).any(axis=1)
        after = super().moved_to(points, order)
        # Only the version of the pass before is needed, and its centers may be gigabytes.
        before = replace(self, centers=Centers(np.empty((0, 0))), before=None)
        return replace(after, before=before, moved=moved)

    def _assign(self, block: Block, version: int | None, cache: Any) -> tuple[Assignment, Any]:
        if version != self.version:
            groups = CenterGroups.of(self.metric, self.centers, self.middles)
            same_groups = self._follows(version) and np.array_equal(groups.used, cache[-1])
            found = self._updated(block, groups, *cache[:-1]) if same_groups else None
            cache = *(found or groups.label(block.values, self.probes)), groups.used
        return Assignment(cache[0], lambda: cache[1], None, self.centers), cache

    def _updated(
        self, block: Block, groups: CenterGroups, labels: np.ndarray, costs: np.ndarray, tied: bool
    ) -> tuple[np.ndarray, np.ndarray, bool] | None:
        """Search again for those rows only that the change can have touched."""
        if self.moved is None:
            return None if tied else (self._new_ids[labels], costs, tied)
        offers = self.metric.label(block.values, Centers(self.centers.points[self.moved]))[1]
        at = np.flatnonzero(self.moved[labels] | (offers <= costs * (1 + 1e-9)))
        labels, costs = labels.copy(), costs.copy()
        labels[at], costs[at], newly_tied = groups.label(block.values[at], self.probes)
        return labels, costs, tied or newly_tied


def among_centers(metric: Metric, points: np.ndarray, exactly: bool = False) -> Nearest:
    """To compare two sets of centers. Every pair of a million would take a quarter of an hour."""
    if exactly or len(points) <= _MOST_COMPARED:
        return Nearest(metric, Centers(points))
    return Probed(metric, Centers(points), middles=grouped(metric, points), probes=_USUAL_PROBES)


def grouped(metric: Metric, points: np.ndarray) -> np.ndarray:
    """The middles of about sqrt(k) groups of the k points, by a few steps of Lloyd's algorithm."""
    # Starting near the mean gives groups of similar sizes, also where there are many columns.
    middles = _REACH * points[:: math.isqrt(len(points))] + (1 - _REACH) * points.mean(axis=0)
    for _ in range(_ITERATIONS):
        groups = CenterGroups(metric, points, metric.embed(middles))
        middles = np.array([members.points.mean(axis=0) for members in groups.members])
    return metric.embed(middles)


def _places_by_group(groups: np.ndarray, each: int) -> Iterator[tuple[int, np.ndarray]]:
    """Each group that occurs, with the items that have it. An item has `each` entries in a row."""
    # There are fewer than 2**16 groups, and NumPy sorts such small integers in linear time.
    items = (np.argsort(groups.astype(np.uint16), kind="stable") // each).astype(np.int32)
    edges = np.append(0, np.bincount(groups).cumsum()).tolist()
    for group, (start, stop) in enumerate(pairwise(edges)):
        if start < stop:
            yield group, items[start:stop]
