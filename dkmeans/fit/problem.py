"""What is being clustered, by which distance, and for how long."""

import math
import time
from dataclasses import dataclass, replace

from dkmeans.engine.dataset import Dataset
from dkmeans.metrics import Metric


@dataclass
class Deadline:
    moment: float = math.inf
    cut_short: bool = False
    """Whether anything gave up work because of it."""

    @classmethod
    def after(cls, seconds: float | None) -> "Deadline":
        return cls(math.inf if seconds is None else time.monotonic() + seconds)

    def passed(self) -> bool:
        self.cut_short = self.cut_short or time.monotonic() >= self.moment
        return self.cut_short


@dataclass(frozen=True)
class Problem:
    data: Dataset
    """Rows as the metric expects them."""
    metric: Metric
    center: str
    """The name of the rule that forms a center."""
    deadline: Deadline
    threads: int = 1
    """How many this process may use for work on a coreset."""

    def on(self, data: Dataset) -> "Problem":
        return replace(self, data=data)
