"""Tables with known totals, and what a problem says of them."""

import numpy as np
import pandas as pd
import pytest

from mtc.tables.problem.build import build_problem
from mtc.tables.reading.calendar import show


class Counts:
    """Every cell of a seeded table of counts `n`, and the totals that are added to it."""

    def __init__(self, mean=80, seed=0, **labels):
        rng, self.names = np.random.default_rng(seed), list(labels)
        index = pd.MultiIndex.from_product(labels.values(), names=self.names)
        effects = (rng.lognormal(0, 0.5, size)[codes] for size, codes in self._codes(index))
        self.cells = pd.Series(rng.poisson(mean * np.prod(list(effects), 0)) + 1, index, name="n")
        self.rows = self.cells.reset_index().astype(dict.fromkeys(self.names, object))

    @staticmethod
    def _codes(index):
        return zip(index.levshape, index.codes, strict=True)

    def total(self, name, label, parts=None):
        """Adds rows in which `label` totals the `parts` of a column, or all its fine labels."""
        parts = self.cells.index.unique(name) if parts is None else parts
        own, rest = self.rows[self.rows[name].isin(parts)], [n for n in self.names if n != name]
        sums = own.assign(**{name: label}).groupby([name, *rest], sort=False)["n"].sum()
        self.rows = pd.concat([self.rows, sums.reset_index()], ignore_index=True)
        return self

    def published(self, share=0.2, marker="*"):
        """The rows, with that share of the smallest figures withheld."""
        hidden = self.rows["n"] < self.rows["n"].quantile(share)
        return self.rows.assign(n=self.rows["n"].astype(object).mask(hidden, marker))

    def check(self, problem, spelling=str):
        """The problem has just the fine cells, and only true figures. Gives its totals."""
        assert len(problem.modes) == len(self.names)
        truth = {
            frozenset(spelling(str(label)) for label in labels): value
            for labels, value in self.cells.items()
        }
        labels = pd.MultiIndex.from_product([list(map(show, m.labels)) for m in problem.modes])
        assert set(map(frozenset, labels)) == set(truth)
        dense = np.reshape([truth[frozenset(each)] for each in labels], problem.shape)
        given = problem.observed.to_dense(np.nan)
        np.testing.assert_array_equal(given, np.where(np.isnan(given), np.nan, dense))
        totals = []
        for view in problem.in_dense_form().views:
            known = ~np.isnan(view.values)
            np.testing.assert_allclose(view.add_up(1.0 * dense)[known], view.values[known], 1e-6)
            totals += view.values[known].tolist()
        return set(totals)

    def confirm(self, problem, share=0.2, spelling=str):
        """The problem also has every total that `published` shows, and no other."""
        shown = self.published(share)["n"]
        assert len(problem.observed) == (shown[: len(self.cells)] != "*").sum()
        assert self.check(problem, spelling) == set(shown[len(self.cells) :]) - {"*"}


@pytest.fixture(scope="session")
def counts():
    return Counts


@pytest.fixture
def read(save):
    """The problem of a frame or a text, once it has been written to a file."""

    def build(table, *others, **settings):
        text = table if isinstance(table, str) else table.to_csv(index=False)
        return build_problem(save(text), *others, **settings)[0]

    return build
