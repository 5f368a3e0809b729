"""Centers, with the layouts that the kernels read. Each layout is built once, where it is used."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dkmeans.kernels.dense.direct import as_strips
from dkmeans.kernels.dense.kd_tree import CenterTree
from dkmeans.kernels.dense.screen import Screen
from dkmeans.kernels.jit import frozen

_SAMPLE = 48
"""Centers sampled to choose a frame. Their median errs by about 0.2 standard deviations."""


class Frame(NamedTuple):
    """Where the screen measures from, and in what unit. It affects speed, never a result."""

    origin: np.ndarray
    """A point amid the centers, subtracted so that dot products do not cancel."""
    exponent: int
    """A typical center is about 2**exponent from the origin."""

    @classmethod
    def around(cls, points: np.ndarray) -> "Frame":
        # Medians, so that one far-off center does not drag the frame away from the rest.
        some = np.sort(points[:: 1 + len(points) // _SAMPLE], axis=0)
        origin = some[len(some) // 2].copy()
        reach = np.sort(np.abs(some - origin).max(axis=1))
        reach = reach[reach > 0]
        return cls(origin, math.frexp(reach[len(reach) // 2])[1] if len(reach) else 0)


class Centers:
    """k points that rows are compared with. They may be rows of any kind."""

    def __init__(self, points: Any, frame: Frame | None = None) -> None:
        is_array = not hasattr(type(points), "kind")
        self.held = frozen(np.asarray(points, np.float64)) if is_array else points
        self.layouts: dict[Any, Any] = {}
        self.frame = frame
        """Fixed by callers that keep tiles between passes, as a tile is valid in one frame only."""

    def __len__(self) -> int:
        return len(self.held)

    @property
    def size(self) -> int:
        """The number of values, with 8 more for each center's own numbers, such as its weight."""
        return len(self) * (self.held.shape[1] + 8)

    def __reduce__(self) -> tuple[Any, ...]:
        return Centers, (self.held, self.frame)  # Layouts are cheaper to build than to send.

    @cached_property
    def points(self) -> np.ndarray:
        return frozen(np.asarray(self.held, np.float64))

    @cached_property
    def strips(self) -> np.ndarray:
        return as_strips(self.points)

    @cached_property
    def columns(self) -> np.ndarray:
        return self.points.T.copy()

    @cached_property
    def tree(self) -> CenterTree:
        return CenterTree(self.points)

    def screen(self, dtype: np.dtype, precision: int) -> Screen:
        """The layout for rows of `dtype`."""
        if (dtype, precision) not in self.layouts:
            points = self.points
            origin, exponent = self.frame or Frame.around(points)
            # Limit the gain so that it fits the type, and so that what float64 loses to underflow
            # stays within the screen's slack once it is scaled up.
            most, largest = (100, 3e38) if dtype == np.float32 else (400, np.inf)
            gain = 2.0 ** -max(-most, min(exponent, most))
            origin = np.minimum(np.maximum(origin, -largest), largest).astype(dtype)
            self.layouts[dtype, precision] = Screen.of(points, origin, gain, precision)
        return self.layouts[dtype, precision]


class Subset(Centers):
    """Some of the centers. It keeps their layouts for the screen, but no copy of the points."""

    def __init__(self, whole: np.ndarray, ids: np.ndarray) -> None:
        self.whole, self.ids, self.layouts, self.frame = whole, frozen(ids), {}, None

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def points(self) -> np.ndarray:
        return frozen(self.whole[self.ids])
