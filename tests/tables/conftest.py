from pathlib import Path

import numpy as np
import pandas as pd
import pytest

SHARED_DATA = Path(__file__).resolve().parents[3] / "shared" / "data"


@pytest.fixture
def real_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the real data are not in ../shared/data")
    return SHARED_DATA


@pytest.fixture
def save(tmp_path):
    """Writes text or bytes to a file, unchanged, and gives its path."""

    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def fine():
    """Every cell of 4 counties x 2 symptoms x 21 days, in order, with its state and week."""
    labels = {
        "county": ["Adams", "Doña Ana", "NA", "São João"],
        "symptom": ["cough", "sore throat"],
        "date": pd.date_range("2020-03-02", periods=21),
    }
    frame = pd.MultiIndex.from_product(labels.values(), names=list(labels)).to_frame(index=False)
    frame["value"] = np.random.default_rng(0).integers(400, 8000, len(frame)) / 4
    frame["state"] = np.where(frame["county"] < "N", "North", "South")
    frame["week"] = (frame["date"] - frame["date"].min()).dt.days // 7 + 1
    return frame


@pytest.fixture
def assert_same():
    """Compares two problems: labels, observed cells, totals and maps."""

    def compare(left, right):
        for one, other in zip(left.modes, right.modes, strict=True):
            assert (one.labels.tolist(), one.ordered) == (other.labels.tolist(), other.ordered)
        np.testing.assert_array_equal(left.observed.keys, right.observed.keys)
        np.testing.assert_array_equal(left.observed.values, right.observed.values)
        for one, other in zip(left.views, right.views, strict=True):
            np.testing.assert_array_equal(one.values, other.values)
        for one, other in zip(left.aggregations, right.aggregations, strict=True):
            np.testing.assert_array_equal(one.groups, other.groups)

    return compare
