"""The calendar as a known map: from days to weeks, weeks to months, months to years."""

import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtc.runtime.errors import InputError
from mtc.tables.figures import Map
from mtc.tables.problem.joining import ask_for_start
from mtc.tables.problem.labels import fill_gaps, unite
from mtc.tables.problem.relating import Relating
from mtc.tables.reading.dates import holds_dates, names_time
from mtc.tables.reading.periods import UNITS, Reading, days_around, fresh, readings, unit_named
from mtc.tables.reading.table import Column, Table

Array = np.ndarray
LONGER = 1.9  # a period is at least so many times as long as a step
ANY_YEAR = np.arange("2001-01-01", "2002-01-01", dtype="M8[D]")


class Way(NamedTuple):
    """One way to read the steps and the periods.

    `whole` names the day ("middle" or "date") that puts a straddling step in one period.
    """

    steps: Reading
    periods: Reading
    whole: str = ""

    @property
    def words(self) -> str:
        split = {
            "": "shared out by days",
            "middle": "in the period of their middle day",
            "date": "in the period of their date",
        }
        straddling = f", {self.steps.words} being {split[self.whole]}" * straddles(
            self.steps, self.periods
        )
        return self.periods.words + straddling


def straddles(steps: Reading, periods: Reading) -> bool:
    return 1 < steps.days < 28 and bool(periods.days % steps.days)


@dataclass(frozen=True, eq=False)
class Calendar:
    """A column `name`, headed `header` in its table, that holds periods of the steps in `mode`."""

    name: str
    mode: str
    header: str
    steps: Array
    periods: Array
    ways: list[Way]

    def days(self, way: Way) -> pd.DataFrame:
        """Each day's step and period, and whether the tables list those."""
        dated = [each for each in (way.steps, way.periods) if len(each.near)]
        days = days_around(*dated) if dated else ANY_YEAR
        frame = pd.DataFrame(
            {"day": days, "step": way.steps.label(days), "period": way.periods.label(days)}
        )
        if way.whole == "date":
            frame["period"] = way.periods.label(frame["step"].to_numpy("M8[D]"))
        elif way.whole:
            frame["period"] = way.periods.label(
                frame.groupby("step")["day"].transform("median").to_numpy("M8[D]")
            )
        listed = np.flatnonzero(frame["step"].isin(_as_days(self.steps)))
        frame["stepped"] = False
        if len(listed):
            frame.loc[listed[0] : listed[-1], "stepped"] = True
        frame["totalled"] = frame["period"].isin(_as_days(self.periods))
        if not len(way.periods.near):  # with no year, a period has only the steps that are listed
            frame["totalled"] &= frame["stepped"]
        return frame

    def map(self, way: Way, grow: tuple[bool, bool]) -> Map:
        """The map from steps to periods.

        `grow` adds the steps that the periods cover before the listed ones, and after.
        """
        frame, like = self.days(way), Table("the calendar", pd.DataFrame())
        kept, before = frame["stepped"].copy(), frame["stepped"].cumsum() == 0
        kept |= frame["totalled"] & ((before & grow[0]) | (~before & grow[1]))
        frame = frame[frame["step"].isin(frame["step"][kept])]
        if self.steps.dtype.kind == "M" and (self.steps != _as_days(self.steps)).any():  # hours
            steps = fill_gaps(self.steps, self.mode)
            return Map.made(
                like,
                (self.mode, self.name),
                steps,
                way.periods.label(_as_days(steps)),
                None,
                "calendar",
            )
        counts = frame.groupby(["step", "period"], sort=False).size()
        weights = (counts / counts.groupby("step").transform("sum")).to_numpy()
        members, groups = (counts.index.get_level_values(side) for side in (0, 1))
        return Map.made(
            like,
            (self.mode, self.name),
            members,
            groups,
            weights if (weights < 1).any() else None,
            "calendar",
        )


def _as_days(labels: Array) -> Array:
    return labels.astype("M8[D]") if labels.dtype.kind == "M" else labels


def time_labels(name: str, columns: Sequence[Column]) -> Array:
    """The distinct labels, if they may be of time. Any fault in them is reported later."""
    columns = [column for column in columns if len(column.distinct)]
    if columns and (
        names_time(name)
        or holds_dates(columns[0])
        or readings(name, np.array(columns[0].texts[:3], object))
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return unite(name, columns).values
            except InputError:
                pass
    return np.empty(0)


def find_calendars(relating: Relating, headers: Mapping[str, str]) -> list[Calendar]:
    """The coarse columns that hold periods of a mode. `headers` come from `set_apart`."""
    fine, coarse, groups, years = relating.fine, relating.coarse, relating.groups, relating.years
    tables, maps = (
        [*(relating.indicators if fine is None else [fine]), *coarse],
        relating.map_tables,
    )

    def labels(name: str) -> Array:
        columns = [each.columns[name] for each in tables if name in each.columns]
        return time_labels(headers.get(name, name), columns)

    calendars = []
    for name in dict.fromkeys(n for each in coarse for n in each.columns):
        if (fine is not None and name in fine.columns) or name in relating.maps:
            continue
        mapped = next((each for each in maps if name in each.columns), None)
        if mapped is not None and not _lacks_weights(mapped, name, groups.get(name)):
            continue
        header = headers.get(name, name)
        if not (
            periods := readings(
                header if unit_named(header) else f"{header} {name}" if name in headers else header,
                period_labels := labels(name),
                years,
            )
        ):
            continue
        apart = (
            n
            for each in tables
            for n in each.columns
            if not any({n, name} <= t.columns.keys() for t in tables)
        )
        modes = (
            [groups[name]]
            if name in groups
            else [n for n in dict.fromkeys(apart) if fine is None or n in fine.columns]
        )
        candidates = []
        for mode in modes:
            steps = labels(mode)
            step_readings = (
                readings(mode, steps, years) if len(steps) else list(filter(None, [fresh(mode)]))
            )
            calendar = Calendar(name, mode, header, steps, period_labels, [])
            calendar.ways.extend(
                way for way in _ways(step_readings, periods, steps) if _fits(calendar, way)
            )
            candidates += [calendar] * bool(calendar.ways)
        calendars += sorted(candidates, key=lambda each: each.ways[0].steps.days)[:1]
    for each in calendars:
        way = each.ways[0]
        for name in [each.name] * way.periods.unsettled + [each.mode] * way.steps.unsettled:
            raise InputError(ask_for_start(next(t for t in tables if name in t.columns), name))
    return calendars


def _lacks_weights(table: Table, name: str, mode: str | None) -> bool:
    """Whether a map lists a week under two months, and leaves the shares to the calendar."""
    return (
        len(table.columns) == 2
        and mode in table.columns
        and bool(table.frame.drop_duplicates()[mode].duplicated().any())
    )


def _ways(steps: Sequence[Reading], periods: Sequence[Reading], labels: Array) -> Iterator[Way]:
    for step, period in itertools.product(steps, periods):
        hours = labels.dtype.kind == "M" and (labels != _as_days(labels)).any()
        if period.days >= LONGER * step.days or (hours and step.days == 1):
            yield Way(step, period)
            if straddles(step, period):
                yield Way(step, period, "middle")
                if labels.dtype.kind == "M":
                    yield Way(step, period, "date")


def _fits(calendar: Calendar, way: Way) -> bool:
    """Whether this way of reading puts some step in some period.

    Periods with no year, such as weeks 1 to 4, must be just those that the steps are in.
    """
    if len(way.periods.near):
        if not len(way.steps.near) or not len(calendar.steps):
            return not len(calendar.steps)
        frame = calendar.days(way)
        return bool((frame["stepped"] & frame["totalled"]).any())
    if not len(calendar.steps) or (not len(way.steps.near) and way.steps.days < 28):
        return False
    frame = calendar.days(way)
    return set(frame["period"][frame["stepped"]]) == set(calendar.periods.tolist())


def set_apart(relating: Relating) -> dict[str, str]:
    """Rename columns of, say, weeks that share a header with days. Returns the old headers."""
    finer = relating.indicators if relating.fine is None else [relating.fine]
    coarse, renamed, headers = list(relating.coarse), relating.coarse, {}
    for name in dict.fromkeys(n for each in coarse for n in each.columns):
        with_column = [each for each in (*finer, *coarse) if name in each.columns and len(each)]
        if len(with_column) < 2:
            continue
        lengths = {}
        for each in with_column:
            labels = time_labels(name, [each.columns[name]])
            if (
                (label_readings := readings(name, labels, relating.years))
                and len(label_readings[0].near)
                and (len(labels) > 1 or labels.dtype.kind != "M")
            ):
                lengths[each] = label_readings[0].days
        shortest = min(
            (days for each, days in lengths.items() if each in finer or not finer), default=np.inf
        )
        for index, each in enumerate(coarse):
            if lengths.get(each, 0) >= LONGER * shortest:
                unit = next(
                    (unit for unit, days in UNITS.items() if abs(days - lengths[each]) < 1),
                    "period",
                )
                unit += (
                    " of " + name
                    if any(unit in table.columns for table in (*finer, *coarse))
                    else ""
                )
                renamed[index], headers[unit] = renamed[index].renamed(name, unit), name
    return headers
