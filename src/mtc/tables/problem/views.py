"""A table of totals as a dense View."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mtc.core.cells import Cells
from mtc.core.problem import Problem, find_time_axis
from mtc.core.ranges import ANYTHING, Bounds, Range, Ranges
from mtc.core.views import Aggregation, View
from mtc.runtime.errors import InputError
from mtc.runtime.limits import require_memory
from mtc.tables.detection.unadded import ERROR
from mtc.tables.figures import Figures
from mtc.tables.problem.axes import Axes
from mtc.tables.problem.conversions import converted
from mtc.tables.problem.coverage import uncovered
from mtc.tables.problem.crosswalks import DOUBT
from mtc.tables.problem.roles import Roles
from mtc.tables.reading.table import sort_cells, warn
from mtc.tables.totals.discrepancy import Sums, are_most, in_words, noise_of, unlisted_of
from mtc.tables.totals.evidence import NOISE, last_digit

CHECKED_CELLS = 1 << 24  # the most published cells that totals are compared with
SEEN = 5000  # figures that show the step of a rounding
MANY = 100  # nonzero figures: too many to be all round by chance


def ranges_of(
    shape: tuple[int, ...], keys: np.ndarray, bounds: Bounds, rest: Range
) -> Ranges | None:
    """The ranges of the rows that have no value, at ascending `keys`."""
    has_range = (bounds.low < bounds.high) & ((bounds.low != rest[0]) | (bounds.high != rest[1]))
    return (
        Ranges.of(shape, keys[has_range], bounds.at(has_range), rest)
        if has_range.any() or rest != ANYTHING
        else None
    )


@dataclass(frozen=True, eq=False)
class Form:
    """A view before its rows are entered. `view` has no values."""

    view: View
    columns: list[str | None]  # of each axis; None where the mode is summed out
    unknown: tuple[np.ndarray, ...]  # along each axis, the labels of which the table says nothing
    zeros: bool  # whether an absent row is zero
    absent: Range | None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.unknown))

    def dense(self, keys: np.ndarray, figures: np.ndarray, fill: float) -> np.ndarray:
        table = np.full(self.shape, fill, float)
        table.ravel()[keys] = figures
        return table

    def filled(self, keys: np.ndarray, bounds: Bounds) -> View:
        figures = bounds.values
        values = self.dense(keys, figures, 0.0 if self.zeros else np.nan)
        for axis, unknown in enumerate(self.unknown):
            np.moveaxis(values, axis, 0)[unknown] = np.nan
        ranged = np.flatnonzero(
            np.isnan(figures) & (bounds.bounded | (self.absent not in (None, ANYTHING)))
        )
        ranged = ranged[np.argsort(keys[ranged])]
        ranges = ranges_of(self.shape, keys[ranged], bounds.at(ranged), self.absent or ANYTHING)
        return replace(self.view, values=values, ranges=ranges)


def form_of(figures: Figures, roles: Roles, axes: Axes, absent: str) -> Form:
    by_mode = {roles.mode_of(column): column for column in figures.columns}
    columns = [by_mode.get(mode.name) for mode in axes.modes]
    aggregations, labels = [], []
    for axis, (mode, column) in enumerate(zip(axes.modes, columns, strict=True)):
        if column is None:
            whole = np.zeros(len(mode), np.int64)
            every = Aggregation(f"all {mode.name}", axis, np.array(["all"], "O"), whole)
            timely = axis == find_time_axis(axes.modes)
            aggregations.append(converted(every, roles.conversion) if timely else every)
        elif column != mode.name:
            aggregations.append(axes.aggregations[column])
        labels.append(mode.labels if column == mode.name else aggregations[-1].labels)
    if not aggregations and not figures.beside.keys() & {ERROR, DOUBT}:
        warn(
            f"{figures.table.name} has every fine column, so it is read as single cells. If it "
            "holds totals, give its coarse column a name of its own and say what that groups; or, "
            "if each covers several steps, their number as 'window'."
        )
    zeros = absent == "zero" and figures.absent is None
    sums = [each for each in roles.coarse if not each.mean]
    unknown = tuple(np.zeros(len(each), bool) for each in labels)
    for axis, column in enumerate(columns):
        if column is not None and zeros:
            unknown[axis][uncovered(figures, column, axis, roles, axes, sums)] = True
        if column in roles.groups and (grouping := axes.aggregations[column]).known:
            unknown[axis][grouping.sizes == 0] = True
    view = View(figures.name, tuple(aggregations), np.empty(0, np.float32), figures.mean)
    return Form(view, columns, unknown, zeros, figures.absent)


def to_view(figures: Figures, roles: Roles, axes: Axes, absent: str) -> View:
    form = form_of(figures, roles, axes, absent)
    shape, columns = form.shape, form.columns
    require_memory(
        12.0 * math.prod(shape),
        f"{figures.table.name}, with {' x '.join(f'{length:,}' for length in shape)} cells,",
        f"If '{columns[int(np.argmax(shape))]}' is an identifier, drop that column.",
    )
    keys = axes.keys(figures, columns, shape)
    listed = np.zeros(math.prod(shape), bool)
    listed[keys] = True
    if np.count_nonzero(listed) < len(keys):
        sort_cells([figures.table], keys)
    errors, doubt = (
        form.dense(keys, np.nan_to_num(amounts), 0)
        if (amounts := figures.beside.get(name)) is not None and amounts.any()
        else None
        for name in (ERROR, DOUBT)
    )
    return replace(form.filled(keys, figures.bounds), errors=errors, noise=doubt)


def with_discrepancies(problem: Problem, notes: list[str]) -> Problem:
    """Allow for what views plainly count beyond their cells, and for rounding and noise."""
    views = [_compared(problem, view, notes) for view in problem.views]
    return replace(problem, views=tuple(_inherited(view, views) for view in views))


def _compared(problem: Problem, view: View, notes: list[str]) -> View:
    """The view, allowing for how its totals differ from the published cells that they count."""
    observed = problem.observed
    loose = view.errors is not None or view.noise is not None or problem.errors is not None
    if not view.known or view.mean or loose or not 0 < len(observed) <= CHECKED_CELLS:
        return view
    parts, seen = view.tally(observed), view.tally(replace(observed, values=np.ones(len(observed))))
    if problem.keys is None:
        counts = replace(view, mean=True).as_sums(np.ones(view.values.shape)).ravel()
    else:
        counts = view.tally(Cells(problem.shape, problem.keys, np.ones(len(problem.keys))))
    complete = (seen > counts - 1e-6) & (seen > 0) & ~np.isnan(view.values.ravel())
    explained = _explained(problem, view, parts, seen, np.flatnonzero(complete), notes)
    _refuse_if_most_conflict(problem, explained, parts, seen, complete)
    return explained


def _refuse_if_most_conflict(
    problem: Problem, view: View, parts: np.ndarray, seen: np.ndarray, complete: np.ndarray
) -> None:
    """`parts` are the sums of each total's published cells, of which there are `seen`."""
    totals = view.values.ravel()
    allowed = NOISE * np.abs(totals) + problem.rounding * (seen + 1) / 2
    allowed = allowed if view.noise is None else allowed + view.noise.ravel()
    wrong = (parts > totals + allowed) & (complete | (not problem.support.signed))
    wrong |= (parts < totals - allowed) & complete & (view.unlisted is None)
    telling = (np.abs(totals) > 0) | wrong
    for tested in (complete & telling, telling):
        if are_most(count := (wrong & tested).sum(), tested.sum(), telling.sum()):
            worst = int(np.where(wrong, np.abs(totals - parts), 0).argmax())
            from mtc.methods.reconciliation.forms import DenseForm  # it loads Numba

            first = DenseForm(problem, [view]).conflict(worst, float(totals[worst] - parts[worst]))
            raise InputError(
                f"{view.name}: {count:,} of the {tested.sum():,} totals that can be "
                f"checked are far from the sums of their published cells ({in_words(first)}). "
                "Check its units and its maps. If it holds averages, name it in 'means'. If the "
                "figures were rounded or made noisy, give the step in 'rounded'."
            )


def _explained(
    problem: Problem, view: View, parts: np.ndarray, seen: np.ndarray, tested: np.ndarray,
    notes: list[str],
) -> View:  # fmt: skip
    """The view with the noise or the unlisted labels that the `tested` totals show."""
    if len(tested) < 2:
        return view
    totals = view.values.ravel()[tested]
    figures = np.append(totals[:SEEN], problem.observed.values[:SEEN])
    # Small counts take few values once rounded, but so many are not all round by chance.
    step = last_digit(figures, 3) if np.count_nonzero(figures) >= MANY else last_digit(figures)
    totals_step = max(step, last_digit(totals))
    sums = Sums(totals, parts[tested], parts[tested], (totals_step + step * seen[tested]) / 2)
    declared = problem.rounding * (seen[tested] + 1) / 2
    if noise := noise_of(sums, step, totals_step > 1, declared):
        off = noise._replace(region=np.ones(1, bool)).of(view.values)
        weighted = any(each.weights is not None for each in view.aggregations)
        why = "the weights of its map are not exact" if weighted else noise.words
        notes.append(
            f"{view.name}: its totals miss their published cells, evidently because {why}. Bounds "
            "and intervals allow for that."
        )
        if noise.amount or noise.share:
            return replace(
                view, noise=off + (totals_step + step * np.sqrt(seen).reshape(off.shape)) / 2
            )
        return replace(view, noise=(totals_step + step * seen.reshape(off.shape)) / 2)
    shares = None if problem.support.signed else unlisted_of(sums, declared, 0.5)
    if shares is not None and (sums.misses(declared) > 0).sum() > 1:
        warn(
            f"{view.name}: where all their cells are published, its totals exceed them by "
            f"about {100 * shares.max():.2g}%. That much is left to labels that no row lists. "
            "If there are none, check the units and the maps."
        )
        return replace(view, unlisted=np.full([1] * view.values.ndim, shares.max()))
    return view


def _inherited(view: View, views: Sequence[View]) -> View:
    """The view with the unlisted share of a finer view, whose unlisted labels it counts too."""
    for other in views:
        if view.unlisted is None and other.unlisted is not None and other.unlisted.size == 1:
            above = (view.aggregation(each.mode) for each in other.aggregations)
            if all(
                a is not None and len(a) <= len(b)
                for a, b in zip(above, other.aggregations, strict=True)
            ):
                return replace(view, unlisted=other.unlisted)
    return view
