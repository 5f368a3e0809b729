"""The nearest center for sparse rows, whose costs are worked out only if they are asked for."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from dkmeans.assign.assignment import Assignment, CachingBlock
from dkmeans.assign.nearest import Nearest
from dkmeans.rows.csr import SparseRows
from dkmeans.rows.sparse import SPARSE


@dataclass(frozen=True)
class Screened(Nearest):
    """It keeps no bounds: in many columns all distances are alike, and bounds skip few rows."""

    measures_every_row = False

    @contextmanager
    def assign(self, block: CachingBlock) -> Iterator[Assignment]:
        assert self.state
        cached: Any = block.take(self.state.name) or (None, None, [])
        version, labels, known = cached
        old = labels if self.before and version == self.before.version else None
        if version != self.version:
            labels, known = SPARSE.nearest(SparseRows.of(block.values), self.centers), []
            if (placeless := self.metric.placeless(block.values)) is not None:
                labels[placeless] = 0

        def costs() -> np.ndarray:
            known[:] = known or [self.metric.costs_to(block.values, self.centers, labels)]
            return known[0]

        yield Assignment(labels, costs, lambda: self._moves(block, labels, old), self.centers)
        block.keep(self.state.name, (self.version, labels, known))
