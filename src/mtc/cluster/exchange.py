"""Rows that pass from one task to another, as Parquet files in the shared folder.

Every task reads files and writes one whole, so Dask can repeat it after losing a worker.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from mtc.cluster.files import require_folder
from mtc.runtime.atomic import atomic_path
from mtc.tables.reading.reader import join

Condition = tuple[str, str, Any]
ROW, PART, SLICE = " row", " part", " slice"  # a header is trimmed, so it is none of these
GROUP_ROWS = 100_000  # of a scratch file's row group, which is the least that is read of it


def store(frames: Iterable[pd.DataFrame], path: Path) -> None:
    """Each frame begins a row group, so that it can be read without the others."""
    require_folder(path.parent)
    tables = [pa.Table.from_pandas(each, preserve_index=False) for each in frames]
    with atomic_path(path) as temporary, parquet.ParquetWriter(temporary, tables[0].schema) as file:
        for table in tables:
            file.write_table(table, GROUP_ROWS)


def matching(paths: Iterable[Path], *conditions: Condition) -> list[pa.Table]:
    """Of each file, the rows that meet all `conditions`."""
    return [parquet.read_table(p, filters=list(conditions), partitioning=None) for p in paths]


def fetch(paths: Iterable[Path], *conditions: Condition) -> pd.DataFrame:
    """Those rows together, indexed by their numbers and in that order."""
    frames = [each.to_pandas() for each in matching(paths, *conditions)]
    return join(frames).set_index(ROW).rename_axis(None).sort_index()
