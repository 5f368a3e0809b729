"""The local solver's breaths: split and merge clusters, converge, and keep a better result.

It converges by Hartigan's method (1975), which moves one row at a time and allows for the shift of
both means, and so escapes some of Lloyd's local minima. A breath may disturb few clusters, so a
sweep compares each tile with the active centers in its reach alone. That only proposes moves: each
is checked in float64, so a sweep never raises the cost.
"""

import numpy as np

from dkmeans.kernels.exact.draws import uniform_at
from dkmeans.kernels.jit import bare_helper, bare_kernel
from dkmeans.kernels.local import moves
from dkmeans.kernels.local.state import KEPT, NOW, TILE, TiledRows
from dkmeans.kernels.simd.vectors import lowest_bit

_LEAST_REST = 1e-6
"""A row stays if the rest of its cluster has less than this share of its weight."""
SHALLOW = 7
"""A breath adds fewer clusters than it may, by a random number below this."""
_PATIENCE_AN_UNDOING = 10
"""Breaths that keep leading back to the same cost show that there is no other optimum nearby. So a
run of those ends the search about this many times sooner than a run of any failures."""
_FULL_LUNGS = 6, 1e-3
"""The most sweeps amid a breath, and the share of the cost that one must save."""


@bare_kernel
def load(s: TiledRows) -> None:
    """Lay out the rows in `picks`, and add each to the cluster in `labels`."""
    width = len(s.columns)
    for tile in range(len(s.tiles)):
        for lane in range(TILE):
            at = tile * TILE + lane
            row, weight, label = s.picks[at], s.weights[at], s.labels[at]
            s.tiles[tile, width, lane] = weight
            for j in range(width):
                s.tiles[tile, j, lane] = s.rows[row, j]
            if weight:
                s.cost[0] += weight * moves.joining(s, s.rows, row, weight, label)
                moves.join(s, s.rows, row, weight, label)
        moves.set_anchor(s, tile)


@bare_helper
def _sweep(s: TiledRows) -> tuple[float, int]:
    """Move each row that it pays to move. Returns the cost saved, and the work done."""
    stop = slots = len(s.masses)
    width = len(s.columns)
    for c in range(slots):
        s.flags[1, c], s.flags[0, c] = s.flags[0, c], 0
        if s.flags[1, c]:
            for j in range(width):
                s.columns[j, c] = s.columns[j, stop] = s.narrow[c, j] if s.masses[c] else np.inf
            s.lists[stop], stop = c, stop + 1
    while stop % TILE:
        s.columns[0, stop], stop = np.inf, stop + 1
    saved, work = 0.0, 200 + (len(s.tiles) + TILE) * (stop - slots) // TILE * (width + 4)
    for tile in range(len(s.tiles)):
        count = moves.list_near(s, tile, slots, stop)
        if not count:
            continue
        anew = 0
        for lane in range(TILE):
            anew |= s.flags[1, np.uint32(s.labels[np.uint64(tile * TILE + lane)])]
        if anew:
            count = moves.list_near(s, tile, 0, slots)
        lanes = moves.propose(s, tile, count, anew != 0)
        work += 60 + (count + moves.PANEL // 2 + anew * slots // TILE) * (width + 4)
        while lanes:
            at = np.uint64(tile * TILE + lowest_bit(lanes))
            lanes &= lanes - 1
            row, weight, source, target = s.picks[at], s.weights[at], s.labels[at], s.rivals[at]
            leaving = joining = 0.0
            work += width + 80
            if not weight:  # Padding, which only follows the row that it repeats.
                s.labels[at] = target
            elif s.masses[np.uint32(source)] - weight > _LEAST_REST * weight:
                leaving = moves.joining(s, s.rows, row, -weight, source)
                joining = moves.joining(s, s.rows, row, weight, target)
            s.savings[at] = leaving
            if joining < leaving * (1 - 1e-9) and target != source:
                moves.join(s, s.rows, row, -weight, source)
                moves.join(s, s.rows, row, weight, target)
                s.labels[at], s.savings[at] = target, joining
                saved += weight * (leaving - joining)
        moves.set_bounds(s, tile)
    return saved, work


@bare_helper
def _split(s: TiledRows, count: int, seed: int) -> int:
    """Start `count` clusters, each with one row drawn by its cost. Returns how many it could."""
    total, slot, started = 0.0, 0, 0
    for tile in range(len(s.tiles)):
        total += s.bounds[tile, 1]
    for draw in range(4 * count + 8):
        tile, left = 0, uniform_at(seed, draw) * total
        while tile < len(s.tiles) - 1 and left > s.bounds[tile, 1]:
            left, tile = left - s.bounds[tile, 1], tile + 1
        at = tile * TILE
        while (at + 1) % TILE and left > s.savings[at] * s.weights[at]:
            left, at = left - s.savings[at] * s.weights[at], at + 1
        row, weight, source = s.picks[at], s.weights[at], s.labels[at]
        if s.masses[source] - weight > _LEAST_REST * weight > 0:
            while s.masses[slot]:
                slot += 1
            s.cost[0] -= weight * moves.joining(s, s.rows, row, -weight, source)
            moves.join(s, s.rows, row, -weight, source)
            moves.join(s, s.rows, row, weight, slot)
            s.labels[at], s.savings[at], started = slot, 0, started + 1
            if started == count:
                break
    return started


@bare_helper
def _merge(s: TiledRows, count: int, seed: int) -> None:
    """Join `count` pairs of clusters that lose little by it (Ward, 1963).

    In a shallow breath each cluster's loss is raised at random, or it would mostly undo the splits.
    """
    slots, blur = len(s.masses), 1.0 if count <= SHALLOW else 0.0
    for c in range(slots):
        s.losses[c] = 0 if s.masses[c] else np.inf
    while count:
        source, target, lowest = 0, 0, np.inf
        for c in range(slots):
            source = c if s.losses[c] < s.losses[source] else source
        mass = s.masses[source]
        for c in range(slots):
            if s.masses[c] and c != source:
                loss = mass * moves.joining(s, s.means, source, mass, c)
                if loss < lowest:
                    target, lowest = c, loss
        blurred = lowest * (1 + blur * uniform_at(seed, source))
        if blurred > s.losses[source]:  # Another cluster may now be the cheapest.
            s.losses[source] = blurred
            continue
        moves.join(s, s.means, source, mass, target)
        moves.relabel(s, source, target)
        s.masses[source], s.losses[source], s.flags[0, source] = 0, np.inf, 1
        s.cost[0], count = s.cost[0] + lowest, count - 1


@bare_kernel
def run(
    s: TiledRows,
    k: int,
    depth: int,
    patience: int,
    most_work: int,
    sweeps: int,
    least_gain: float,
    seed: int,
) -> tuple[int, int]:
    """Breathe until `most_work` is done, or until `patience` breaths in a row have failed.

    A breath has up to `depth` more than k clusters for a while. With a depth of 0, it only splits
    until there are k. Returns the work done, roughly in CPU cycles, and the last failures in a row.
    """
    work = failures = undone = 0
    while work < most_work and failures < patience:
        moves.copy_version(s, NOW, KEPT)
        seed, size, before = seed + 3, 0, s.cost[0] if depth else np.inf
        for c in range(len(s.masses)):
            size += s.masses[c] > 0
        most = (
            k + depth - np.int64(uniform_at(seed, work) * (depth if depth < SHALLOW else SHALLOW))
        )
        if size < most:
            size += _split(s, most - size, seed + 1)
        for last in range(0 if depth else 1, 2):
            if last and size > k:
                _merge(s, size - k, seed + 2)
                work += size * size * (len(s.columns) // 2 + 20)
            steps, least = (sweeps, least_gain) if last else _FULL_LUNGS
            for step in range(steps):
                saved, spent = _sweep(s)
                s.cost[0], work = s.cost[0] - saved, work + spent
                hopeless = last and step >= 2 and s.cost[0] - 5 * saved > before
                if hopeless or saved <= least * s.cost[0]:
                    break
        work += s.versions.shape[1] // 24
        gain = 1 - s.cost[0] / before
        failures, undone = 0 if gain > 1e-5 else failures + 1, undone + 1 if abs(gain) < 1e-5 else 0
        if undone > 3 + patience // _PATIENCE_AN_UNDOING:
            failures = patience
        if s.cost[0] >= before:
            moves.copy_version(s, KEPT, NOW)
        for c in range(len(s.masses) if depth else 0):
            s.flags[0, c] = 0
    return work, failures
