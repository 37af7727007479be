"""The baseline `interpolate` against a dense statement of it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mtc
from mtc.core.cells import Cells, everything
from mtc.core.problem import Indicator, Mode, Problem
from mtc.core.views import Aggregation, View
from mtc.methods import registry
from mtc.methods.contract import Options
from mtc.methods.reconciliation import reconcile
from mtc.runtime.errors import MethodNotApplicable

PLACES, YEARS = 6, 9
REGION = np.arange(PLACES) // 3


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    return np.rint(rng.uniform(200, 900, (PLACES, 1)) * rng.lognormal(0, 0.2, (PLACES, YEARS)))


@pytest.fixture
def hidden():
    """Gaps in the middle and at both ends, with each series published somewhere."""
    gaps = np.random.default_rng(1).random((PLACES, YEARS)) < 0.6
    gaps[np.arange(PLACES), np.arange(PLACES) + 1] = False
    return gaps


def regional(table):
    return table.reshape(2, 3, YEARS).sum(1)


def lines(table, hidden, parent):
    steps, ratios = np.arange(YEARS), table / parent
    rows = zip(ratios, ~hidden, strict=True)
    return parent * [np.interp(steps, steps[seen], own[seen]) for own, seen in rows]


def raked(start, table, hidden):
    """To the regions' totals, which imply the nation's."""
    left, found = regional(table * hidden), regional(start * hidden)
    return np.where(hidden, start * (left / found.clip(1e-9))[REGION], table)


def problem_of(table, hidden, totals=True):
    modes = Mode("place", np.arange(PLACES)), Mode("year", np.arange(YEARS), ordered=True)
    nation = Aggregation("nation", 0, np.arange(1), np.zeros(PLACES, int))
    regions = Aggregation("region", 0, np.arange(2), REGION)
    views = (View(each.name, (each,), each.sum(table, 0)) for each in (nation, regions) if totals)
    return Problem(modes, Cells.from_dense(table, ~hidden), tuple(views))


def interpolated(problem):
    fit = registry.fit("interpolate", problem, Options())
    return fit.estimate.block(everything(problem.shape)).values


def test_the_ratio_to_the_smallest_total_is_interpolated_and_raked(table, hidden):
    expected = raked(lines(table, hidden, regional(table)[REGION]), table, hidden)
    np.testing.assert_allclose(interpolated(problem_of(table, hidden)), expected, 1e-5)


def test_neither_blocks_nor_the_place_of_time_matter(table, hidden, monkeypatch):
    problem = problem_of(table, hidden)
    expected, regions = interpolated(problem), problem.views[1]
    view = View("region", (replace(regions.aggregations[0], mode=1),), regions.values.T.copy())
    turned = Problem(problem.modes[::-1], Cells.from_dense(table.T.copy(), ~hidden.T), (view,))
    monkeypatch.setattr(reconcile, "BLOCK_CELLS", 8)
    np.testing.assert_allclose(interpolated(turned).T, expected, 1e-5)


@pytest.mark.parametrize("verb", [mtc.fill, mtc.complete])
def test_a_long_table_with_its_totals_gives_the_same(table, hidden, verb):
    places, regions = [f"place {n}" for n in range(PLACES)], ["north", "south"]
    figures = np.vstack([np.where(hidden, np.nan, table), regional(table), table.sum(0)])
    rows = pd.DataFrame(figures, [*places, *regions, "nation"], range(2001, 2001 + YEARS))
    rows = rows.rename_axis("place").reset_index().melt("place", var_name="year")
    parents = dict(zip(places, np.array(regions)[REGION].tolist(), strict=True))
    parents |= dict.fromkeys(regions, "nation")
    result = verb(rows, maps=parents, ordered=["year"], method="interpolate")
    found = result.to_frame().pivot(index="place", columns="year", values="value").loc[places]
    expected = raked(lines(table, hidden, regional(table)[REGION]), table, hidden)
    np.testing.assert_allclose(found, expected, 1e-5)


def test_where_the_smallest_total_is_blank_the_next_one_serves(table, hidden):
    nation, regions = (problem := problem_of(table, hidden)).views
    blank = replace(regions, values=np.full((2, YEARS), np.nan))
    start = lines(table, hidden, table.sum(0)) * hidden
    expected = np.where(hidden, start * (table * hidden).sum(0) / start.sum(0), table)
    found = interpolated(replace(problem, views=(nation, blank)))
    np.testing.assert_allclose(found, expected, 1e-5)


def test_an_indicator_is_the_parent(table, hidden):
    people = np.random.default_rng(2).uniform(1, 3, table.shape)
    problem = replace(problem_of(table, hidden), indicators=(Indicator("people", people),))
    expected = raked(lines(table, hidden, people), table, hidden)
    np.testing.assert_allclose(interpolated(problem), expected, 1e-5)


@pytest.mark.parametrize("shift", [0, -500])
def test_without_totals_it_draws_straight_lines(table, hidden, shift):
    found = interpolated(problem_of(table + shift, hidden, totals=False))
    np.testing.assert_allclose(found, lines(table + shift, hidden, np.ones(YEARS)), 1e-5)


def test_a_series_that_is_never_published_starts_from_raking(table, hidden):
    start = lines(table, hidden, regional(table)[REGION])
    hidden[0] = True
    start[0] = raked(np.ones(table.shape), table, hidden)[0]
    found = interpolated(problem_of(table, hidden))
    np.testing.assert_allclose(found, raked(start, table, hidden), 1e-5)


def test_a_published_zero_guides_a_blank_but_not_a_withheld_cell():
    table, hidden = np.full((PLACES, YEARS), 8.0), np.zeros((PLACES, YEARS), bool)
    table[:, 3], hidden[:, 4] = 0, True
    problem = problem_of(table, hidden, totals=False)
    assert interpolated(problem)[0, 4] == 4
    assert interpolated(replace(problem, withheld=True))[0, 4] == 8


def test_it_needs_a_mode_of_time(table, hidden):
    problem = problem_of(table, hidden)
    modes = tuple(replace(mode, ordered=False) for mode in problem.modes)
    with pytest.raises(MethodNotApplicable, match="'ordered'"):
        interpolated(replace(problem, modes=modes))
