import errno
import operator
import pickle
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
import pyarrow as pa
import pytest

from dkmeans import InputError, JobError
from dkmeans.blocks.batch import Batch
from dkmeans.cli.flags import with_flags
from dkmeans.core.settings import FitSettings
from dkmeans.engine import block as blocks
from dkmeans.engine import dataset, scratch
from dkmeans.engine.dask.placement import Placement, split_evenly
from dkmeans.engine.reductions.listed_rows import Listed
from dkmeans.engine.reductions.sums import MovedSums, Totals
from dkmeans.engine.runtime import Runtime, memory_ceilings
from dkmeans.engine.store import Store
from dkmeans.engine.survey import Rows
from dkmeans.io.frames.arrays import array_source
from dkmeans.jobs.fit import fit
from dkmeans.jobs.memory_plan import plan
from dkmeans.kernels.exact.tally import no_tally
from dkmeans.model.file import to_json
from tests.oracles import blobs

ROWS = blobs(9000, 5, 6)
SETTINGS = FitSettings(k=8, scale="zscore", refine=False)


@dataclass
class Stream:
    """One piece of nine batches that counts its readings, and fails as it is told."""

    faults: list = field(default_factory=list)
    readings: int = 0
    nbytes = ROWS.nbytes

    def read(self):
        self.readings += 1
        for number, part in enumerate(np.split(ROWS, 9)):
            if number == 4 and self.faults:
                raise self.faults.pop()
            yield Batch(part)


def fitted(piece, **runtime):
    return fit(replace(array_source(ROWS), pieces=[piece]), SETTINGS, Runtime(**runtime))


@pytest.fixture
def no_memory(monkeypatch):
    monkeypatch.setattr(dataset, "memory_ceilings", lambda *_: (0, 0))


def test_rows_on_the_scratch_disk_are_read_once_and_leave_nothing(tmp_path, request):
    expected, piece = to_json(fitted(Stream()).model), Stream()
    request.getfixturevalue("no_memory")
    assert to_json(fitted(piece, scratch=str(tmp_path)).model) == expected
    assert piece.readings == 1
    assert not list(tmp_path.iterdir())


def test_an_unusable_scratch_folder_is_refused_in_the_words_of_each_front_door(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"Name a writable folder with TMPDIR\.$") as caught:
        scratch.scratch_folder(str(tmp_path / "file" / "folder"))
    from_a_worker = pickle.loads(pickle.dumps(caught.value))
    assert with_flags(from_a_worker.args[0]).endswith("Name a writable folder with --scratch.")


def test_without_scratch_room_the_source_is_read_again_and_that_is_said(monkeypatch, request):
    expected, piece = to_json(fitted(Stream()).model), Stream()
    request.getfixturevalue("no_memory")
    monkeypatch.setattr(scratch, "usable_space", lambda folder: 0)
    result = fitted(piece)
    assert to_json(result.model) == expected
    assert "read again on every pass" in result.summary.notices[0].message
    assert result.summary.n_iter < piece.readings < result.summary.n_iter + 30


@pytest.mark.usefixtures("no_memory")
@pytest.mark.parametrize("part", ["values", "weights"])
def test_a_block_that_is_read_again_must_be_the_same_to_the_bit(monkeypatch, part):
    class Drifting(Stream):
        def read(self):
            for batch in super().read():
                batch = Batch(batch.values.copy(), np.ones(1000))
                array = getattr(batch, part)
                array[-1] = np.nextafter(array[-1], 9) if self.readings > 2 else array[-1]
                yield batch

    monkeypatch.setattr(scratch, "usable_space", lambda folder: 0)
    with pytest.raises(InputError, match=r"input changed.*1,000 rows from row 0 on"):
        fitted(Drifting())


def test_a_passing_read_error_is_retried_and_a_lasting_one_reported(monkeypatch):
    monkeypatch.setattr(blocks, "RETRY_DELAYS", (0, 0))
    fault = OSError(errno.EIO, "the line dropped")
    assert to_json(fitted(Stream([fault] * 2)).model) == to_json(fitted(Stream()).model)
    with pytest.raises(JobError, match=r"3 times in a row.*the line dropped"):
        fitted(Stream([fault] * 3))


def test_values_come_back_from_disk_whole_and_their_room_is_used_again(tmp_path):
    store = Store((0, 0), str(tmp_path))
    store.keep_rows(("source", 0), Rows(ROWS, kept=pa.table({"id": ["007"] * 9000})))
    back = store.rows(("source", 0))
    assert np.array_equal(back.values, ROWS)
    assert back.kept["id"][8999].as_py() == "007"
    store.keep_state(("labels", 0), np.zeros(5000))
    for _ in range(3):
        state = store.take_state(("labels", 0))
        assert store.take_state(("labels", 0)) is None
        state += 1
        store.keep_state(("labels", 0), state)
    assert store.take_state(("labels", 0)).tolist() == [3] * 5000
    store.close()


def test_a_later_reserve_moves_only_as_many_rows_to_disk_as_it_must(tmp_path, monkeypatch):
    store = Store((1000, 2000), str(tmp_path))
    monkeypatch.setattr("dkmeans.engine.store.process_bytes", lambda: 100 * len(store._rows))
    for number in range(5):
        store.keep_rows(("source", number), Rows(ROWS + number))
    store.reserve(750)
    assert len(store._rows) == 2
    assert all(np.array_equal(store.rows(("source", n)).values, ROWS + n) for n in range(5))
    store.close()


def test_an_impossible_plan_is_refused_with_its_numbers_before_any_reading():
    piece = Stream()
    with pytest.raises(InputError, match=r"needs about 2\d\d\.\d MB .* limit is 50.0 MB"):
        fitted(piece, memory_limit=50 * 10**6)
    assert piece.readings == 0


def test_memory_alone_limits_the_centers_and_many_threads_share_them():
    def planned(k, gigabytes, **settings):
        source = replace(array_source(np.zeros((1, 768), "f4")), pieces=[Vast()])
        return plan(
            source,
            FitSettings(k=k, **settings),
            Runtime(memory_limit=gigabytes * 10**9, threads=16),
        )

    class Vast:
        nbytes = 10**9 * 768 * 4

    assert [planned(2**20, size).possible for size in (20, 30)] == [False, True]
    assert [planned(2**20, size, n_init=2).possible for size in (60, 200)] == [False, True]
    runtime = planned(2**20, 30).applied_to(Runtime(threads=16))
    assert runtime.threads == 16
    assert memory_ceilings(30 * 10**9, runtime.reserved)[0] < 0


@pytest.mark.parametrize("seed", range(8))
def test_sums_travel_without_the_clusters_that_did_not_change_and_add_up_the_same(seed):
    rng, k = np.random.default_rng(seed), 400

    def totals(share):
        changed = (rng.random(k) < share)[:, None, None]
        sums, masses = (rng.integers(-1, 2, (k, 2, width)) * changed for width in (96, 8))
        return Totals(k, sums, masses, no_tally(), 1)

    parts = [totals(share) for share in rng.permutation([0, 0.02, 0.02, 0.5, 1])]
    sums, masses = sum(part.sums for part in parts), sum(part.masses for part in parts)
    assert sorted(len(pickle.dumps(part)) for part in parts)[2] < sums.nbytes / 10
    moved = [pickle.loads(pickle.dumps(part)) if rng.random() < 0.7 else part for part in parts]
    for _ in range(2):  # Adding changes none of them, as a task may run again.
        total = MovedSums(None, None).finish(reduce(operator.add, moved))
        assert np.array_equal(total.sums, sums)
        assert np.array_equal(total.masses, masses)
        assert total.n_moved == 5


def test_blocks_move_only_from_workers_that_are_gone_or_overloaded():
    def balanced(owners, **threads):
        return "".join(Placement(owners, [1] * len(owners)).balanced(threads).owners)

    assert balanced("aabb", a=1, b=1) == "aabb"
    assert balanced("a" * 21 + "b" * 19, a=1, b=1) == "a" * 21 + "b" * 19
    assert balanced("aabbcccc", a=1, b=1) == "aabbaabb"
    assert balanced("aaaaaa", a=1, b=2) == "aabbbb"
    assert balanced("aab", a=1, b=1) == "aab"
    assert balanced("a", b=1, a=1, c=1) == "a"


def test_an_even_split_keeps_the_order_and_every_item():
    assert split_evenly([5, 1, 1, 1, 1, 1], 2) == [range(1), range(1, 6)]
    assert split_evenly([3], 4) == [range(1)]


def test_listed_rows_travel_without_a_buffer_for_each():
    rows, buffers = {n: Listed(n, 0.5, np.full(3, n, "f4"), None) for n in range(50)}, []
    again = pickle.loads(pickle.dumps(rows, 5, buffer_callback=buffers.append), buffers=buffers)
    assert not buffers
    assert repr(again) == repr(rows)
