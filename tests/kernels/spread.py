"""A spread of jobs that reaches every kernel. Run as a module, it rewrites the catalog from them.

To get a new kernel into `dkmeans warmup`, add a job that needs it and run `make catalog`.
"""

import importlib
import json
import pkgutil
import subprocess
import sys
import tempfile
import warnings
from contextlib import chdir
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numba.extending import is_jitted

import dkmeans.kernels
from dkmeans.cli.outcome import run
from dkmeans.kernels import cache
from dkmeans.kernels.compiling.targets import target
from dkmeans.kernels.compiling.variants import CATALOG, Variant
from dkmeans.kernels.dense.centers import Centers
from dkmeans.kernels.dense.search import nearest
from tests.oracles import blobs

FLOATS = "float32", "float64"


def kernels():
    found = pkgutil.walk_packages(dkmeans.kernels.__path__, "dkmeans.kernels.")
    modules = [importlib.import_module(module.name) for module in found]
    return {value for module in modules for value in vars(module).values() if is_jitted(value)}


def used():
    return {Variant.of(each.py_func, types) for each in kernels() for types in each.signatures}


def command(*words):
    assert run([*map(str, words), "--quiet", "--overwrite", "-o", f"{words[0]}ted"]) == 0, words


def table(n_rows, width, dtype, **more):
    rows = blobs(n_rows, width, 12, dtype=dtype)
    columns = {f"x{j}": rows[:, j] for j in range(width)}
    pq.write_table(pa.table(columns | more), name := f"{n_rows}x{width}.parquet")
    return name


def documents(n_rows, width, dtype):
    from scipy import sparse

    return sparse.random_array(
        (n_rows, width), density=8 / width, dtype=dtype, random_state=np.random.default_rng(0)
    ).tocsr()


def fit_of(n_rows, width, flags, dtype):
    command("fit", table(n_rows, width, dtype), *flags.split())


def fit_of_documents(dtype):
    dkmeans.KMeans(6).fit(documents(3000, 500, dtype))


_KINDS = {
    "small": partial(fit_of, 1500, 8, "-k 8"),
    "large": partial(fit_of, 300_000, 16, "-k 40"),
    "large k": partial(fit_of, 20_000, 512, "-k 260"),
    "size limits": partial(fit_of, 60_000, 8, "-k 30 --balanced"),
    "sparse": fit_of_documents,
}
TYPICAL = {f"{kind} {t}": partial(job, t) for kind, job in _KINDS.items() for t in FLOATS}
"""By the names that `jobs/record.py` expects them under."""

OPTIONS = [
    {},
    {"n_clusters": 1},
    {"n_clusters": 40, "effort": "quick"},
    {"scale": "zscore", "covariances": True, "n_init": 2},
    {"metric": "cosine"},
    {"metric": "manhattan"},
    {"metric": "minkowski", "p": 3},
    {"center": "medoid"},
    {"init": "k-means++", "refine": False},
    {"init": "farthest", "refine": False},
    {"init": "random-partition", "refine": False},
    {"sample": 300},
    {"n_clusters": 30, "probe": 2},
    {"transforms": {0: "log", 1: "rank", 2: "cycle:24", 3: "sqrt"}, "scale": "robust"},
    {"row_scale": "zscore", "stability": 2, "contamination": 0.1},
    {"balanced": True},
    {"size_min": 60, "metric": "manhattan"},
    {"size_max": 200, "metric": "cosine"},
]


def use_estimator(rows, weights=None, **options):
    km = dkmeans.KMeans(**{"n_clusters": 5, "max_iter": 8} | options).fit(rows, None, weights)
    for answer in (
        km.predict(rows),
        km.predict(rows[:1]),
        km.transform(rows),
        km.nearest(rows, 1)[0],
    ):
        np.asarray(answer)
    assert km.summary_
    km.score(rows)
    km.refit(rows)
    if not {"balanced", "size_min", "size_max", "center", "metric"} & set(options):
        km.partial_fit(rows)


def jobs_in_memory(dtype):
    rows, weights = blobs(900, 5, 6, dtype=dtype), np.arange(900) % 3 * 0.2 + 0.5
    for options in OPTIONS:
        use_estimator(rows, **options)
        use_estimator(rows, weights, **options)
    for options in OPTIONS[:2] + OPTIONS[4:5] + OPTIONS[-3:-2]:
        use_estimator(documents(600, 300, dtype), **options)
        use_estimator(documents(600, 20, dtype), weights[:600], **options)
    use_estimator(rows[:, :2].clip(-80, 80), metric="haversine")
    (gaps := documents(600, 300, dtype)).data[::9] = np.nan
    use_estimator(gaps, missing="mean")
    few = np.repeat(rows[:3], 50, axis=0)  # Clusters go empty, and are restarted.
    use_estimator(np.vstack([few, rows[3:9]]), init=rows[[0, 0, 0, 1, 1]], refine=False)
    for odd in rows[:, :1], np.asfortranarray(rows), rows[::2, ::2]:
        use_estimator(odd)
    many = blobs(70_000, 3, 20, dtype=dtype)
    use_estimator(many, np.arange(len(many)) % 3 + 0.5, n_clusters=30, metric="cosine")
    use_estimator(many, n_clusters=30, size_max=3000)
    nearest(many, Centers(many[:5]), 1)  # As one long block, however many cores there are.
    dkmeans.KMeans(8200, init=many[:8200, :1], max_iter=2).fit(many[:20_000, :1])
    dkmeans.KMeans(512, effort="quick").fit(blobs(12_000, 512, 30, dtype=dtype))
    dkmeans.KMeans(700).fit(blobs(100_000, 24, 30, dtype=dtype))


def jobs_on_files(dtype):
    colors = np.array(["red", "green", "blue"])[np.arange(900) % 3]
    gaps = np.where(np.arange(900) % 7, 1.5, np.nan).astype(dtype)
    name = table(900, 4, dtype, color=colors, gaps=gaps)
    for flags in "--missing mean", "--missing skip --categorical color --scale zscore":
        command("fit", name, "-k", 4, "--nearest", 2, *flags.split())
        command("predict", "fitted", name, "--nearest", 2)
    command("fit", name, "-k", 2, "--columns", "color", "--categorical", "color")
    for flags in "-k 3 --by color", "-k 3x2":
        command("fit", name, "--exclude", "gaps", *flags.split())
        command("predict", "fitted", name)
    command("sweep", name, "-k", "2..5", "--exclude", "gaps")


def jobs_on_other_input():
    from PIL import Image

    for dtype in "float16", "int8", "int64":
        use_estimator(blobs(900, 5, 6).clip(-100, 100).astype(dtype))
    Path("prices.csv").write_text("a;b\n" + "1,234.5;1\n2.5;20\n7;300\n" * 250_000)
    command("fit", "prices.csv", "-k", 3)
    pixels = np.random.default_rng(0).integers(256, size=(60, 60, 3), dtype=np.uint8)
    Image.fromarray(pixels).save("picture.png")
    dkmeans.segment("picture.png", 4, color_space="lab", position_weight=1)


def jobs_on_workers():
    """Arrays that have crossed the network may be read-only, which is another type."""
    import dask.array as da
    from distributed import Client

    place = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=2, **place) as client:
        for dtype in FLOATS:
            rows = da.from_array(blobs(70_000, 4, 6, dtype=dtype), chunks=(40_000, -1))
            for options in {"n_clusters": 30}, {"balanced": True}, {"metric": "manhattan"}:
                km = dkmeans.KMeans(**{"n_clusters": 4, "max_iter": 4} | options).fit(rows)
                km.labels_.compute()
            wide = da.from_array(blobs(20_000, 512, 12, dtype=dtype), chunks=(10_000, -1))
            dkmeans.KMeans(260, effort="quick").fit(wide)
            dkmeans.KMeans(6).fit(da.from_array(documents(3000, 500, dtype), asarray=False))
        return set().union(*client.run(importlib.import_module(__spec__.name).used).values())


def every_job():
    for job in TYPICAL.values():
        job()
    for dtype in FLOATS:
        jobs_in_memory(dtype)
        jobs_on_files(dtype)
    jobs_on_other_input()
    return jobs_on_workers()


def used_by(name, **environment):
    """The variants that a typical job, or "all" of the spread, uses in a new process."""
    words = [sys.executable, "-m", __spec__.name, name]
    done = subprocess.run(words, capture_output=True, text=True, env=environment or None)
    assert done.returncode == 0, done.stderr[-3000:]
    return {Variant(*pair) for pair in json.loads(done.stdout.splitlines()[-1])}


def write_catalog():
    typical = {name: used_by(name) for name in TYPICAL}

    def effort(variant):  # The size of the code stands for the time to compile it.
        return -round(np.log2(len(cache.read(cache.key_of(variant, target())))) * 2), variant

    lines = [
        [
            each.kernel,
            [name for name in typical if each in typical[name]],
            json.loads(each.arguments),
        ]
        for each in sorted(used_by("all").union(*typical.values()), key=effort)
    ]
    CATALOG.write_text("".join(f"{json.dumps(line)}\n" for line in lines))


if __name__ == "__main__" and len(sys.argv) == 1:
    write_catalog()
elif __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        elsewhere = TYPICAL.get(sys.argv[1], every_job)() or set()
    print(json.dumps(sorted(used() | elsewhere)))
