"""The nearest center within the nearest group: about 2 sqrt(k) distances a row instead of k."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from dkmeans.assign.nearest import Nearest
from dkmeans.kernels.centers import Centers

EACH = 2
"""A shortlist's centers from one group: a winner and a runner-up."""
_GATHERED = 2**19
"""Values copied out at a time: few enough to stay in the CPU's cache until they are compared."""


@dataclass(frozen=True, kw_only=True)
class TwoLevel(Nearest):
    groups: Nearest
    starts: np.ndarray
    """The centers are in order of their groups. Each group's first, and last their number."""

    @cached_property
    def _members(self) -> list[Nearest]:
        parts = (self.centers.points[start:stop] for start, stop in pairwise(self.starts))
        return [Nearest(self.metric, Centers(part)) for part in parts]

    def label(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        labels, costs = np.empty(len(rows), np.int32), np.empty(len(rows))
        for group, own in _by_group(self.groups.label(rows)[0], rows.shape[1]):
            found, costs[own] = self._members[group].label(rows.take(own, axis=0))
            labels[own] = found + self.starts[group]
        return labels, costs

    def shortlists(self, rows: np.ndarray, length: int) -> np.ndarray:
        """The `EACH` nearest centers in each of the nearest groups. None may have fewer."""
        probed = self.groups.shortlists(rows, length // EACH)
        lists = np.empty((probed.size, EACH), np.int32)
        for group, own in _by_group(probed.ravel(), rows.shape[1]):
            found = self._members[group].shortlists(rows.take(own // probed.shape[1], axis=0), EACH)
            lists[own] = found + self.starts[group]
        return lists.reshape(len(rows), -1)


def _by_group(groups: np.ndarray, width: int) -> Iterator[tuple[int, np.ndarray]]:
    """Each group with its places in `groups`, a part at a time."""
    order = np.argsort(groups.astype(np.uint16), kind="stable")
    edges, step = np.append(0, np.bincount(groups).cumsum()), max(256, _GATHERED // width)
    for group, (start, stop) in enumerate(pairwise(edges.tolist())):
        for first in range(start, stop, step):
            yield group, order[first : min(first + step, stop)]
