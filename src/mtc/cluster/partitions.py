"""A table as partitions that one task each reads: runs of row groups, or ranges of lines."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from mtc.cluster.scratch import blind_workers
from mtc.cluster.text import Lines, NotForWorkers, TextFile, cut_text
from mtc.cluster.waiting import each_result
from mtc.runtime.paths import local_path
from mtc.tables.inputs import Inputs
from mtc.tables.layout.layout import Layout
from mtc.tables.layout.unfolding import Rectangle
from mtc.tables.reading.containers import opened
from mtc.tables.reading.files import files_of, stems
from mtc.tables.reading.sheet import Sheet
from mtc.tables.reading.table import FILE, ROWS_A_FILE, Table

PARTITION_ROWS = 1_000_000  # some 200 MB while they are labelled, and a second's work
PARTITION_BYTES = 1 << 24  # of text, which takes about as much
FEWEST_BYTES = 1 << 22  # less text is read sooner by the client
ROWS_OF_TEXT = ("header_rows", "first_row", "last_row", "stop_at")  # fields of a Layout


@dataclass(frozen=True, eq=False)
class RowGroups:
    path: str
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
class Partitioned:
    """`name` and `files` are as one machine's messages have them."""

    name: str
    files: tuple[str, ...]
    partitions: tuple[RowGroups | Lines, ...]
    text: TextFile | None = None  # the first, if they are of text
    notes: Sequence[str] = ()

    @property
    def rows(self) -> int:
        return sum(len(each.rows) for each in self.partitions)

    def chunks(self) -> list["Chunk"]:
        named = list(zip(self.files, stems(self.files), strict=True))
        several = len(self.files) > 1
        return [Chunk(each, self.name, *named[each.number], several) for each in self.partitions]

    def with_rows(self, layout: Layout) -> Layout:
        """That of a sample, with where the table lies in its text."""
        for name in ROWS_OF_TEXT if self.text else ():
            own = self.text.layout  # type: ignore[union-attr]
            layout = layout.decide(own.reasons.get(name, ""), **{name: getattr(own, name)})
        return layout

    def place(self, row: int) -> str:
        table = Table(
            self.name, pd.DataFrame(index=[row]), files=self.files * (len(self.files) > 1)
        )
        return f"{self.name}, {table.row(0)}"


@dataclass(frozen=True, eq=False)
class Chunk:
    """A partition, with the little that a task must know of the whole table."""

    partition: RowGroups | Lines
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


def partitioned(source: Any, inputs: Inputs, client: Any, primary: bool = True) -> Partitioned:
    """Raises NotForWorkers unless `source` names files that they can read, and that have rows."""
    paths = source if isinstance(source, list | tuple) else [source]
    if not paths or not all(isinstance(each, str | os.PathLike) for each in paths):
        raise NotForWorkers("it is not in a file")
    files = []
    for name, labels in files_of(paths):
        if (path := local_path(name)) is None or not (path := path.expanduser()).is_file():
            raise NotForWorkers("it is not on a disk")
        files.append(_File(str(path.absolute()), name, labels))
    if blind := blind_workers(client, files[0].path):
        raise NotForWorkers(f"the worker at {blind[0]} does not see its files")
    whole = os.fspath(paths[0]) + f" and {len(paths) - 1} more" * (len(paths) > 1)
    try:
        table = _of_parquet(whole, files)
    except (OSError, pa.ArrowException):  # another format, or a fault that the reader names
        table = _of_text(whole, files, client, inputs.first_layout(primary), inputs)
    if not table.rows:
        raise NotForWorkers("it has no rows")
    return table


class _File(NamedTuple):
    path: str  # absolute, as workers have a current folder of their own
    name: str
    labels: dict[str, str]


def _of_parquet(whole: str, files: Sequence[_File]) -> Partitioned:
    names: list[str] = []
    partitions: list[RowGroups] = []
    for path, name, labels in files:
        if (footer := parquet.read_metadata(path)).num_rows:
            partitions += [RowGroups(path, labels, *run, len(names)) for run in _runs(footer)]
            names.append(name)
    return Partitioned(whole, tuple(names), tuple(partitions))


def _of_text(
    whole: str, files: Sequence[_File], client: Any, layout: Layout, inputs: Inputs
) -> Partitioned:
    if sum(Path(each.path).stat().st_size for each in files) < FEWEST_BYTES:
        raise NotForWorkers("it is small")
    calls = [(*each, n, layout, inputs.read, PARTITION_BYTES) for n, each in enumerate(files)]
    texts = [text for _, text in sorted(each_result(client, cut_text, calls, NotForWorkers))]
    partitions = tuple(lines for each in texts for lines in each.partitions)
    return Partitioned(whole, tuple(f.name for f in files), partitions, texts[0], texts[0].notes)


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
