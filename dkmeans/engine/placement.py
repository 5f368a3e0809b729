"""Which worker handles which blocks. Blocks stay where they are cached unless that is unfair."""

import heapq
from collections.abc import Mapping, Sequence
from itertools import accumulate


def split_evenly(sizes: Sequence[float], count: int) -> list[range]:
    """Cut a sequence into at most `count` consecutive runs of about the same total size."""
    total = sum(sizes) or 1
    runs: dict[int, range] = {}
    for position, (size, end) in enumerate(zip(sizes, accumulate(sizes), strict=True)):
        share = min(int((end - size / 2) * count / total), count - 1)
        runs[share] = range(runs[share].start if share in runs else position, position + 1)
    return list(runs.values())


def rebalance(
    owners: Sequence[str], sizes: Sequence[int], threads: Mapping[str, int], slack: float
) -> list[str]:
    """Give new owners to the blocks of workers that are gone, or that hold more than `slack`
    times their fair share. A block that moves is read again, so few do."""
    per_thread = sum(sizes) / sum(threads.values())
    loads = dict.fromkeys(threads, 0)
    homeless = []
    for block, (owner, size) in enumerate(zip(owners, sizes, strict=True)):
        if owner in loads and (
            not loads[owner] or loads[owner] + size / 2 <= slack * per_thread * threads[owner]
        ):
            loads[owner] += size
        else:
            homeless.append(block)
    lightest = [(load / threads[worker], worker) for worker, load in loads.items()]
    heapq.heapify(lightest)
    placed = list(owners)
    for block in homeless:
        load, placed[block] = lightest[0]
        heapq.heapreplace(lightest, (load + sizes[block] / threads[placed[block]], placed[block]))
    return placed
