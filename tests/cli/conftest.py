import pytest

from tests.cli.support import Reference, three_groups, write_csv


@pytest.fixture(autouse=True)
def _own_folder_and_no_ambient_services(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)
    monkeypatch.delenv("DKMEANS_DEBUG", raising=False)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")


@pytest.fixture
def rows(tmp_path):
    """rows.csv in the current folder: 30, 20 and 10 rows in three distant groups."""
    return write_csv(tmp_path / "rows.csv", three_groups())


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)
        return Reference(tmp_path_factory.mktemp("reference"))
