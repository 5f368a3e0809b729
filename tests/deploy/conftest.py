import os
import sys
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def _own_folder_with_the_command_on_the_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)
