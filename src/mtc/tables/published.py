"""The user's table again, with an estimate, an interval, a basis and a role on each row."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from mtc.core.estimate import Basis, Block
from mtc.core.problem import Problem
from mtc.core.published import Published, Role, Status
from mtc.methods.basis import at_keys, totals_of
from mtc.methods.contract import Fit
from mtc.runtime.paths import PathLike
from mtc.tables import writing
from mtc.tables.export import free_name

Array = np.ndarray
ADDED = ("estimate", "lower", "upper", "basis", "role")
SIGNIFICANT = 6  # digits of a written estimate, unless its table has more
FURTHER_DECIMALS = 2  # that an estimate may have beyond those of its table
MOST_DECIMALS = 12
SEEN = 10_000  # figures that are sampled to count a table's decimals


def filled_table(problem: Problem, fit: Fit) -> pd.DataFrame:
    table = problem.published
    assert table is not None
    estimate, lower, upper = np.tile(table.numbers, (3, 1))
    basis = np.where(np.isnan(table.numbers), -1, Basis.GIVEN).astype(np.int8)
    cells, totals = (
        np.flatnonzero(table.gaps & (positions >= 0)) for positions in (table.keys, table.totals)
    )
    estimated = [(cells, at_keys(problem, fit.estimate, table.keys[cells]))]
    if len(totals):
        estimated += [(totals, totals_of(problem, fit).map((), lambda a: a[table.totals[totals]]))]
    for rows, block in estimated:
        estimate[rows] = block.values
        basis[rows] = np.where(np.isnan(block.values), -1, _never_given(block))
        lower[rows], upper[rows] = (np.nan,) * 2 if block.lower is None else block[2:4]
    basis[table.status == Status.NOT_APPLICABLE] = Basis.NOT_APPLICABLE
    words = pd.array([each.word for each in Basis], "str").take(basis, allow_fill=True)
    roles = pd.array([each.name.lower() for each in Role], "str").take(table.roles.astype(np.intp))
    return _with_added(table.records, (estimate, lower, upper, words, roles))


def _never_given(block: Block) -> Array:
    """The block's basis, never GIVEN: a mark whose range is one number is no published figure."""
    assert block.basis is not None
    return np.maximum(block.basis, Basis.DETERMINED)


def of_cells(cells: pd.DataFrame, n_modes: int) -> pd.DataFrame:
    """Like `filled_table`, from `to_frame(basis=True)`, where there is no table to give back."""
    estimate, given, *ends, basis = (column for _, column in cells.iloc[:, n_modes:].items())
    records = cells.iloc[:, :n_modes].assign(**{str(estimate.name): estimate.where(given)})
    ends = ends or [estimate.where(given)] * 2
    return _with_added(records, (estimate, *ends, basis, "cell"))


def _with_added(records: pd.DataFrame, columns: Iterable[object]) -> pd.DataFrame:
    names = [free_name(name, records.columns) for name in ADDED]
    return records.reset_index(drop=True).assign(**dict(zip(names, columns, strict=True)))  # type: ignore[arg-type]


def with_useful_digits(table: pd.DataFrame) -> pd.DataFrame:
    """Estimates rounded for a file. Published figures stay, and an interval never narrows."""
    names = list(table.columns[-len(ADDED) :])
    estimate, lower, upper = (table[name].to_numpy(np.float64, copy=True) for name in names[:3])
    given = (table[names[3]] == Basis.GIVEN.word).to_numpy()
    table_decimals = _decimals(
        estimate[given & (table[names[4]] != Role.OTHER.name.lower()).to_numpy()]
    )
    rows = np.flatnonzero(~given & np.isfinite(estimate))
    size = np.abs(estimate[rows])
    wanted = SIGNIFICANT - 1 - np.floor(np.log10(np.where(size > 0, size, 1)))
    unit = 10.0 ** wanted.clip(table_decimals, table_decimals + FURTHER_DECIMALS)
    pinned = lower[rows] == upper[rows]
    estimate[rows] = np.rint(estimate[rows] * unit) / unit + 0.0
    for end, outward in ((lower, np.floor), (upper, np.ceil)):
        rounded = outward(np.round(end[rows] * unit, 4)) / unit + 0.0
        end[rows] = np.where(pinned, estimate[rows], rounded)
    return table.assign(**dict(zip(names, (estimate, lower, upper), strict=False)))


def _decimals(figures: Array) -> int:
    figures = figures[:: len(figures) // SEEN + 1]
    enough = (n for n in range(MOST_DECIMALS) if np.array_equal(figures.round(n), figures))
    return next(enough, MOST_DECIMALS)


def is_filled(table: pd.DataFrame) -> Array:
    """The rows whose estimate is not the publisher's."""
    words = [each.word for each in (Basis.DETERMINED, Basis.ESTIMATED, Basis.EXTRAPOLATED)]
    return table[table.columns[-2]].isin(words).to_numpy()


def write(table: pd.DataFrame, path: PathLike, show_progress: bool = False) -> None:
    writing.check_output(path, len(table))
    write_all([table], path, len(table) * show_progress)


def write_all(tables: Iterable[pd.DataFrame], path: PathLike, shown_rows: int) -> None:
    """Write one table whose rows come in pieces."""

    def shading(frame: pd.DataFrame) -> tuple[int, Array]:
        return frame.shape[1] - len(ADDED), is_filled(frame)

    rounded = map(with_useful_digits, tables)
    writing.write_table(rounded, path, shading, verbatim=True, shown_rows=shown_rows)


def as_read(table: Published, rows: Array) -> Iterator[str]:
    """How each of those rows was read: its role, and its figure or status."""
    for row in rows:
        role, status = Role(table.roles[row]), Status(table.status[row])
        figure = status.name.lower().replace("_", " ")
        figure = figure if np.isnan(table.numbers[row]) else f"{table.numbers[row]:.15g}"
        yield "another measure" if role == Role.OTHER else f"{role.name.lower()}: {figure}"
