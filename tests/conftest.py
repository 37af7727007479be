"""Small seeded problems, and the dense arrays to check them against."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from mtc.core.cells import Cells, everything
from mtc.core.problem import Aggregation, Mode, Problem
from mtc.core.tensor import Tensor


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
