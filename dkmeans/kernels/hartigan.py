"""Hartigan's method for a few points: move one at a time, counting how the means shift with it.

Every stable partition here is stable under Lloyd too, but not the other way round. With few rows
in a cluster, that is the difference between a good answer and the best one.
"""

import numpy as np

from dkmeans.kernels.jit import frozen, kernel


def descend(
    points: np.ndarray, weights: np.ndarray, centers: np.ndarray, most_sweeps: int
) -> tuple[np.ndarray, float, int]:
    """From the partition by `centers`: the means reached, their cost, and the sweeps it took."""
    means, labels = centers.T.copy(), np.empty(len(points), np.int64)
    scratch = np.zeros((3, len(centers)))
    cost, sweeps = _descend(
        frozen(points), frozen(weights), means.copy(), means, labels, scratch, most_sweeps
    )
    return means.T, cost, sweeps


@kernel
def _descend(
    points: np.ndarray,
    weights: np.ndarray,
    columns: np.ndarray,
    means: np.ndarray,
    labels: np.ndarray,
    scratch: np.ndarray,
    most_sweeps: int,
) -> tuple[float, int]:
    squares, masses, sizes = scratch[0], scratch[1], scratch[2]
    width, k = columns.shape
    sweep, moved, cost = 0, True, 0.0
    while moved and sweep < most_sweeps:  # The first sweep only forms the partition.
        moved = False
        for row in range(len(points)):
            for c in range(k):
                squares[c] = 0.0
            for j in range(width):
                x, column = points[row, j], means[j] if sweep else columns[j]
                for c in range(k):
                    squares[c] += (x - column[c]) ** 2
            weight, source, target, lowest = weights[row], labels[row] if sweep else -1, -1, np.inf
            if sweep:
                if sizes[source] < 2 or masses[source] - weight < 1e-6 * weight:
                    continue
                lowest = squares[source] * masses[source] / (masses[source] - weight) * (1 - 1e-9)
                for c in range(k):
                    squares[c] *= masses[c] / (masses[c] + weight)
            for c in range(k):
                if squares[c] < lowest and c != source:
                    lowest, target = squares[c], c
            if target < 0:
                continue
            labels[row], moved = target, True
            for c, sign in (target, 1), (source, -1):
                if c >= 0:
                    masses[c] += sign * weight
                    sizes[c] += sign
                    for j in range(width):
                        means[j, c] += (points[row, j] - means[j, c]) * (sign * weight / masses[c])
        sweep += 1
    for j in range(width):
        for row in range(len(points)):
            cost += weights[row] * (points[row, j] - means[j, labels[row]]) ** 2
    return cost, sweep
