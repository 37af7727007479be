"""A table once its columns have their roles: labels, and what is known of each row's figure."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtc.core.ranges import Bounds, Range
from mtc.tables.reading.table import Column, Table


@dataclass(frozen=True, eq=False)
class Facts:
    """`describing` has the columns that only say more of a label column, by that one's name.

    `absent` is the range of a row that is not there, unless the usual rules apply. `beside` has
    further figures for each row: indicators, and a total's UNLISTED share and NOISE.
    """

    name: str
    table: Table
    columns: dict[str, Column]
    bounds: Bounds
    marked: np.ndarray  # kept back, not just blank
    describing: dict[str, list[str]] = field(default_factory=dict)
    absent: Range | None = None
    beside: dict[str, np.ndarray] = field(default_factory=dict)
    mean: bool = False
    inner: bool = False  # totals that stood among other rows
    value: str = ""  # the header of the figures
    sum_of_all: float | None = None  # of every row's value, if these rows are only a sample

    def __len__(self) -> int:
        return len(self.table)

    def __bool__(self) -> bool:
        return True

    @cached_property
    def values(self) -> np.ndarray:
        return self.bounds.values

    @property
    def grand_total(self) -> float:
        return float(np.nansum(self.values)) if self.sum_of_all is None else self.sum_of_all

    def where(self, keep: np.ndarray) -> "Facts":
        if keep.all():
            return self
        table = self.table.where(keep)
        return replace(
            self,
            table=table,
            columns={name: column.where(keep, table) for name, column in self.columns.items()},
            bounds=self.bounds.at(keep),
            marked=self.marked[keep],
            beside={name: figures[keep] for name, figures in self.beside.items()},
        )

    def within(self, common: Range | None, everywhere: bool = False) -> "Facts":
        """With a range for the unknown figures that have none: the marked ones, or all."""
        if common is None or not (own := ~self.bounds.bounded & (self.marked | everywhere)).any():
            return self
        bounds = Bounds(*(np.where(own, *ends) for ends in zip(common, self.bounds, strict=True)))
        return replace(self, bounds=bounds, marked=self.marked | own)

    def relabelled(self, name: str, labels: Any) -> "Facts":
        table = self.table.with_frame(self.table.frame.assign(**{name: labels}))
        return replace(self, table=table, columns=self.columns | {name: Column.of(table, name)})

    def renamed(self, old: str, new: str | None) -> "Facts":
        """With a label column under another name, or with none."""
        columns = {new if name == old else name: each for name, each in self.columns.items()}
        return replace(self, columns={name: each for name, each in columns.items() if name})


UNLISTED, NOISE = "unlisted share", "noise of a total"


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
        """Of labels that are typed as those of the table `like` are."""
        table = replace(like, frame=pd.DataFrame({names[0]: members, names[1]: groups}), files=())
        return cls(Column.of(table, names[0]), Column.of(table, names[1]), weights, origin)
