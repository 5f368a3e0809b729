"""Exact sums for each cluster: of rows, of weights, and of what changed since the pass before."""

from dataclasses import dataclass

import numpy as np

from dkmeans.kernels.jit import frozen, weights_or_none
from dkmeans.kernels.sums import FixedPoint
from dkmeans.kernels.tally import no_tally, tally
from dkmeans.rows import kind_of
from dkmeans.scan import LabeledBlock, Reduction


@dataclass(frozen=True)
class Sizes(Reduction[np.ndarray]):
    """How many rows each cluster has, apart from skipped ones."""

    k: int

    def chunk(self, block: LabeledBlock) -> np.ndarray:
        skipped = block.rows.skipped
        return np.bincount(
            block.labels if skipped is None else block.labels[~skipped], None, self.k
        )


@dataclass(frozen=True)
class Weights(Reduction[np.ndarray]):
    k: int
    mass: FixedPoint

    def chunk(self, block: LabeledBlock) -> np.ndarray:
        return self.mass.weigh(block.weights, block.labels, self.k)

    def finish(self, total: np.ndarray) -> np.ndarray:
        return self.mass.values(total)[:, 0]


@dataclass
class Totals:
    """In fixed point, so that taking a row out undoes putting it in."""

    sums: np.ndarray
    masses: np.ndarray
    gains: np.ndarray
    """A tally of the squared distance that the moves saved; for first labels, what they cost."""
    n_moved: int = 0

    def __add__(self, other: "Totals") -> "Totals":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Totals(*(first + second for first, second in pairs))


@dataclass(frozen=True)
class MovedSums(Reduction[Totals]):
    """How the sums change as rows move. In a first pass every row moves, in from nowhere."""

    sum: FixedPoint
    mass: FixedPoint

    name = "assign"

    def add(self, total: Totals | None, block: LabeledBlock) -> Totals:
        centers, find_moves = block.assignment.centers, block.assignment.moves
        assert centers and find_moves  # noqa: PT018
        k, moves = len(centers), find_moves()
        total = total or Totals(self.sum.zeros(k), self.mass.zeros(k), no_tally())
        gains = np.empty(len(moves.rows))
        n_moved = kind_of(block.values).move_rows(
            total.sums,
            total.masses,
            block.values,
            weights_or_none(block.weights),
            block.labels,
            *moves,
            frozen(self.sum.scales),
            self.mass.scales[0],
            2.0**self.sum.bits,
            centers,
            gains,
        )
        total.n_moved += n_moved
        total.gains += tally(gains[:n_moved])
        return total
