"""What must hold of any table that is conditioned on true totals and ranges."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import mtc

seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)


@st.composite
def publications(draw, most_labels=5):
    """A table, its hidden cells, their ranges, and views of it with some totals blank."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    shape = tuple(draw(st.lists(st.integers(2, most_labels), min_size=2, max_size=3)))
    table = rng.poisson(rng.lognormal(draw(st.floats(-1, 4)), 1, shape)).astype(float)
    hidden = rng.random(shape) < draw(st.floats(0.2, 0.9))
    hidden.flat[0], hidden.flat[-1] = True, False
    low = (table - rng.integers(0, 6, shape)).clip(0)
    high = np.where(rng.random(shape) < draw(st.floats(0, 1)), np.inf, low + 5)
    views = []
    for axis in draw(st.lists(st.integers(0, len(shape) - 1), min_size=1, max_size=3)):
        groups = np.unique(rng.integers(0, 2, shape[axis]), return_inverse=True)[1]
        totals = np.moveaxis(
            np.moveaxis(table, axis, -1) @ np.eye(groups.max() + 1)[groups], -1, axis
        )
        blank = rng.random(totals.shape) < 0.15
        blank.flat[0] = False
        views.append((np.where(blank, np.nan, totals), {axis: groups}))
    return table, hidden, (low, high), views


def equations(shape, views):
    """A and b of A x = b, a row for each published total."""
    rows, wanted = [], []
    for totals, ((axis, groups),) in ((totals, maps.items()) for totals, maps in views):
        for place in np.argwhere(~np.isnan(totals)):
            row = np.zeros(shape)
            row[(*place[:axis], groups == place[axis], *place[axis + 1 :])] = 1
            rows.append(row.ravel())
            wanted.append(totals[tuple(place)])
    return np.array(rows), np.array(wanted)


def completed(publication, **options):
    table, hidden, ranges, views = publication
    return mtc.complete_array(np.where(hidden, np.nan, table), views, withheld=ranges, **options)


def assert_possible(publication, values):
    table, hidden, (low, high), views = publication
    values = np.reshape(values, table.shape)
    np.testing.assert_array_equal(values[~hidden], table[~hidden])
    assert (low <= values).all() and (values <= high).all()
    matrix, wanted = equations(table.shape, views)
    np.testing.assert_allclose(matrix @ values.ravel(), wanted, 1e-6, 1e-6)


@pytest.mark.parametrize("method", ["auto", "raking"])
@seeded
@given(publications(8))
def test_estimates_and_intervals_lie_in_their_ranges_and_meet_the_totals(method, publication):
    result = completed(publication, method=method)
    assert_possible(publication, result.to_array())
    assert not result.diagnostics["conflicts"]
    found, (low, high) = result.to_frame(basis=True), publication[2]
    fixed = (found["basis"] == "determined").to_numpy()
    np.testing.assert_allclose(found["value"][fixed], publication[0].ravel()[fixed], atol=1e-7)
    if method == "auto":
        ordered = np.array(
            [low.ravel(), found["lower"], found["value"], found["upper"], high.ravel()]
        )
        assert (ordered[:-1] <= ordered[1:]).all()


@seeded
@given(publications(4))
def test_proven_bounds_are_those_of_a_linear_program(publication):
    table, hidden, (low, high), views = publication
    found = completed(publication, method="raking", level=1).to_frame()
    assert ((found["lower"] <= table.ravel()) & (table.ravel() <= found["upper"])).all()
    matrix, wanted = equations(table.shape, views)
    box = np.column_stack([np.where(hidden, end, table).ravel() for end in (low, high)])
    for cell in np.flatnonzero(hidden)[:6]:
        for sign, column in ((1, "lower"), (-1, "upper")):
            solved = linprog(sign * np.eye(table.size)[cell], A_eq=matrix, b_eq=wanted, bounds=box)
            best = np.inf if solved.status == 3 else solved.x[cell]
            assert found[column][cell] == pytest.approx(best, abs=1e-5)


@seeded
@given(publications(6))
def test_whole_numbers_are_a_possible_table(publication):
    values = completed(publication, method="raking", whole=True).to_array()
    assert (values == values.round()).all()
    assert_possible(publication, values)


@pytest.mark.filterwarnings("ignore:The spread of these draws is a guess")
@seeded
@given(publications(6))
def test_every_draw_is_a_possible_table(publication):
    for draw in completed(publication).draws(2):
        assert_possible(publication, draw["value"].to_numpy())
