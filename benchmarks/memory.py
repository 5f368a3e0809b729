"""Peak memory and time of a fit under --memory-limit, beside the same fit without a limit.

    python -m benchmarks.memory [--gigabytes 0.5 5] [--limit 1GB] [--format parquet]

The rows are one file: Parquet with row groups of a gigabyte, or gzip CSV. It needs Linux, and free
disk for twice the rows. The exit status is 1 if a process passed the limit or a result differed.
"""

import argparse
import gzip
import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from dask.utils import parse_bytes

from benchmarks.processes import DKMEANS, result_bits

WIDTH = 32
FLAGS = ["-k", "64", "--tol", "0", "--max-iter", "10", "--quiet"]
PLACES = {"one process": [], "--workers 2": ["--workers", "2"]}


@dataclass(frozen=True)
class Run:
    seconds: float
    peak: int
    """The largest resident size that any one process reached, in bytes."""
    bits: dict


def write_rows(path, nbytes):
    """Write about `nbytes` of float64 rows from overlapping clusters."""
    rng = np.random.default_rng(0)
    means = rng.normal(0, 1.5, (32, WIDTH))
    n_rows, group = int(nbytes / 8 / WIDTH), 2**30 // 8 // WIDTH
    schema = pa.schema({f"x{column}": pa.float64() for column in range(WIDTH)})

    def tables():
        for start in range(0, n_rows, group):
            source = rng.integers(len(means), size=min(group, n_rows - start))
            columns = [(mean[source] + rng.normal(size=len(source))).round(4) for mean in means.T]
            yield pa.table(columns, schema)

    if path.suffix == ".parquet":
        with pq.ParquetWriter(path, schema, use_dictionary=False) as writer:
            for table in tables():
                writer.write_table(table, row_group_size=group)
    else:
        with gzip.open(path, "wb", 1) as file, pyarrow.csv.CSVWriter(file, schema) as writer:
            for table in tables():
                writer.write_table(table)


def high_water_mark(process):
    """The kernel's own record of the peak, which catches what happens between two looks."""
    with suppress(OSError):
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024
    return 0


def measure(rows, folder, flags):
    out = folder / "out"
    command = [*DKMEANS, "fit", rows, "-o", out, "--overwrite", "--scratch", folder, *flags]
    started, peak = time.perf_counter(), 0
    client = psutil.Popen([*map(str, command)], stdout=subprocess.DEVNULL)
    while client.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, *map(high_water_mark, [client, *client.children(recursive=True)]))
        time.sleep(0.05)
    seconds = time.perf_counter() - started
    assert client.returncode == 0, f"Exit status {client.returncode} from {command}"
    return Run(seconds, peak, result_bits(out))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, nargs="+", default=[0.5, 5])
    parser.add_argument("--limit", default="1GB")
    parser.add_argument("--format", choices=["parquet", "csv.gz"], default="parquet")
    parser.add_argument("--folder", help="where the rows and the scratch files go")
    arguments = parser.parse_args()

    print(f"Flags: {json.dumps(FLAGS)}, limit {arguments.limit}\n")
    print(
        "| rows | where | peak, limited | peak, free | time, limited | time, free | ratio | bits |"
    )
    print("|---" * 8 + "|")
    held = True
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        folder = Path(name)
        rows = folder / f"rows.{arguments.format}"
        write_rows(rows, 50e6)
        measure(rows, folder, FLAGS)  # so that no timed run compiles
        for gigabytes in arguments.gigabytes:
            write_rows(rows, gigabytes * 1e9)
            expected = None
            for place, where in PLACES.items():
                free = measure(rows, folder, [*FLAGS, *where])
                limited = measure(rows, folder, [*FLAGS, *where, "--memory-limit", arguments.limit])
                expected = expected or free.bits
                same = limited.bits == free.bits == expected
                held &= same and limited.peak <= parse_bytes(arguments.limit)
                print(
                    f"| {gigabytes:g} GB | {place} | {limited.peak / 1e6:.0f} MB "
                    f"| {free.peak / 1e6:.0f} MB | {limited.seconds:.1f} s | {free.seconds:.1f} s "
                    f"| {limited.seconds / free.seconds:.2f} | {'same' if same else 'DIFFER'} |",
                    flush=True,
                )
    sys.exit(0 if held else 1)


if __name__ == "__main__":
    main()
