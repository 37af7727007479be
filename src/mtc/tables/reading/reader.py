"""The one reader: any supported file or DataFrame as a Table."""

import bz2
import contextlib
import errno
import gzip
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pandas as pd
import pyarrow as pa

from mtc.runtime.errors import InputError, unknown_name
from mtc.runtime.limits import require_memory
from mtc.tables.reading import layout
from mtc.tables.reading.dates import holds_dates, parse_dates
from mtc.tables.reading.delimited import DAMAGE, read_delimited
from mtc.tables.reading.numbers import WHOLE, holds_numbers, parse_numbers
from mtc.tables.reading.options import DETECT, ReadOptions
from mtc.tables.reading.table import Column, Table, examples

__all__ = ["ReadOptions", "join", "load", "read_batches", "read_table"]

PathLike = str | os.PathLike[str]
COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
NOT_DATA = re.compile(r"(^|/)(__MACOSX/|\.|readme|licen[sc]e)|/$|\.(pdf|md|docx?|html?)$", re.I)


def _no_column(name: str) -> bool:
    return False


def read_batches(
    path: PathLike, options: ReadOptions = DETECT, numeric: Callable[[str], bool] = _no_column
) -> Iterator[Table]:
    """A file in batches of bounded size. Its content tells its format; its suffix does not."""
    name, file = os.fspath(path), Path(path).expanduser()
    try:
        if file.is_dir() and any(file.glob("**/*.parquet")):
            yield from _read_parquet(file, name, options)
            return
        with file.open("rb") as stream:
            yield from _read_stream(stream, name, options, numeric)
    except FileNotFoundError:
        raise InputError(f"{name} does not exist. Check the path.") from None
    except (*DAMAGE, pa.ArrowException) as error:
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise InputError(f"{name} cannot be read: {error.strerror}. Check the path.") from None
        raise InputError(f"{name} is truncated or damaged ({error}). Get a whole copy.") from None


def _read_stream(
    stream: IO[bytes], name: str, options: ReadOptions, numeric: Callable[[str], bool]
) -> Iterator[Table]:
    magic = stream.read(8)
    stream.seek(0)
    for mark, decompress in COMPRESSIONS.items():
        if magic.startswith(mark):
            with decompress(stream) as inner:
                yield from _read_stream(inner, name, options, numeric)
            return
    if magic.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(stream)
        if not {"[Content_Types].xml", "xl/workbook.xml", "content.xml"} & {*archive.namelist()}:
            with _open_member(archive, name, options) as inner:
                yield from _read_stream(inner, name, replace(options, sheet=None), numeric)
            return
    if magic.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from mtc.tables.reading.workbook import read_workbook

        stream.seek(0)
        yield read_workbook(stream, name, options)
    elif magic.startswith(b"PAR1"):
        yield from _read_parquet(stream, name, options)
    else:
        yield from read_delimited(stream, name, options, numeric)


def _open_member(archive: zipfile.ZipFile, name: str, options: ReadOptions) -> IO[bytes]:
    members = [each for each in archive.namelist() if not NOT_DATA.search(each)]
    if len(members) > 1 and options.sheet is not None:
        named = [each for each in members if options.sheet in (each, PurePosixPath(each).name)]
        if not named:
            raise InputError(f"{name}: {unknown_name('file', options.sheet, members)}")
        members = named
    if len(members) != 1:
        raise InputError(
            f"{name} holds {len(members)} tables ({examples(members)}). Name one in the read "
            "setting 'sheet'."
        )
    try:
        return archive.open(members[0])
    except RuntimeError:  # a password, or a compression that Python lacks
        raise InputError(f"{name} cannot be opened here. Unpack it first.") from None


def _read_parquet(source: Path | IO[bytes], name: str, options: ReadOptions) -> Iterator[Table]:
    from pyarrow import parquet

    if isinstance(source, Path):
        batches = iter([parquet.read_table(source)])
    else:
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
    return frame.set_axis(layout.header_names(list(frame.columns), name), axis=1)


def load(
    source: PathLike | pd.DataFrame | pd.Series,
    options: ReadOptions = DETECT,
    name: str = "the table",
    narrow: Callable[[Table], Table] | None = None,
) -> Table:
    """A whole table. `name` stands for a DataFrame in messages; `narrow` trims each batch."""
    if isinstance(source, pd.DataFrame | pd.Series):
        batches = iter([Table(name, _flatten(source, name), options)])
    elif isinstance(source, str | os.PathLike):
        batches = read_batches(source, options)
    else:
        raise InputError(f"{name} must be a DataFrame or a path, not {type(source).__name__}.")
    tables, size = [], 0
    for batch in batches:
        tables.append(narrow(batch) if narrow else batch)
        size += tables[-1].frame.memory_usage().sum()
        require_memory(2 * size, f"Reading {batch.name}", "Drop rows or columns you do not need.")
    return tables[0].with_frame(layout.drop_unnamed(join([each.frame for each in tables])))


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
