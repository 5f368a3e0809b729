"""A small weighted summary of the rows, whose size depends on k and not on their number."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dkmeans.engine.blocks import Block
from dkmeans.fit.candidates import Coverage, Draw
from dkmeans.fit.problem import Problem
from dkmeans.fit.seeding import Seeds
from dkmeans.kernels.centers import Centers
from dkmeans.kernels.draws import stream
from dkmeans.reduce.rows import Picked


@dataclass(frozen=True)
class Summary:
    points: np.ndarray
    weights: np.ndarray
    whole: bool
    """Whether these are all of the rows."""


def summary_size(k: int, width: int) -> int:
    """64 rows a center and some 32,000 at least, unless that is too much to hold or to search."""
    wanted = max(64 * k, min(2**15, 2**22 // width))
    return max(min(wanted, 2**24 // width, 2**17), 12 * k)


def summarize(problem: Problem, seeds: Seeds, k: int, seed: int) -> Summary:
    """An importance sample. Besides the bulk, it favors rows far from every candidate and rows of
    thinly filled cells, so that a dozen outliers among millions are in it."""
    data, coverage = problem.data, seeds.coverage
    size = summary_size(k, data.width)
    if data.survey.n_weighted <= size * 1.25:
        rows = data.map("summary", _weighted_rows).in_order()
        return Summary(rows.values, rows.weights, whole=True)

    masses, cost = seeds.weighed or coverage.weigh(data)
    occupied = masses > 0
    per_cell = 0.4 / masses.sum() + 0.2 / (occupied.sum() * np.where(occupied, masses, np.inf))
    per_cost = 0.4 / cost if cost else 0.0
    scores = partial(_importance, coverage, per_cell, per_cost)
    rows = Draw(stream(seed, "summary"), size, scores, total=1).run(data).in_order()

    # Weigh each row by the inverse of its chance, then make each cell's weight the true one.
    anchors = coverage.points
    cells, costs = problem.metric.nearest(rows.values, Centers(anchors))
    chances = size * rows.weights * (per_cell[cells] + per_cost * costs)
    weights = rows.weights / np.minimum(chances, 1)
    found = np.bincount(cells, weights, len(anchors))
    missed = occupied & (found == 0)
    return Summary(
        np.concatenate([rows.values, anchors[missed].astype(data.dtype)]),
        np.concatenate([weights * masses[cells] / found[cells], masses[missed]]),
        whole=False,
    )


def _weighted_rows(block: Block) -> Picked:
    count = block.place.n_rows
    positions = np.arange(count) if block.weights is None else np.flatnonzero(block.weights)
    return Picked.of(block, positions, np.zeros(len(positions)))


def _importance(
    coverage: Coverage, per_cell: np.ndarray, per_cost: float, block: Block
) -> np.ndarray:
    cells, costs = coverage.nearest(block)
    return per_cell.take(cells) + per_cost * costs
