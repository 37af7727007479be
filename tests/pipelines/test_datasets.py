import errno
import io
import os

import numpy as np
import pandas as pd
import pytest
from kedro.io import DatasetError
from PIL import Image

from mtc.datasets import (
    FigureDataset,
    JSONDataset,
    PageDataset,
    TableDataset,
    base,
    documents,
    tables,
)


def picture():
    Image.fromarray(np.arange(900, dtype=np.uint8).reshape(30, 30)).save(png := io.BytesIO(), "PNG")
    return png.getvalue()


TABLE = pd.DataFrame({"label": ["=1+1", "007", "NA"], "pof": [0.1, np.nan, 1 / 3]})
KINDS = [
    (JSONDataset, "a.json", {"pof": [0.5, None]}),
    (PageDataset, "a.html", "<html><head></head><body>é</body></html>"),
    (TableDataset, "a.csv", TABLE),
    (FigureDataset, "a.png", picture()),
]
every_kind = pytest.mark.parametrize(("kind", "name", "data"), KINDS, ids=[k[1] for k in KINDS])


@every_kind
def test_it_loads_what_was_saved(tmp_path, kind, name, data):
    dataset = kind(str(tmp_path / name))
    dataset.save(data)
    if kind is TableDataset:
        pd.testing.assert_frame_equal(dataset.load(), data)
    elif kind is FigureDataset:
        saved, loaded = (np.array(Image.open(io.BytesIO(png))) for png in (data, dataset.load()))
        assert np.array_equal(saved, loaded)
    else:
        assert dataset.load() == data


@every_kind
def test_a_cut_file_is_refused_by_name(tmp_path, kind, name, data):
    dataset = kind(str(path := tmp_path / name))
    dataset.save(data)
    os.truncate(path, path.stat().st_size - 15)
    with pytest.raises(DatasetError, match=f"{name}' is damaged"):
        dataset.load()


@every_kind
def test_a_newer_format_is_refused_by_name(tmp_path, monkeypatch, kind, name, data):
    for module in (documents, tables):
        monkeypatch.setattr(module, "FORMAT_VERSION", base.FORMAT_VERSION + 1)
    dataset = kind(str(tmp_path / name))
    dataset.save(data)
    with pytest.raises(DatasetError, match=f"{name}' was written by a newer mtc"):
        dataset.load()


def test_a_file_that_may_not_be_read_is_not_called_damaged(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    dataset = JSONDataset(str(tmp_path / "facts.json"))
    dataset.save({"a": 1})
    monkeypatch.setattr(JSONDataset, "read", refuse)
    with pytest.raises(DatasetError, match="Cannot read .*facts.json': Permission denied"):
        dataset.load()
