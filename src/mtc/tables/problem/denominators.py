"""A denominator laid on the cells, and every table put in the same terms: counts, or rates."""

from dataclasses import replace

import numpy as np

from mtc.core.cells import Cells
from mtc.core.problem import Denominator, Indicator, Problem
from mtc.core.ranges import Bounds, Ranges
from mtc.core.views import View
from mtc.runtime.errors import InputError
from mtc.tables.detection.unadded import DENOMINATOR
from mtc.tables.figures import Figures
from mtc.tables.problem.axes import Axes
from mtc.tables.problem.roles import Roles
from mtc.tables.reading.calendar import show
from mtc.tables.totals.evidence import last_digit

Array = np.ndarray


def denominator_figures(roles: Roles, column: object) -> Figures | None:
    if (observed := roles.observed) is not None and DENOMINATOR in observed.beside:
        values = Bounds.of(observed.beside[DENOMINATOR])
        return replace(observed, name=observed.table.column(str(column)), bounds=values)
    denominator = roles.denominator
    for name in (n for n in (denominator.columns if denominator else ()) if n in roles.groups):
        if denominator and (roles.maps.get(name) is None or roles.maps[name].origin != "calendar"):
            raise InputError(
                f"{denominator.table.name} has a denominator for each '{name}', but one is needed "
                f"for each '{roles.mode_of(name)}'. Complete that table first."
            )
    return denominator


def with_denominator(
    problem: Problem, roles: Roles, axes: Axes, cells: Indicator, source: str, rows: Array | None
) -> Problem:
    """The problem with its denominator. `rows` place the observed rows among the sparse totals."""
    keys = np.arange(problem.size) if problem.keys is None else problem.keys
    sizes = cells.at(Cells(problem.shape, keys, keys))
    per = roles.tables[0].per
    rates = any(each.per for each in roles.tables)
    wrong = ~(sizes >= 0) if rates else sizes < 0
    if problem.inapplicable is not None:
        wrong &= ~np.isin(keys, problem.inapplicable)
    if wrong.any():
        coords = np.unravel_index(keys[wrong.argmax()], problem.shape)
        place = ", ".join(
            f"{m.name} {show(m.labels[c])}" for m, c in zip(problem.modes, coords, strict=True)
        )
        raise InputError(
            f"{source}: the denominator '{cells.name}' is blank or negative for {wrong.sum():,} "
            f"cells, such as {place}. Rates cannot be weighed without it: fill it in first."
        )
    if problem.support.signed:
        raise InputError(f"{source}: a figure with a denominator cannot be negative. Leave it out.")
    if not per and (observed := roles.observed) is not None and len(observed):
        row_sizes = cells.at(
            Cells(problem.shape, *[axes.keys(observed, roles.modes, problem.shape)] * 2)
        )
        if (above := observed.bounds.low > row_sizes).any():
            row = int(above.argmax())
            raise observed.table.error(
                observed.value, row, f"exceeds its denominator, {row_sizes[row]:g}. If the figures "
                "are rates, end their header in 'pct' or, say, 'per 1000'. If they may exceed it, "
                "give it as an indicator.",
            )  # fmt: skip
    by_name, weights = (
        {e.name: e for e in roles.coarse},
        Cells(problem.shape, keys, np.nan_to_num(sizes)),
    )
    views = tuple(_in_terms(view, by_name[view.name].per, per, weights) for view in problem.views)
    if problem.totals is not None and len({each.per for each in roles.tables}) > 1:
        sparse = {listing.table for listing in problem.totals.listings}
        if other := next((e for e in roles.coarse if e.name in sparse and e.per != per), None):
            raise InputError(
                f"{other.table.name}: give it as {roles.tables[0].table.name} is, "
                "as counts or as rates."
            )
    stated, book = None, roles.books.get(None)
    if per and book and rows is not None and problem.totals and DENOMINATOR in book.figures.beside:
        stated = np.full(len(problem.totals), np.nan)
        stated[rows[rows >= 0]] = book.figures.beside[DENOMINATOR][rows >= 0]
    step = problem.rounding
    if per and not step:  # a rate is hardly ever written in full
        figures = [
            book.figures if book else roles.tables[0],
            *(e for e in roles.coarse if e.per == per),
        ]
        step = min(last_digit(np.concatenate([each.values for each in figures])), 1.0)
    return replace(problem, views=views, denominator=Denominator(cells, per, stated), rounding=step)


def _in_terms(view: View, per: float, wanted_per: float, sizes: Cells) -> View:
    """A view of rates per `per`, as one of rates per `wanted_per`. 0 stands for counts."""
    if per and not view.known:
        raise InputError(f"{view.name}: its rates cannot be weighed without its map. Give that.")
    view = replace(view, mean=view.mean and not per)
    if per == wanted_per:
        return view
    totals = view.tally(sizes).reshape(view.values.shape)
    factor = (totals / per if per else 1) * (
        wanted_per / np.where(totals > 0, totals, np.nan) if wanted_per else 1
    )
    factor = np.broadcast_to(factor, view.values.shape)
    ranges, noise = view.ranges, view.noise
    if ranges is not None:
        blank = np.flatnonzero(np.isnan(view.values) & (factor > 0))
        ends = Bounds(*(end * factor.ravel()[blank] for end in ranges.at(blank)))
        ranges = Ranges.of(view.values.shape, blank, ends, (-np.inf, np.inf))
    if per:
        noise = np.full(view.values.shape, min(last_digit(view.values.ravel()), 1.0) / 2)
    errors, noise = (None if e is None else np.nan_to_num(e * factor) for e in (view.errors, noise))
    return replace(view, values=view.values * factor, ranges=ranges, noise=noise, errors=errors)
