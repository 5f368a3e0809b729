"""A growing set of chosen rows, and draws of further rows by how far they are from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dkmeans.engine.blocks import Block
from dkmeans.engine.dataset import Dataset, add_each
from dkmeans.kernels.centers import Centers
from dkmeans.kernels.draws import keys_below, uniforms
from dkmeans.kernels.sums import FixedPoint
from dkmeans.kernels.tally import amount, no_tally, tally
from dkmeans.metrics import Metric
from dkmeans.reduce.rows import Picked, costliest, merge_lowest

CERTAIN = 40
"""Expect this many more rows than are needed: the chance of too few is then below e**-40."""


@dataclass(frozen=True)
class Coverage:
    """The chosen points, round by round. Workers cache each row's nearest one and its cost."""

    state: str
    metric: Metric
    rounds: tuple[Centers, ...] = ()

    def __len__(self) -> int:
        return sum(map(len, self.rounds))

    def plus(self, points: np.ndarray) -> "Coverage":
        return replace(self, rounds=(*self.rounds, Centers(points))) if len(points) else self

    @property
    def points(self) -> np.ndarray:
        return np.concatenate([centers.points for centers in self.rounds])

    def nearest(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Each row's nearest point and its cost. Rows are compared with the new points only."""
        cached, count = block.take(self.state), block.place.n_rows
        if cached is None or cached[0] > len(self.rounds):
            cached = 0, np.zeros(count, np.int32), np.full(count, np.inf)
        done, labels, costs = cached
        first_id = sum(map(len, self.rounds[:done]))
        for centers in self.rounds[done:]:
            self.metric.improve(block.values, centers, first_id, labels, costs)
            first_id += len(centers)
        block.keep(self.state, (len(self.rounds), labels, costs))
        return labels, costs

    def costs(self, block: Block) -> np.ndarray:
        return self.nearest(block)[1]

    def uncovered(self, block: Block) -> np.ndarray:
        """1 for a row that differs from every chosen point, else 0."""
        return (self.costs(block) > 0).astype(np.float64)

    def weigh(self, data: Dataset) -> tuple[np.ndarray, float]:
        """The weight of the rows nearest each point, and the total cost."""
        masses, cost = data.map("weigh", partial(self._weigh, data.mass_format), add_each)
        return data.mass_format.values(masses)[:, 0], amount(cost)

    def _weigh(self, mass: FixedPoint, block: Block) -> tuple[np.ndarray, np.ndarray]:
        labels, costs = self.nearest(block)
        return mass.weigh(block.weights, labels, len(self)), tally(costs, block.weights)

    def farthest(self, data: Dataset) -> Picked:
        return data.map("farthest", self._farthest, partial(merge_lowest, 1))

    def _farthest(self, block: Block) -> Picked:
        return costliest(block, self.costs(block), 1)


@dataclass(frozen=True)
class Draw:
    """Take each row with chance `expected` * score * weight / total, independently.

    The total is known only after the pass, so a block draws by its own, smaller total. That takes
    too many rows, never too few, and merging drops the surplus.
    """

    seed: int
    expected: float
    scores: Callable[[Block], np.ndarray] | None = None
    total: float | None = None
    """Of score * weight, if it is known ahead."""
    winners: int | None = None
    """Instead, draw this many in turn, without replacement."""

    def run(self, data: Dataset) -> Picked:
        """The rows in order of their keys, which is the order of drawing."""
        draw = replace(self, total=data.survey.total_weight) if self.scores is None else self
        return data.map("draw", draw._from_block, draw._merge)[0].lowest()

    def _limit(self, total: np.ndarray) -> float:
        known = amount(total) if self.total is None else self.total
        return self.expected / known if known > 0 else 0.0

    def _from_block(self, block: Block) -> tuple[Picked, np.ndarray]:
        scores, place = self.scores(block) if self.scores else None, block.place
        total = no_tally() if scores is None or self.total else tally(scores, block.weights)
        randoms = uniforms(self.seed, place.n_rows, place.first_draw, block.weights)
        race = self.winners is not None
        positions, keys = keys_below(self._limit(total), randoms, scores, block.weights, race)
        picked = Picked.of(block, positions, keys)
        return picked.lowest(self.winners) if race else picked, total

    def _merge(self, first: tuple, second: tuple) -> tuple[Picked, np.ndarray]:
        picked, total = add_each(first, second)
        if self.total is None:
            picked = picked[picked.keys < self._limit(total)]
        return picked if self.winners is None else picked.lowest(self.winners), total


def draw_in_turn(
    data: Dataset, count: int, seed: int, scores: Callable[[Block], np.ndarray] | None = None
) -> np.ndarray:
    """Up to `count` distinct rows, each by its score times its weight."""
    return Draw(seed, 2 * count + CERTAIN, scores, winners=count).run(data).distinct().values
