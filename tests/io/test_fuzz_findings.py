"""What `make fuzz` found, as changes to its seeds."""

import pytest

from dkmeans.errors import InputError
from tests.fuzz import TARGETS

READ, SEEDS = TARGETS["vectors"]
CSR, COO, CSC = list(SEEDS())[3:6]


@pytest.mark.parametrize(
    ("seed", "old", "new"),
    [
        (CSR, b"(5,), }", b"(5,,  }"),
        (CSR, b"(2,), }", b"(2,,  }"),
        (COO, b"(5,), }", b"(5,,  }"),
        (COO, b"'|S3'", b"'|V3'"),
        (CSC, b"\n\1\0\0\0\0\0\0\0", b"\n\1\0\0\x70\0\0\0\0"),
    ],
    ids=["data", "shape", "coo", "layout", "index"],
)
def test_a_damaged_npz_is_refused(seed, old, new, tmp_path):
    READ(seed, tmp_path)
    with pytest.raises(InputError, match=r"t\.npz is truncated or corrupt"):
        READ(seed.replace(old, new), tmp_path)
