import numpy as np
import pytest

from mtc.core.cells import Cells
from mtc.core.problem import Mode
from mtc.core.tensor import Tensor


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
