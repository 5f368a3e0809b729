"""Rows of one or two bytes a value keep their size, and give what their widened values give."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dkmeans
from dkmeans import KMeans
from dkmeans.blocks.batch import Batch
from dkmeans.blocks.compact import widened
from dkmeans.engine import dataset, store
from tests.engine.support import on_stage, threaded_cluster
from tests.oracles import bits, blobs, in_blocks

TYPES = {
    "float16": "float32",
    "int8": "float64",
    "uint8": "float64",
    "int16": "float64",
    "uint16": "float64",
}


@pytest.fixture
def stored(monkeypatch):
    """The bytes of the values that go into any store but those of a few points."""
    sizes, keep = [], store.Store.keep_rows

    def recorded(self, key, rows):
        sizes.append(rows.values.nbytes if self._ceilings else 0)
        return keep(self, key, rows)

    monkeypatch.setattr(store, "WIDE_BYTES", 0)
    monkeypatch.setattr(dataset, "_TINY_BYTES", 0)  # A tiny table's store would have no ceilings.
    monkeypatch.setattr(store.Store, "keep_rows", recorded)
    return sizes


def vectors(dtype):
    return (blobs(3000, 6, 4) * 3 + (100 if dtype[0] == "u" else 0)).astype(dtype)


def as_lists(rows, path, mask=None):
    lists = pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1], mask=mask)
    pq.write_table(pa.table({"v": lists.cast(pa.list_(lists.type.value_type))}), path)
    return dkmeans.read(path)


def as_npy(rows, path):
    np.save(path.with_suffix(".npy"), rows)
    return dkmeans.read(path.with_suffix(".npy"))


def as_frame(rows, _):
    return pa.table(list(rows.T), names=list("abcdef"))


def result(model):
    return model.cluster_centers_.tobytes(), model.inertia_


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize(
    "form", [lambda r, _: r, lambda r, _: in_blocks(r, 3), as_lists, as_npy, as_frame]
)
def test_compact_rows_keep_their_size_and_every_bit(
    stored, tmp_path, monkeypatch, dtype, on_disk, form
):
    rows = vectors(dtype)
    model = KMeans(4, refine=False, **{"metric": "cosine"} if on_disk else {"scale": "zscore"})
    expected = result(model.fit(rows.astype(TYPES[dtype])))
    stored.clear()
    if on_disk:
        monkeypatch.setattr(dataset, "memory_ceilings", lambda *_: (0, 0))
    assert result(model.fit(form(rows, tmp_path / "rows.parquet"))) == expected
    assert sum(stored) == rows.nbytes


@pytest.mark.filterwarnings("ignore:Skipped 5 of")
@pytest.mark.parametrize("missing", ["skip", "mean"])
def test_gaps_in_compact_rows_are_not_lost(stored, tmp_path, missing):
    rows, gaps = vectors("uint8"), np.arange(3000) % 700 == 5
    wide, model = np.where(gaps[:, None], np.nan, rows), KMeans(4, missing=missing, refine=False)
    table = as_lists(rows, tmp_path / "rows.parquet", pa.array(gaps))
    assert result(model.fit(table)) == result(model.fit(wide))
    assert result(model.fit(wide.astype("float16"))) == result(model.fit(wide.astype("float32")))


def test_dask_holds_compact_rows_as_they_are():
    rows, held = vectors("uint8"), []
    expected = bits(KMeans(4).fit(rows.astype(float)))
    with (
        threaded_cluster(1) as client,
        on_stage("iterate", lambda: held.extend(client.nbytes(summary=False).values())),
    ):
        assert bits(KMeans(4).fit(rows)) == expected
    assert rows.nbytes <= max(held) < 2 * rows.nbytes


def test_every_half_widens_to_what_numpy_makes_of_it():
    halves = np.arange(2**16, dtype=np.uint16).view(np.float16).reshape(-1, 8)[::-1]
    assert widened(Batch(halves)).values.tobytes() == halves.astype(np.float32).tobytes()
