"""Small seeded problems, and the dense arrays to check them against."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mtc.core.cells import Cells, everything
from mtc.core.problem import Mode, Problem
from mtc.core.tensor import Tensor
from mtc.core.views import Aggregation

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@dataclass
class Case:
    table: np.ndarray
    truth: Tensor
    problem: Problem

    @property
    def mask(self):
        return ~np.isnan(self.problem.observed.to_dense(np.nan))

    @property
    def unknown(self):
        return self.problem.with_maps({each.name: None for each in self.problem.aggregations})

    def completed(self, fit):
        return fit.estimate.block(everything(self.table.shape))

    def pof(self, fit):
        error = self.completed(fit).values - self.table
        return 1 - np.linalg.norm(error) / np.linalg.norm(self.table)

    def with_view(self, index, values):
        views = list(self.problem.views)
        views[index] = replace(views[index], values=values.astype(np.float32))
        return replace(self.problem, views=tuple(views))


def _case(shape=(24, 9, 28), rank=3, fraction=0.3, noise=0.0, seed=0, table=None, views=(0, -1)):
    """A view sums the first mode in 4 scattered groups, and one the last in runs of 7."""
    rng = np.random.default_rng(seed)
    if table is None:
        table = np.ones(rank)
        for size in shape:
            table = table[..., None, :] * rng.gamma(2, 1, (size, rank))
        table = table.sum(-1) * rng.lognormal(0, noise, shape)
    table, shape = table.astype(np.float32), table.shape
    last = len(shape) - 1
    modes = tuple(Mode(f"m{a}", np.arange(n), ordered=a == last) for a, n in enumerate(shape))
    weeks = np.arange(shape[-1]) // 7
    groupings = {
        0: Aggregation("state", 0, np.arange(4), rng.permutation(shape[0]) % 4),
        -1: Aggregation("week", last, np.unique(weeks), weeks),
    }
    truth = Tensor("case", modes, Cells.from_dense(table, table != 0))
    coarse = tuple(truth.view(groupings[axis].name, [groupings[axis]]) for axis in views)
    observed = Cells.from_dense(table, rng.random(shape) < fraction)
    return Case(table, truth, Problem(modes, observed, coarse))


@pytest.fixture(scope="session")
def make_case():
    return _case


@pytest.fixture
def tensor_of():
    """Makes a Tensor of an array, with NaN for an unknown cell and days along `time`."""

    def make(array, time=-1):
        modes = [Mode(f"mode{axis}", np.arange(size)) for axis, size in enumerate(array.shape)]
        if time is not None:
            days = np.datetime64("2020-01-06") + np.arange(array.shape[time])
            modes[time] = Mode("date", days.astype("M8[us]"), ordered=True)
        complete = not np.isnan(array).any()
        cells = Cells.from_dense(array.astype(np.float32), array != 0 if complete else None)
        return Tensor("test", tuple(modes), cells, absent_is_zero=complete)

    return make


@pytest.fixture(params=["complete", "with unknown cells"])
def array(request):
    """A third of it zeros. Every value is exact in float32."""
    rng = np.random.default_rng(0)
    values = rng.integers(1, 1000, (20, 9, 30)) * (rng.random((20, 9, 30)) > 1 / 3) / 8
    if request.param != "complete":
        values[rng.random(values.shape) < 0.2] = np.nan
    return values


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
