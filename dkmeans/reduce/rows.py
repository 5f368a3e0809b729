"""A few chosen rows: drawn by a key, ranked within clusters, or fetched by number."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dkmeans.engine.blocks import Block
from dkmeans.engine.dataset import Dataset
from dkmeans.kernels.jit import frozen, weights_or_none
from dkmeans.kernels.scans import keep_highest

NO_ROW = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Picked:
    """Rows, each with the key that it was picked by."""

    keys: np.ndarray
    numbers: np.ndarray
    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, block: Block, positions: np.ndarray, keys: np.ndarray) -> "Picked":
        weights = np.ones(len(keys)) if block.weights is None else block.weights[positions]
        return cls(keys, block.place.first_row + positions, block.values[positions], weights)

    def __len__(self) -> int:
        return len(self.keys)

    def __add__(self, other: "Picked") -> "Picked":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Picked(*map(np.concatenate, pairs))

    def __getitem__(self, which: np.ndarray) -> "Picked":
        return Picked(*(field[which] for field in vars(self).values()))

    def lowest(self, count: int | None = None) -> "Picked":
        """In order of key, then of row."""
        return self[np.lexsort((self.numbers, self.keys))[:count]]

    def in_order(self) -> "Picked":
        return self[np.argsort(self.numbers)]

    def distinct(self) -> "Picked":
        """The first of each set of equal rows."""
        firsts: dict[bytes, int] = {}
        for position, row in enumerate(self.values + 0):  # Adding zero turns -0.0 into 0.0.
            firsts.setdefault(row.tobytes(), position)
        return self[np.array(list(firsts.values()), np.int64)]


def merge_lowest(count: int, first: Picked, second: Picked) -> Picked:
    return (first + second).lowest(count)


@dataclass(frozen=True)
class Ranking:
    """For each cluster, the rows with the highest keys, best first. NO_ROW pads."""

    keys: np.ndarray
    numbers: np.ndarray

    @classmethod
    def of(
        cls,
        keys: np.ndarray,
        weights: np.ndarray | None,
        labels: np.ndarray,
        first_row: int,
        shape: tuple[int, int],
        lowest: bool = False,
    ) -> "Ranking":
        ranking = cls(np.full(shape, -np.inf), np.full(shape, NO_ROW))
        if shape[1]:
            rows = frozen(keys), -1.0 if lowest else 1.0, weights_or_none(weights), frozen(labels)
            keep_highest(ranking.keys, ranking.numbers, *rows, first_row)
        return ranking

    def __add__(self, other: "Ranking") -> "Ranking":
        keys, numbers = np.hstack([self.keys, other.keys]), np.hstack([self.numbers, other.numbers])
        order = np.lexsort((numbers, -keys))[:, : self.keys.shape[1]]
        return Ranking(np.take_along_axis(keys, order, 1), np.take_along_axis(numbers, order, 1))


def costliest(block: Block, costs: np.ndarray, count: int) -> Picked:
    """Up to `count` rows with weight and a cost above zero, keyed by their negated cost."""
    ranking = Ranking.of(costs, block.weights, np.zeros(len(costs), np.int32), 0, (1, count))
    found = ranking.keys > 0
    return Picked.of(block, ranking.numbers[found], -ranking.keys[found])


def positions_in(block: Block, numbers: np.ndarray) -> np.ndarray:
    """Those of the sorted row `numbers` that are in the block, counted from its start."""
    first = block.place.first_row
    start, stop = np.searchsorted(numbers, [first, first + block.place.n_rows])
    return numbers[start:stop] - first


def fetch(data: Dataset, numbers: np.ndarray) -> np.ndarray:
    """The values of the rows with these numbers."""
    wanted, order = np.unique(numbers, return_inverse=True)
    found = data.map("fetch", partial(_fetch, wanted))
    return found.in_order().values[order] if found else np.empty((0, data.width))


def _fetch(numbers: np.ndarray, block: Block) -> Picked | None:
    positions = positions_in(block, numbers)
    return Picked.of(block, positions, np.zeros(len(positions))) if len(positions) else None
