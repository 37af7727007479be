"""A plain table, such as a map or a source's rows, from any supported file or DataFrame."""

import contextlib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import IO, Any

import pandas as pd

from mtc.runtime.errors import InputError
from mtc.runtime.limits import require_memory
from mtc.runtime.paths import file_name
from mtc.tables.reading import header
from mtc.tables.reading.containers import opened
from mtc.tables.reading.dates import holds_dates, parse_dates
from mtc.tables.reading.delimited import read_delimited
from mtc.tables.reading.files import PathLike, files_of, stems
from mtc.tables.reading.frames import as_frame
from mtc.tables.reading.kinds import holds_numbers
from mtc.tables.reading.numbers import WHOLE, parse_numbers
from mtc.tables.reading.options import DETECT, ReadOptions
from mtc.tables.reading.sheet import Sheet
from mtc.tables.reading.table import FILE, ROWS_A_FILE, Column, Table, examples, header_key
from mtc.tables.reading.workbook import Workbook

__all__ = ["PathLike", "ReadOptions", "join", "load", "read_batches", "read_table"]

# Part files of Spark, Dask and Arrow. Their names are no labels, so a cell in two is a duplicate.
PART_FILE = re.compile(r"part[-_.]?\d+\b.*\.parquet$")


def _no_column(name: str) -> bool:
    return False


def read_batches(
    path: PathLike, options: ReadOptions = DETECT, numeric: Callable[[str], bool] = _no_column
) -> Iterator[Table]:
    """A file or a folder in batches of bounded size, less a last row that totals the others."""
    for name, labels in files_of(path):
        batches = _batches(name, labels, options, numeric)
        batch = next(batches)
        for following in batches:
            yield batch
            batch = following
        yield batch.with_frame(header.drop_total(batch.frame, name)) if batch.untyped else batch


def _batches(
    name: str, labels: Mapping[str, str], options: ReadOptions, numeric: Callable[[str], bool]
) -> Iterator[Table]:
    """One file in batches, with the `labels` added to every row."""
    with opened(name, options.sheet) as (stream, kind, member):
        batches: Iterable[Table]
        if kind == "workbook":
            batches = [_read_workbook(stream.read(), name, options, member)]
        elif kind == "parquet":
            batches = _read_parquet(stream, name, options)
        else:
            batches = read_delimited(stream, name, options, numeric)
        for batch in batches:
            new = {key: label for key, label in labels.items() if not batch.find(key)}
            yield replace(batch, frame=batch.frame.assign(**new), partitions=tuple(new))


def _read_workbook(content: bytes, name: str, options: ReadOptions, member: str | None) -> Table:
    book = Workbook(content, name, options.decimal or ".")
    if options.sheet is not None and member is None:
        titles = [book.find(options.sheet)]
    else:
        titles = [each for each in book.visible if _filled_columns(book.sheet(each, False)) > 1]
    if not titles:
        raise InputError(f"{name} is empty: row 1 should hold the column names.")
    if len(titles) > 1:
        raise InputError(
            f"{name} has tables on several sheets ({examples(titles)}). Name one in the read "
            "setting 'sheet'."
        )
    rows = book.sheet(titles[0]).cells.to_numpy(object).tolist()
    at = header.find_header(rows[: header.SAMPLE_ROWS + (options.header_row or 0)], name, options)
    margin = next(index for index in range(len(rows[at])) if any(row[index] for row in rows[at:]))
    first, *body = (row[margin:] for row in rows[at:])
    names = header.header_names(first, name)
    body = body[: len(body) - header.count_notes(body, len(names))]
    frame = header.drop_filler(header.to_frame(body, at + 2, names, name))
    return Table(name, frame, options, untyped=True)


def _filled_columns(sheet: Sheet) -> int:
    return int((sheet.cells != "").any().sum())


def _read_parquet(source: IO[bytes], name: str, options: ReadOptions) -> Iterator[Table]:
    from pyarrow import parquet

    file = parquet.ParquetFile(source)
    length = max(1, (1 << 24) // max(1, file.metadata.num_columns))
    empty = [file.schema_arrow.empty_table()]
    batches = file.iter_batches(length) if file.metadata.num_rows else iter(empty)
    row = 1
    for batch in batches:
        frame = _flatten(batch.to_pandas(date_as_object=False), name)
        frame.index = pd.RangeIndex(row, row + len(frame))
        row += len(frame)
        yield Table(name, frame, options)


def _flatten(frame: pd.DataFrame | pd.Series, name: str) -> pd.DataFrame:
    """Text headers, and as columns the labels that `groupby` leaves in the index."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    if levels := [n for n in frame.index.names if n is not None and n not in frame.columns]:
        frame = frame.reset_index(levels)
    if frame.index.nlevels > 1:
        frame = frame.reset_index(drop=True)
    return frame.set_axis(header.header_names(list(frame.columns), name), axis=1)


def load(
    source: Any,
    options: ReadOptions = DETECT,
    name: str = "the table",
    narrow: Callable[[Table], Table] | None = None,
) -> Table:
    """A whole table. `name` stands for a DataFrame in messages; `narrow` trims each batch."""
    if isinstance(source, Table):  # read already
        return source
    if (frame := as_frame(source)) is not None:
        table = Table(name, _flatten(frame, name), options)
        table = narrow(table) if narrow else table
        return table.with_frame(header.drop_unnamed(table.frame))
    paths = source if isinstance(source, list | tuple) else [source]
    if not paths or not all(isinstance(each, str | os.PathLike) for each in paths):
        raise InputError(f"{name} must be a DataFrame or a path, not {type(source).__name__}.")
    tables, size = [], 0
    for file, labels in files_of(paths):
        batches = []
        for batch in _batches(file, labels, options, _no_column):
            batches.append(narrow(batch) if narrow else batch)
            size += batches[-1].frame.memory_usage().sum()
            require_memory(2 * size, f"Reading {file}", "Drop rows or columns you do not need.")
        frame = join([each.frame for each in batches])
        if batches[0].untyped:
            frame = header.drop_total(frame, file)
        tables.append(batches[-1].with_frame(header.drop_unnamed(frame)))
    whole = os.fspath(paths[0]) + f" and {len(paths) - 1} more" * (len(paths) > 1)
    return as_one(tables, whole, say_file=False)


def as_one(tables: list[Table], name: str, say_file: bool) -> Table:
    """Like files as one table. A column whose type differs between them becomes plain objects."""
    tables = [table for table in tables if len(table)] or tables[:1]
    first, frames = tables[0], []
    names = [table.name for table in tables]
    say_file &= len(tables) > 1 and not first.partitions and not first.find(FILE)
    say_file &= not all(PART_FILE.match(file_name(each)) for each in names)
    for number, (table, stem) in enumerate(zip(tables, stems(names), strict=True)):
        if len(tables) > 1 and (
            odd := set(map(header_key, table.columns)) ^ set(map(header_key, first.columns))
        ):
            lacking, other = (first, table) if table.find(min(odd)) else (table, first)
            raise InputError(
                f"{lacking.name} lacks the column '{other.find(min(odd))}', which {other.name} "
                "has. Give like files together, and others as tables of their own."
            )
        frame = table.frame.rename(columns=first.find) if number else table.frame
        frame = frame.assign(**{FILE: stem}) if say_file else frame
        frames.append(frame.set_axis(frame.index + number * ROWS_A_FILE) if number else frame)
    frame = join(frames)
    for column in first.partitions:  # typed as a text file's would be, but for leading zeros
        if all(WHOLE.fullmatch(label) for label in frame[column].unique()):
            frame[column] = frame[column].astype("int64")
    return replace(first, name=name, frame=frame, files=tuple(names) * (len(tables) > 1))


def join(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The rows of all frames. Unlike `pd.concat` alone, this keeps categorical columns so."""
    if len(frames) == 1:
        return frames[0]
    seen: dict[str, pd.Index] = {}
    for frame in frames:
        for name, dtype in zip(frame.columns, frame.dtypes, strict=True):
            if isinstance(dtype, pd.CategoricalDtype):
                seen[name] = seen.get(name, dtype.categories).union(dtype.categories, sort=False)
    dtypes = {name: pd.CategoricalDtype(labels) for name, labels in seen.items()}
    return pd.concat(
        [
            frame.reindex(columns=list(dict.fromkeys([*frame, *seen]))).astype(dtypes)
            for frame in frames
        ]
    )


def read_table(path: PathLike, options: ReadOptions = DETECT) -> pd.DataFrame:
    """A file as a DataFrame. A column stays text unless it is plainly dates or numbers."""
    table = load(path, options)
    frame = table.frame
    if table.untyped:
        frame = pd.DataFrame({name: _typed(table, name) for name in table.columns})
    return frame.reset_index(drop=True)


def _typed(table: Table, name: str) -> Any:
    column = Column.of(table, name)
    texts = column.texts
    with contextlib.suppress(InputError):  # whoever uses the column reports what is wrong
        if holds_dates(column):
            return parse_dates(column)[column.codes]
        if all(WHOLE.fullmatch(text) for text in texts) and not table.options.missing:
            return pd.array(texts, "str").astype("int64")[column.codes]
        if holds_numbers(table, name) and not any(re.match(r"0\d", text) for text in texts):
            values = parse_numbers(table, name)
            if not pd.isna(values).all() or texts == [""]:
                return values
    if texts and {text.lower() for text in texts} <= {"true", "false"}:
        return pd.array([text.lower() == "true" for text in texts]).to_numpy(bool)[column.codes]
    return pd.array(texts, "str")[column.codes]
