"""The two distances that run on the fused kernel."""

import numpy as np

from dkmeans.assign.pruned import Pruned
from dkmeans.kernels import search
from dkmeans.kernels.centers import Centers
from dkmeans.kernels.cheapest import Choices, Tariff, screened_choices
from dkmeans.metrics.base import Metric
from dkmeans.rows import kind_of


class Euclidean(Metric):
    name = "euclidean"
    center_rules: tuple[str, ...] = ("mean", "medoid", "mode")
    assigner = Pruned
    least_squares = True

    def cost_of_square(self, square: float) -> float:
        return square

    def table(self, rows: np.ndarray, centers: Centers) -> np.ndarray:
        return kind_of(rows).squared_table(rows, centers)

    def distances(self, costs: np.ndarray) -> np.ndarray:
        return np.sqrt(costs)

    def improve(
        self,
        rows: np.ndarray,
        centers: Centers,
        first_id: int,
        labels: np.ndarray,
        costs: np.ndarray,
    ) -> None:
        kind_of(rows).improve(rows, centers, first_id, labels, costs)

    def cheapest(
        self, rows: np.ndarray, numbers: np.ndarray, centers: Centers, tariff: Tariff, count: int
    ) -> Choices:
        if not isinstance(rows, np.ndarray):
            return super().cheapest(rows, numbers, centers, tariff, count)
        return screened_choices(rows, numbers, centers, tariff, count, self.cost_of_square(1.0))

    def nearest(
        self, rows: np.ndarray, centers: Centers, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        if not isinstance(rows, np.ndarray):
            return self._led_by_the_label(rows, centers, *super().nearest(rows, centers, count))
        ids, squares = search.nearest(rows, centers, count)
        squares *= self.cost_of_square(1)
        if (placeless := self.placeless(rows)) is not None:
            ids[placeless], squares[placeless] = np.arange(count), 1
        return ids, squares

    def _led_by_the_label(
        self, rows: np.ndarray, centers: Centers, ids: np.ndarray, costs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A table rounds in its own way, and so may break a tie otherwise than labeling does."""
        labels, costs[:, 0] = self.assigner(self, centers).label(rows)
        ids[ids == labels[:, None]] = ids[(ids == labels[:, None]).any(axis=1), 0]
        ids[:, 0] = labels
        return ids, np.maximum.accumulate(costs, axis=1)

    def costs_to(self, rows: np.ndarray, centers: Centers, labels: np.ndarray) -> np.ndarray:
        measure = kind_of(rows).squared_distances
        if labels.ndim > 1:
            return np.array([measure(rows, centers, ids) for ids in labels])
        return measure(rows, centers, labels)


class Cosine(Euclidean):
    """1 - cos, which for unit vectors is half the squared Euclidean distance.

    A zero row has no direction: it is at distance 1 from every center and pulls on none.
    """

    name = "cosine"
    center_rules = ("mean", "medoid")
    embeds = True

    def cost_of_square(self, square: float) -> float:
        return square / 2

    def embed(self, points: np.ndarray) -> np.ndarray:
        return kind_of(points).unit_rows(points)

    def placeless(self, points: np.ndarray) -> np.ndarray:
        return kind_of(points).zero_rows(points)

    def table(self, rows: np.ndarray, centers: Centers) -> np.ndarray:
        table = super().table(rows, centers) / 2
        table[self.placeless(rows)] = 1
        return table

    def distances(self, costs: np.ndarray) -> np.ndarray:
        return costs

    def improve(
        self,
        rows: np.ndarray,
        centers: Centers,
        first_id: int,
        labels: np.ndarray,
        costs: np.ndarray,
    ) -> None:
        costs *= 2
        super().improve(rows, centers, first_id, labels, costs)
        costs /= 2
        zero = self.placeless(rows)
        labels[zero], costs[zero] = 0, 1

    def costs_to(self, rows: np.ndarray, centers: Centers, labels: np.ndarray) -> np.ndarray:
        costs = super().costs_to(rows, centers, labels) / 2
        costs[..., self.placeless(rows)] = 1
        return costs
