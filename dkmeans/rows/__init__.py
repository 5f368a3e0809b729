"""The kinds of rows: how a block's values are held, and the few operations that passes need.

Values of every kind have `len`, `shape`, `dtype` and `nbytes`, take a slice, positions or a mask
of rows, and go through `np.concatenate`. All else is asked of `kind_of(values)`. Centers are dense.
"""

from typing import Any

from dkmeans.rows.dense import Dense

DENSE = Dense()


def kind_of(values: Any) -> Dense:
    return getattr(values, "kind", DENSE)
