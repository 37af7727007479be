"""The Layout: everything that had to be decided to read one table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

from mtc.core.ranges import Range
from mtc.tables.layout.marks import Meaning
from mtc.tables.reading.options import ReadOptions


class Labelling(NamedTuple):
    """How the labels of one mode are made of some columns.

    Several columns are levels, the outermost first, in which the texts `above` stand for the level
    above; or, if `is_date`, a year, a month and a day.
    """

    columns: tuple[str, ...]
    above: tuple[str, ...] = ()
    is_date: bool = False
    replace: tuple[tuple[str, str], ...] = ()  # regular expressions, and what takes their place
    code: str | None = None  # a column that tells equal labels apart
    indented: bool = False  # a label that stands under several others is named by each


class Split(NamedTuple):
    """One way in which a total is made of other labels: total = Σ parts - Σ less.

    With `parts` None, they are all the labels that no other total counts. With none, the label is
    a total of unknown parts. A `partial` total only includes its parts.
    """

    total: str
    parts: tuple[str, ...] | None
    less: tuple[str, ...] = ()
    partial: bool = False
    guessed: bool = False  # so it proves nothing


@dataclass(frozen=True)
class Layout:
    """None is not yet decided. Rows count from 1, and columns of a sheet go by their letters."""

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    day_first: bool | None = None

    header_rows: Sequence[int] | None = None
    first_row: int | None = None
    last_row: int | None = None  # 0 for the end of the sheet
    stop_at: str | None = None  # the table ends above the first row that begins so
    across: Sequence[str] | None = (
        None  # a cross-tab's columns of figures: C, D:H, or D: for all on
    )
    flag_columns: Sequence[str] | None = None  # each has the flags of the column to its left
    headings: Sequence[str] | None = None  # a name for what each header row says of the figures
    names: Mapping[str, str] | None = None  # of other columns, where the header has none
    sections: int | None = None  # levels of headings among the rows
    fill_down: Sequence[str] | None = None
    joined: str | None = None  # the mark that joins several labels in the first column

    value: str | None = None
    select: Mapping[str, Sequence[str]] | None = None
    leave_out: Mapping[str, Sequence[str]] | None = None
    repeat: int | None = None  # of rows with the same labels, which is used
    marks: Mapping[str, Meaning] | None = None
    flag: str | None = None
    flags: Mapping[str, Meaning] | None = None
    flag_hides: bool | None = None  # a number beside a flag only holds the figure's place
    whole_numbers: bool | None = None  # so <11 ends at 10
    percentages: bool | None = None  # so >95 ends at 100
    indicator: Sequence[str] | None = None

    modes: Mapping[str, Labelling] | None = None
    parts: Mapping[str, Sequence[Split]] | None = None
    sums: bool | None = None  # false for rates and means, whose totals bind nothing
    absent: Range | None = None  # of a row that is not there

    is_whole: bool = False  # it was written out, so what it does not mention is not to be guessed
    reasons: Mapping[str, str] = field(default_factory=dict, compare=False)  # by field or "a.key"

    def propose(self, reason: str, **choices: Any) -> "Layout":
        """A copy with those of `choices` that are not yet decided."""
        new = {n: each for n, each in choices.items() if getattr(self, n) is None}
        new = {n: each for n, each in new.items() if each is not None}
        reasons = dict.fromkeys(new, reason) if reason else {}
        return replace(self, **new, reasons={**self.reasons, **reasons})

    def decide(self, reason: str, **choices: Any) -> "Layout":
        """A copy with `choices`, whatever was decided before."""
        given = {n: each for n, each in choices.items() if each is not None}
        undecided: Any = dict.fromkeys(given)
        return replace(self, **undecided).propose(reason, **given)

    def extend(self, name: str, entries: Mapping[str, Any], reason: str) -> "Layout":
        """A copy with `entries` added to the mapping `name`. Existing keys keep their values."""
        old = getattr(self, name) or {}
        new = {key: each for key, each in entries.items() if key not in old}
        reasons = {f"{name}.{key}": reason for key in new}
        changes: Any = {name: {**old, **new}}
        return replace(self, **changes, reasons={**self.reasons, **reasons})

    @property
    def read_options(self) -> ReadOptions:
        shared = {each.name for each in fields(ReadOptions)} & vars(self).keys()
        return ReadOptions(**{name: getattr(self, name) for name in shared})
