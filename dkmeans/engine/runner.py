"""What a dataset needs from the place where its tasks run."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from dkmeans.core.events import Stage
from dkmeans.engine.block import Block, Lens, Loaded, Place
from dkmeans.engine.survey import Inspection

T = TypeVar("T")


@dataclass(frozen=True)
class Pass(Generic[T]):
    """One sweep over the blocks. The result must not depend on how they are grouped or ordered."""

    name: str
    lens: Lens
    step: Callable[[Iterator[Block]], T]
    """Reduces any number of blocks, possibly none, to a partial result."""
    merge: Callable[[T, T], T]
    """Combines two partial results. It changes neither, as a task may run again."""
    absorb: Callable[[T, T], T]
    """Like `merge`, but it may change its first argument, which nothing else refers to."""
    threads: int | None = None
    """The most threads for each process, if partial results are too large for all to have one."""


class Runner(Protocol):
    def load(self, pieces: Sequence[Any], inspect: Inspection) -> list[Loaded]:
        """Read every piece once. The list may end early, at the first piece with a fault."""

    def run(self, task: Pass[T], blocks: Sequence[Sequence[Place]], stage: Stage | None) -> T:
        """Run a pass, and report its progress if there is a `stage`."""

    def reserve(self, nbytes: int) -> None:
        """This process will need that much more memory, so its rows must make room."""

    def close(self) -> None:
        """Stop what is running and free everything that the job holds."""


def is_delayed(piece: Any) -> bool:
    return hasattr(piece, "__dask_graph__")
