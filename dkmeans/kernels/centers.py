"""Centers, with the layouts that the kernels read. Each layout is built once, where it is used."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dkmeans.kernels.direct import STRIP, as_strips
from dkmeans.kernels.jit import frozen, kernel
from dkmeans.kernels.screen import LARGEST, PANEL


@dataclass(frozen=True)
class Grouping:
    """Centers arranged in groups, each starting on a strip. It affects speed, never a result."""

    group_of: np.ndarray
    ids: np.ndarray
    """The center in each slot, ascending within a group; -1 pads."""
    spans: np.ndarray
    """Each group's first slot, and the slot after its last center."""
    origins: np.ndarray
    """A point amid each group, subtracted so that dot products do not cancel."""

    @classmethod
    def of(cls, points: np.ndarray, group_of: np.ndarray) -> "Grouping":
        members = [np.flatnonzero(group_of == group) for group in range(group_of.max() + 1)]
        sizes = np.array([len(ids) for ids in members])
        padded = -(-sizes // STRIP) * STRIP
        starts = np.cumsum(padded) - padded
        ids = np.full(padded.sum(), -1, np.int32)
        origins = np.empty((len(members), points.shape[1]))
        for group, own in enumerate(members):
            ids[starts[group] : starts[group] + len(own)] = own
            # A median, so that one far-off center does not drag the origin away from the rest.
            some = np.sort(points[own[:: 1 + len(own) // 32]], axis=0)
            origins[group] = some[len(some) // 2]
        return cls(group_of.astype(np.int32), ids, np.stack([starts, starts + sizes], 1), origins)


class Screen(NamedTuple):
    """Everything that the search kernels need to know about the centers."""

    ids: np.ndarray
    spans: np.ndarray
    origins: np.ndarray
    panels: np.ndarray
    """-2 (center - origin) in float32, as [panel, column, center in the panel]."""
    norms: np.ndarray
    strips: np.ndarray
    floor: np.float32
    """Added to every error bound: covers underflow, or is infinite when float32 cannot cope."""


class Centers:
    """k points that rows are compared with. They may be rows of any kind."""

    def __init__(self, points: Any, grouping: Grouping | None = None) -> None:
        is_array = not hasattr(type(points), "kind")
        self.held = frozen(np.asarray(points, np.float64)) if is_array else points
        self.layouts: dict[Any, Any] = {}  # For the other kinds of rows.
        self.grouping = grouping
        self._screens: dict[tuple[np.dtype, bool], Screen] = {}

    def __len__(self) -> int:
        return len(self.held)

    def __reduce__(self) -> tuple[Any, ...]:
        return Centers, (self.held, self.grouping)  # Layouts are cheaper to build than to send.

    @cached_property
    def points(self) -> np.ndarray:
        return frozen(np.asarray(self.held, np.float64))

    @cached_property
    def strips(self) -> np.ndarray:
        return as_strips(self.points)

    @cached_property
    def columns(self) -> np.ndarray:
        return self.points.T.copy()

    def screen(self, dtype: np.dtype, grouped: bool = False) -> Screen:
        """The layout for rows of `dtype`: by `grouping`, or as one group."""
        if (dtype, grouped) not in self._screens:
            grouping = self.grouping
            if grouping is None or (not grouped and len(grouping.spans) > 1):
                grouping = Grouping.of(self.points, np.zeros(len(self), np.int32))
            self._screens[dtype, grouped] = self._lay_out(grouping, dtype)
        return self._screens[dtype, grouped]

    def _lay_out(self, grouping: Grouping, dtype: np.dtype) -> Screen:
        slots, width = len(grouping.ids), self.points.shape[1]
        ids, spans = frozen(grouping.ids), frozen(grouping.spans)
        largest = np.finfo(dtype).max
        origins = np.minimum(np.maximum(grouping.origins, -largest), largest).astype(dtype)
        panels = np.zeros((slots // PANEL, width, PANEL), np.float32)
        norms = np.full(slots, np.inf, np.float32)
        strips = np.full((slots // STRIP, width, STRIP), np.inf)
        longest = _fill(self.points, ids, spans, origins.astype(np.float64), panels, norms, strips)
        floor = 1e-32 if longest < LARGEST**2 and width < 2**18 else np.inf
        return Screen(ids, spans, origins, panels, norms, strips, np.float32(floor))


@kernel
def _fill(
    points: np.ndarray,
    ids: np.ndarray,
    spans: np.ndarray,
    origins: np.ndarray,
    panels: np.ndarray,
    norms: np.ndarray,
    strips: np.ndarray,
) -> float:
    longest = 0.0
    for group in range(len(spans)):
        for slot in range(spans[group, 0], spans[group, 1]):
            norm = 0.0
            for j in range(points.shape[1]):
                value = points[ids[slot], j]
                offset = np.float64(np.float32(value - origins[group, j]))
                strips[slot // STRIP, j, slot % STRIP] = value
                panels[slot // PANEL, j, slot % PANEL] = -2 * offset
                norm += offset * offset
            norms[slot] = norm
            if norm > longest:
                longest = norm
    return longest
