"""Sparse matrices that are already in memory, as a source."""

from typing import Any

import numpy as np

from dkmeans.io.memory import float_type, pieces_of
from dkmeans.rows.csr import SparseRows
from dkmeans.rows.names import Numbered
from dkmeans.source import Batch, Source


def is_sparse(values: Any) -> bool:
    """Whether it is a matrix of SciPy or of `sparse`, without importing either."""
    return hasattr(values, "tocsr") or hasattr(values, "to_scipy_sparse")


def sparse_source(matrix: Any, weights: np.ndarray | None = None) -> Source:
    """From SciPy's CSR. Each piece is put in order by the thread that reads it."""
    (n_rows, width), dtype = matrix.shape, float_type(matrix.dtype)
    nonzeros = 1 + matrix.nnz // max(n_rows, 1)
    unchecked = SparseRows(matrix.indptr, matrix.indices, matrix.data, width)
    pieces = pieces_of(unchecked, weights, 8 + nonzeros * (4 + dtype.itemsize), _checked)
    return Source(Numbered(width), False, dtype, pieces, weights is not None, nonzeros=nonzeros)


def _checked(rows: SparseRows) -> Batch:
    values: Any = SparseRows.from_parts(rows.starts, rows.columns, rows.data, rows.width)
    return Batch(values)
