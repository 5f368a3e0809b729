"""The benchmark data: Gaussian mixtures whose clusters overlap, and public sets if present."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
FOLDER = Path(__file__).resolve().parents[1] / "out" / "bench"


@dataclass(frozen=True)
class Workload:
    name: str
    n_rows: int
    width: int
    k: int
    dtype: str = "float64"
    file: str | None = None
    iterations: int = 50
    """For the measure of the same work."""

    def rows(self, n_rows=None):
        n_rows, rng = n_rows or self.n_rows, np.random.default_rng(0)
        if self.file:
            skip = 1 if self.name == "letter" else 0
            return np.loadtxt(SHARED / self.file, skiprows=skip)[:, : self.width].copy()
        if self.name == "words384":
            return word_embeddings()[:n_rows]
        if self.name == "noise":
            return rng.random((n_rows, self.width), dtype=self.dtype)
        count, depth = max(4, self.k // 2), min(self.width, 32)
        means, stds = rng.normal(0, 1.5, (count, depth)), rng.uniform(0.6, 1.4, count)
        source = rng.choice(count, n_rows, p=rng.dirichlet(np.full(count, 2.0)))
        rows = rng.standard_normal((n_rows, depth), dtype=self.dtype)
        rows *= stds[source, None]
        for part in _slices(n_rows, 2**16):  # In parts, so that no second table is in memory.
            rows[part] += means[source[part]]
        if self.width > depth:
            basis = np.linalg.qr(rng.normal(size=(self.width, depth)))[0].T.astype(self.dtype)
            rows = rows @ basis
            for part in _slices(n_rows, 2**16):
                rows[part] += 0.1 * rng.standard_normal(rows[part].shape, dtype=self.dtype)
        return rows

    def files(self):
        """The folder that holds the rows as 8 Parquet files, written on first use."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        folder = FOLDER / self.name
        if not (folder / "part-7.parquet").exists():
            folder.mkdir(parents=True, exist_ok=True)
            for number, part in enumerate(np.array_split(self.rows(), 8)):
                table = pa.table({f"x{j}": part[:, j] for j in range(self.width)})
                pq.write_table(table, folder / f"part-{number}.parquet")
        return folder


def _slices(n_rows, step):
    return (slice(first, first + step) for first in range(0, n_rows, step))


def word_embeddings():
    """The word table of a multilingual sentence model. The first call downloads 470 MB."""
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    model = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
    with safe_open(hf_hub_download(model, "model.safetensors"), "numpy") as tensors:
        return tensors.get_tensor("embeddings.word_embeddings.weight")


WORKLOADS = {
    workload.name: workload
    for workload in (
        Workload("pixels", 8_000_000, 3, 16, "float32"),
        Workload("table", 2_000_000, 32, 64),
        Workload("manyk", 1_000_000, 16, 1024, "float32"),
        Workload("embed", 200_000, 384, 256, "float32"),
        Workload("sensors", 4_000_000, 11, 32, "float32"),
        Workload("noise", 1_000_000, 32, 128, "float32"),
        Workload("words384", 250_037, 384, 1024, "float32", iterations=10),
        Workload("skin", 245_057, 3, 25, file="objective/Skin_NonSkin.txt"),
        Workload("letter", 20_000, 16, 100, file="objective/letter.txt"),
    )
    if workload.file is None or SHARED.is_dir()
}
MAIN = "pixels", "table", "manyk", "embed"
LARGE = tuple(f"{name}-large" for name in MAIN)
"""The same mixtures with five times the rows, where start-up no longer decides a ratio."""
WORKLOADS |= {
    large: replace(WORKLOADS[name], name=large, n_rows=5 * WORKLOADS[name].n_rows)
    for name, large in zip(MAIN, LARGE, strict=True)
}


def cost(rows, centers):
    """The sum of squared distances to the nearest center, in float64, by NumPy alone."""
    centers, total = np.asarray(centers, np.float64), 0.0
    norms, doubled = (centers**2).sum(1), -2 * centers.T
    for own in _slices(len(rows), max(256, 2**16 // len(centers))):  # A table that stays in cache.
        part = rows[own].astype(np.float64)
        table = part @ doubled
        table += norms
        part -= centers[table.argmin(1)]
        total += np.vdot(part, part)
    return float(total)
