"""Warnings and refusals about what the figures are: running totals, rates, stocks or sums."""

import re

import numpy as np

from mtc.core.problem import Problem, find_time_axis, time_axis
from mtc.runtime.errors import InputError
from mtc.tables.detection.unadded import RATE
from mtc.tables.figures import Figures
from mtc.tables.inputs import Inputs
from mtc.tables.layout.labelling import combined
from mtc.tables.problem.axes import Axes
from mtc.tables.problem.roles import Roles
from mtc.tables.reading.table import header_key, warn
from mtc.tables.totals.evidence import last_digit

Array = np.ndarray
RUNNING = re.compile(r"(^| )(cum(ul\w*)?|running total|to date|kumul\w*|acumul\w*)( |$)|^cum[a-z]")
FEWEST_RISES = 10  # needed to suspect a running total whose header does not say so
GROWTH = 5  # times its first figure: a population also rises, but not by so much
FINEST_STEP = 1e-3  # a finer rounding moves no cell by much
SEEN_ROWS = 1_000_000


def _neighbours(figures: Figures, roles: Roles, axes: Axes) -> tuple[Array, Array]:
    """The earlier and the later row of each pair of successive published figures in a series."""
    time = find_time_axis(axes.modes)
    time_names = [
        n for n in figures.columns if time is not None and roles.mode_of(n) == roles.modes[time]
    ]
    if not time_names or figures.columns[time_names[0]] not in axes.positions:
        return np.empty(0, int), np.empty(0, int)
    others = [column for name, column in figures.columns.items() if name != time_names[0]]
    series = combined(others) if others else np.zeros(len(figures), int)
    order = np.lexsort([axes.rows(figures.columns[time_names[0]]), series])
    order = order[~np.isnan(figures.values[order])]
    same_series = np.diff(series[order]) == 0
    return order[:-1][same_series], order[1:][same_series]


def check_cumulative(problem: Problem, roles: Roles, axes: Axes, inputs: Inputs) -> None:
    if inputs.cumulative:
        time_axis(problem.modes, "'cumulative'")
    elif inputs.conversion or len(roles.tables[0]) > SEEN_ROWS:
        return
    for figures in roles.tables:
        before, after = _neighbours(figures, roles, axes)
        values, source = figures.values, figures.table.name
        rises = values[after] - values[before]
        if inputs.cumulative and ((rises < 0).any() or (values < 0).any()):
            row = int(after[rises.argmin()] if (rises < 0).any() else np.nanargmin(values))
            earlier = values[before[rises.argmin()]] if (rises < 0).any() else 0
            raise figures.table.error(
                figures.value, row, f"is below the {earlier:g} before it, and a running total "
                "never falls. If it was revised, blank the figures that it corrects.",
            )  # fmt: skip
        if inputs.cumulative or not len(rises) or rises.min() < 0:
            continue
        first = values[np.setdiff1d(before, after)].sum()
        steep = np.count_nonzero(rises) >= FEWEST_RISES and rises.sum() > (GROWTH - 1) * first
        if (steep or RUNNING.search(header_key(figures.value))) and problem.size > len(
            problem.observed
        ):
            warn(
                f"{source}: '{figures.value}' never falls, so it may be a running total. If it is, "
                "say --cumulative, and no estimate will fall either."
            )
            return


def check_conversion(problem: Problem, roles: Roles, inputs: Inputs) -> None:
    if inputs.conversion not in ("mean", "first", "last") or inputs.cumulative:
        return
    time = time_axis(problem.modes, "'conversion'")
    book = roles.books.get(None)
    over_time = any(roles.modes[time] not in each.columns for each in roles.coarse)
    gaps = inputs.conversion != "mean" and roles.observed is not None
    if not (over_time or gaps or (book and book.ledger.hierarchies[time].rules)):
        raise InputError(
            f"'conversion' says what a period is of its steps, but no table has totals over "
            f"'{roles.modes[time]}'. Give some, or name the finer steps in 'to' (--to month)."
        )


def question_rolling_means(problem: Problem) -> None:
    """Warn of rolling figures that look rounded: the error adds up in cells that seem exact."""
    for view in (each for each in problem.views if each.overlaps and not problem.rounding):
        figures = view.values[~np.isnan(view.values)]
        steps = max(
            int(np.diff(each.matrix.indptr).max())
            for each in view.aggregations
            if each.origin == "calendar"
        )
        if FINEST_STEP <= (step := last_digit(figures)) < 1 and not np.allclose(
            figures * steps, np.rint(figures * steps), 0
        ):
            warn(
                f"{view.name}: its rolling figures are taken to be exact. If they were rounded, "
                f"say --rounded {step:g}, or the cells that they fix will be off."
            )


def question_rates(roles: Roles, inputs: Inputs) -> None:
    """Warn of totals whose header suggests a rate, since rates are no sums of their cells."""
    if inputs.denominator is not None or inputs.conversion:
        return
    for figures in (each for each in roles.coarse if not each.mean):
        if RATE.search(key := header_key(figures.value)) and "share" not in key:
            warn(
                f"{figures.table.name}: '{figures.value}' looks like a rate, but is read as the "
                "sum of its cells. If it is their weighted mean, give what it is a rate of as "
                "'denominator' (--denominator)."
            )
            return
