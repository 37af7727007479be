"""Figures with a denominator d, as counts x in [0, d] that follow it. A rate is per x / d.

So a total of rates is their mean, weighted by d.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mtc.core.cells import Cells
from mtc.core.estimate import Basis, Block
from mtc.core.problem import Problem
from mtc.core.ranges import ANYTHING, Bounds, Ranges
from mtc.core.support import Support
from mtc.core.totals import Remainders, Role, Totals
from mtc.core.views import View
from mtc.methods.contract import Fit, Options
from mtc.methods.restating.terms import Drawing, Restatement, Solve, Solved, bounds_of
from mtc.methods.uncertainty.draws import Sampler
from mtc.runtime.errors import InputError

Array = np.ndarray
THROUGH_COUNTS = "The rates were completed through their counts. Any conflicts are stated in those."
SAME = 1e-9  # relative gap within which a total's denominator equals the sum of its parts'


def _times(bounds: Bounds, factor: Array) -> Bounds:
    return Bounds(
        *(
            np.where(np.isfinite(end), np.nan_to_num(end, posinf=0, neginf=0) * factor, end)
            for end in bounds
        )
    )


class Rates(Restatement):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert problem.denominator is not None
        self.denominator, self.per = problem.denominator, problem.denominator.per
        self.sizes = self.denominator.cells.at(Cells(problem.shape, self.keys, self.keys))
        self.units = np.nan_to_num(self.sizes) / self.per if self.per else np.ones(len(self.keys))

    @cached_property
    def _blur(self) -> Array:
        """How far the count of a rate in a band, such as 80-84, may lie outside it."""
        low, high = bounds_of(self.problem, self.keys)
        whole = (
            self.per > 1
            and not np.mod(self.problem.ranges.ends if self.problem.ranges else 0, 1).any()
        )
        half = max(self.problem.rounding, whole) / 2
        return half * self.units * ((low < high) & Bounds(low, high).bounded)

    def _in_counts(self, cells: Cells) -> Cells:
        return replace(cells, values=cells.values * self.units[self.keys.searchsorted(cells.keys)])

    @cached_property
    def _working(self) -> Problem:
        problem = self.problem
        sizes = replace(self.denominator.cells, absent=None, exposure=True)
        working = problem.changed(
            indicators=(sizes, *problem.indicators), ceiling=sizes, denominator=None
        )
        if not self.per:
            return working
        errors = problem.errors and self._in_counts(problem.errors)
        return replace(
            working,
            observed=self._in_counts(problem.observed),
            ranges=problem.ranges and self._ranges(problem.ranges),
            errors=errors.where(errors.values > 0) if errors else None,
            views=tuple(map(self._view, problem.views)),
            totals=problem.totals and self._totals(problem.totals),
            rounding=0.0,
            inherited=Support(signed=False, whole=False),
        )

    def _ranges(self, ranges: Ranges) -> Ranges:
        hidden = self.problem.observed.find(self.keys) < 0
        ends = _times(ranges.at(self.keys), self.units).at(hidden)
        high = np.where(ends.bounded, np.fmin(ends.high, self.sizes[hidden]), np.inf)
        rest = ANYTHING if self.problem.keys is None else (0.0, 0.0)
        count_bounds = Bounds(np.minimum(ends.low, high), high)
        return Ranges.of(self.problem.shape, self.keys[hidden], count_bounds, rest)

    def _view(self, view: View) -> View:
        """The view in counts. Each published rate in a total may be off by half its last digit."""
        problem, shape = self.problem, view.values.shape
        units = view.tally(Cells(problem.shape, self.keys, self.units)).reshape(shape)
        published = self._in_counts(
            replace(problem.observed, values=np.ones(len(problem.observed)))
        )
        noise = problem.rounding / 2 * (units + view.tally(published).reshape(shape))
        noise += view.tally(Cells(problem.shape, self.keys, self._blur)).reshape(shape)
        ranges = view.ranges
        if ranges is not None:
            blank = np.flatnonzero(np.isnan(view.values))
            ranges = Ranges.of(
                shape, blank, _times(ranges.at(blank), units.ravel()[blank]), ANYTHING
            )
        return replace(
            view,
            values=view.values * units,
            mean=False,
            ranges=ranges,
            noise=noise if view.noise is None else noise + view.noise * units,
            errors=None if view.errors is None else view.errors * units,
        )

    @cached_property
    def _of_nodes(self) -> Array:
        """The units of the sparse totals' cells, and of those totals. NaN where none is known."""
        totals, stated = self.problem.totals, self.denominator.totals
        assert totals is not None
        stated = np.full(len(totals), np.nan) if stated is None else stated / self.per
        units = np.append(self.units[self.keys.searchsorted(totals.keys)], stated)
        closed = totals.primary & (totals.remainders[0] == totals.remainders[1])
        rows = np.flatnonzero(closed & np.isnan(units)[totals.owners])
        while len(rows) and (ready := ~np.isnan(sums := totals.matrix[rows] @ units)).any():
            units[totals.owners[rows[ready]]], rows = sums[ready], rows[~ready]
        return units

    def _totals(self, totals: Totals) -> Totals:
        """The totals in counts. Where a denominator exceeds its parts', the rest has any rate."""
        units, cells = self._of_nodes, len(totals.keys)
        safe_units, known = np.nan_to_num(units), ~np.isnan(units)
        bounds = _times(Bounds(totals.low, totals.high), safe_units[cells:])
        low, high = (np.where(known[cells:], *pair) for pair in zip(bounds, ANYTHING, strict=True))
        left = units[totals.owners] - sparse.csr_array(totals.matrix) @ units
        left[np.abs(left) <= SAME * safe_units[totals.owners]] = 0
        rate = np.where(totals.exact, totals.low, np.nan)[(totals.owners - cells).clip(0)]
        usual = np.where(left > 0, left * rate, 0)
        sound = (left >= 0) & np.isfinite(totals.remainders[0])
        remainders = Remainders(
            np.where(sound, 0, -np.inf),
            np.where(sound, left * self.per, np.inf),
            np.where(sound, usual, np.nan),
            np.where(sound, np.nan_to_num(usual * (left * self.per - usual)) / 10, 0),
        )
        blur = np.append(self._blur[self.keys.searchsorted(totals.keys)], np.zeros(len(totals)))
        tolerance = np.zeros(len(safe_units))
        np.maximum.at(tolerance, totals.owners, abs(totals.matrix) @ blur)
        return replace(
            totals, low=low, high=high, errors=totals.errors * safe_units[cells:],
            remainders=np.array(remainders),
            tolerance=tolerance + self.problem.rounding / 2 * safe_units,
            roles=np.where(sound | totals.primary, totals.roles, np.uint8(Role.UNUSED)),
        )  # fmt: skip

    def _as_rates(self, block: Block, units: Array, published: Array) -> Block:
        """Counts as rates. `published` figures come back as given; no denominator means no rate."""
        assert block.basis is not None
        given, void = (block.basis == Basis.GIVEN) & ~np.isnan(published), ~(units > 0)

        def rates(counts: Array) -> Array:
            if counts is block.basis:
                return np.where(void & ~given, np.uint8(Basis.NOT_APPLICABLE), counts)
            estimates = np.minimum(counts / np.where(void, np.inf, units), self.per)
            return estimates if counts is block.spread else np.where(given, published, estimates)

        return block.map((), rates)

    def fit(self, solve: Solve, options: Options) -> Fit:
        if self.per and options.whole:
            raise InputError("'whole' asks for whole numbers, but these are rates. Leave it out.")
        solved = Solved(self._working, solve(self._working, options))
        cells, totals, stated = solved.cells, solved.totals, self.problem.totals
        if not self.per:
            return self.finished(solved, cells, totals, "")
        cells = self._as_rates(cells, self.units, bounds_of(self.problem, self.keys).values)
        if totals is not None and stated is not None:
            units, figures = (
                self._of_nodes[len(stated.keys) :],
                Bounds(stated.low, stated.high).values,
            )
            totals = self._as_rates(totals, units, figures)
            totals.values[~(units > 0) & ~stated.exact] = np.nan
        return self.finished(solved, cells, totals, THROUGH_COUNTS)

    def drawing(self, working: Sampler) -> Drawing:
        units = np.where(self.units > 0, self.units, np.inf)
        return lambda scores, tolerance: working.draw(scores, tolerance).values / units
