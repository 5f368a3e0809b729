import os
import subprocess
import sys
from pathlib import Path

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
