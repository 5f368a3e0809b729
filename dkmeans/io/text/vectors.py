"""Vectors that pandas or NumPy saved as text in one cell."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dkmeans.io import arrow

_ELEMENTS = r"([-+.,)\s0-9eE]|nan|NaN|inf|None|null|np\.[a-z]+[0-9]+\()*"
_TYPE = r"(,\s*dtype=[\w.]+)?"
VECTOR = rf"^(array\(|tensor\()?\[\[?(np\.\w+\()?([-+.)0-9eE]*|nan)[\s,]{_ELEMENTS}\]\]?{_TYPE}\)?$"


def split_vectors(cells: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """The length of each cell's vector, NaN for a null, and all their elements as text."""
    if b"(" in cells.buffers()[2].to_pybytes():
        cells = pc.replace_substring_regex(cells, rf"[\w.]+\(|{_TYPE}\)", "")
    lists = pc.ascii_split_whitespace(
        pc.replace_substring(pc.utf8_trim(cells, "[], \r\n"), ",", " ")
    )
    return arrow.to_numpy(lists.value_lengths()), lists.flatten()
