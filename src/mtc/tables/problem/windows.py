"""Totals over runs of steps, which may overlap: rolling sums, and labels such as 2012-2016."""

import re

import numpy as np
import pandas as pd

from mtc.runtime.errors import InputError
from mtc.tables.figures import Figures
from mtc.tables.problem.calendars import LONGER, time_labels
from mtc.tables.problem.labels import unite
from mtc.tables.problem.relating import Relating
from mtc.tables.problem.steps import DAYS, finer_mode, timed
from mtc.tables.reading.calendar import days as whole_days
from mtc.tables.reading.dates import names_time
from mtc.tables.reading.periods import YEARS, Reading, fiscal_years, fresh, readings, unit_named
from mtc.tables.reading.table import examples

Array = np.ndarray
SPAN = re.compile(r"(\d{4})(?: ?(?:-|–|/|to) ?(\d{4}|\d\d))?")
SHORTEST_MONTH = 28


def spans_of(relating: Relating, figures: Figures, name: str) -> Array | None:
    """The first and the last year of each label, if some cover several."""
    texts, years = figures.columns[name].texts, relating.years
    matches = [each for each in map(SPAN.fullmatch, texts) if each]
    if not matches or len(matches) < len(texts) or unit_named(name) in ("week", "month", "quarter"):
        return None
    first = np.array([int(each[1]) for each in matches])
    last = np.array([int((each[1][:2] + (each[2] or each[1]))[-4:]) for each in matches])
    last += 100 * ((last < first) & (first - last > 80))  # as in 1998-02
    whole = all(len(each[2] or each[1]) == 4 for each in matches)
    sure = (whole or len(set(last - first)) == 1) and (last > first).any() and (last >= first).all()
    fiscal = fiscal_years(name, texts, years) and relating.inputs.window != 2
    inside = YEARS[0] < first.min() and last.max() < YEARS[1]
    # Of 2000-2005 and 2005-2010, the later has 2005.
    last -= bool(len(first) > 1 and (last - first).min() > 2 and len(set(first) - set(last)) == 1)
    return np.array([first, last]) if sure and inside and not fiscal else None


def lower_if_windows(relating: Relating) -> None:
    """Read the observed table as totals if 'window' or 'to' shows that it covers runs of steps."""
    fine, inputs = relating.fine, relating.inputs
    if fine is None or relating.coarse and not inputs.to:
        return
    if inputs.window and not relating.coarse:
        relating.lower(f"each figure covers {inputs.window} steps")
    elif inputs.to and any(spans_of(relating, fine, name) is not None for name in fine.columns):
        relating.lower("its labels span several years")


def add_windows(relating: Relating) -> None:
    window, used = relating.inputs.window, False
    lengths = {
        column.figures: column.reading.days for column in timed(relating.coarse, relating.years)
    }
    shortest = min(lengths.values(), default=0)
    for index, figures in enumerate(relating.coarse):
        rolling = window and lengths.get(figures, 0) <= LONGER * shortest  # not months beside days
        for name in figures.columns:
            if relating.is_mapped(name):
                used |= name in relating.maps
            elif (spans := spans_of(relating, figures, name)) is not None:
                used |= _add_spans(relating, index, name, spans)
            elif window and rolling and len(time_labels(name, [figures.columns[name]])):
                _add_window(relating, index, name, window)
                used = True
    if window and not used:
        first = relating.tables[-1]
        raise InputError(
            f"{first.table.name}: none of its columns ({examples(first.columns)}) holds the dates "
            "at which a 'window' would end. Give it one, under a header such as date."
        )


def _mode_for(relating: Relating, figures: Figures, name: str) -> str | None:
    """The column of steps that a column of windows covers, if a table or a setting gives one."""
    if name in relating.groups:
        return relating.groups[name]
    if relating.inputs.to:
        relating.groups[name] = ""  # so that it is not taken for the steps
        mode = finer_mode(relating, relating.inputs.to)
        del relating.groups[name]
        return mode
    finer = relating.indicators if relating.fine is None else [relating.fine]
    candidates = {name, *relating.apart_from(name)}
    dated = (each.name for each in timed(finer, relating.years) if each.name in candidates)
    counted = (n for each in finer for n in each.columns if n in candidates and names_time(n))
    return next(dated, None) or next(counted, None)


def _apart(relating: Relating, index: int, name: str, mode: str) -> str:
    """The column's name, after renaming the column if it has its mode's."""
    if name != mode:
        return name
    relating.coarse[index] = relating.coarse[index].renamed(name, new := relating.free("window"))
    return new


def _steps(relating: Relating, mode: str) -> tuple[Array, Reading | None]:
    labels = time_labels(mode, relating.columns(mode))
    label_readings = readings(mode, labels, relating.years) if len(labels) else [fresh(mode)]
    dated = (
        label_readings
        and label_readings[0]
        and (len(label_readings[0].near) or not len(labels))
        and not _has_hours(labels)
    )
    return labels, label_readings[0] if dated else None


def _add_spans(relating: Relating, index: int, name: str, spans: Array) -> bool:
    figures, order = relating.coarse[index], spans[:, spans[0].argsort()]
    mode = _mode_for(relating, figures, name)
    others = [e for e in relating.everything if e is not figures and mode in e.columns]
    if mode and any(spans_of(relating, each, mode) is not None for each in others):
        return False  # the cells are such periods too
    if mode is None:
        overlap = (order[0, 1:] <= order[1, :-1]).any()
        if not overlap or len(relating.everything) > 1:
            return False
        mode = relating.free("year") if name != "year" else name
    labels = figures.columns[name].distinct.to_numpy()
    name = _apart(relating, index, name, mode)
    if (steps := _steps(relating, mode)[1]) is None:
        raise InputError(
            f"{figures.table.name}: '{name}' spans years, but '{mode}' has no dates. Give a map."
        )
    shift = (
        (relating.years.starts or 1) - 1 if steps.days < DAYS["year"] or relating.years.plain else 0
    )
    first, after = (
        ((each - 1970).astype("M8[Y]").astype("M8[M]") + shift).astype("M8[D]")
        for each in (spans[0], spans[1] + 1)
    )
    days = np.arange(first.min() - 366, after.max() + 366)
    codes, distinct = pd.factorize(steps.label(days))
    shares = np.array([
        np.bincount(codes, (days >= a) & (days < b)) / np.bincount(codes)
        for a, b in zip(first, after, strict=True)
    ])  # fmt: skip
    rows, columns = np.nonzero(shares)
    relating.group(name, mode, distinct[columns], labels[rows], shares[rows, columns])
    relating.notes.append(
        f"{figures.table.name}: each '{name}' is the "
        f"{'mean' if figures.mean else relating.inputs.period_is} of the years that it names, "
        f"such as {spans[0, 0]} to {spans[1, 0]}."
    )
    return True


def _add_window(relating: Relating, index: int, name: str, window: int) -> None:
    figures = relating.coarse[index]
    dates = unite(name, [figures.columns[name]]).values
    if figures.name not in relating.books and figures.bounds.bounded.any():
        figures = relating.coarse[index] = figures.where(figures.bounds.bounded)  # drop blank rows
    ends = unite(name, [figures.columns[name]]).values
    reading = next(iter(readings(name, dates, relating.years)), None)
    if (
        mode := _mode_for(relating, figures, name)
    ) is None:  # the steps are as far apart as the ends
        misnamed = reading and reading.days == 1 and unit_named(name)
        mode, steps, listed = relating.free("date") if misnamed else name, reading, ends
        name = _apart(relating, index, name, mode)
        steps = steps if steps and len(steps.near) and not _has_hours(ends) else None
    else:
        name = _apart(relating, index, name, mode)
        listed, steps = _steps(relating, mode)
    if steps and reading and len(reading.near):
        margin = int((window + 2) * steps.days + reading.days) + 31
        days = np.arange(reading.near.min() - margin, reading.near.max() + int(reading.days) + 31)
        codes, run = pd.factorize(steps.label(days))
        if reading.days < SHORTEST_MONTH and ends.dtype.kind == "M":
            last_days = ends.astype("M8[D]")
        else:
            of_periods = pd.Series(days).groupby(reading.label(days)).max()
            last_days = of_periods.reindex(ends).to_numpy("M8[D]")
        members = run[codes[days.searchsorted(last_days), None] + np.arange(1 - window, 1)]
    elif ends.dtype.kind == listed.dtype.kind in "Mi" and len(both := np.union1d(ends, listed)) > 1:
        gaps = np.diff(both)
        step = np.gcd.reduce(gaps.astype(np.int64)).astype(gaps.dtype)
        members = ends[:, None] + step * np.arange(1 - window, 1)
    else:
        raise InputError(
            f"{figures.table.name}: the steps that end at each '{name}' cannot be counted from "
            f"labels such as {examples(ends, 2)}. Write them, and those of '{mode}', as dates."
        )
    relating.group(name, mode, members.ravel(), ends.repeat(window), np.ones(members.size))
    relating.notes.append(
        f"{figures.table.name}: each figure is the "
        f"{'mean' if figures.mean else relating.inputs.period_is} of the {window} "
        f"{steps.words if steps else 'steps'} that end at its '{name}'."
    )


def _has_hours(labels: Array) -> bool:
    return labels.dtype.kind == "M" and bool((labels != whole_days(labels)).any())


def ask_for_window(relating: Relating, settled: set[str]) -> None:
    """Ask for 'window' where totals are dated as often as their cells, and so may overlap."""
    finer = relating.indicators if relating.fine is None else [relating.fine]
    for totals in timed(relating.coarse, relating.years):
        mode = relating.groups.get(totals.name)
        if relating.is_mapped(totals.name) or totals.name in settled or len(totals.labels) < 3:
            continue
        for steps in timed(finer, relating.years):
            alike = max(totals.reading.days, steps.reading.days) < LONGER * min(
                totals.reading.days, steps.reading.days
            )
            longer = DAYS.get(unit_named(totals.name) or "", 0) >= LONGER * totals.reading.days
            if alike and steps.name != totals.name and (mode == steps.name or longer):
                raise InputError(
                    f"{totals.figures.table.name} has a '{totals.name}' for each '{steps.name}' of "
                    f"{steps.figures.table.name}. If each total covers several steps that end "
                    "there, give their number as 'window' (--window 7). If it covers one, give "
                    "the two columns one name."
                )
