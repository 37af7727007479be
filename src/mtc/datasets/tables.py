"""Small tables of results, and the completed table."""

import json
from collections.abc import Callable
from pathlib import Path

import pandas as pd
from kedro_datasets._typing import TablePreview

from mtc.datasets.base import FORMAT_VERSION, MARKER, StoredDataset, check_format
from mtc.tables.reading.reader import read_batches, read_table
from mtc.tables.writing import write_table

PREVIEW_ROWS = 20
LABELS = dict.fromkeys(("map", "label", "group", "known", "maps_given", "note"), "str")


def _preview(frame: pd.DataFrame) -> TablePreview:
    text = frame.head(PREVIEW_ROWS).to_json(orient="split", date_format="iso", double_precision=4)
    return TablePreview(json.loads(text))


class TableDataset(StoredDataset):
    """A DataFrame as CSV."""

    def read(self, path: Path) -> pd.DataFrame:
        frame = pd.read_csv(path, dtype=LABELS, keep_default_na=False, na_values=[""])
        for version in frame.pop(MARKER).unique():  # it is the last column, so a cut row has none
            check_format(version, path)
        texts: pd.DataFrame = frame.select_dtypes("str")
        for name in texts.columns:  # undo the guard against spreadsheet formulas
            frame[name] = frame[name].str.replace(r"^'('*[=+\-@\t\r])", r"\1", regex=True)
        return frame

    def write(self, data: pd.DataFrame, path: Path) -> None:
        write_table([data.assign(**{MARKER: FORMAT_VERSION})], path)

    def preview(self) -> TablePreview:
        return _preview(self.load())


class RowsDataset(StoredDataset):
    """A table too large to pass around. Saves by calling a writer with the path; loads whole."""

    def read(self, path: Path) -> pd.DataFrame:
        return read_table(path)

    def write(self, data: Callable[[Path], None], path: Path) -> None:
        data(path)

    def preview(self) -> TablePreview:
        return self.read_with(lambda path: _preview(next(read_batches(path)).frame))
