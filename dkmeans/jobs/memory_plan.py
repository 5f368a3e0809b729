"""The memory and scratch disk that a fit will need, worked out before it starts."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

from dkmeans.algorithms.effort import EFFORTS
from dkmeans.algorithms.plan import has_only_batches
from dkmeans.algorithms.refinement.coreset import coreset_size
from dkmeans.blocks.batch import BATCH_BYTES
from dkmeans.core.errors import InputError
from dkmeans.core.events import MachineNotice, emit
from dkmeans.core.messages import on_command_line
from dkmeans.core.settings import FitSettings
from dkmeans.core.wording import byte_size
from dkmeans.engine.dataset import Dataset
from dkmeans.engine.runner import is_delayed
from dkmeans.engine.runtime import PAUSE_SHARE, ROWS_SHARE, Runtime, core_count, machine_memory
from dkmeans.engine.scan import SHARED_FROM
from dkmeans.engine.scratch import scratch_folder, usable_space
from dkmeans.features.encoders import Encoder
from dkmeans.io.source import Source
from dkmeans.kernels.dense.pruning import bytes_per_row
from dkmeans.model.arrays import are_very_many

_LIBRARIES = 220 * 10**6
"""What Python, Numba and PyArrow take before the first row."""
_MINI_BATCH_BYTES, _LLOYD_BYTES, _MOMENT_BYTES = 29, 48, 48
"""For each value of the centers: in mini-batches, in Lloyd's iteration, and while the clusters are
measured by column. The last two need exact sums too. A test checks them against traced peaks."""
_FEW_CENTERS_BYTES = 75
"""The same for any stage, beside the sums of each thread."""
_COPY_BYTES = 8
"""One more copy of the centers, or one limb (word) of their sums."""
_USUAL_LIMBS = 2, 3
"""Limbs in a sum of values, and in one of squares. Values of very different sizes need more."""
_CLUSTER_BYTES = 1200
"""What a cluster needs whatever its width, mostly for its entry in the summary."""
_NODE_BYTES, _NODE_COLUMN_BYTES, _LEAF_BYTES = 4400, 80, 280
"""What the models of groups or of a tree take apart from their centers, mostly as JSON text and
keys. The three are bytes for each model, for each column of a model, and for each cluster. They
were chosen to match the peak of a fit of 100,000 groups."""


@dataclass(frozen=True)
class MemoryPlan:
    """Sizes in bytes. They are estimates, as a text file's length is known only once it is read."""

    n_rows: int
    rows_bytes: int
    state_bytes: int
    processes: int
    memory_limit: int
    working_bytes: int
    """What each process needs, with every row on disk."""
    center_bytes: int
    """The part of that which grows with k."""
    threads: int
    """As many in each process as there is memory for."""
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
    def peak_bytes(self) -> int:
        """The most that a process will hold, with the rows that it keeps in memory."""
        kept = self.rows_bytes + self.state_bytes - self.scratch_bytes
        return self.working_bytes + kept // self.processes

    @property
    def possible(self) -> bool:
        return self.working_bytes <= self.memory_limit

    def applied_to(self, runtime: Runtime) -> Runtime:
        """The runtime that keeps to this plan. Refuses a plan that cannot be kept."""
        if not self.possible:
            raise InputError(self._refusal())
        # Unless the centers limit them, workers that join later use all the threads that they have.
        limited = self.center_bytes > (1 - PAUSE_SHARE) * self.memory_limit
        threads = self.threads if limited else runtime.threads
        return replace(runtime, threads=threads, reserved=self.center_bytes)

    def check_expansion(self, setting: str) -> None:
        """Refuse to expand sparse rows for the sake of `setting` if they then outgrow memory."""
        if self.rows_bytes > (room := self.processes * self.memory_limit) or not self.possible:
            raise InputError(
                setting + " makes sparse rows dense. They would take "
                f"{byte_size(self.rows_bytes)}, beside {byte_size(self.working_bytes)} to work, "
                f"and the memory limit is {byte_size(room)}. Leave it out, or use fewer columns."
            )

    def _refusal(self) -> str:
        return (
            f"This job needs about {byte_size(self.working_bytes)} of memory in each process, even "
            f"with all rows on disk, but the limit is {byte_size(self.memory_limit)}. "
            "Use a smaller k or fewer columns, or give it more memory"
            + on_command_line(", or raise {memory_limit}.", ".")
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
            f"and {byte_size(self.peak_bytes)} with its rows, "
            f"of {byte_size(self.memory_limit)} allowed.",
            verdicts[self.storage] if self.possible else self._refusal(),
        ]

    def to_dict(self) -> dict[str, Any]:
        derived = "storage", "possible", "peak_bytes"
        return asdict(self) | {name: getattr(self, name) for name in derived}


def within_memory(
    data: Dataset, planned: Callable[..., MemoryPlan], runtime: Runtime, encoder: Encoder
) -> Dataset:
    """The rows, for as many threads as have room for sums of the width that the values need."""
    limbs = data.sum_format.limbs, data.survey.sum_format(2, 1).limbs
    usual = sum(limbs) <= sum(_USUAL_LIMBS)
    if usual and encoder.keeps_columns:  # Then the plan before the reading still holds.
        return data
    needs = planned(encoder, _USUAL_LIMBS if usual else limbs)
    if not (usual or needs.possible):
        raise InputError(
            "The values or weights differ so much in size that their exact sums take "
            f"{byte_size(needs.working_bytes)} of memory in each process, but the limit is "
            f"{byte_size(needs.memory_limit)}. Round the tiniest values to zero, or use a smaller k"
            + on_command_line(", or raise {memory_limit}.", ".")
        )
    return replace(data, threads=needs.applied_to(runtime).threads)


def plan(
    source: Source,
    settings: FitSettings | None,
    runtime: Runtime,
    encoder: Encoder | None = None,
    limbs: tuple[int, int] = _USUAL_LIMBS,
    has_start: bool = False,
    brief: bool = False,
) -> MemoryPlan:
    """Without settings it plans for 8 clusters. The encoder need not have been fitted yet."""
    k, width = settings.k if settings else 8, len(source.columns)
    length, row_bytes = width, width * source.dtype.itemsize
    decoded = sum(piece.nbytes for piece in source.pieces if not is_delayed(piece))
    sparse_bytes = source.nonzeros and 8 + source.nonzeros * (4 + source.dtype.itemsize)
    n_rows = decoded // (sparse_bytes or row_bytes)
    if source.nonzeros and encoder and encoder.keeps_columns:  # The rows will be expanded.
        decoded = n_rows * row_bytes
    elif source.nonzeros and sparse_bytes:
        length, row_bytes, width = source.nonzeros, sparse_bytes, min(width, source.nonzeros)
    width = max(width, encoder.width if encoder else 0)
    rows_bytes = decoded * (_copies(settings, source.dtype.itemsize) if settings else 1)
    if source.compact:
        rows_bytes = n_rows * width * source.compact.itemsize
    state_bytes = n_rows * bytes_per_row(k)  # Tiles of the rows take only what room is left.

    limit, processes, threads, free = _room(runtime)
    k = min(k, n_rows or k)  # A larger k is refused, for a better reason, once the rows are read.
    effort = EFFORTS[settings.effort if settings else "normal"]
    fixed, values = _LIBRARIES + 4 * min(BATCH_BYTES, decoded), k * max(width, 8)
    means = settings and not source.nonzeros and _has_plain_means(settings)
    batches = settings and means and has_only_batches(settings, n_rows, width, has_start)
    by_column = not (means and are_very_many(values, brief or bool(settings and settings.probe)))
    # Scaled centers are held in both units.
    copies = bool(settings and _copies(settings, 8) > 1) * (3 if by_column else 1)
    copies += 2 * has_start
    a_value = max(
        _MINI_BATCH_BYTES if batches else _LLOYD_BYTES + 2 * _COPY_BYTES * limbs[0],
        by_column * (_MOMENT_BYTES + _COPY_BYTES * sum(limbs)),
    )
    each = 0
    if k * (width + 8) < SHARED_FROM:  # Few centers: each thread has its own sums.
        a_value, each = _FEW_CENTERS_BYTES, (2 + _COPY_BYTES) * sum(limbs) * values
    # The client makes the summary. A worker does not, but it receives sums beside its own.
    more = max(_CLUSTER_BYTES * k, 2 * _COPY_BYTES * values * bool(runtime.client))
    shared = (a_value + _COPY_BYTES * copies) * values + more
    threads = max(1, min(threads, (limit - fixed - shared) // each)) if each else threads
    centers = shared + threads * each
    coreset = 0 if batches else min(coreset_size(k, length, effort), n_rows or k) * row_bytes
    # A coreset and its copy are gone before the sums are at their largest.
    working = fixed + max(centers, 2 * coreset + centers // 2)
    room = processes * max(0, int(ROWS_SHARE * limit) - _LIBRARIES - centers)
    overflow = max(0, rows_bytes + state_bytes - room)
    sizes = n_rows, rows_bytes, state_bytes
    return MemoryPlan(*sizes, processes, limit, working, centers, threads, overflow, free)


def _has_plain_means(settings: FitSettings) -> bool:
    """Whether the centers are means, which the pipeline can take back to the input's units."""
    bent = settings.transforms or settings.row_scale
    return (
        settings.metric in ("euclidean", "cosine")
        and settings.center in ("auto", "mean")
        and not bent
    )


def _copies(settings: FitSettings, itemsize: int) -> int:
    """The size of the rows at all the points of the pipeline that are cached, in inputs."""
    scaled = settings.scale != "none" or settings.metric == "cosine" or settings.column_weights
    in_float64 = bool(settings.transforms) + bool(settings.row_scale)
    in_float64 += 2 * (settings.metric == "haversine")
    return 1 + (in_float64 + bool(scaled)) * (8 // itemsize if in_float64 else 1)


def _room(runtime: Runtime) -> tuple[int, int, int, int | None]:
    """The least memory of a process, how many there are, their most threads, and free scratch."""
    if not runtime.client:
        free = usable_space(scratch_folder(runtime.scratch))
        return runtime.limit_on(None), 1, runtime.local_threads(), free
    workers = runtime.client.scheduler_info(n_workers=-1).get("workers", {}).values()
    share = 1 if runtime.exclusive else PAUSE_SHARE
    limits = [runtime.limit_on(int(share * (worker["memory_limit"] or 0))) for worker in workers]
    threads = max((worker["nthreads"] for worker in workers), default=core_count())
    return min(limits, default=runtime.limit_on(None)), max(1, len(workers)), threads, None


def forest_bytes(source: Source, n_leaves: int, k: int) -> int:
    """The peak memory of models that have k clusters each, and `n_leaves` clusters in all.

    It allows for two copies, because a finished level's models are copied into one array.
    """
    width = 0 if source.nonzeros else len(source.columns)
    of_nodes = -(-n_leaves // k) * (_NODE_BYTES + _NODE_COLUMN_BYTES * width)
    return of_nodes + n_leaves * (_LEAF_BYTES + 2 * _COPY_BYTES * width)


def check_room_for_forest(nbytes: int, runtime: Runtime) -> None:
    """Refuse models that would outgrow the memory limit.

    On a cluster it is the client that holds them. If its machine has room, a warning is enough.
    """
    need, limit = _LIBRARIES + nbytes, runtime.limit_on(None)
    if need <= limit:
        return
    cause = f"needs about {byte_size(need)} for all the models, but the limit is {byte_size(limit)}"
    if runtime.client is None or need > machine_memory():
        raise InputError(f"This job {cause}. Use a smaller k or fewer groups, or more memory.")
    emit(MachineNotice(f"The client {cause}. It will go over that limit.", "warning"))
