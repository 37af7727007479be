"""The user's tables and what she says about them: the arguments of `mtc.complete`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from mtc.core.published import Status
from mtc.core.ranges import Range, as_range
from mtc.runtime.errors import InputError, unknown_name
from mtc.runtime.limits import MAX_MODE_SIZE
from mtc.runtime.paths import file_name
from mtc.tables.layout.layout import Layout
from mtc.tables.layout.marks import UNKNOWN, Meaning, mark_key, meaning_of
from mtc.tables.layout.text import read_layout
from mtc.tables.reading.frames import is_dict, is_table
from mtc.tables.reading.options import DETECT, ReadOptions, as_tuple
from mtc.tables.reading.table import header_key

ABSENT = "absent"  # the marker that stands for a row that is not there
STEPS = ("day", "week", "month", "quarter", "year")
CONVERSIONS = ("sum", "mean", "first", "last")
MARGIN = 1.645  # standard errors in a margin of 90%, as the US Census Bureau rounds it


@dataclass(frozen=True, eq=False)
class Inputs:
    observed: Any = None
    coarse: Any = ()
    groups: Any = None
    maps: Any = ()
    value: str | None = None
    ordered: Any = ()
    means: Any = ()
    absent: str = "zero"
    read: Any = DETECT
    withheld: Any = None
    flag: str | None = None
    rounded: float | None = None
    modes: Any = None
    totals: Any = None
    indicator: Any = None
    calendar: bool = True
    layout: Any = None
    marks: Any = None
    select: Any = None
    trust: Any = ()
    to: str | None = None
    conversion: str | None = None
    cumulative: bool = False
    year_starts: int | None = None
    window: int | None = None
    standard_error: str | None = None
    margin_of_error: str | None = None
    denominator: Any = None
    joining: bool = True  # a year and its month become one mode
    fill: bool = False  # the cells are only the figures that the table lists

    def __post_init__(self) -> None:
        if not isinstance(self.read, ReadOptions):
            object.__setattr__(self, "read", ReadOptions.parse(self.read))
        if self.absent not in ("zero", "unknown"):
            raise unknown_name("reading of absent rows", self.absent, ("zero", "unknown"))
        if not isinstance(self.groups, Mapping | None):
            raise InputError(
                "'groups' must map each coarse column to the fine column that it groups."
            )
        rounded: Any = self.rounded
        if rounded is not None and (
            isinstance(rounded, bool)
            or not (isinstance(rounded, Real) and 0 <= float(rounded) < float("inf"))
        ):
            raise InputError(
                f"'rounded' must be the step of the rounding, such as 5, not {rounded!r}."
            )
        if not isinstance(self.totals, Mapping | bool | None):
            raise InputError(
                f"'totals' must give each column's total, as in {{'county': 'State'}}, or be "
                f"false, not {self.totals!r}."
            )
        for name in ("calendar", "cumulative", "fill"):
            if not isinstance(given := getattr(self, name), bool):
                raise InputError(f"'{name}' must be true or false, not {given!r}.")
        for name in ("flag", "standard_error", "margin_of_error"):
            if not isinstance(given := getattr(self, name), str | None):
                raise InputError(f"'{name}' must be the name of a column, not {given!r}.")
        self._check_time()
        if self.standard_error and self.margin_of_error:
            raise InputError("'standard_error' and 'margin_of_error' say the same. Give one.")
        if len(listed(self.denominator)) > 1:
            raise InputError("'denominator' must be one column or one table.")
        _ = self.meanings, self.common_range, self.selection

    def _check_time(self) -> None:
        for name, choices in (("to", STEPS), ("conversion", CONVERSIONS)):
            if (given := getattr(self, name)) not in (None, *choices):
                raise unknown_name(f"value of '{name}'", given, choices)
        for name, most, what in (
            ("year_starts", 12, "the number of a month, from 1 to 12"),
            ("window", MAX_MODE_SIZE, "a whole number of steps, such as 7"),
        ):
            given = getattr(self, name)
            whole = isinstance(given, Integral) and not isinstance(given, bool)
            if given is not None and not (whole and 1 <= given <= most):
                raise InputError(f"'{name}' must be {what}, not {given!r}.")
        for name in ("to", "window", "year_starts") if not self.calendar else ():
            if getattr(self, name):
                raise InputError(f"'{name}' needs the calendar. Leave out calendar=False.")
        if self.window and self.conversion in ("first", "last"):
            raise InputError("A 'window' is a sum or a mean of its steps, not the first or last.")
        if self.cumulative and (self.window or self.conversion not in (None, "last")):
            raise InputError(
                "A period's running total is that of its last step, so 'cumulative' takes no "
                "'window' and no other 'conversion'."
            )
        if self.cumulative and self.error_column:
            raise InputError(
                "Running totals share their errors from step to step, so a column of errors "
                "cannot describe them. Give each step's own figure, and leave out 'cumulative'."
            )

    @property
    def period_is(self) -> str:
        """How a period's figure comes from its steps: sum, mean, first or last."""
        return "last" if self.cumulative else self.conversion or "sum"

    @property
    def absent_totals(self) -> str:
        """How to read an absent total. A series of levels, windows or periods lacks only rows that
        were not published."""
        return (
            "unknown"
            if self.to or self.window or self.conversion or self.cumulative
            else self.absent
        )

    @property
    def error_column(self) -> str | None:
        return self.standard_error or self.margin_of_error

    @property
    def restates(self) -> str | None:
        """A setting that changes what the figures say, if there is one."""
        names = ("to", "conversion", "cumulative", "year_starts", "window", "error_column")
        given = next((name for name in names if getattr(self, name)), None)
        given = "standard_error" if given == "error_column" else given
        return given or (None if self.denominator is None else "denominator")

    @property
    def common_range(self) -> Range | None:
        """The range of each unknown cell that has no other. Among markers, its key is None."""
        given = self.withheld.get(None) if isinstance(self.withheld, Mapping) else self.withheld
        ends = None if given is None else as_range(given, "'withheld'")
        if ends is not None and ends[0] == ends[1] != 0:
            raise InputError(
                f"'withheld' is {given!r} alone, which would be the value of every unknown cell. "
                "Give both ends of their range, such as 1-9 or (1, 9)."
            )
        return ends

    @property
    def marker_ranges(self) -> dict[str, Range]:
        given = self.withheld if isinstance(self.withheld, Mapping) else {}
        return {
            mark_key(marker): as_range(ends, f"'withheld' for '{marker}'")
            for marker, ends in given.items()
            if marker is not None
        }

    @property
    def meanings(self) -> dict[str, Meaning]:
        """The meaning of each mark that a setting names."""
        if not isinstance(self.marks, Mapping | None):
            raise InputError(
                f"'marks' must give each mark's meaning, as in {{'-': 0}}, not {self.marks!r}."
            )
        by_mark = {mark_key(text): UNKNOWN for text in self.read.missing}
        for marker, ends in self.marker_ranges.items():
            by_mark |= {marker: Meaning(Status.WITHHELD, *ends)} if marker != ABSENT else {}
        return by_mark | {
            mark_key(m): meaning_of(meaning, m) for m, meaning in (self.marks or {}).items()
        }

    @property
    def selection(self) -> dict[str, list[str]]:
        if not isinstance(self.select, Mapping | None):
            raise InputError(
                f"'select' must give a column's label, as in {{'unit': 'NR'}}, not {self.select!r}."
            )
        return {
            str(n): list(map(str, as_tuple(labels))) for n, labels in (self.select or {}).items()
        }

    @property
    def columns_beside(self) -> list[str]:
        """The names in settings that may be columns of further numbers."""
        named = (*listed(self.indicator), *listed(self.denominator), self.error_column)
        return [each for each in named if isinstance(each, str)]

    @property
    def declared_totals(self) -> dict[str, tuple[str, ...]] | None:
        """Each column's total labels, by `header_key`. None if totals are turned off. A column with
        no labels has no total."""
        if self.totals is False:
            return None
        given = self.totals if isinstance(self.totals, Mapping) else {}
        return {
            header_key(n): tuple(map(str, as_tuple(None if labels is False else labels)))
            for n, labels in given.items()
        }

    def first_layout(self, primary: bool) -> Layout:
        """What the user has decided. `layout` is of the `primary` table; the rest overrides it."""
        layout = read_layout(self.layout) if primary else Layout()
        shared = ("sheet", "encoding", "delimiter", "decimal", "day_first", "repeat")
        given = {name: getattr(self.read, name) for name in shared}
        layout = layout.decide("as asked", value=self.value, **given)
        if self.read.header_row is not None:
            layout = replace(layout, header_rows=None, first_row=None, last_row=None, stop_at=None)
        return layout if self.modes is None else replace(layout, modes=None)


def listed(tables: Any) -> list[Any]:
    """One table or several, as a list. Frames of any library can be iterated, and are one."""
    if tables is None:
        return []
    if isinstance(tables, str | os.PathLike | Mapping) or not hasattr(tables, "__iter__"):
        return [tables]
    several = isinstance(tables, list | tuple) or not is_table(tables)
    return list(tables) if several else [tables]


def by_name(tables: Any, kind: str) -> dict[str, Any]:
    """The tables, keyed by the name given, else by the file's stem, else by position."""
    if is_dict(tables):
        return {str(name): table for name, table in tables.items()}
    named: dict[str, Any] = {}
    for index, table in enumerate(listed(tables)):
        name = place = f"{kind}[{index}]"
        if isinstance(table, str | os.PathLike):
            name = Path(file_name(table).removesuffix(".gz")).stem
        named[place if name in named else name] = table
    return named
