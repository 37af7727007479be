"""A coarse table as sparse `Totals`, where it has totals of its own or is too large for a view."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from mtc.core.cells import Cells
from mtc.core.kronecker import kron_rows
from mtc.core.problem import Mode
from mtc.core.ranges import Bounds
from mtc.core.totals import Listing, Role, Totals
from mtc.tables.detection.unadded import ERROR
from mtc.tables.figures import Figures
from mtc.tables.problem.axes import Axes
from mtc.tables.problem.books import Book
from mtc.tables.problem.crosswalks import DOUBT
from mtc.tables.problem.views import Form
from mtc.tables.reading.calendar import show
from mtc.tables.reading.table import sort_cells

Array = np.ndarray


def _matrices(form: Form, modes: Sequence[Mode]) -> list[sparse.csr_array]:
    """For each mode, a matrix of the table's labels x the mode's."""
    matrices = []
    for axis, mode in enumerate(modes):
        grouping = form.view.aggregation(axis)
        matrix = sparse.eye_array(len(mode), format="csr") if grouping is None else grouping.matrix
        scale = 1 / grouping.sizes.clip(1e-300) if grouping is not None and form.view.mean else None
        matrices.append(
            sparse.csr_array(matrix if scale is None else sparse.diags_array(scale) @ matrix)
        )
    return matrices


def _counting(
    form: Form, modes: Sequence[Mode], rows: Array, listed: Array | None
) -> tuple[Array, Array, sparse.csr_array]:
    """The flat positions of the totals and of their cells, and each cell's weight in each total.

    The totals are `rows`, followed by any others of the table that count a `listed` cell.
    """
    shape, matrices = tuple(map(len, modes)), _matrices(form, modes)
    if listed is None:
        which, columns, weights = kron_rows(matrices, np.unravel_index(rows, form.shape))
        listed, cells = np.unique(np.ravel_multi_index(columns, shape), return_inverse=True)
    else:
        transposed = [sparse.csr_array(each.T) for each in matrices]
        cells, columns, weights = kron_rows(transposed, np.unravel_index(listed, shape))
        numbers, rows = pd.factorize(np.append(rows, np.ravel_multi_index(columns, form.shape)))
        which = numbers[len(numbers) - len(cells) :]
    return rows, listed, sparse.csr_array((weights, (which, cells)), (len(rows), len(listed)))


def _listing(form: Form, modes: Sequence[Mode], rows: Array) -> Listing:
    axes = [axis for axis, column in enumerate(form.columns) if column]
    named = [form.view.aggregation(axis) or modes[axis] for axis in axes]
    labels = tuple(np.array(list(map(show, each.labels)), object) for each in named)
    codes = np.array(np.unravel_index(rows, form.shape), np.int32)[axes]
    return Listing(form.view.name, tuple(each.name for each in named), labels, codes)


def as_totals(
    figures: Figures, form: Form, axes: Axes, listed: Array | None, rounding: float
) -> Totals:
    """A sum of cells for each row, and for each absent row that counts a `listed` cell."""
    row_keys = axes.keys(figures, form.columns, form.shape)
    sort_cells([figures.table], row_keys)
    rows, keys, weights = _counting(form, axes.modes, row_keys, listed)
    absent = rows[len(row_keys) :]
    coords = np.unravel_index(absent, form.shape)
    zero = form.zeros & ~np.any(
        [unknown[c] for unknown, c in zip(form.unknown, coords, strict=True)], axis=0
    )
    rest = form.absent or (-math.inf, math.inf)
    low, high = (
        np.append(end, np.where(zero, 0, other))
        for end, other in zip(figures.bounds, rest, strict=True)
    )
    errors, doubt = (
        np.nan_to_num(figures.beside.get(n, np.zeros(len(row_keys)))) for n in (ERROR, DOUBT)
    )
    parts = sparse.hstack([weights, sparse.csr_array((len(rows), len(rows)))], "csr")
    empty = np.diff(weights.indptr) == 0
    low[empty], high[empty], sums = -math.inf, math.inf, np.flatnonzero(~empty)
    return Totals(
        keys,
        Cells.from_sparse(parts[sums]),
        len(keys) + sums,
        np.full(len(sums), Role.PRIMARY, np.uint8),
        np.zeros((4, len(sums))),
        low,
        high,
        np.append(errors, np.zeros(len(absent))),
        rounding / 2 + np.concatenate([np.zeros(len(keys)), doubt, np.zeros(len(absent))]),
        (_listing(form, axes.modes, rows),),
    )


def own_totals(
    book: Book, columns: Sequence[str], form: Form, axes: Axes, listed: Array | None
) -> Totals:
    """The totals among a coarse table's rows. Its finest rows become totals of their cells.

    Those that are published are in its view, so here they are only numbers. `columns` are the
    names that the book's columns have in `form`.
    """
    places = book.places(axes.positions)
    sizes = [form.shape[form.columns.index(name)] for name in columns]
    inner, _ = book.totals(places, sizes, f"totals in {form.view.name}")
    coords = dict(zip(columns, np.unravel_index(inner.keys, sizes), strict=True))
    rows = np.ravel_multi_index(
        [coords[n] if n else 0 * inner.keys for n in form.columns], form.shape
    )
    cells = np.flatnonzero(book.is_cell)
    values = book.bounds.values[cells[np.argsort(book.keys(places, sizes, cells), kind="stable")]]
    hidden = np.flatnonzero(np.isnan(values))
    _, keys, weights = _counting(form, axes.modes, rows[hidden], listed)
    weights = sparse.hstack(
        [weights[: len(hidden)], sparse.csr_array((len(hidden), inner.parts.shape[1]))]
    )
    above = sparse.hstack([sparse.csr_array((inner.parts.shape[0], len(keys))), inner.matrix])
    known = Bounds.of(values)
    return replace(
        inner,
        keys=keys,
        parts=Cells.from_sparse(sparse.vstack([weights, above], "csr")),
        owners=len(keys) + np.append(hidden, inner.owners),
        roles=np.append(np.full(len(hidden), Role.PRIMARY, np.uint8), inner.roles),
        remainders=np.hstack([np.zeros((4, len(hidden))), inner.remainders]),
        low=np.append(known.low, inner.low),
        high=np.append(known.high, inner.high),
        errors=np.append(np.zeros(len(rows)), inner.errors),
        tolerance=np.append(np.zeros(len(keys)), inner.tolerance),
        listings=(_listing(form, axes.modes, rows), replace(inner.listings[0], groupings=())),
    )
