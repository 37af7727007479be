"""A table of Parquet files as runs of row groups, each of which one task reads."""

import os
import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from mtc.core.ranges import Range
from mtc.runtime.errors import DataWarning
from mtc.tables.problem.tidying import with_one_date
from mtc.tables.reading.figures import Figures, read_figures
from mtc.tables.reading.files import files_of, stems
from mtc.tables.reading.options import ReadOptions
from mtc.tables.reading.reader import join, read_row_groups
from mtc.tables.reading.table import FILE, ROWS_A_FILE, Table

PARTITION_ROWS = 1_000_000  # some 200 MB while they are labelled, and a second's work


@dataclass(frozen=True, eq=False)
class Partition:
    path: str  # absolute, as workers have a current folder of their own
    labels: dict[str, str]  # from the names of folders
    row_groups: range
    rows: int
    number: int  # of the file

    def read(self, options: ReadOptions) -> Table:
        return read_row_groups(self.path, self.labels, options, self.row_groups)


@dataclass(frozen=True, eq=False)
class ParquetTable:
    """`name` and `files` are as one machine's messages have them."""

    name: str
    files: tuple[str, ...]
    partitions: tuple[Partition, ...]

    @property
    def rows(self) -> int:
        return sum(each.rows for each in self.partitions)

    def parts(self) -> list["Part"]:
        named = list(zip(self.files, stems(self.files), strict=True))
        several = len(self.files) > 1
        return [Part(each, self.name, *named[each.number], several) for each in self.partitions]

    def place(self, row: int) -> str:
        table = Table(
            self.name, pd.DataFrame(index=[row]), files=self.files * (len(self.files) > 1)
        )
        return f"{self.name}, {table.row(0)}"


@dataclass(frozen=True, eq=False)
class Part:
    """A partition, with the little that a task must know of the whole table."""

    partition: Partition
    table: str
    file: str
    stem: str
    one_of_several: bool

    def as_in_whole(self, table: Table, wanted: Collection[str]) -> Table:
        """Under the whole table's name, with those `wanted` columns that its reader derives."""
        table = replace(table, name=self.table, files=(self.file,) * self.one_of_several)
        if FILE in wanted and not table.find(FILE):
            table = table.with_frame(table.frame.assign(**{FILE: self.stem}))
        return table if all(map(table.find, wanted)) else with_one_date(table, [])

    def row_numbers(self, table: Table) -> np.ndarray:
        return table.frame.index.to_numpy(np.int64) + self.partition.number * ROWS_A_FILE


@dataclass(frozen=True, eq=False)
class FigureReader:
    """Reads a partition's figures as they would be read in the whole table.

    What `<11`, `1,234` or a flag of `0` means depends on the other rows. So every partition is read
    together with `company`: the few rows of the whole table that settle those questions.
    """

    value: str
    flag: str | None
    markers: Mapping[str, Range]
    company: pd.DataFrame

    def read(self, table: Table) -> Figures:
        names = list(self.company.columns)
        own = table.frame[[table.column(name) for name in names]].set_axis(names, axis=1)
        together = table.with_frame(join([own, self.company]))
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # the client warns
            bounds, marked, met = read_figures(together, self.value, self.flag, self.markers, [])
        rows = slice(len(table))
        return Figures(bounds.at(rows), marked[rows], met)


def parquet_table(source: Any) -> ParquetTable | None:
    """From the files' footers. None unless `source` names sound Parquet files that have rows."""
    paths = source if isinstance(source, list | tuple) else [source]
    if not paths or not all(isinstance(each, str | os.PathLike) for each in paths):
        return None
    files: list[str] = []
    partitions: list[Partition] = []
    for name, labels in files_of(paths):
        path = str(Path(name).expanduser().absolute())
        try:
            footer = parquet.read_metadata(path)
        except (OSError, pa.ArrowException):  # another format, or a fault that the reader names
            return None
        if footer.num_rows:
            partitions += [Partition(path, labels, *run, len(files)) for run in _runs(footer)]
            files.append(name)
    whole = os.fspath(paths[0]) + f" and {len(paths) - 1} more" * (len(paths) > 1)
    return ParquetTable(whole, tuple(files), tuple(partitions)) if files else None


def _runs(footer: Any) -> Iterator[tuple[range, int]]:
    start = rows = 0
    for index in range(footer.num_row_groups):
        more = footer.row_group(index).num_rows
        if rows and rows + more > PARTITION_ROWS:
            yield range(start, index), rows
            start, rows = index, 0
        rows += more
    if rows:
        yield range(start, footer.num_row_groups), rows
