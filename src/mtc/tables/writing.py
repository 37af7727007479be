"""From rows to a file, a block at a time."""

import contextlib
import gzip
import itertools
from collections.abc import Iterable, Iterator, Sized
from functools import partial
from pathlib import Path
from typing import TypeVar

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from mtc.core.frames import to_arrow
from mtc.methods.progress import progress
from mtc.runtime.atomic import atomic_path
from mtc.runtime.errors import InputError
from mtc.runtime.paths import PathLike, file_name, local_path
from mtc.runtime.threads import parallel_stream
from mtc.tables import spreadsheet

FORMULA = r"^('*[=+\-@\t\r])"
# In the user's own text, a dash or a negative number stays as it is.
CALL = r"^('*(?:=.|[+\-@].*(?:\w\(|[|!])))"
DELIMITERS = {".csv": ",", ".tsv": "\t"}
SLICE_ROWS = 1 << 20  # rows that are written at a time
TEXT_ROWS = 1 << 16  # rows that a thread turns into text at a time

Rows = TypeVar("Rows", bound=Sized)


def check_output(path: PathLike, rows: int = 0) -> str:
    """The format that `path` asks for. Call it before long work, to refuse a bad path early."""
    file = Path(file_name(path))
    suffix = Path(file.name.lower().removesuffix(".gz")).suffix
    if suffix not in DELIMITERS and file.suffix.lower() not in (".parquet", ".xlsx"):
        raise InputError(
            f"Cannot write {path}: end its name in .csv, .tsv, .csv.gz, .xlsx or .parquet."
        )
    if (local := local_path(path)) and local.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")
    if suffix == ".xlsx" and rows >= spreadsheet.MOST_ROWS:
        raise InputError(
            f"Cannot write {path}: a worksheet cannot hold {rows:,} rows. Write .csv or .parquet."
        )
    return suffix


def write_table(
    frames: Iterable[pd.DataFrame], path: PathLike, shading: spreadsheet.Shading | None = None,
    verbatim: bool = False, shown_rows: int = 0,
) -> None:  # fmt: skip
    """Write CSV, TSV (either with .gz), xlsx or Parquet. The file appears whole or not at all.

    Progress is shown if `shown_rows` says how many there are.
    """
    suffix = check_output(path)
    with progress("writing", bool(shown_rows), "rows") as advance, atomic_path(path) as temporary:

        def counted(parts: Iterable[Rows]) -> Iterator[Rows]:
            done = 0
            for part in parts:
                yield part
                advance(done := done + len(part), shown_rows, "")

        if suffix == ".xlsx":
            spreadsheet.write_frames(counted(frames), temporary, shading)
            return
        whole = (to_arrow(_periods_as_text(frame)) for frame in frames)
        tables = counted(each for table in whole for each in _slices(table, SLICE_ROWS))
        if (first := next(tables, None)) is None:
            raise InputError(f"There are no rows to write to {path}.")
        everything = itertools.chain([first], tables)
        if suffix in DELIMITERS:
            packed = file_name(path).lower().endswith(".gz")
            _write_text(
                everything, temporary, DELIMITERS[suffix], packed, CALL if verbatim else FORMULA
            )
        else:
            _write_parquet(everything, temporary, first.schema)


def _slices(table: pa.Table, rows: int) -> list[pa.Table]:
    return [table.slice(start, rows) for start in range(0, max(len(table), 1), rows)]


def _periods_as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Periods, intervals and categories as text, or Arrow would write pandas' codes for them."""
    kinds = pd.PeriodDtype | pd.IntervalDtype | pd.CategoricalDtype
    return frame.astype({n: "str" for n, kind in frame.dtypes.items() if isinstance(kind, kinds)})


def _write_parquet(tables: Iterable[pa.Table], path: Path, schema: pa.Schema) -> None:
    from pyarrow import parquet

    labels = [field.name for field in schema if not pa.types.is_floating(field.type)]
    with parquet.ParquetWriter(path, schema, use_dictionary=labels) as writer:
        for table in tables:
            writer.write_table(table.cast(schema))


def _write_text(
    tables: Iterable[pa.Table], path: Path, delimiter: str, packed: bool, risky: str
) -> None:
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(path.open("wb"))
        sink = stack.enter_context(gzip.GzipFile("", "wb", 3, file, 0)) if packed else file
        for index, table in enumerate(tables):
            if not index:
                header = pd.DataFrame(
                    columns=_guard(pa.array(table.column_names), risky).to_pylist()
                )
                sink.write(header.to_csv(index=False, sep=delimiter, lineterminator="\n").encode())
            lines = partial(_lines, delimiter=delimiter, risky=risky)
            sink.writelines(parallel_stream(lines, _slices(table, TEXT_ROWS)))


def _lines(table: pa.Table, delimiter: str, risky: str) -> pa.Buffer:
    columns, quoted = zip(
        *(_as_text(each, delimiter, risky) for each in table.columns), strict=True
    )
    options = arrow_csv.WriteOptions(
        include_header=False,
        batch_size=1 << 14,
        delimiter=delimiter,
        quoting_style="needed" if any(quoted) else "none",
    )
    sink = pa.BufferOutputStream()
    arrow_csv.write_csv(pa.table(list(columns), table.column_names), sink, options)
    return sink.getvalue()


def _guard(texts: pa.Array, risky: str) -> pa.Array:
    """An apostrophe keeps a spreadsheet from running a label. The reader takes it off."""
    return pc.replace_substring_regex(texts, risky, r"'\1")


def _large_wholes(column: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Which numbers are whole, and would be written with an exponent. None if there are none."""
    sizes = pc.abs(column)
    large = pc.and_(pc.greater_equal(sizes, 1e9), pc.less(sizes, 2.0**53))
    return pc.and_(large, pc.equal(pc.floor(column), column)) if pc.any(large).as_py() else None


def _as_text(
    column: pa.ChunkedArray, delimiter: str, risky: str
) -> tuple[pa.Array | pa.ChunkedArray, bool]:
    """A column as it is written, and whether it needs quotes. Each label is formatted once."""
    kind = column.type
    if pa.types.is_floating(kind) and (large := _large_wholes(column)) is not None:
        wholes = pc.cast(pc.if_else(large, column, 0), pa.int64(), safe=False)
        return pc.if_else(large, pc.cast(wholes, pa.string()), pc.cast(column, pa.string())), False
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        return column, False
    encoded = column.combine_chunks().dictionary_encode()
    labels = encoded.dictionary
    if pa.types.is_timestamp(labels.type):
        text = pc.cast(labels, pa.string())
        labels = pc.replace_substring_regex(text, r"( 00:00:00)?(\.0+)?$", "")
    elif not pa.types.is_integer(labels.type):
        labels = _guard(pc.cast(labels, pa.string()), risky)
    labels = pc.cast(labels, pa.string())
    quoted = pc.any(pc.match_substring_regex(labels, f'[{delimiter}"\r\n]')).as_py()
    return labels.take(encoded.indices), bool(quoted)
