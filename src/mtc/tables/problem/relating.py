"""A call's tables while it is settled which of their columns group which."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from mtc.core.problem import Part
from mtc.core.ranges import ANYTHING
from mtc.runtime.errors import InputError
from mtc.tables.figures import Figures, Map
from mtc.tables.inputs import Inputs
from mtc.tables.problem.books import Book
from mtc.tables.reading.periods import Years
from mtc.tables.reading.table import Column, Table

Array = np.ndarray
MADE = Table("the calendar", pd.DataFrame())  # the source of labels that no file has


@dataclass(eq=False)
class Relating:
    """The tables so far. Each step adds the `groups` and `maps` that one kind of label implies."""

    inputs: Inputs
    fine: Figures | None
    coarse: list[Figures]
    indicators: list[Figures]
    groups: dict[str, str]
    map_tables: list[Table]
    notes: list[str]
    years: Years = field(default_factory=Years)
    denominated: bool = False  # the last of the indicators is a denominator
    books: dict[str | None, Book] = field(default_factory=dict)
    maps: dict[str, Map] = field(default_factory=dict)
    added: dict[str, Column] = field(default_factory=dict)  # labels of a mode beyond those listed
    parts: dict[str, tuple[Part, ...]] = field(default_factory=dict)  # by mode
    banded: set[str] = field(default_factory=set)
    passing: set[str] = field(default_factory=set)  # indicators' columns that make no mode
    as_coarse: Callable[[], Book] | None = None  # builds the fine table's book as a coarse one

    @property
    def tables(self) -> list[Figures]:
        """The fine and the coarse tables, without the indicators."""
        return [*filter(None, [self.fine]), *self.coarse]

    @property
    def everything(self) -> list[Figures]:
        return [*self.tables, *self.indicators]

    def columns(self, name: str) -> list[Column]:
        return [each.columns[name] for each in self.everything if name in each.columns]

    def is_denominator(self, indicator: int) -> bool:
        return self.denominated and indicator == len(self.indicators) - 1

    def is_mapped(self, name: str) -> bool:
        return name in self.maps or any(name in each.columns for each in self.map_tables)

    def apart_from(self, name: str) -> Iterator[str]:
        """The columns that share no table with `name`, and so may be grouped by it."""
        names = dict.fromkeys(n for each in self.everything for n in each.columns)
        for other in names if self.fine is None else self.fine.columns:
            if not any({other, name} <= each.columns.keys() for each in self.everything):
                yield other

    def free(self, stem: str) -> str:
        taken = {*self.groups, *self.groups.values()}
        taken |= {name for each in self.everything for name in each.columns}
        return next(n for n in (stem, *(f"{stem} {i}" for i in range(2, 99))) if n not in taken)

    def lower(self, why: str) -> None:
        """Read the observed table as one of totals."""
        fine = self.fine
        assert fine is not None
        if beside := [n for n in map(str, (self.inputs.indicator, self.inputs.denominator))
                   if fine.table.find(n)]:  # fmt: skip
            raise InputError(
                f"{fine.table.name} is read as totals, as {why}, so its column '{beside[0]}' says "
                "nothing of the cells. Give that in a table of its own, for each cell."
            )
        if self.books.pop(None, None) and self.as_coarse:
            self.books[fine.name] = self.as_coarse()
            fine = self.books[fine.name].cells
        self.fine = None
        self.coarse.append(replace(fine, absent=fine.absent or ANYTHING))
        self.notes.append(f"{fine.table.name} is read as totals, as {why}.")

    def group(
        self, name: str, mode: str, members: Array, groups: Array, weights: Array | None = None,
        origin: str = "calendar",
    ) -> None:  # fmt: skip
        self.groups[name] = mode
        self.maps[name] = Map.made(MADE, (mode, name), members, groups, weights, origin)


def column_of(name: str, labels: Array) -> Column:
    return Column.of(MADE.with_frame(pd.DataFrame({name: labels})), name)
