"""What a fit will need, worked out before it starts."""

from dataclasses import asdict, dataclass
from typing import Any

from dkmeans.engine.runner import is_delayed
from dkmeans.engine.runtime import ROWS_SHARE, Runtime, machine_memory
from dkmeans.engine.scratch import scratch_folder, usable_space
from dkmeans.errors import InputError
from dkmeans.fit.coreset import coreset_size
from dkmeans.fit.effort import EFFORTS
from dkmeans.jobs.encoding import EncodedSource
from dkmeans.kernels.pruning import bytes_per_row
from dkmeans.settings import FitSettings
from dkmeans.source import BATCH_BYTES, Source
from dkmeans.wording import byte_size

MOST_CENTER_VALUES = 2**26
"""The limit on k times columns."""
_LIBRARIES = 220 * 10**6
"""What Python, Numba and PyArrow take before the first row."""


@dataclass(frozen=True)
class Plan:
    """Sizes in bytes. They are estimates, as a text file's length is known only once it is read."""

    n_rows: int
    rows_bytes: int
    state_bytes: int
    processes: int
    memory_limit: int
    working_bytes: int
    """The least that each process needs, with every row on disk."""
    scratch_bytes: int
    scratch_free: int | None
    """None on a cluster, where each worker has a disk of its own."""

    @property
    def storage(self) -> str:
        if not self.scratch_bytes:
            return "memory"
        short = self.scratch_free is not None and self.scratch_free < self.scratch_bytes
        return "source" if short else "scratch"

    @property
    def possible(self) -> bool:
        return self.working_bytes <= self.memory_limit

    def check(self) -> None:
        if not self.possible:
            raise InputError(self._refusal())

    def _refusal(self) -> str:
        return (
            f"This job needs about {byte_size(self.working_bytes)} of memory in each process, even "
            f"with all rows on disk, but the limit is {byte_size(self.memory_limit)}. "
            "Raise --memory-limit, or use a smaller k or fewer columns."
        )

    def lines(self) -> list[str]:
        free = "" if self.scratch_free is None else f" ({byte_size(self.scratch_free)} free)"
        who = "The process" if self.processes == 1 else f"Each of {self.processes} workers"
        verdicts = {
            "memory": "The rows stay in memory.",
            "scratch": f"About {byte_size(self.scratch_bytes)} go to the scratch disk{free}.",
            "source": f"About {byte_size(self.scratch_bytes)} do not fit in memory, nor on the "
            f"scratch disk{free}: the source is read again on each pass.",
        }
        return [
            f"About {self.n_rows:,} rows: {byte_size(self.rows_bytes)} decoded, and "
            f"{byte_size(self.state_bytes)} of labels and bounds.",
            f"{who} needs {byte_size(self.working_bytes)} to work, "
            f"of {byte_size(self.memory_limit)} allowed.",
            verdicts[self.storage] if self.possible else self._refusal(),
        ]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"storage": self.storage, "possible": self.possible}


def plan(source: Source, k: int | None, settings: FitSettings | None, runtime: Runtime) -> Plan:
    width, k = len(source.columns), k or 8
    length, row_bytes = width, width * source.dtype.itemsize
    if source.nonzeros:
        length, row_bytes = source.nonzeros, 8 + source.nonzeros * (4 + source.dtype.itemsize)
        # Until the rows are read, the columns that they use are not known.
        width = width if isinstance(source, EncodedSource) else min(width, length)
    if k * width > MOST_CENTER_VALUES:
        raise InputError(
            f"k = {k:,} with {width:,} columns makes {k * width:,} center values, and the limit "
            f"is {MOST_CENTER_VALUES:,}. Use a smaller k or fewer columns."
        )
    decoded = sum(piece.nbytes for piece in source.pieces if not is_delayed(piece))
    n_rows = decoded // row_bytes
    changed = settings and (settings.scale != "none" or settings.metric == "cosine")
    rows_bytes = decoded * (2 if changed or (settings and settings.column_weights) else 1)
    if source.compact:
        rows_bytes = n_rows * width * source.compact.itemsize
    state_bytes = n_rows * bytes_per_row(k)  # Tiles of the rows take only what room is left.

    limit, processes, free = runtime.memory_limit or machine_memory(), 1, None
    if runtime.client:
        workers = runtime.client.scheduler_info(n_workers=-1).get("workers", {}).values()
        limits = [worker["memory_limit"] for worker in workers] + [runtime.memory_limit]
        limit, processes = min(filter(None, limits), default=limit), max(1, len(workers))
    else:
        free = usable_space(scratch_folder(runtime.scratch))
    k = min(k, n_rows or k)  # A larger k is refused, for a better reason, once the rows are read.
    summary = (
        min(
            coreset_size(k, length, EFFORTS[settings.effort if settings else "normal"]), n_rows or k
        )
        * row_bytes
    )
    working = _LIBRARIES + 4 * min(BATCH_BYTES, decoded) + 2 * summary + 300 * k * (width + 16)
    room = processes * max(0, int(ROWS_SHARE * limit) - _LIBRARIES)
    overflow = max(0, rows_bytes + state_bytes - room)
    return Plan(n_rows, rows_bytes, state_bytes, processes, limit, working, overflow, free)
