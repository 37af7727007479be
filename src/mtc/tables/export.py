"""From an estimate to rows, and from rows to a file, a block at a time."""

import contextlib
import gzip
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from mtc.core.blocks import split
from mtc.core.cells import Selection, along
from mtc.core.estimate import Basis, Block, Estimate
from mtc.core.problem import Mode
from mtc.runtime.atomic import atomic_path
from mtc.runtime.errors import InputError
from mtc.tables.reading.reader import PathLike

FORMULA = r"^('*[=+\-@\t\r])"
DELIMITERS = {".csv": ",", ".tsv": "\t"}


def frames(
    modes: Sequence[Mode], blocks: Iterable[Block], value_name: str, basis: bool = False
) -> Iterator[pd.DataFrame]:
    """Rows of labels and the value, then whichever of `observed`, `lower`, `upper` blocks have."""
    labels = [pd.Series(mode.labels).array for mode in modes]
    for block in blocks:
        shape = block.values.shape
        columns: dict[str, Any] = {}
        for axis, (mode, rows) in enumerate(zip(modes, block.selection, strict=True)):
            positions = np.broadcast_to(along(rows, axis, len(shape)), shape).ravel()
            columns[mode.name] = labels[axis].take(positions)
        named: list[tuple[str, Any]] = [(value_name, block.values.astype(np.float64).ravel())]
        if block.basis is not None:
            named.append(("observed", block.basis.ravel() == Basis.GIVEN))
        if block.lower is not None and block.upper is not None:
            named.append(("lower", block.lower.astype(np.float64).ravel()))
            named.append(("upper", block.upper.astype(np.float64).ravel()))
        if basis and block.basis is not None:
            names = pd.array([each.name.lower() for each in Basis], "str")
            named.append(("basis", names.take(block.basis.ravel().astype(np.intp))))
        for name, column in named:
            while name in columns:  # the user's own column keeps its name
                name += "_"
            columns[name] = column
        yield pd.DataFrame(columns, copy=False)


def blocks_on(estimate: Estimate, selection: Selection) -> Iterator[Block]:
    """The estimate on a selection, in blocks of bounded size."""
    if tuple(map(len, selection)) == tuple(estimate.shape):
        yield from estimate.blocks()
        return
    for part in split([len(rows) for rows in selection]):
        yield estimate.block(tuple(rows[i] for rows, i in zip(selection, part, strict=True)))


def check_output(path: PathLike) -> str:
    """The format that `path` asks for. Call it before long work, to refuse a bad path early."""
    file = Path(path)
    suffix = Path(file.name.lower().removesuffix(".gz")).suffix
    if suffix not in DELIMITERS and file.suffix.lower() != ".parquet":
        raise InputError(f"Cannot write {path}: end its name in .csv, .tsv, .csv.gz or .parquet.")
    if file.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")
    return suffix


def write_table(frames: Iterable[pd.DataFrame], path: PathLike) -> None:
    """Write CSV, TSV (either with .gz) or Parquet. The file appears whole or not at all."""
    suffix = check_output(path)
    tables = (pa.Table.from_pandas(frame, preserve_index=False) for frame in frames)
    if (first := next(tables, None)) is None:
        raise InputError(f"There are no rows to write to {path}.")
    everything = itertools.chain([first], tables)
    with atomic_path(path) as temporary:
        if suffix in DELIMITERS:
            packed = Path(path).suffix.lower() == ".gz"
            _write_text(everything, temporary, DELIMITERS[suffix], packed)
        else:
            _write_parquet(everything, temporary, first.schema)


def _write_parquet(tables: Iterable[pa.Table], path: Path, schema: pa.Schema) -> None:
    from pyarrow import parquet

    labels = [field.name for field in schema if not pa.types.is_floating(field.type)]
    with parquet.ParquetWriter(path, schema, use_dictionary=labels) as writer:
        for table in tables:
            writer.write_table(table.cast(schema))


def _write_text(tables: Iterable[pa.Table], path: Path, delimiter: str, packed: bool) -> None:
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(path.open("wb"))
        sink = stack.enter_context(gzip.GzipFile("", "wb", 3, file, 0)) if packed else file
        for index, table in enumerate(tables):
            if not index:
                header = pd.DataFrame(columns=_guard(pa.array(table.column_names)).to_pylist())
                sink.write(header.to_csv(index=False, sep=delimiter, lineterminator="\n").encode())
            columns, quoted = zip(
                *(_as_text(each, delimiter) for each in table.columns), strict=True
            )
            options = arrow_csv.WriteOptions(
                include_header=False,
                batch_size=1 << 14,
                delimiter=delimiter,
                quoting_style="needed" if any(quoted) else "none",
            )
            arrow_csv.write_csv(pa.table(list(columns), table.column_names), sink, options)


def _guard(texts: pa.Array) -> pa.Array:
    """An apostrophe keeps a spreadsheet from running a label. The reader takes it off."""
    return pc.replace_substring_regex(texts, FORMULA, r"'\1")


def _as_text(column: pa.ChunkedArray, delimiter: str) -> tuple[pa.Array | pa.ChunkedArray, bool]:
    """A column as it is written, and whether it needs quotes. Each label is formatted once."""
    kind = column.type
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        return column, False
    encoded = column.combine_chunks().dictionary_encode()
    labels = encoded.dictionary
    if pa.types.is_timestamp(labels.type):
        text = pc.cast(labels, pa.string())
        labels = pc.replace_substring_regex(text, r"( 00:00:00)?(\.0+)?$", "")
    elif not pa.types.is_integer(labels.type):
        labels = _guard(pc.cast(labels, pa.string()))
    labels = pc.cast(labels, pa.string())
    quoted = pc.any(pc.match_substring_regex(labels, f'[{delimiter}"\r\n]')).as_py()
    return labels.take(encoded.indices), bool(quoted)
