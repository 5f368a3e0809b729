"""Which files of a Delta table hold its current rows."""

import tempfile
from typing import Any
from urllib.parse import unquote

import fsspec
import pyarrow as pa

from dkmeans.credentials import explain
from dkmeans.errors import InputError
from dkmeans.io.storage import is_local


def read_log(
    fs: fsspec.AbstractFileSystem, root: str, name: str
) -> tuple[list[str], dict[str, dict[str, str | None]]]:
    """Return the table's columns, and the partition values of each live file under `root`."""
    if is_local(fs):
        return _read_local_log(root, name)
    # A copy of the log spares the user a second set of storage options, in deltalake's spelling.
    with tempfile.TemporaryDirectory() as copy:
        fs.get(f"{root}/_delta_log", f"{copy}/_delta_log", recursive=True)
        return _read_local_log(copy, name)


def _read_local_log(root: str, name: str) -> tuple[list[str], dict[str, dict[str, str | None]]]:
    try:
        import deltalake
    except ImportError:
        raise InputError(
            f"{name} is a Delta table, which needs the 'delta' extra: pip install deltalake."
        ) from None
    try:
        table = deltalake.DeltaTable(root)
        _refuse_what_changes_the_files_meaning(table, name)
        columns = [field.name for field in table.schema().fields]
        actions = pa.table(table.get_add_actions(flatten=True))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The Delta log of {name} cannot be read ({explain(error, {})}). Repair the table."
        ) from None
    keys = {
        key: actions[f"partition.{key}"].to_pylist() for key in table.metadata().partition_columns
    }
    return columns, {
        unquote(path): {
            key: None if values[place] is None else str(values[place])
            for key, values in keys.items()
        }
        for place, path in enumerate(actions["path"].to_pylist())
    }


def _refuse_what_changes_the_files_meaning(table: Any, name: str) -> None:
    configuration = table.metadata().configuration
    if "deletionVectors" in (table.protocol().reader_features or ()):
        feature = "deletion vectors"
    elif configuration.get("delta.columnMapping.mode", "none") != "none":
        feature = "column mapping"
    else:
        return
    raise InputError(
        f"The Delta table {name} uses {feature}, which dkmeans cannot read. "
        "Export it to plain Parquet first."
    )
