import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
DEPLOY, CONFIGS = ROOT / "deploy", ROOT / "configs"


def needs(*programs):
    if missing := [program for program in programs if not shutil.which(program)]:
        pytest.skip(f"needs {', '.join(missing)}")


def run(*command, **variables):
    done = subprocess.run(
        [*map(str, command)],
        env=os.environ | variables,
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def summary_in(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def alone():
    """The prefix that runs a command with a network of its own, and ends all that it started."""
    needs("ip", "unshare")
    prefix = [shutil.which("unshare"), "--net", "--uts", "--pid", "--mount-proc", "--kill-child"]
    if os.geteuid() != 0 or subprocess.run([*prefix, "true"]).returncode:
        pytest.skip("needs root, for namespaces of its own")
    return prefix
