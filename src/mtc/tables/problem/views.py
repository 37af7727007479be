"""A table of totals as a dense View."""

import math
from collections.abc import Sequence
from dataclasses import replace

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


def to_view(facts: Facts, roles: Roles, axes: Axes, absent: str) -> View:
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
    shape = tuple(map(len, labels))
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

    def dense(figures: np.ndarray, fill: float) -> np.ndarray:
        table = np.full(shape, fill)
        table.ravel()[keys] = figures
        return table

    zeros = absent == "zero" and facts.absent is None
    values = dense(facts.values, 0.0 if zeros else np.nan)
    sums = [each for each in roles.coarse if not each.mean and not each.inner]
    for axis, column in enumerate(columns):
        by_label = np.moveaxis(values, axis, 0)
        if column is not None and zeros:
            by_label[uncovered(facts, column, axis, roles, axes, sums)] = np.nan
        if column in roles.groups and (grouping := axes.aggregations[column]).known:
            by_label[grouping.sizes == 0] = np.nan
    ranged = np.flatnonzero(
        np.isnan(facts.values) & (facts.bounds.bounded | (facts.absent not in (None, ANYTHING)))
    )
    ranged = ranged[np.argsort(keys[ranged])]
    ranges = ranges_of(shape, keys[ranged], facts.bounds.at(ranged), facts.absent or ANYTHING)
    unlisted, noise = (
        dense(own, 0) if (own := facts.beside.get(n)) is not None and own.any() else None
        for n in (UNLISTED, NOISE)
    )
    return View(facts.name, tuple(aggregations), values, facts.mean, ranges, unlisted, noise)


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
