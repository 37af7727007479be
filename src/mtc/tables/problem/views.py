"""A table of totals as a dense View."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mtc.core.problem import Problem
from mtc.core.ranges import ANYTHING, Bounds, Range, Ranges
from mtc.core.views import Aggregation, View
from mtc.runtime.limits import require_memory
from mtc.tables.facts import NOISE, UNLISTED, Facts
from mtc.tables.problem.axes import Axes
from mtc.tables.problem.coverage import uncovered
from mtc.tables.problem.roles import Roles
from mtc.tables.reading.table import sort_cells, warn
from mtc.tables.totals.discrepancy import Sums, noise_of, unlisted_of
from mtc.tables.totals.evidence import last_digit

CHECKED_CELLS = 1 << 24  # of a table whose totals are compared with their published cells


def ranges_of(
    shape: tuple[int, ...], keys: np.ndarray, bounds: Bounds, rest: Range
) -> Ranges | None:
    """Of the rows that have no value, at ascending `keys`."""
    own = (bounds.low < bounds.high) & ((bounds.low != rest[0]) | (bounds.high != rest[1]))
    return (
        Ranges.of(shape, keys[own], bounds.at(own), rest) if own.any() or rest != ANYTHING else None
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


def form_of(facts: Facts, roles: Roles, axes: Axes, absent: str) -> Form:
    by_mode = {roles.mode_of(column): column for column in facts.columns}
    columns = [by_mode.get(mode.name) for mode in axes.modes]
    aggregations, labels = [], []
    for axis, (mode, column) in enumerate(zip(axes.modes, columns, strict=True)):
        if column is None:
            whole = np.zeros(len(mode), np.int64)
            aggregations.append(
                Aggregation(f"all {mode.name}", axis, np.array(["all"], "O"), whole)
            )
        elif column != mode.name:
            aggregations.append(axes.aggregations[column])
        labels.append(mode.labels if column == mode.name else aggregations[-1].labels)
    if not aggregations:
        warn(
            f"{facts.table.name} has every fine column, so it is read as single cells. If it "
            "holds totals, give its coarse column a name of its own and say what that groups."
        )
    zeros = absent == "zero" and facts.absent is None
    sums = [each for each in roles.coarse if not each.mean and not each.inner]
    unknown = tuple(np.zeros(len(each), bool) for each in labels)
    for axis, column in enumerate(columns):
        if column is not None and zeros:
            unknown[axis][uncovered(facts, column, axis, roles, axes, sums)] = True
        if column in roles.groups and (grouping := axes.aggregations[column]).known:
            unknown[axis][grouping.sizes == 0] = True
    view = View(facts.name, tuple(aggregations), np.empty(0, np.float32), facts.mean)
    return Form(view, columns, unknown, zeros, facts.absent)


def to_view(facts: Facts, roles: Roles, axes: Axes, absent: str) -> View:
    form = form_of(facts, roles, axes, absent)
    shape, columns = form.shape, form.columns
    require_memory(
        12.0 * math.prod(shape),
        f"{facts.table.name}, with {' x '.join(f'{length:,}' for length in shape)} cells,",
        f"If '{columns[int(np.argmax(shape))]}' is an identifier, drop that column.",
    )
    keys = axes.keys(facts, columns, shape)
    listed = np.zeros(math.prod(shape), bool)
    listed[keys] = True
    if np.count_nonzero(listed) < len(keys):
        sort_cells([facts.table], keys)
    unlisted, noise = (
        form.dense(keys, own, 0) if (own := facts.beside.get(n)) is not None and own.any() else None
        for n in (UNLISTED, NOISE)
    )
    return replace(form.filled(keys, facts.bounds), unlisted=unlisted, noise=noise)


def with_discrepancies(problem: Problem, names: Sequence[str], notes: list[str]) -> Problem:
    """Allow for what the named views plainly count beyond their cells, or miss by their weights."""
    observed = problem.observed
    if not len(observed) or observed.size > CHECKED_CELLS or not names:
        return problem
    dense, views = observed.to_dense(np.nan), list(problem.views)
    for index, view in enumerate(views):
        if view.name not in names or not view.known or view.mean:
            continue
        parts = view.add_up(dense).ravel()
        tested = np.flatnonzero(~np.isnan(parts + view.values.ravel()))
        counts = replace(view, mean=True).as_sums(np.ones(view.values.shape)).ravel()[tested]
        sums = Sums(view.values.ravel()[tested], parts[tested], parts[tested], counts, ())
        weighted = any(each.weights is not None for each in view.aggregations)
        if len(tested) < 2:
            continue
        if weighted and (noise := noise_of(sums, last_digit(sums.totals), problem.rounding)):
            share = np.median(noise[0] / np.maximum(np.abs(sums.totals), 1e-300))
            views[index] = replace(view, noise=share * np.abs(np.nan_to_num(view.values)))
            notes.append(
                f"{view.name}: the weights of its map hold only to about {share:.1%} where all "
                "cells are published. Bounds and intervals allow for that."
            )
        elif (
            not problem.support.signed
            and (shares := unlisted_of(sums, problem.rounding, 0.5)) is not None
            and (sums.misses(problem.rounding) > 0).sum() > 1
        ):
            views[index] = replace(view, unlisted=np.full([1] * dense.ndim, shares.max()))
            warn(
                f"{view.name}: where all their cells are published, its totals exceed them by "
                f"about {100 * shares.max():.2g}%. That much is left to labels that no row lists. "
                "If there are none, check the units and the maps."
            )
    return replace(problem, views=tuple(_inherited(view, views) for view in views))


def _inherited(view: View, views: Sequence[View]) -> View:
    """A view that groups the same modes more coarsely counts those unlisted labels too."""
    for other in views:
        if view.unlisted is None and other.unlisted is not None and other.unlisted.size == 1:
            above = (view.aggregation(each.mode) for each in other.aggregations)
            if all(
                a is not None and len(a) <= len(b)
                for a, b in zip(above, other.aggregations, strict=True)
            ):
                return replace(view, unlisted=other.unlisted)
    return view
