"""Rows as a NumPy array. Every other kind must give what this one gives for its expanded rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dkmeans.kernels.dense import direct, rescale, scans, search
from dkmeans.kernels.dense.centers import Centers
from dkmeans.kernels.exact import sums
from dkmeans.kernels.jit import frozen

_WIDE, _CACHE_BYTES = 64, 2**20
Changes = Sequence[tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]]


class Dense:
    extremes = staticmethod(scans.extremes)
    rescaled = staticmethod(rescale.rescaled)
    unit_rows = staticmethod(rescale.unit_rows)
    improve = staticmethod(search.improve)

    def row_length(self, rows: Any) -> int:
        """The values that a row holds, on average, which is what time and memory grow with."""
        return rows.shape[1]

    def unusual(self, rows: Any, largest: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row, column and value of each NaN and each magnitude above `largest`, in order."""
        at = np.flatnonzero(~(np.abs(rows) <= largest))
        return *np.divmod(at, rows.shape[1]), rows.take(at)

    def zeroed(self, rows: Any, which: np.ndarray) -> Any:
        return np.where(which[:, None], rows.dtype.type(0), rows)

    def filled(self, rows: Any, fill: np.ndarray) -> Any:
        """With each column's `fill` for NaN. The same object if there is none."""
        gaps = np.isnan(rows)
        return np.where(gaps, fill.astype(rows.dtype), rows) if gaps.any() else rows

    def gaps(self, rows: Any) -> Any:
        """Rows that hold 1 for NaN, and otherwise 0."""
        return np.isnan(rows).astype(rows.dtype)

    def columns(self, rows: Any, which: np.ndarray) -> np.ndarray:
        """Some columns, as an array."""
        return rows.take(which, axis=1)

    def replaced(self, rows: Any, which: np.ndarray, values: np.ndarray) -> Any:
        """As float64, with `values` in some columns."""
        rows = rows.astype(np.float64)
        rows[:, which] = values
        return rows

    def inserted(self, rows: Any, at: int, values: np.ndarray) -> Any:
        """With `values` as new columns before column `at`."""
        return np.hstack([rows[:, :at], values, rows[:, at:]])

    def mapped(self, rows: Any, changes: Changes) -> Any:
        """As float64, with each function applied to every value in its columns."""
        rows = rows.astype(np.float64)
        for which, function in changes:
            rows[:, which] = function(rows.take(which, axis=1))
        return rows

    def zero_rows(self, rows: Any) -> np.ndarray:
        zero = rows[:, 0] == 0
        zero[zero] = ~rows[zero].any(axis=1)
        return zero

    def keys(self, rows: Any) -> Iterator[bytes]:
        """A hashable key for each row. Equal rows have equal keys."""
        return (row.tobytes() for row in rows + 0)  # Adding zero turns -0.0 into 0.0.

    def squared_table(self, rows: Any, centers: Centers) -> np.ndarray:
        """Squared distances, rows by centers. Callers bound its size through `Metric.tables`."""
        return direct.cost_table(rows, centers.strips, len(centers), squared=True)

    def squared_distances(self, rows: Any, centers: Centers, labels: np.ndarray) -> np.ndarray:
        """From each row to the center that it is labelled with."""
        return direct.own_squared_distances(rows, centers.points, labels)

    def add(self, form: sums.FixedPoint, totals: np.ndarray, rows: Any, *by: Any) -> None:
        """Add each weighted row to the total of its label. `by` holds the weights and labels."""
        form.add(totals, rows, *by)

    def origins(self, near: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        """Where `add_deviations` measures from: inside the range, so no deviation overflows."""
        return np.clip(near, lows, highs)

    def add_deviations(self, firsts: np.ndarray, seconds: np.ndarray, rows: Any, *how: Any) -> None:
        labels, order = how[1], np.empty(0, np.intp)
        if rows.shape[1] >= _WIDE and firsts.nbytes + seconds.nbytes > _CACHE_BYTES:
            order = np.argsort(labels)  # A cluster's sums are then fetched only once.
        sums.add_deviations(firsts, seconds, frozen(rows), *how, order)

    def move_rows(self, totals: np.ndarray, masses: np.ndarray, rows: Any, *how: Any) -> int:
        *how, centers, gains = how  # type: ignore[assignment]
        return sums.move_rows(totals, masses, frozen(rows), *how, centers.points, gains)


class Coded(Dense):
    """Coded rows are only inspected. An encoder then makes sparse rows of them."""

    def unusual(self, rows: Any, largest: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return super().unusual(rows.numbers, largest)

    def zeroed(self, rows: Any, which: np.ndarray) -> Any:
        return replace(rows, numbers=super().zeroed(rows.numbers, which))

    def extremes(self, rows: Any, weights: Any) -> tuple[np.ndarray, bool]:
        return super().extremes(rows.numbers, weights)


DENSE, CODED = Dense(), Coded()
