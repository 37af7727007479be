"""The steps of time that the cells have, where the user names them or only totals list any."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mtc.runtime.errors import InputError
from mtc.tables.figures import Figures
from mtc.tables.inputs import Inputs
from mtc.tables.problem.calendars import LONGER, time_labels
from mtc.tables.problem.labels import positions_among
from mtc.tables.problem.moving import Move
from mtc.tables.problem.relating import Relating, column_of
from mtc.tables.reading.dates import names_time
from mtc.tables.reading.periods import (
    UNITS,
    Reading,
    Years,
    days_around,
    fiscal_years,
    fresh,
    readings,
    unit_named,
)
from mtc.tables.reading.table import examples

Array = np.ndarray
DAYS = {"day": 1, **UNITS}
WITH_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(\d\d)?(?!\d)")


class Timed(NamedTuple):
    """A column of periods that have a place in the calendar."""

    figures: Figures
    name: str
    labels: Array
    reading: Reading


def timed(tables: Sequence[Figures], years: Years) -> Iterator[Timed]:
    for figures in tables:
        for name, column in figures.columns.items():
            label_readings = readings(name, labels := time_labels(name, [column]), years)
            if label_readings and len(label_readings[0].near):
                yield Timed(figures, name, labels, label_readings[0])


def years_of(tables: Sequence[Figures], inputs: Inputs) -> Years:
    """How years are read. Where some say that they are fiscal, the others are the calendar's."""
    starts = inputs.year_starts
    columns = (pair for each in tables for pair in each.columns.items()) if starts else ()
    said = any(
        fiscal_years(n, [t for t in c.texts if t[-1:].isdigit()], Years(starts)) for n, c in columns
    )
    return Years(starts, bool(starts) and not said, inputs.period_is == "last" or inputs.cumulative)


def lower_if_coarser(relating: Relating) -> None:
    """Read the observed table as totals if its periods are longer than the steps of 'to'."""
    if relating.fine is None or (step := relating.inputs.to) is None:
        return
    for column in timed([relating.fine], relating.years):
        if column.reading.days >= LONGER * DAYS[step]:
            relating.lower(f"its '{column.name}' is longer than a {step}")
            return
        if LONGER * column.reading.days <= DAYS[step]:
            raise InputError(
                f"{column.figures.table.name} has {column.reading.words} in '{column.name}', "
                f"and 'to' only makes finer steps. Leave it out, and add up the result by {step}."
            )


def finer_mode(relating: Relating, step: str) -> str:
    """The column that has such steps, or else a name for them."""
    time_columns = list(timed(relating.everything, relating.years))
    alike = (e.name for e in time_columns if 1 / LONGER < e.reading.days / DAYS[step] < LONGER)
    if (mode := next((name for name in alike if name not in relating.groups), None)) is None:
        if relating.fine is not None:
            raise InputError(
                f"{relating.fine.table.name} has no column of time, so its cells cannot be "
                f"{step}s. Give it as a table of totals (--coarse)."
            )
        mode = "date" if step == "day" and relating.free("day") != "day" else relating.free(step)
    guides = (each for each in time_columns if each.figures in relating.indicators)
    relating.passing |= {each.name for each in guides if each.name != mode}
    return mode


def bring_down(relating: Relating) -> None:
    """Make every longer period a grouping of the steps that 'to' names."""
    if relating.fine is not None and relating.inputs.to is None:
        return
    time_columns = list(timed(relating.coarse, relating.years))
    shortest = min((each.reading.days for each in time_columns), default=np.inf)
    guides = list(timed(relating.indicators, relating.years))
    shortest = min([shortest, *(each.reading.days for each in guides)])
    relating.passing |= {each.name for each in guides if each.reading.days >= LONGER * shortest}
    if (step := relating.inputs.to) is None:
        return
    longer = [each.name for each in time_columns if each.reading.days >= LONGER * DAYS[step]]
    if longer:
        mode = finer_mode(relating, step)
        relating.groups |= {name: mode for name in longer if name not in relating.groups}
        if not relating.columns(mode) and (steps := fresh(mode)):
            _add_skipped(
                relating, mode, steps, [each for each in time_columns if each.name in longer]
            )
    for column in (
        timed(relating.tables[:1], relating.years) if not longer and relating.fine else ()
    ):
        _add_skipped(relating, column.name, column.reading, [column])
        if relating.inputs.fill and len(relating.added[column.name].distinct) > len(column.labels):
            raise InputError(
                f"{column.figures.table.name} has no rows for some of its {step}s, and `fill` adds "
                "none. Use `complete`."
            )


def add_up_indicators(relating: Relating) -> None:
    """Put an indicator with shorter steps than the cells' on theirs, as 'conversion' says."""
    if relating.fine is not None:
        cells = [(each.name, each.reading) for each in timed([relating.fine], relating.years)]
    else:
        listed = timed(relating.everything, relating.years)
        known = {each.name: each.reading for each in listed} | {n: fresh(n) for n in relating.added}
        modes = set(relating.groups.values()) if relating.inputs.to else set()
        cells = [(name, steps) for name, steps in known.items() if steps and name in modes]
    for index, figures in enumerate(relating.indicators if len(cells) == 1 else ()):
        (mode, steps), own = cells[0], list(timed([figures], relating.years))
        finer = len(own) == 1 and LONGER * own[0].reading.days <= steps.days
        if finer and not (relating.is_denominator(index) or steps.unsettled):
            relating.indicators[index] = _added_up(own[0], mode, steps, relating.inputs.period_is)
            relating.notes.append(
                f"{figures.table.name}: its {own[0].reading.words} are put together as "
                f"{steps.words}."
            )


def _added_up(column: Timed, mode: str, steps: Reading, conversion: str) -> Figures:
    """A step that the indicator covers in part is scaled up from that part."""
    days, figures = (
        days_around(column.reading, steps._replace(near=column.reading.near)),
        column.figures,
    )
    olds = pd.Index(column.labels).get_indexer(pd.Index(column.reading.label(days)))
    news, labels = pd.factorize(steps.label(days))
    lengths, counted = np.bincount(news), olds >= 0
    if conversion in ("first", "last"):
        counted &= ~pd.Series(news).duplicated("first" if conversion == "first" else "last")
    olds, news = olds[counted], news[counted]
    shares = lengths[news] / np.bincount(news)[news]
    shares /= np.bincount(olds)[olds] if conversion == "sum" else lengths[news]
    matrix = sparse.csc_array((shares, (news, olds)), (len(labels), len(column.labels)))
    own = figures.columns[column.name]
    move = Move(figures, column.name, matrix, positions_among(column.labels, own)[own.codes])
    return move.with_values(move.of(figures.values), mode, np.asarray(labels))


def _add_skipped(relating: Relating, mode: str, steps: Reading, periods: Sequence[Timed]) -> None:
    """Add every step from the first period to the last, so a missing year keeps its length."""
    days = days_around(*(each.reading for each in periods))
    listed = (
        np.isin(
            e.reading.label(days),
            e.labels.astype("M8[D]") if e.labels.dtype.kind == "M" else e.labels,
        )
        for e in periods
    )
    inside = np.flatnonzero(np.any(list(listed), axis=0))
    labels = pd.unique(steps.label(days[inside[0] : inside[-1] + 1]))
    relating.added[mode] = column_of(mode, labels)


def check_used(relating: Relating, modes: Sequence[str]) -> None:
    """Refuse a setting that changed nothing, and two times that would be crossed as modes."""
    inputs, first = relating.inputs, relating.tables[0]
    time_modes = [each for each in timed(relating.everything, relating.years) if each.name in modes]
    made = {name for name in modes if not relating.columns(name) and names_time(name)}
    if inputs.to and not (time_modes or made or relating.banded):
        raise InputError(
            f"{first.table.name}: none of its columns ({examples(first.columns)}) holds periods "
            f"longer than a {inputs.to}, so 'to' has nothing to bring down. Write them as 2019, "
            "2019-Q1 or 2019-01, under a header such as year."
        )
    for steps in time_modes if relating.fine is None else ():
        for name in (n for n in relating.apart_from(steps.name) if n in modes and names_time(n)):
            table = next((each for each in relating.coarse if name in each.columns), None)
            dated = table and any(re.search(r"\d\d", text) for text in table.columns[name].texts)
            if table and (
                dated
                and unit_named(name)
                or steps.labels.dtype.kind == "M"
                and steps.figures in relating.indicators
            ):
                raise InputError(
                    f"{table.table.name}: the calendar does not say which '{steps.name}' of "
                    f"{steps.figures.table.name} lie in each '{name}'. Give a map of those two "
                    "columns."
                )
    if relating.fine is None and inputs.calendar:
        _check_unread(relating, modes, time_modes)


def _check_unread(relating: Relating, modes: Sequence[str], time_modes: Sequence[Timed]) -> None:
    """Refuse to cross periods with others whose spelling the calendar does not know."""
    dated = {
        name: each
        for each in relating.everything
        for name, column in each.columns.items()
        if name in modes and len(column.distinct) > 1 and _looks_dated(name, column.texts)
    }
    read = {each.name for each in time_modes}
    for name in (n for n in dated if n not in read and n not in relating.banded):
        for other in (n for n in relating.apart_from(name) if n in dated or n in read):
            raise InputError(
                f"{dated[name].table.name}: '{name}' seems to hold periods, but the calendar "
                f"cannot place {examples(dated[name].columns[name].texts, 2)} beside those of "
                f"'{other}'. Write them as 2019, 2019-Q1 or 2019-01, or give a map of the two "
                "columns. If they are no periods, say --no-calendar."
            )


def _looks_dated(name: str, texts: Sequence[str]) -> bool:
    with_years = all(WITH_YEAR.search(text) for text in texts)
    return with_years and (names_time(name) or not all(map(str.isdecimal, texts)))
