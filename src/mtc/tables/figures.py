"""A table as its layout reads it: each row's labels, and what is known of its figure."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtc.core.published import Status
from mtc.core.ranges import Bounds, Range
from mtc.tables.reading.table import Column, Table


@dataclass(frozen=True, eq=False)
class Figures:
    """`columns` has each mode's labels, and `describing` the columns that only say more of one.

    `absent` is the range of a row that is not there, unless the usual rules apply. `beside` has
    further numbers for each row, such as indicators.
    """

    name: str
    table: Table
    columns: dict[str, Column]
    bounds: Bounds
    status: np.ndarray
    describing: dict[str, list[str]] = field(default_factory=dict)
    absent: Range | None = None
    beside: dict[str, np.ndarray] = field(default_factory=dict)
    mean: bool = False
    per: float = 0.0  # the figures are rates for so many of the denominator
    says_unavailable: bool = False  # a mark, and not just a blank, says that figures are unknown
    value: str = ""  # the header of the figures
    sum_of_all: float | None = None  # of every row's value, if these rows are only a sample

    @classmethod
    def of(
        cls, name: str, table: Table, columns: dict[str, Column], values: np.ndarray
    ) -> "Figures":
        """Figures from plain numbers, in which NaN is a blank."""
        status = np.where(np.isnan(values), Status.UNKNOWN, Status.PUBLISHED).astype(np.uint8)
        return cls(name, table, columns, Bounds.of(values), status)

    def __len__(self) -> int:
        return len(self.status)

    def __bool__(self) -> bool:
        return True

    @cached_property
    def values(self) -> np.ndarray:
        return self.bounds.values

    @property
    def withheld(self) -> np.ndarray:
        return self.status == Status.WITHHELD

    @property
    def grand_total(self) -> float:
        return float(np.nansum(self.values)) if self.sum_of_all is None else self.sum_of_all

    def where(self, keep: np.ndarray) -> "Figures":
        if keep.all():
            return self
        table = self.table.where(keep)
        return replace(
            self,
            table=table,
            columns={name: column.where(keep, table) for name, column in self.columns.items()},
            bounds=self.bounds.at(keep),
            status=self.status[keep],
            beside={name: figures[keep] for name, figures in self.beside.items()},
        )

    def relabelled(self, name: str, labels: Any) -> "Figures":
        table = self.table.with_frame(self.table.frame.assign(**{name: labels}))
        return replace(self, table=table, columns=self.columns | {name: Column.of(table, name)})

    def renamed(self, old: str, new: str | None) -> "Figures":
        """The figures with the label column `old` renamed, or dropped if `new` is None."""
        columns = {new if name == old else name: each for name, each in self.columns.items()}
        return replace(self, columns={name: each for name, each in columns.items() if name})


class Map(NamedTuple):
    """The rows of a map. `origin` is given, calendar or table."""

    members: Column
    groups: Column
    weights: np.ndarray | None = None
    origin: str = "given"

    @classmethod
    def made(
        cls,
        like: Table,
        names: tuple[str, str],
        members: Any,
        groups: Any,
        weights: Any,
        origin: str,
    ) -> "Map":
        """A map from lists of labels, which are typed as those of the table `like` are."""
        table = replace(like, frame=pd.DataFrame({names[0]: members, names[1]: groups}), files=())
        return cls(Column.of(table, names[0]), Column.of(table, names[1]), weights, origin)
