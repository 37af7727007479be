"""The user's tables and what she says about them: the arguments of `mtc.complete`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from mtc.core.ranges import Range, as_range
from mtc.runtime.errors import InputError, unknown_name
from mtc.tables.reading.numbers import tidy_number
from mtc.tables.reading.options import DETECT, ReadOptions, as_tuple

ABSENT = "absent"  # the marker that stands for a row that is not there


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
        if not isinstance(self.calendar, bool):
            raise InputError(f"'calendar' must be true or false, not {self.calendar!r}.")
        if not isinstance(self.flag, str | None):
            raise InputError(f"'flag' must be the name of a column, not {self.flag!r}.")
        _ = self.marker_ranges, self.common_range

    @property
    def common_range(self) -> Range | None:
        """Of every unknown cell that has no other. Among markers, its key is None."""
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
            tidy_number(str(marker)): as_range(ends, f"'withheld' for '{marker}'")
            for marker, ends in given.items()
            if marker is not None
        }

    @property
    def read_options(self) -> ReadOptions:
        """A marker that has a range is no number."""
        markers = tuple(marker for marker in self.marker_ranges if marker not in ("", ABSENT))
        return replace(self.read, missing=self.read.missing + markers) if markers else self.read

    @property
    def declared_totals(self) -> dict[str, tuple[str, ...]] | None:
        """None if none are to be found. A column with no labels has none."""
        if self.totals is False:
            return None
        given = self.totals if isinstance(self.totals, Mapping) else {}
        return {
            str(n): tuple(map(str, as_tuple(None if each is False else each)))
            for n, each in given.items()
        }

    def over(self, defaults: Mapping[str, Any]) -> "Inputs":
        """With a publisher's settings wherever the user gave none."""
        changes = {name: each for name, each in defaults.items() if getattr(self, name) is None}
        if "withheld" in defaults and self.withheld is not None:
            own = self.withheld if isinstance(self.withheld, Mapping) else {None: self.withheld}
            kept = {
                m: ends
                for m, ends in defaults["withheld"].items()
                if m == ABSENT or None not in own
            }
            changes["withheld"] = kept | dict(own)
        return replace(self, **changes)
