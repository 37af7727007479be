"""Each part of `auto` must pay on a simulated table that has the pattern it is there for."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

import mtc
from benchmarks.ablation import PARTS
from mtc.core.cells import Cells
from mtc.core.ranges import Ranges
from mtc.methods import registry
from mtc.methods.auto import method
from mtc.methods.contract import Options

SHAPE = 24, 10, 28


def pattern(name, rng):
    def noise(*axes):
        return rng.standard_normal([n if axis in axes else 1 for axis, n in enumerate(SHAPE)])

    def components(count):
        return np.log(sum(np.exp(noise(0) + noise(1) + noise(2)) for _ in range(count)))

    days = np.arange(SHAPE[2])
    logarithm = {
        "waves": lambda: np.sin(days / 6 + 9 * noise(0, 1)),
        "weekdays": lambda: 0.5 * noise(0, 1, 2)[..., days % 7],
        "walks": lambda: 0.3 * noise(0, 1) + 0.1 * noise(0, 1, 2).cumsum(2),
        "few components": lambda: components(3),
        "many components": lambda: components(16),
        "busy days": lambda: noise(0, 1) + 0.5 * noise(0, 2),
    }[name]()
    return 10 * np.exp(logarithm + 0.03 * noise(0, 1, 2))


def share_left(part, case, problem):
    """Of the error that `auto` makes without the part."""

    def error():
        return 1 - case.pof(registry.fit("auto", problem, Options()))

    with PARTS[part]():
        without = error()
    return error() / without


def hiding(case, hidden, **changes):
    return case.problem.changed(observed=Cells.from_dense(case.table, ~hidden), **changes)


@pytest.mark.parametrize(
    ("part", "table", "fraction", "views", "share"),
    [
        ("smooth split of totals", "waves", 0.01, (0, -1), 0.9),
        ("effects", "weekdays", 0.3, (0, -1), 0.9),
        ("paths in time", "walks", 0.5, (0,), 0.9),
        ("low-rank model", "few components", 0.2, (0, -1), 0.9),
        ("search of its settings", "many components", 0.6, (0, -1), 0.9),
        ("correction", "waves", 0.1, (0, -1), 0.99),
    ],
)
def test_a_part_lowers_the_error_on_a_sample(make_case, seed, part, table, fraction, views, share):
    table = pattern(table, np.random.default_rng(seed))
    case = make_case(table=table, fraction=fraction, views=views, seed=seed)
    assert share_left(part, case, case.problem) < share


def test_pooling_lowers_the_error_where_places_are_missing_whole(make_case, seed):
    rng = np.random.default_rng(seed)
    case = make_case(table=pattern("busy days", rng), seed=seed)
    hidden = np.broadcast_to(rng.permutation(SHAPE[0])[:, None, None] < 14, SHAPE)
    assert share_left("pooling", case, hiding(case, hidden)) < 0.98


def test_linking_carries_what_a_total_shows_in_one_year_to_the_next(make_case, seed):
    rng = np.random.default_rng(seed)
    case = make_case(table=pattern("walks", rng)[:12], views=(0,), seed=seed)
    # Of the three places of a state, one is hidden from early on, and another joins it later.
    rank = np.argsort(np.argsort(case.problem.aggregations[0].groups)) % 3
    starts = np.array([2, 16, 28])[(rank[:, None] + np.arange(10)) % 3]
    hidden = np.arange(28) >= starts[..., None]
    assert share_left("linking by the totals", case, hiding(case, hidden)) < 0.95


def test_moving_by_variance_spares_the_steady_series(seed):
    rng = np.random.default_rng(seed)
    table = [[400], [100]] * rng.lognormal(0, [[0.01], [0.3]], (30, 2, 20))
    hidden = np.broadcast_to(rng.random((30, 1, 20)) < 0.2, table.shape)
    figures = np.append(np.where(hidden, np.nan, table), table.sum(1, keepdims=True), 1)
    labels = [[f"town {n}" for n in range(30)], ["steady", "wild", "Total"], range(2000, 2020)]
    index = pd.MultiIndex.from_product(labels, names=["town", "trade", "year"])
    published = pd.DataFrame({"pay": figures.ravel()}, index).reset_index()

    def error():
        found = mtc.fill(published).to_table()["estimate"].to_numpy().reshape(figures.shape)
        return np.linalg.norm(found[:, :2] - table)

    # Linking would make up for it, and so would what held-out cells teach.
    with PARTS["linking by the totals"](), patch.object(method, "check", lambda *_: (None, None)):
        with PARTS["moving by variance"]():
            without = error()
        assert error() < 0.6 * without


@pytest.mark.parametrize(("part", "share"), [("effects", 0.9), ("rounds after the first", 0.95)])
def test_a_part_lowers_the_error_on_withheld_counts(make_case, seed, part, share):
    rng = np.random.default_rng(seed)
    mean = np.exp(1.5 + rng.normal(0, 1, (200, 1, 1)) + np.linspace(-1, 1, 8)[:, None])
    counts = rng.poisson(mean * np.linspace(1, 1.3, 3)).astype(float)
    case = make_case(table=counts, views=(0,), seed=seed)
    problem = hiding(case, (counts >= 1) & (counts <= 9), ranges=Ranges.alike(counts.shape, (1, 9)))
    assert share_left(part, case, problem) < share
