"""On workers: a part or a slice of a published table, read and solved as an ordinary table.

A part's fit gives each hidden figure an estimate, a spread and an interval. A slice then moves
those estimates, each by its own variance, until all totals are met: those above the parts too.
Only published figures are ever held fixed, so whatever a slice proves is true of the table.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtc.cluster.exchange import PART, ROW, SLICE, fetch, store
from mtc.core.cells import Cells
from mtc.core.estimate import CPModel
from mtc.core.problem import Problem
from mtc.core.ranges import Bounds
from mtc.core.support import Support
from mtc.methods import registry
from mtc.methods.auto.hints import refuted_tops, without_tops
from mtc.methods.basis import at_keys
from mtc.methods.contract import Fit, Options
from mtc.methods.reconciliation.conditioning import Conditioned
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.finishing import Errors, Start
from mtc.methods.reconciliation.proofs import subtotals
from mtc.methods.reconciliation.reconcile import reconcile
from mtc.methods.splitting import mean_cell
from mtc.runtime.errors import InputError
from mtc.runtime.threads import single_threaded_blas
from mtc.tables.inputs import Inputs
from mtc.tables.problem.build import read_loaded
from mtc.tables.problem.loading import load_tables
from mtc.tables.published import ADDED, filled_table
from mtc.tables.reading.sheet import Sheet
from mtc.tables.reading.table import kept_warnings

Array = np.ndarray
FIRST = [*ADDED[:3], "spread"]
LEAST_VARIANCE = 1e-9  # of a cell's size, so that even a sure one can give way


class Report(NamedTuple):
    """What comes back of a piece. `fit` has no estimates: those are in a file."""

    fit: Fit
    notes: tuple[str, ...]
    cautions: tuple[str, ...]
    warned: list[Warning | str]
    cells: int
    hidden_totals: int
    withheld: bool
    loose: bool | None  # whether its totals need not be exact; None if it has none


@dataclass(frozen=True, eq=False)
class Solver:
    inputs: Inputs  # with the settled layout, and no table
    like: Sheet  # the whole table's, with no cells
    support: Support
    method: str
    options: Options

    def _read(self, rows: pd.DataFrame) -> Problem:
        like = self.like
        sheet = Sheet.of_frame(
            like.name, rows.drop(columns=[PART, SLICE]), delimiter=like.delimiter,
            sample_of=like.sample_of,
        )  # fmt: skip
        inputs, notes = replace(self.inputs, observed=sheet), list[str]()
        # The client has told of the layout, so only the notes on this piece's sums are kept.
        with kept_warnings() as cautions:
            problem = read_loaded(load_tables(inputs, []), inputs, notes).problem
        return replace(problem, inherited=self.support, notes=(*notes,), cautions=(*cautions,))

    def fit_part(self, number: int, dealt: Sequence[Path], path: Path) -> Report:
        options = replace(self.options, whole=False)
        options = replace(options, level=Options.level) if options.level == 1 else options
        with _on_a_piece() as warned:
            problem = self._read(rows := fetch(dealt, (PART, "==", number)))
            fit = registry.fit(self.method, problem, options)
        assert (table := problem.published) is not None
        first = _added(problem, fit)[FIRST[:3]].assign(spread=np.nan)
        cells = np.flatnonzero(table.gaps & (table.keys >= 0))
        if (spread := at_keys(problem, fit.estimate, table.keys[cells]).spread) is not None:
            first.iloc[cells, -1] = spread
        first[ROW], first[SLICE] = rows.index, rows[SLICE].to_numpy()
        store((own for _, own in first.groupby(SLICE)), path)
        return _report(problem, fit, warned)

    def fit_slice(
        self, number: int, dealt: Sequence[Path], fitted: Sequence[Path], refuted: bool,
        path: Path,
    ) -> Report:  # fmt: skip
        """From the parts that were `fitted`, which may have `refuted` a range, or else alone."""
        with _on_a_piece() as warned:
            problem = self._read(rows := fetch(dealt, (SLICE, "==", number)))
            if not fitted:
                fit = registry.fit(self.method, problem, self.options)
            else:
                first = fetch(fitted, (SLICE, "==", number)).reindex(rows.index)
                if refuted and len(tops := refuted_tops(problem)):
                    problem = without_tops(problem, tops)[0]
                with single_threaded_blas():
                    fit = reconcile(
                        problem, lambda block: _start(block, problem, first), self.options
                    )
        store([_added(problem, fit)], path)
        return _report(problem, fit, warned)


@contextmanager
def _on_a_piece() -> Iterator[list[Any]]:
    try:
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as warned:
            yield warned
    except InputError as error:
        raise type(error)(f"{error}\nA worker found this in its own share of the rows.") from None


def _added(problem: Problem, fit: Fit) -> pd.DataFrame:
    """The columns that `to_table` adds, and each row's number."""
    assert problem.published is not None
    added = filled_table(problem, fit).iloc[:, -len(ADDED) :].set_axis(ADDED, axis=1)
    return added.assign(**{ROW: problem.published.records.index})


def _report(problem: Problem, fit: Fit, warned: list[Any]) -> Report:
    assert (table := problem.published) is not None
    return Report(
        Fit(CPModel(()), diagnostics=fit.diagnostics, conflicts=fit.conflicts),
        problem.notes,
        problem.cautions,
        [each.message for each in warned],
        problem.size,
        int(np.count_nonzero(table.gaps & (table.totals >= 0))),
        problem.withheld,
        None if problem.totals is None else problem.totals.is_loose,
    )


def _start(block: Constraints, problem: Problem, first: pd.DataFrame) -> Start:
    """`first` has a row for each of the table's, which is blank where no part gave an estimate.

    An interval stays as its part gave it, which knew less than the slice does.
    """
    assert (table := problem.published) is not None
    listed = np.flatnonzero(table.keys >= 0)
    listed = listed[np.argsort(table.keys[listed])]
    rows = listed[Cells(problem.shape, table.keys[listed], listed).find(block.cells)]
    values, lower, upper, spread = first[FIRST].to_numpy(np.float64)[rows].T
    typical = abs(mean_cell(problem)) or 1.0
    values = np.nan_to_num(values, nan=typical)
    spread = np.where(np.isnan(spread), np.abs(values), spread)
    lower, upper = (
        np.where(np.isnan(lower), -np.inf, lower),
        np.where(np.isnan(upper), np.inf, upper),
    )

    def errors(found: Conditioned, totals: Array) -> tuple[Errors, Errors]:
        cells = found.values[: len(values)]
        # Of a total that no part has, the cells' errors are added as independent ones.
        weights = subtotals(block)[0][:, : len(values)]
        plus, less = weights.maximum(0).power(2), weights.minimum(0).power(2)
        plus.eliminate_zeros()
        less.eliminate_zeros()
        below, above = (cells - lower).clip(0) ** 2, (upper - cells).clip(0) ** 2
        ends = (
            totals - np.sqrt(plus @ below + less @ above),
            totals + np.sqrt(plus @ above + less @ below),
        )
        for end, name in zip(ends, FIRST[1:3], strict=True):
            own = (table.totals >= 0) & first[name].notna().to_numpy()
            end[table.totals[own]] = first[name].to_numpy()[own]
        of_totals = Errors(np.sqrt((plus + less) @ spread**2), Bounds(*ends))
        return Errors(spread, Bounds(lower, upper)), of_totals

    return Start(values, spread**2 + LEAST_VARIANCE * (np.abs(values) + typical), errors)
