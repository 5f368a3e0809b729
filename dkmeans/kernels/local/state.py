"""The rows as the local solver lays them out, and the clusters that it has made of them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dkmeans.kernels.jit import aligned_zeros

TILE = 16
"""The rows in a tile, one in each lane. It is the same on every CPU, as it shapes the result."""
NOW, KEPT = range(2)
"""The versions of the clusters: on trial, and to go back to."""


class TiledRows(NamedTuple):
    """A cluster has a slot, which is free while its mass is 0. Rows are given by their lane."""

    labels: np.ndarray
    savings: np.ndarray
    """What it would save to take each row out of its cluster, per unit of its weight."""
    bounds: np.ndarray
    """For each tile: the squared distance from its anchor within which a center may take one of
    its rows, and the weighted sum of its savings."""
    masses: np.ndarray
    means: np.ndarray
    narrow: np.ndarray
    """The means as float32."""
    columns: np.ndarray
    """The means as of the sweep's start, transposed: all of them, and then the active ones."""
    cost: np.ndarray
    versions: np.ndarray
    """The fields above are views of versions[NOW], so that one copy undoes a breath."""
    rows: np.ndarray
    """Padded to a multiple of 8 columns."""
    picks: np.ndarray
    """The row in each lane."""
    weights: np.ndarray
    anchors: np.ndarray
    """The mean of each tile."""
    tiles: np.ndarray
    """A line for each column, one for the weights, and one for the distances from the anchor."""
    rivals: np.ndarray
    """The best other cluster of each row."""
    lists: np.ndarray
    """The slot of each of `columns`, and then the slots that are near the current tile."""
    losses: np.ndarray
    """A lower bound on the cost of merging each cluster with another."""
    flags: np.ndarray
    """The clusters that have changed in this sweep, and those that did in the last: the active."""

    @classmethod
    def empty(cls, rows: np.ndarray, width: int, n_tiles: int, most_clusters: int) -> "TiledRows":
        slots, lanes = -(-most_clusters // TILE) * TILE, n_tiles * TILE
        layout = _layout(n_tiles, slots, width, rows.shape[1])
        versions = aligned_zeros((2, -(-layout.itemsize // 64) * 64), np.uint8)
        now = np.ndarray((), layout, versions)
        now["bounds"][:, 0] = now["columns"][:] = np.inf
        return cls(
            **{name: now[name] for name in layout.names or ()},
            versions=versions,
            rows=rows,
            picks=np.empty(lanes, np.int32),
            weights=np.zeros(lanes),
            anchors=np.zeros((n_tiles, width), np.float32),
            tiles=aligned_zeros((n_tiles, width + 2, TILE), np.float32),
            rivals=np.zeros(lanes, np.int32),
            lists=np.arange(3 * slots, dtype=np.int32),
            losses=np.empty(slots),
            flags=np.ones((2, slots), np.uint8),
        )


@lru_cache
def _layout(n_tiles: int, slots: int, width: int, padded: int) -> np.dtype:
    """The fields of one version."""
    return np.dtype(
        [
            ("labels", "i4", n_tiles * TILE),
            ("savings", "f4", n_tiles * TILE),
            ("masses", "f8", slots),
            ("means", "f8", (slots, padded)),
            ("narrow", "f4", (slots, padded)),
            ("columns", "f4", (width, 2 * slots)),
            ("bounds", "f4", (n_tiles, 2)),
            ("cost", "f8", (1,)),
        ]
    )
