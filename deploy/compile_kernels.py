"""Fill the kernel cache by running small fits, so that the first real job compiles nothing."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

# Narrow and wide rows, and few and many centers, take different kernels.
FITS = [(4, ["-k", "8"]), (200, ["-k", "300"]), (4, ["-k", "8", "--metric", "manhattan"])]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows = Path(folder, "rows.npy")
        for dtype in (np.float32, np.float64):
            for columns, flags in FITS:
                np.save(rows, np.random.default_rng(0).normal(size=(50_000, columns)).astype(dtype))
                command = [sys.executable, "-m", "dkmeans", "fit", rows, "--max-iter", "5", *flags]
                subprocess.run([*command, "--quiet"], check=True, stdout=subprocess.DEVNULL)


if __name__ == "__main__":
    main()
