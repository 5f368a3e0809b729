import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dkmeans

FITS = """
import hashlib, numpy as np
from dkmeans import KMeans
from tests.oracles import blobs
rows, weights = blobs(6000, 21, 9, dtype="float32"), np.arange(6000) % 3 + 0.5
other = KMeans(4, metric="minkowski", p=2.5).fit(rows[:400], None, weights[:400])
for fit in KMeans(320).fit(rows), other:
    digest = hashlib.sha256(fit.cluster_centers_.tobytes() + fit.labels_.tobytes()).hexdigest()
    print(digest, fit.inertia_, fit.summary_["scores"])
"""
PREDICT = """
import numpy as np, dkmeans
from dkmeans.kernels.direct import own_squared_distances, _own_squared_distances as kernel
cost = own_squared_distances(np.ones((1, 2)), np.zeros((1, 2)), np.zeros(1, np.int32))[0]
print(dkmeans.__file__, cost, sum(kernel.stats.cache_hits.values()))
"""


def run(code, cwd=Path(__file__).parents[2], **variables):
    environment = {k: v for k, v in (os.environ | variables).items() if v is not None}
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_cpu_without_wide_vectors_gives_the_same_bits(tmp_path):
    generic = run(FITS, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))
    assert len(generic.splitlines()) == 2
    assert generic == run(FITS)


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_a_read_only_install_works_and_caches_elsewhere_if_it_can(tmp_path, home_is_writable):
    package = tmp_path / "dkmeans"
    shutil.copytree(Path(dkmeans.__file__).parent, package, ignore=shutil.ignore_patterns("__py*"))
    # A file in the place of a cache folder stops even root from writing there.
    (package / "kernels" / "__pycache__").touch()
    home = tmp_path / "home"
    home.mkdir() if home_is_writable else home.touch()
    variables = {"HOME": str(home), "XDG_CACHE_HOME": None, "NUMBA_CACHE_DIR": None}
    outputs = [run(PREDICT, tmp_path, **variables).split() for _ in range(2)]
    assert outputs[0] == [str(package / "__init__.py"), "2.0", "0"]
    assert outputs[1][2] == str(int(home_is_writable))
    with (package / "kernels" / "vectors.py").open("a") as helper:
        helper.write("# A change in a file that the kernel only imports.\n")
    assert run(PREDICT, tmp_path, **variables).split()[2] == "0"
