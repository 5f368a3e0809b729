"""How often a sweep suggests the true k, and how often it suggests one where there is none."""

import argparse
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

from dkmeans import sweep

SIPU = Path(__file__).resolve().parents[2] / "shared/data/sipu"
Case = tuple[str, np.ndarray, int | None]
"""The kind of table, its rows, and its true k."""

SHAPELESS = {
    "uniform": lambda random, shape: random.random(shape),
    "normal": lambda random, shape: random.normal(size=shape),
    "stretched": lambda random, shape: (
        random.normal(size=shape) @ random.normal(size=shape[1:] * 2)
    ),
    "skewed": lambda random, shape: random.exponential(size=shape),
    "lognormal": lambda random, shape: random.lognormal(0, 0.7, shape),
    "heavy tails": lambda random, shape: random.standard_t(5, shape),
    "long box": lambda random, shape: random.random(shape) * random.uniform(1, 5, shape[1]),
}


def mixture(random: np.random.Generator, k: int, width: int, gap: float) -> np.ndarray:
    """Normal clusters of unequal sizes, each center `gap` deviations or more from the others."""
    centers, side = np.empty((0, width)), gap * k ** (1 / width) / 2
    while len(centers) < k:
        place, side = random.uniform(0, side, width), side * 1.01
        if (np.linalg.norm(centers - place, axis=1) >= gap).all():
            centers = np.vstack([centers, place])
    means = np.repeat(centers, random.integers(100, 300, k), axis=0)
    return means + random.normal(size=means.shape)


def cases(seed: int) -> Iterator[Case]:
    random = np.random.default_rng(seed)
    for path in sorted(SIPU.glob("*.data.gz")):
        name = path.name.split(".")[0]
        yield name, np.loadtxt(path), int(np.loadtxt(SIPU / f"{name}.labels0.gz").max())
    for gap, k, width in product((3, 4, 8), (2, 5, 12), (1, 2, 5, 30)):
        yield f"clusters {gap} deviations apart", mixture(random, k, width, gap), k
    for draw, n_rows, width in product(SHAPELESS.values(), (100, 2000), (1, 2, 4, 50)):
        yield f"no clusters, {n_rows} rows", draw(random, (n_rows, width)), None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    tallies: dict[str, Counter[str]] = defaultdict(Counter)
    for kind, rows, k in cases(parser.parse_args().seed):
        found = sweep(rows, range(2, max(20, (k or 0) + 10) + 1)).suggested_k
        tallies[kind]["right" if found == k else "wrong k" if found else "none"] += 1
    print("| data | right | no suggestion | wrong k |\n|---|---|---|---|")
    for kind, tally in tallies.items():
        print(f"| {kind} | {tally['right']} | {tally['none']} | {tally['wrong k']} |")


if __name__ == "__main__":
    main()
