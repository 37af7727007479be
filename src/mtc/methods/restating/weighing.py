"""Figures y with standard errors σ: first their compromise, and then the cells that meet it.

    minimise Σ (y - S x)² / σ²,    subject to the exact totals and the ranges.

This is weighted least squares (Stone, Champernowne and Meade, REStud 9, 1942; for forecasts,
Hyndman, Lee and Wang, CSDA 97, 2016). It is done by conditioning, with cell variances so much
larger than the figures' that no model affects it. The method then takes the compromise as exact,
and the errors that it passes on are added to the method's own.

Where exact cells let `auto` measure its model, it needs none of this: a figure is one more piece
of evidence in its conditioning.
"""

import warnings
from dataclasses import replace
from functools import cached_property
from statistics import NormalDist

import numpy as np
from scipy import sparse

from mtc.core.cells import Cells, everything
from mtc.core.estimate import Block
from mtc.core.problem import Problem
from mtc.core.ranges import ANYTHING, Bounds, Ranges
from mtc.core.totals import Listing, Role, Totals
from mtc.methods.contract import Fit, Options
from mtc.methods.reconciliation.conditioning import EXACT, Conditioned, move
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.finishing import Errors, Start
from mtc.methods.reconciliation.proofs import subtotals
from mtc.methods.reconciliation.reconcile import tabulate
from mtc.methods.reconciliation.whole import made_whole
from mtc.methods.restating.terms import Drawing, Restatement, Solve, Solved
from mtc.methods.splitting import mean_cell
from mtc.methods.uncertainty.correlation import Scores
from mtc.methods.uncertainty.draws import Sampler
from mtc.runtime.errors import DataWarning
from mtc.runtime.threads import parallel_map

Array = np.ndarray
FEWEST_EXACT = 30
EASE = 1e4  # how much larger a cell's variance is than that of any figure that counts it
MOST_ROUNDS, SETTLED = 30, 1e-6  # each round leaves about 1 / EASE of the start's influence
FIRM = 1e-7  # the variance of a cell that must not move, over the least variance of a figure
PROBED_CELLS = 2e7  # over all probes: some seconds
FEWEST_PROBES, MOST_PROBES = 40, 400
NOTE = (
    "{:,} figures have standard errors, and were moved to their weighted compromise: by {:.2g} "
    "standard errors at most."
)
FAR = 6  # standard errors: chance moves not one figure in a hundred million so far
DISAGREE = (
    "The figures disagree by more than their errors allow: one had to move by {:.0f} standard "
    "errors, so the intervals are too narrow. Check the errors' units, and with --dry-run that no "
    "subtotal is read as a cell."
)
UNMEASURED = (
    " Intervals carry those errors. Within a total they span every split, as nothing shows how far "
    "the estimated one is off."
)


def loosened(problem: Problem) -> Problem:
    """The problem with each uncertain cell hidden, and made the one part of an uncertain total."""
    if (errors := problem.errors) is None:
        return problem
    count, uncertain = len(errors), errors.find(problem.observed.keys) >= 0
    figures, old = problem.observed.values[uncertain], problem.ranges
    old = old or Ranges.alike(problem.shape, ANYTHING)
    keys = np.union1d(old.low.keys, errors.keys)
    ends = (np.where(errors.find(keys) >= 0, *p) for p in zip(ANYTHING, old.at(keys), strict=True))
    names, labels = zip(*((mode.name, mode.labels) for mode in problem.modes), strict=True)
    cell_totals = Totals(
        errors.keys, Cells.from_sparse(sparse.eye_array(count, 2 * count, format="csr")),
        count + np.arange(count), np.full(count, Role.PRIMARY, np.uint8), np.zeros((4, count)),
        figures, figures, errors.values, np.zeros(2 * count),
        (Listing("cells", names, labels, errors.coords()),),
    )  # fmt: skip
    return problem.changed(
        observed=problem.observed.where(~uncertain),
        ranges=Ranges.of(problem.shape, keys, Bounds(*ends), old.rest),
        totals=Totals.joined([*filter(None, [problem.totals]), cell_totals]),
        errors=None,
    )


def has_exact_cells(problem: Problem) -> bool:
    """Whether enough cells are exact to measure a model, to weigh against uncertain figures."""
    plain = problem.denominator is None and not problem.cumulative
    return plain and len(problem.observed) - len(problem.errors or ()) >= FEWEST_EXACT


class Weighing(Restatement):
    @cached_property
    def _loose(self) -> Problem:
        return loosened(self.problem.with_known_maps())

    @cached_property
    def _block(self) -> Constraints:
        return Constraints(self._loose, everything(self.problem.shape))

    @cached_property
    def _places(self) -> Array:
        return self.keys.searchsorted(self._block.cells)

    def _ease(self, cells: Array) -> Array:
        """A variance for each open cell. Those of one total share its moves by their sizes."""
        block, errors = self._block, self._block.errors
        counts = block.add_up(np.ones(len(cells)), 2).clip(1e-9)
        shares = np.where(errors > 0, errors / counts, np.inf)[block.keys].min(0, initial=np.inf)
        alone = ((errors > 0) & (np.abs(counts - 1) < 1e-9))[block.keys].any(0)
        sizes = np.abs(cells) + np.where(alone, 1, 1e-3) * np.where(shares < np.inf, shares, 1)
        totals = block.add_up(sizes, 2)
        return EASE * sizes * (errors**2 / np.where(totals > 0, totals, np.inf)).max()

    def _compromise(self, whole: bool) -> Array:
        block, places = self._block, self.problem.observed.find(self._block.cells)
        cells = np.full(len(places), mean_cell(self.problem.with_known_maps()) or 1.0)
        cells[places >= 0] = self.problem.observed.values[places[places >= 0]]
        bounds, uncertain = block.bounds(), self._block.errors > 0
        for _ in range(MOST_ROUNDS):
            values = move(block, cells, bounds, self._ease(cells), EXACT)[0]
            change, cells = block.add_up(values[: len(cells)] - cells), values[: len(cells)]
            if (np.abs(change) <= SETTLED * self._block.errors)[uncertain].all():
                break
        return made_whole(block, values, bounds)[0] if whole else values

    def _exact(self, values: Array) -> Problem:
        """The problem with each uncertain figure replaced by its compromise."""
        problem, block = self.problem, self._block
        cells = Cells(problem.shape, block.cells, values[: len(block.cells)])
        figures, places = (
            problem.observed.values.astype(np.float64),
            cells.find(problem.observed.keys),
        )
        figures[places >= 0] = cells.values[places[places >= 0]]
        views = []
        for view in problem.views:
            if view.errors is not None and view.known:
                sums = (view.tally(cells) + view.tally(block.observed)).reshape(view.values.shape)
                sums = sums / view.as_sums(np.ones(sums.shape)).clip(1e-300)
                view = replace(
                    view, values=np.where(view.errors > 0, sums + 0 * view.values, view.values)
                )
            views.append(replace(view, errors=None))
        if (totals := problem.totals) is not None:
            matrix, offsets = subtotals(block)
            sums, uncertain = (matrix @ values + offsets)[: len(totals)], totals.errors > 0
            low, high = (
                np.where(uncertain & totals.defined, sums, e) for e in (totals.low, totals.high)
            )
            totals = replace(totals, low=low, high=high, errors=0 * totals.errors)
        observed = replace(problem.observed, values=figures)
        return problem.changed(observed=observed, views=tuple(views), totals=totals, errors=None)

    def _moved(self, cells: Array, shifts: Array, bounds: Bounds, ease: Array) -> Array:
        """The open cells, moved as if each uncertain figure were their sum plus its `shifts`."""
        return move(self._block.around(cells, shifts), cells, bounds, ease, EXACT)[0]

    def _passed_on(self, cells: Array) -> tuple[Array, Array]:
        """The standard errors that the figures give the open cells, and the sparse totals.

        Each figure is shifted by its error in turn; or if they are many, all at once with random
        signs (Hutchinson, Commun Stat 18, 1989).
        """
        block, errors, ease = self._block, self._block.errors, self._ease(cells)
        low, high = block.bounds()
        low[: len(cells)], high[: len(cells)] = -np.inf, np.inf
        rows, sums = np.flatnonzero(errors), subtotals(block)[0][:, : len(cells)]
        most = int(np.clip(PROBED_CELLS // (len(cells) + 1), FEWEST_PROBES, MOST_PROBES))
        still = self._moved(cells, 0 * errors, Bounds(low, high), ease)[: len(cells)]

        def probe(index: int) -> Array:
            signs = np.random.default_rng(index).choice([-1, 1], len(errors)) / np.sqrt(most)
            shifts = errors * (
                np.arange(len(errors)) == rows[index] if len(rows) <= most else signs
            )
            change = self._moved(cells, shifts, Bounds(low, high), ease)[: len(cells)] - still
            return np.append(change, sums @ change) ** 2

        squares = np.zeros(len(cells) + sums.shape[0])
        for start in range(0, count := min(len(rows), most), FEWEST_PROBES):
            squares += sum(parallel_map(probe, range(start, min(start + FEWEST_PROBES, count))))
        return np.sqrt(squares[: len(cells)]), np.sqrt(squares[len(cells) :])

    def fit(self, solve: Solve, options: Options) -> Fit:
        problem, block = self.problem, self._block
        compromise = self._compromise(options.whole)
        exact = self._exact(compromise)
        solved = Solved(exact, solve(exact, options))
        cells = solved.cells.map((), lambda array: array[self._places])
        measured = solved.fit.diagnostics.get("spread_from") is not None

        def errors(_: Conditioned, totals: Array) -> tuple[Errors, Errors]:
            passed, of_totals = self._passed_on(cells.values)
            total_block = Block((), totals, totals.copy(), totals.copy(), 0 * totals)
            for target, source in (
                zip(total_block[2:5], solved.totals[2:5], strict=True) if solved.totals else ()
            ):
                target[: len(source)] = np.nan_to_num(source)  # type: ignore[index, arg-type]
            return _widened(cells, passed, options.level, measured), _widened(
                total_block, of_totals, options.level, measured
            )

        firm = np.full(
            len(cells.values),
            FIRM * self._block.errors.min(where=self._block.errors > 0, initial=np.inf) ** 2,
        )
        start = Start(cells.values, firm, None if cells.spread is None else errors)
        table = tabulate(self._loose, lambda _: (block, start), options, [block.selection])
        gaps = np.abs(np.nan_to_num(block.remaining) - block.add_up(compromise[: len(block.cells)]))
        moves = gaps[self._block.errors > 0] / self._block.errors[self._block.errors > 0]
        note = NOTE.format(len(moves), round(moves.max(initial=0), 2))
        if moves.max(initial=0) > FAR:
            warnings.warn(DISAGREE.format(moves.max()), DataWarning, stacklevel=2)
        diagnostics = solved.fit.diagnostics | table.audit.diagnostics
        if cells.spread is not None and options.level < 1:
            diagnostics["level"] = options.level
            note += UNMEASURED * bool(not measured and (cells.lower < cells.upper).any())  # type: ignore[operator]
        solved.fit = replace(solved.fit, diagnostics=diagnostics, conflicts=table.audit.conflicts)
        totals = table.totals.block if table.totals and problem.totals else None
        totals = totals and totals.map((), lambda array: array[: len(problem.totals or ())])
        return self.finished(
            solved,
            Solved(self._loose, Fit(table.estimate, totals=table.totals)).cells,
            totals,
            note,
        )

    def drawing(self, working: Sampler) -> Drawing:
        bounds, count = self._block.bounds(), len(self._places)
        ease = self._ease(working.estimates.values[self._places])

        def drawn(scores: Scores, tolerance: float) -> Array:
            values = working.draw(scores, tolerance).values
            normal = np.random.default_rng([*scores.seed, 2]).standard_normal(
                len(self._block.errors)
            )
            moved = self._moved(values[self._places], normal * self._block.errors, bounds, ease)
            if working.uncertainty.whole and tolerance == EXACT:
                moved = made_whole(self._block, moved, bounds)[0]
            values[self._places] = moved[:count]
            return values

        return drawn


def _widened(block: Block, passed: Array, level: float, measured: bool) -> Errors:
    """A block's errors with those `passed` on by the figures.

    Independent errors add as squares. Bounds grow with the totals that set them.
    """
    assert block.lower is not None and block.upper is not None and block.spread is not None
    half = NormalDist().inv_cdf((1 + min(level, 1 - 1e-9)) / 2) * passed
    below, above = block.values - block.lower, block.upper - block.values
    if measured:
        below, above = np.hypot(below, half), np.hypot(above, half)
    else:
        growth = np.divide(
            above, block.values, out=np.zeros(len(half)), where=(block.values > 0) & (half > 0)
        )
        below, above = below + half, above + half * (1 + growth)
    return Errors(
        np.hypot(block.spread, passed), Bounds(block.values - below, block.values + above)
    )
