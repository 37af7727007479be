"""From a user's tables to a Problem."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mtc.core.cells import Cells
from mtc.core.problem import Problem, check_size
from mtc.core.ranges import ANYTHING, Ranges
from mtc.runtime.errors import InputError
from mtc.tables.facts import Facts
from mtc.tables.inputs import Inputs
from mtc.tables.problem.axes import Axes, build_axes
from mtc.tables.problem.indicators import from_columns, lay_out
from mtc.tables.problem.periods import with_calendars
from mtc.tables.problem.roles import Roles, assign_roles
from mtc.tables.problem.views import ranges_of, to_view, with_discrepancies
from mtc.tables.reading.table import sort_cells
from mtc.tables.totals.evidence import last_digit

SEEN = 5000  # figures of a table, that show whether it was rounded


def build_problem(*tables: Any, **settings: Any) -> tuple[Problem, str]:
    """The Problem that the fields of `Inputs` state, and the name of its values."""
    return read_problem(Inputs(*tables, **settings))


def read_problem(inputs: Inputs) -> tuple[Problem, str]:
    notes: list[str] = []
    roles = assign_roles(inputs, notes)
    roles = replace(roles, coarse=named_coarse(roles))
    roles = with_calendars(roles, partial(assemble, inputs=inputs), notes)
    problem = assemble(roles, inputs, indicators=True)
    nothing = not len(problem.observed) and problem.ranges is None
    if nothing and all(np.isnan(view.values).all() for view in problem.views):
        raise InputError(f"Every '{roles.value}' is blank, so there is nothing to go on.")
    problem = with_discrepancies(
        problem, [each.name for each in roles.coarse if not each.inner], notes
    )
    _question_rounding(problem, notes)
    return replace(problem, notes=tuple(notes)), roles.value


def _question_rounding(problem: Problem, notes: list[str]) -> None:
    """Totals that all agree may still be rounded, and would then prove less than they seem to."""
    if problem.rounding or not problem.views or any(v.noise is not None for v in problem.views):
        return
    figures = [each.ravel()[:SEEN] for each in (problem.observed.values, problem.views[0].values)]
    if (step := last_digit(np.concatenate(figures))) > 1:
        notes.append(
            f"The figures are multiples of {step:g}, but the totals are taken to be exact. If they "
            f"were rounded, say --rounded {step:g}."
        )


def assemble(roles: Roles, inputs: Inputs, indicators: bool = False) -> Problem:
    axes = build_axes(roles)
    check_size(axes.modes)
    views = tuple(to_view(facts, roles, axes, inputs.absent) for facts in usable(roles, axes))
    cells, ranges = _cells(roles, axes)
    own = [] if roles.observed is None or not indicators else from_columns(roles.observed)
    guides = tuple(
        lay_out(each, axes.modes, axes.aggregations, each in own)
        for each in [*own, *roles.indicators * indicators]
    )
    marked = roles.observed is not None and bool(roles.observed.marked.any())
    withheld = marked or (ranges is not None and ranges.rest not in (ANYTHING, (0, 0)))
    return Problem(axes.modes, cells, views, ranges, guides, float(inputs.rounded or 0), withheld)


def usable(roles: Roles, axes: Axes) -> list[Facts]:
    """The coarse tables whose every column leads to a mode."""
    known = {*roles.modes, *axes.aggregations}
    return [each for each in roles.coarse if each.columns.keys() <= known]


def named_coarse(roles: Roles) -> list[Facts]:
    """A DataFrame in a list is called after what sets it apart, such as `by state`."""
    named: list[Facts] = []
    for facts in roles.coarse:
        name = facts.name.replace("observed ", "totals ", 1) if facts.inner else facts.name
        if name.startswith("coarse[") and not facts.inner:
            grouped = [column for column in facts.columns if column in roles.groups]
            name = f"by {', '.join(grouped or facts.columns) or 'nothing'}"
        taken = {each.name for each in (*named, *roles.coarse) if each is not facts}
        choices = (name, facts.name, f"{name} {len(named)}")
        named.append(replace(facts, name=next(each for each in choices if each not in taken)))
    return named


def _cells(roles: Roles, axes: Axes) -> tuple[Cells, Ranges | None]:
    shape, facts = tuple(map(len, axes.modes)), roles.observed
    if facts is None:
        none = Cells(shape, np.empty(0, np.int64), np.empty(0))
        return none, None if roles.common is None else Ranges.alike(shape, roles.common)
    keys = axes.keys(facts, [mode.name for mode in axes.modes], shape)
    order = sort_cells([facts.table], keys)
    cells = Cells(shape, keys[order], facts.values[order])
    ranges = ranges_of(
        shape, cells.keys, facts.bounds.at(order), facts.absent or roles.common or ANYTHING
    )
    return cells.where(~np.isnan(cells.values)), ranges
