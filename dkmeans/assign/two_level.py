"""The nearest center within the nearest group: about 2 sqrt(k) distances a row instead of k."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from dkmeans.assign.nearest import Nearest
from dkmeans.kernels.centers import Centers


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
        for group, (start, stop) in enumerate(pairwise(edges.tolist())):
            own, members = order[start:stop], self._members[group]
            # They lie so much closer together than their rows that a screen would decide nothing.
            for part, table in self.metric.tables(rows.take(own, axis=0), members):
                labels[own[part]] = table.argmin(axis=1) + self.starts[group]
                costs[own[part]] = table.min(axis=1)
        return labels, costs
