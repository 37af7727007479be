"""Running totals X as their increments x ≥ 0: X[t] = X[t-1] + x[t].

The increments are the cells of the working problem, and each running total is a total of them.
What a series had before its first step is a remainder, of which nothing is assumed. But in
a series that is never published it is a cell, which takes its share of the totals as the rest do.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from mtc.core.cells import Cells
from mtc.core.estimate import Basis, Block
from mtc.core.problem import Indicator, Problem, time_axis
from mtc.core.ranges import Bounds, Ranges
from mtc.core.totals import Listing, Role, Totals
from mtc.methods.auto.grid import Series
from mtc.methods.contract import Fit, Options
from mtc.methods.reconciliation.conditioning import EXACT
from mtc.methods.reconciliation.proofs import subtotals
from mtc.methods.restating.terms import Drawing, Restatement, Solve, Solved, bounds_of
from mtc.methods.uncertainty.correlation import Scores
from mtc.methods.uncertainty.draws import Sampler
from mtc.runtime.errors import MethodNotApplicable
from mtc.runtime.limits import require_memory

Array = np.ndarray
BYTES_AN_ENTRY = 100
INCREMENTS = "The running totals were completed through their increments, which is what was tested."


class RunningTotals(Restatement):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.time = time_axis(problem.modes, "'cumulative'")
        void = np.isin(self.keys, () if problem.inapplicable is None else problem.inapplicable)
        self.places = np.flatnonzero(~void)  # of the running totals, among all cells
        self.cells = Cells(problem.shape, self.keys[self.places], self.places)
        series = Series.of(self.cells, self.time)
        self.order, self.numbers = series.order, series.numbers
        self.before = np.empty(len(self.places), np.int64)  # in its series, or -1
        self.before[series.order] = np.roll(series.order, 1)
        self.before[series.order[series.starts[:-1]]] = -1
        self.bounds = bounds_of(problem, self.cells.keys)
        if problem.ceiling is not None:
            self.bounds.high[:] = np.fmin(self.bounds.high, problem.ceiling.at(self.cells))
        self.pinned = self._pin_by_totals()
        unseen = np.bincount(self.numbers, ~np.isnan(self.bounds.values))[self.numbers] == 0
        self.later = np.flatnonzero((self.before >= 0) | unseen)  # those that have an increment
        hidden = np.isnan(self.bounds.values)[series.order]
        runs = np.bincount((~hidden | (self.before[series.order] < 0)).cumsum(), hidden)
        require_memory(
            BYTES_AN_ENTRY * float(runs @ runs) / 2,
            f"Adding up gaps of as many as {runs.max():,.0f} steps",
            "Complete a shorter stretch of time, or longer steps.",
        )

    def _pin_by_totals(self) -> Array:
        """Give a last step its period's running total. Returns the steps that become known."""
        if (totals := self.problem.totals) is None:
            return np.empty(0, np.int64)
        matrix, cells = totals.matrix, len(totals.keys)
        rows = np.flatnonzero((np.diff(matrix.indptr) == 1) & (totals.owners >= cells))
        parts, owners = matrix.indices[matrix.indptr[rows]], totals.owners[rows] - cells
        plain = (parts < cells) & totals.exact[owners] & ~totals.remainders[:2, rows].any(0)
        plain &= totals.tolerance[cells + owners] <= self.problem.rounding / 2
        steps, figures = self.cells.find(totals.keys[parts[plain]]), totals.low[owners[plain]]
        hidden = (steps >= 0) & np.isnan(self.bounds.values[steps])
        self.bounds.low[steps[hidden]] = self.bounds.high[steps[hidden]] = figures[hidden]
        return steps[hidden]

    @cached_property
    def _working(self) -> Problem:
        problem, later, values = self.problem, self.later, self.bounds.values
        keys, steps = self.cells.keys[later], self.cells.coord(self.time)
        increments = values[later] - values[self.before[later]]
        hidden, lengths = np.isnan(increments), 1.0 * steps[later] - steps[self.before[later]]
        lengths[self.before[later] < 0] = 1
        length = Indicator("steps since the row before", lengths, keys, exposure=True)
        return problem.changed(
            observed=Cells(problem.shape, keys, increments).where(~hidden),
            ranges=Ranges.of(problem.shape, keys[hidden], Bounds.of(increments[hidden]), (0, 0)),
            indicators=(*problem.indicators, *[length] * bool(lengths.max() > 1)),
            totals=self._totals(later[hidden]),
            listed=True, cumulative=False, withheld=False, rounding=0.0, published=None,
            ceiling=None, unavailable=keys[hidden], inapplicable=None,
        )  # fmt: skip

    def _totals(self, hidden: Array) -> Totals:
        """Totals whose nodes are the `hidden` increments, running totals and problem's totals."""
        problem, old, count = self.problem, self.problem.totals, len(hidden)
        first = np.flatnonzero((self.before < 0) & np.isnan(self.bounds.values))
        first, following = np.setdiff1d(first, hidden), np.flatnonzero(self.before[hidden] >= 0)
        nodes = count + len(self.places) + len(old or ())
        rows = np.append(np.arange(count), following)
        columns = np.append(np.arange(count), count + self.before[hidden[following]])
        parts = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (count + len(first), nodes))
        remainders = np.zeros((4, count + len(first)))
        remainders[1:3, count:] = [[np.inf], [np.nan]]
        labels = tuple(
            np.array([str(x)[:10] if m.labels.dtype.kind == "M" else x for x in m.labels], object)
            for m in problem.modes
        )
        listing = Listing(
            "running totals", tuple(m.name for m in problem.modes), labels, self.cells.coords()
        )
        running = Totals(
            self.cells.keys[hidden], Cells.from_sparse(parts), count + np.append(hidden, first),
            np.full(parts.shape[0], Role.PRIMARY, np.uint8), remainders, *self.bounds,
            np.zeros(len(self.places)), np.full(count + len(self.places), problem.rounding / 2),
            (listing,),
        )  # fmt: skip
        if old is None:
            return running
        old_places = self.cells.find(old.keys)
        node = count + np.append(old_places, len(self.places) + np.arange(len(old)))
        kept = np.flatnonzero(np.append(old_places >= 0, np.ones(len(old), bool)))
        moved = sparse.csr_array((np.ones(len(kept)), (kept, node[kept])), (len(node), nodes))
        tolerance = np.append(running.tolerance, np.zeros(len(old)))
        tolerance[node[kept]] = old.tolerance[kept]
        further = np.where(old.owners < len(old.keys), old.roles.clip(Role.FURTHER), old.roles)
        return Totals(
            running.keys, Cells.from_sparse(sparse.vstack([parts, old.matrix @ moved], "csr")),
            np.append(running.owners, node[old.owners]),
            np.append(running.roles, further).astype(np.uint8),
            np.hstack([running.remainders, old.remainders]), np.append(running.low, old.low),
            np.append(running.high, old.high), np.append(running.errors, old.errors), tolerance,
            (listing, *(replace(each, groupings=()) for each in old.listings)),
        )  # fmt: skip

    def _placed(self, running: Array, void: float = 0.0) -> Array:
        cells = np.full(len(self.keys), void, running.dtype)
        cells[self.places] = running[: len(self.places)]
        return cells

    def fit(self, solve: Solve, options: Options) -> Fit:
        if not len(self.later):
            raise MethodNotApplicable(
                "Running totals need two steps of time. Leave out 'cumulative'."
            )
        solved = Solved(self._working, solve(self._working, options))
        running, count = solved.totals, len(self.places)
        assert running is not None
        if running.lower is not None and running.upper is not None:  # however long the gap
            published = pd.Series(self.bounds.values[self.order]).groupby(self.numbers[self.order])
            ends = (
                published.ffill().fillna(0).to_numpy(),
                published.bfill().fillna(np.inf).to_numpy(),
            )
            slack = self.problem.rounding / 2
            for end in (running.lower, running.upper):
                end[self.order] = end[self.order].clip(ends[0] - slack, ends[1] + slack).clip(0)
        assert running.basis is not None
        running.basis[self.pinned] = Basis.ESTIMATED if self.problem.rounding else Basis.DETERMINED
        cells = running.map(
            (), lambda a: self._placed(a, Basis.NOT_APPLICABLE * (a is running.basis))
        )
        totals: Block | None = running.map((), lambda a: a[count:]) if self.problem.totals else None
        return self.finished(solved, cells, totals, INCREMENTS)

    def drawing(self, working: Sampler) -> Drawing:
        sums, offsets = subtotals(working.block)

        def drawn(scores: Scores, tolerance: float) -> Array:
            whole = working.uncertainty.whole and tolerance == EXACT
            return self._placed(sums @ working.variables(scores, tolerance, whole) + offsets)

        return drawn
