import fsspec
import pyarrow as pa
import pytest

from dkmeans.errors import InputError
from tests.io.reading import kept, opened, rows

deltalake = pytest.importorskip("deltalake")


@pytest.fixture
def table(tmp_path):
    """Overwritten once, then given a new column."""
    path = tmp_path / "delta"

    def write(columns, **options):
        deltalake.write_deltalake(path, pa.table(columns), partition_by=["key"], **options)

    write({"x": [9.0], "key": ["old"]})
    write({"x": [1.0, 2.0], "key": ["a b/%:", None]}, mode="overwrite")
    write({"x": [3.0], "key": ["z"], "y": [4.0]}, mode="append", schema_mode="merge")
    return path


def test_only_live_files_count_and_an_added_column_is_missing_in_old_ones(table):
    read = opened(table, keep=("key",))
    by_key = dict(zip(kept(read)["key"], rows(read), strict=True))
    assert by_key == {"a b/%:": [1, None], None: [2, None], "z": [3, 4]}


def test_a_table_on_another_file_system_reads_the_same(table):
    memory = fsspec.filesystem("memory")
    memory.put(str(table), str(table), recursive=True)
    try:
        assert rows(opened(f"memory://{table}")) == rows(opened(table))
    finally:
        memory.rm(str(table), recursive=True)


@pytest.mark.parametrize("inside", ["key=old", "*/*.parquet", ".."])
def test_a_delta_table_is_never_read_as_bare_files(table, inside):
    with pytest.raises(InputError, match="Delta table"):
        opened(table / inside)


def test_deletion_vectors_are_refused(tmp_path):
    configuration = {"delta.enableDeletionVectors": "true"}
    deltalake.write_deltalake(tmp_path, pa.table({"x": [1.0]}), configuration=configuration)
    with pytest.raises(InputError, match="deletion vectors"):
        opened(tmp_path)
