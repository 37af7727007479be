"""A table of Parquet files as runs of row groups, each of which one task reads."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from mtc.tables.layout.layout import Layout
from mtc.tables.layout.unfolding import Rectangle
from mtc.tables.reading.containers import opened
from mtc.tables.reading.files import files_of, stems
from mtc.tables.reading.sheet import Sheet
from mtc.tables.reading.table import FILE, ROWS_A_FILE, Table

PARTITION_ROWS = 1_000_000  # some 200 MB while they are labelled, and a second's work


@dataclass(frozen=True, eq=False)
class Partition:
    path: str  # absolute, as workers have a current folder of their own
    labels: dict[str, str]  # from the names of folders
    row_groups: range
    rows: range  # their numbers in the file
    number: int  # of the file

    def read(self) -> Sheet:
        with opened(self.path, None) as (stream, _, _):
            groups = parquet.ParquetFile(stream).read_row_groups(self.row_groups)
            frame = groups.to_pandas(date_as_object=False)
        sheet = Sheet.of_frame(self.path, frame, labels=self.labels)
        return replace(sheet, cells=sheet.cells.set_axis(self.rows))


@dataclass(frozen=True, eq=False)
class ParquetTable:
    """`name` and `files` are as one machine's messages have them."""

    name: str
    files: tuple[str, ...]
    partitions: tuple[Partition, ...]

    @property
    def rows(self) -> int:
        return sum(len(each.rows) for each in self.partitions)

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

    def unfolded(self, sheet: Sheet, layout: Layout) -> Table:
        """Its `sheet` under the whole table's name, and with the column that names the file."""
        table = Rectangle(sheet, layout).unfolded()
        if self.one_of_several and not table.find(FILE):
            stem = pd.Categorical.from_codes(np.zeros(len(table), np.int8), pd.Index([self.stem]))
            table = table.with_frame(table.frame.assign(**{FILE: stem}))
        return replace(table, name=self.table, files=(self.file,) * self.one_of_several)

    def row_numbers(self, table: Table) -> np.ndarray:
        return table.frame.index.to_numpy(np.int64) + self.partition.number * ROWS_A_FILE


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


def _runs(footer: Any) -> Iterator[tuple[range, range]]:
    """Of row groups, each with the numbers of its rows."""
    start, first, rows = 0, 1, 0
    for index in range(footer.num_row_groups):
        more = footer.row_group(index).num_rows
        if rows and rows + more > PARTITION_ROWS:
            yield range(start, index), range(first, first + rows)
            start, first, rows = index, first + rows, 0
        rows += more
    if rows:
        yield range(start, footer.num_row_groups), range(first, first + rows)
