"""What can be measured only once the means are known: chosen rows, and spread about the means."""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dkmeans.describe.statistics import FinalLabels, Statistics
from dkmeans.engine.blocks import Block
from dkmeans.engine.dataset import add_each
from dkmeans.fit.preparation import Prepared
from dkmeans.kernels.direct import own_squared_distances
from dkmeans.kernels.jit import frozen
from dkmeans.kernels.sums import FixedPoint
from dkmeans.kernels.tally import amounts, tally
from dkmeans.reduce.rows import positions_in


@dataclass(frozen=True)
class Listed:
    """Rows as the input has them, in order of their numbers."""

    numbers: np.ndarray
    values: np.ndarray
    kept: list[dict[str, Any]] | None


def list_rows(prepared: Prepared, numbers: np.ndarray, with_values: bool = True) -> Listed:
    """Those of the rows that were not skipped."""
    step = partial(_list, np.unique(numbers), prepared.inputs.width * with_values)
    parts = sorted(prepared.inputs.map("fetch", step), key=lambda part: part.numbers[0])
    if not parts:
        return Listed(np.empty(0, np.int64), np.empty((0, prepared.inputs.width)), None)
    return Listed(
        np.concatenate([part.numbers for part in parts]),
        np.concatenate([part.values for part in parts]),
        [row for part in parts for row in part.kept or ()] or None,
    )


def _list(numbers: np.ndarray, width: int, block: Block) -> list[Listed]:
    positions = positions_in(block, numbers)
    if len(positions) and block.rows.skipped is not None:
        positions = positions[~block.rows.skipped[positions]]
    if not len(positions):
        return []
    kept, table = None, block.rows.kept
    if table is not None:
        kept = [_plain(table.slice(position, 1).to_pylist()[0]) for position in positions.tolist()]
    return [Listed(block.place.first_row + positions, block.values[positions, :width], kept)]


def _plain(value: Any) -> Any:
    """A kept value as JSON can hold it."""
    if isinstance(value, dict):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return value if value is None or isinstance(value, int | str) else str(value)


def scatters(prepared: Prepared, measured: Sequence[Statistics]) -> list[np.ndarray]:
    """For each clustering, each cluster's mean Euclidean distance from its mean."""
    pairs = [(stats.final, frozen(stats.points.means)) for stats in measured]
    tallies = prepared.points.map(
        "scatter", partial(_scatter, prepared.inputs.depth, pairs), add_each
    )
    masses = [np.where(stats.inputs.masses > 0, stats.inputs.masses, 1) for stats in measured]
    return [amounts(total) / mass for total, mass in zip(tallies, masses, strict=True)]


def _scatter(
    depth: int, pairs: list[tuple[FinalLabels, np.ndarray]], block: Block
) -> list[np.ndarray]:
    tallies = []
    for final, means in pairs:
        labels = final.labels(block)
        distances = np.sqrt(own_squared_distances(block.values, means, labels))
        tallies.append(tally(distances, block.at_depth(depth).weights, labels, len(means)))
    return tallies


def covariances(prepared: Prepared, stats: Statistics) -> np.ndarray:
    """Each cluster's sample covariance in the input's units; NaN with a weight of 1 or less."""
    spread, survey = stats.inputs, prepared.inputs.survey
    # In units of each column's range, every product lies between -1 and 1.
    ranges = np.ldexp(1.0, np.frexp(survey.highs - survey.lows)[1])
    smallest = np.sqrt(np.where(spread.variances > 0, spread.variances, np.inf)) / ranges
    unit = survey.of_unit_rows()
    unit.extremes[2, :-1] = max(min(smallest.min(), 1) ** 2, 1e-100)
    products = unit.sum_format()
    step = partial(_products, prepared.inputs.depth, stats.final, spread.means, ranges, products)
    sums = np.stack(
        [products.values(column) for column in prepared.points.map("covariance", step)], 1
    )
    divisors = np.where(spread.masses > 1, spread.masses - 1, np.nan)[:, None, None]
    return sums * np.outer(ranges, ranges) / divisors


def _products(
    depth: int,
    final: FinalLabels,
    means: np.ndarray,
    ranges: np.ndarray,
    products: FixedPoint,
    block: Block,
) -> np.ndarray:
    rows, labels = block.at_depth(depth), final.labels(block)
    sums = np.stack([products.zeros(len(means))] * len(ranges))
    step = 1 + 2**15 // len(ranges)
    for first in range(0, len(labels), step):
        part = slice(first, first + step)
        gaps = (rows.values[part] - means[labels[part]]) / ranges
        weights = None if rows.weights is None else rows.weights[part]
        for column, total in enumerate(sums):
            products.add(total, gaps * gaps[:, [column]], weights, labels[part])
    return sums
