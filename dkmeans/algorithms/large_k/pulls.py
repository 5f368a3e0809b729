"""One mini-batch: find its rows, assign them, and add up how they pull on each center."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from dkmeans.algorithms.assign.probed import CenterGroups
from dkmeans.algorithms.metrics import Euclidean
from dkmeans.engine.block import Block
from dkmeans.engine.dataset import Dataset, merge_present
from dkmeans.engine.survey import Rows
from dkmeans.engine.threads import shared_total
from dkmeans.kernels.dense import search
from dkmeans.kernels.dense.centers import Centers
from dkmeans.kernels.dense.pulls import add_pulls
from dkmeans.kernels.exact.draws import uniforms
from dkmeans.kernels.exact.tally import Tallies
from dkmeans.kernels.jit import frozen

LARGEST_SUM = 2.0**30
"""Half of what an int32 holds. The other half takes the rounding of each row."""
_ROWS_A_VISIT, _GATHERED = 256, 2**23
"""A thread gathers rows from several blocks until each group of centers will get this many, or it
has this many values. If it gathered more, it would leave the other threads idle."""
_LEAST_ROWS = 1000
"""With fewer at a time, the calls would take longer than their work."""
_NO_KEY = 2**64 - 1


@dataclass
class Pulls:
    """By cluster. The sums are exact, so neither blocks nor their order can change them."""

    sums: np.ndarray
    """Two lines for each, in its unit: the rows' weighted offsets from the center, and the same
    with each offset multiplied by its cosine with the cluster's axis."""
    counts: np.ndarray
    keys: np.ndarray
    """The least of margin << 32 | second-nearest center, over the rows."""
    tallies: list[Tallies]
    """The weight, the cost, its part along the axis, and the margins to the second centers."""

    @classmethod
    def none(cls, k: int, width: int) -> "Pulls":
        sums = np.zeros((k, 2, width), np.int32)
        counts, keys = np.zeros(k, np.int64), np.full(k, _NO_KEY, np.uint64)
        return cls(sums, counts, keys, [Tallies.empty(k, few_rows=True) for _ in range(4)])

    def __add__(self, other: "Pulls") -> "Pulls":
        return Pulls(
            self.sums + other.sums,
            self.counts + other.counts,
            np.minimum(self.keys, other.keys),
            [one + two for one, two in zip(self.tallies, other.tallies, strict=True)],
        )

    @property
    def weight(self) -> Tallies:
        return self.tallies[0]

    @property
    def cost(self) -> Tallies:
        return self.tallies[1]

    @property
    def second_nearest(self) -> np.ndarray:
        """The second-nearest center of each cluster's most doubtful row. If empty, itself."""
        ids = (self.keys & 2**32 - 1).astype(np.int64)
        return np.where(self.keys == _NO_KEY, np.arange(len(ids)), ids)


@dataclass(frozen=True)
class MiniBatch:
    """A row's batch follows from a hash of its position, and is the same in every epoch."""

    seed: int
    number: int
    batches: int
    centers: Centers
    axes: np.ndarray
    units: np.ndarray
    """What 1 stands for in each cluster's integer sums."""
    masses: np.ndarray | None
    """For Hartigan's criterion, once each row has had a part in its center."""
    middles: np.ndarray
    probes: int
    """The groups of centers that a row looks into, or 0 for an exact search."""

    def pulls(self, data: Dataset) -> Pulls:
        some_weightless = data.survey.n_weighted < data.survey.n_rows
        merge = partial(merge_present, Pulls.__add__)
        found = data.fold("batch", partial(self._add_blocks, some_weightless), merge)
        return found or Pulls.none(*self.axes.shape)

    def two_nearest(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.probes:
            return search.nearest(rows, self.centers, 2)
        return CenterGroups.of(Euclidean(), self.centers, self.middles).nearest(
            rows, self.probes, 2
        )

    def _add_blocks(self, some_weightless: bool, blocks: Iterator[Block]) -> None:
        wanted = _ROWS_A_VISIT * self.middles.size // self.probes if self.probes else 0
        wanted, parts, size = max(wanted, _LEAST_ROWS * self.axes.shape[1]), [], 0
        for block in blocks:
            place, weights = block.place, block.weights if some_weightless else None
            randoms = uniforms(self.seed, place.n_rows, place.first_draw, weights)
            if len(at := np.flatnonzero(np.floor(randoms * self.batches) == self.number)):
                whole = len(at) == place.n_rows
                parts.append(block.rows if whole else block.some_rows(at))
                size += parts[-1].values.size
            if parts and size >= min(wanted, _GATHERED):
                self._add_rows(parts)
                parts, size = [], 0
        if parts:
            self._add_rows(parts)

    def _add_rows(self, parts: list[Rows]) -> None:
        rows = np.concatenate([part.values for part in parts]) if parts[1:] else parts[0].values
        weights = np.concatenate(
            [np.ones(len(part.values)) if part.weights is None else part.weights for part in parts]
        )
        ids, squares = self.two_nearest(rows)
        margins = np.abs(np.where(np.isinf(squares[:, 1]), 0, squares[:, 1]) - squares[:, 0])
        if self.masses is not None:
            leaves = _prefers_second(squares, self.masses[ids], weights)
            ids[leaves], squares[leaves] = ids[leaves, ::-1], squares[leaves, ::-1]
        labels, costs, cosines = frozen(ids[:, 0]), frozen(squares[:, 0]), np.empty(len(rows))
        scales = weights / self.units[labels]
        arrays = frozen(rows), labels, scales, scales * np.sqrt(costs), self.centers.points
        # One key holds both: a margin's high 32 bits, which sort as the margin does, and the id.
        keys = margins.view(np.uint64) >> 32 << 32 | ids[:, 1].astype(np.uint64)
        shared, digits = shared_total.get(), np.empty(rows.shape[1] + 8, np.int32)
        with shared.lock:
            total = shared.value = shared.value or Pulls.none(*self.axes.shape)
            add_pulls(*arrays, frozen(self.axes), total.sums, digits, cosines)
            np.add.at(total.counts, labels, 1)
            np.minimum.at(total.keys, labels, keys)
            terms = np.ones(len(rows)), costs, costs * cosines**2, margins
            for tallies, values in zip(total.tallies, terms, strict=True):
                tallies.add(values, weights, labels)


def _prefers_second(squares: np.ndarray, masses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Hartigan's criterion (1975), which allows for how both means would shift if a row moved.

    It matters with few rows a center in many columns, where a row is held mainly by its own pull.
    """
    own, other = masses.T
    with np.errstate(all="ignore"):
        joining = squares[:, 1] * (other / (other + weights))
        leaving = squares[:, 0] * (own / (own - weights))
    return (own >= 2 * weights) & (other > 0) & (joining < leaving)
