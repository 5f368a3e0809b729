"""The models of many groups count against the memory limit."""

import pytest

from dkmeans.engine.store import Store
from dkmeans.jobs import memory_plan
from tests.cli.support import dkmeans
from tests.jobs.groups.support import shops


def test_more_groups_than_the_limit_has_room_for_are_refused(tmp_path):
    shops([2] * 60_000).to_parquet(rows := tmp_path / "rows.parquet")
    said = dkmeans("fit", rows, "-k", 2, "--by", "shop", "--memory-limit", "500MB").refusal()
    assert "for all the models, but the limit is 500.0 MB" in said


@pytest.fixture
def command(tmp_path):
    shops([4000] * 9).to_parquet(rows := tmp_path / "rows.parquet")
    return "fit", rows, "-k", 2, "--by", "shop", "--json"


def test_rows_make_room_once_the_groups_are_counted(command, monkeypatch):
    expected, reserve, in_memory = dkmeans(*command).json, Store.reserve, []

    def watched(store, nbytes):
        in_memory.append(len(store._rows))
        reserve(store, nbytes)
        in_memory.append(len(store._rows))

    monkeypatch.setattr(Store, "reserve", watched)
    monkeypatch.setattr(memory_plan, "_NODE_BYTES", 10**10)
    assert dkmeans(*command, "--memory-limit", "100GB").json["groups"] == expected["groups"]
    assert in_memory == [1, 0]


def test_a_client_with_room_goes_over_the_limit_and_says_so(command, monkeypatch):
    monkeypatch.setattr(memory_plan, "_NODE_BYTES", 10**8)
    summary = dkmeans(*command, "--workers", 1, "--memory-limit", "1GB").json
    assert summary["n_groups"] == 9
    assert "The client needs about 1.1 GB" in str(summary["notices"])
