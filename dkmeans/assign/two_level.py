"""The nearest center within the nearest group: about 2 sqrt(k) distances a row instead of k."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from dkmeans.assign.nearest import Nearest
from dkmeans.kernels.centers import Centers

_GATHERED = 2**19
"""Values copied out at a time: few enough to stay in the CPU's cache until they are compared."""


@dataclass(frozen=True, kw_only=True)
class TwoLevel(Nearest):
    groups: Nearest
    starts: np.ndarray
    """The centers are in order of their groups. Each group's first, and last their number."""

    @cached_property
    def _members(self) -> list[Centers]:
        return [Centers(self.centers.points[start:stop]) for start, stop in pairwise(self.starts)]

    def label(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        groups, _ = self.groups.label(rows)
        order = np.argsort(groups.astype(np.uint16), kind="stable")
        edges = np.append(0, np.bincount(groups).cumsum())
        labels, costs = np.empty(len(rows), np.int32), np.empty(len(rows))
        step = max(256, _GATHERED // rows.shape[1])
        for group, (start, stop) in enumerate(pairwise(edges.tolist())):
            within = Nearest(self.metric, self._members[group])
            for first in range(start, stop, step):
                own = order[first : min(first + step, stop)]
                found, costs[own] = within.label(rows.take(own, axis=0))
                labels[own] = found + self.starts[group]
        return labels, costs
