"""Sparse matrices, one for each mode, applied to a list of cells."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

Array = np.ndarray


def column_entries(matrix: sparse.csc_array, labels: Array) -> tuple[Array, Array, Array]:
    """For each entry in the columns `labels`: which of them it is in, its row and its weight."""
    counts = np.diff(matrix.indptr)[labels]
    which = np.repeat(np.arange(len(labels)), counts)
    entries = np.repeat(matrix.indptr[labels] - (counts.cumsum() - counts), counts) + np.arange(
        len(which)
    )
    return which, matrix.indices[entries], matrix.data[entries]


def kron_rows(
    matrices: Sequence[sparse.csr_array], codes: Sequence[Array]
) -> tuple[Array, list[Array], Array]:
    """Some rows of a Kronecker product: each entry's row, its column in each factor, its weight."""
    rows, weights = np.arange(len(codes[0])), np.ones(len(codes[0]))
    columns: list[Array] = []
    for matrix, own in zip(matrices, codes, strict=True):
        which, found, factor = column_entries(sparse.csc_array(matrix.T), own[rows])
        rows, weights = rows[which], weights[which] * factor
        columns = [*(each[which] for each in columns), found]
    return rows, columns, weights
