"""Warnings and refusals about what the figures are: running totals, rates, stocks or sums."""

import re
from collections.abc import Sequence

import numpy as np

from mtc.core.problem import Problem, find_time_axis, time_axis
from mtc.runtime.errors import InputError
from mtc.tables.detection.drafts import Draft
from mtc.tables.detection.unadded import RATE, WHOLE_YEAR, holds_time
from mtc.tables.figures import Figures
from mtc.tables.inputs import Inputs
from mtc.tables.layout.labelling import combined
from mtc.tables.problem.axes import Axes
from mtc.tables.problem.roles import Roles
from mtc.tables.reading.table import examples, fold, header_key, quoted, warn
from mtc.tables.totals.evidence import last_digit
from mtc.tables.totals.structure import by_calendar

Array = np.ndarray
RUNNING = re.compile(r"(^| )(cum(ul\w*)?|running total|to date|kumul\w*|acumul\w*)( |$)|^cum[a-z]")
AVERAGE = re.compile(r"\b(mean|average|avg|median|index|cpi|deflator|price)\b")
STOCK = re.compile(r"\b(population|stocks?|debt|inventory|inventories|headcount|employment)\b")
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


def question_sums(roles: Roles, inputs: Inputs, axes: Axes) -> None:
    """Warn of totals whose header suggests a rate, a mean or a stock, which is no sum of cells."""
    time = find_time_axis(axes.modes)
    for figures in (each for each in roles.coarse if not (each.mean or each.per)):
        key, start = (
            header_key(figures.value),
            f"{figures.table.name}: '{figures.value}' looks like",
        )
        over_time = time is not None and any(
            name in roles.groups and roles.mode_of(name) == roles.modes[time]
            for name in figures.columns
        )
        if inputs.conversion or inputs.cumulative or inputs.denominator is not None:
            return
        if RATE.search(key) and "share" not in key:
            warn(
                f"{start} a rate, but is read as the sum of its cells. If it is their weighted "
                "mean, give what it is a rate of as 'denominator' (--denominator)."
            )
        elif over_time and (STOCK.search(key) or AVERAGE.search(key)):
            warn(
                f"{start} a stock or an average, but is read as the sum of its steps. Say "
                "--conversion mean, first or last; or sum, if it is one."
            )
        elif AVERAGE.search(key):
            warn(
                f"{start} an average, but is read as the sum of its cells. Name its table in "
                "'means' (--mean) if it is their plain mean, or else give the sums."
            )
        else:
            continue
        return


def question_periods(drafts: Sequence[Draft], inputs: Inputs) -> None:
    """Warn of a year among its own months or quarters that was not found to be their total."""
    for draft in drafts if inputs.totals is None else ():
        for hierarchy in (each for each in draft.hierarchies if not each.rules):
            name, texts = hierarchy.name, hierarchy.labels.texts
            if draft.layout.is_whole or not holds_time(name, draft.figures.columns[name]):
                continue
            longer = [texts[label] for label in by_calendar(texts)]
            longer += [text for text in texts if WHOLE_YEAR.fullmatch(fold(text))]
            if longer and len(longer) < len(texts) and inputs.period_is == "sum":
                warn(
                    f"{draft.source.name}: {examples(longer, 2)} in '{name}' spans other periods, "
                    "but is not their sum, so it is read as one like them. If it is their mean, "
                    "first or last, say so with --conversion."
                )


def question_errors(problem: Problem, roles: Roles) -> None:
    """Warn where figures have errors, but nothing to be reconciled with."""
    if problem.errors is not None and problem.totals is None and not problem.views:
        assert (figures := roles.observed) is not None
        name, column = max(figures.columns.items(), key=lambda each: len(each[1].distinct))
        largest = column.texts[np.bincount(column.codes, np.nan_to_num(figures.values)).argmax()]
        warn(
            f"{figures.table.name}: no total was found, so its figures are not reconciled. If a "
            f"label is one, name it, as in --total {quoted(f'{name}={largest}')}."
        )
