"""A user's tables as a Problem."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

from mtc.runtime.errors import DataWarning, InputError
from mtc.tables.problem.build import build_problem
from mtc.tables.reading.options import ReadOptions
from mtc.tables.selection import select

pytestmark = pytest.mark.filterwarnings("error")

GROUPS = {"state": "county", "week": "date"}
FINE = ("county", "symptom", "date")
BY_STATE = ("state", "symptom", "date")
BY_WEEK = ("county", "symptom", "week")


def total(fine, columns, how="sum"):
    return fine.groupby(list(columns), as_index=False)["value"].agg(how)


def pairs(fine, *columns):
    return fine[list(columns)].drop_duplicates()


def sample(fine):
    return fine[[*FINE, "value"]].sample(frac=0.3, random_state=0)


def build(fine, observed=None, by_state=None, by_week=None, maps=None, **settings):
    return build_problem(
        sample(fine) if observed is None else observed,
        [
            total(fine, BY_STATE) if by_state is None else by_state,
            total(fine, BY_WEEK) if by_week is None else by_week,
        ],
        GROUPS,
        [pairs(fine, "county", "state")] if maps is None else maps,
        **settings,
    )[0]


@pytest.fixture
def dense(fine):
    return fine["value"].to_numpy().reshape(4, 2, 21)


def test_the_contract(fine, dense):
    problem = build(fine)
    assert [(mode.name, mode.ordered) for mode in problem.modes] == [
        ("county", False),
        ("symptom", False),
        ("date", True),
    ]
    assert problem.observed.keys.tolist() == sorted(sample(fine).index)
    np.testing.assert_array_equal(problem.observed.values, dense.ravel()[problem.observed.keys])
    by_state, by_week = problem.views
    np.testing.assert_array_equal(by_state.values, dense.reshape(2, 2, 2, 21).sum(axis=1))
    np.testing.assert_array_equal(by_week.values, dense.reshape(4, 2, 3, 7).sum(axis=3))
    assert by_state.aggregation(0).groups.tolist() == [0, 0, 1, 1]
    assert not by_week.known


def test_inputs_are_not_changed(fine):
    tables = [sample(fine), total(fine, BY_STATE).rename(columns=str.upper), total(fine, BY_WEEK)]
    copies = [table.copy() for table in tables]
    build(fine, *tables)
    for table, copy in zip(tables, copies, strict=True):
        pd.testing.assert_frame_equal(table, copy)


WEEKS = {
    "from zero": [0, 1, 2],
    "past nine": [9, 10, 11],
    "text": ["w9", "w10", "w11"],
    "digits": ["9", "10", "11"],
    "iso": ["2020-W52", "2020-W53", "2021-W01"],
    "year and week": ["2020-11", "2020-12", "2020-13"],
    "year last": ["Week 52, 2020", "Week 53, 2020", "Week 1, 2021"],
    "coded": [201951, 201952, 202001],
    "dates": list(pd.date_range("2020-03-02", periods=3, freq="7D")),
    "written dates": ["3/30/2020", "4/6/2020", "4/13/2020"],
    "periods": list(pd.period_range("2020-03-02", periods=3, freq="W")),
    "ranked": pd.Categorical(["start", "middle", "end"], ["start", "middle", "end"], ordered=True),
}


@pytest.mark.parametrize("kind", WEEKS)
@pytest.mark.parametrize("known", [False, True])
def test_weeks_are_in_time_order(kind, known, fine, dense):
    fine["week"] = pd.Series(WEEKS[kind]).array.take(fine["week"].to_numpy() - 1)
    by_week = total(fine, BY_WEEK).sample(frac=1, random_state=0)
    maps = [pairs(fine, "date", "week")] * known
    view = build(fine, by_week=by_week, maps=maps, calendar=False).views[1]
    np.testing.assert_array_equal(view.values, dense.reshape(4, 2, 3, 7).sum(axis=3))
    if known:
        assert view.aggregation(2).groups.tolist() == (np.arange(21) // 7).tolist()


@pytest.mark.parametrize("weeks", [[51, 52, 1], ["W51", "W52", "W01"]])
def test_week_numbers_turn_over_at_new_year(weeks, fine):
    fine["date"] -= pd.Timedelta(days=77)
    fine["week"] = np.array(weeks)[fine["week"] - 1]
    assert build(fine).aggregations[1].labels.tolist() == weeks


@pytest.mark.parametrize("dtype", ["category", object, "string", "string[pyarrow]"])
def test_column_types_do_not_matter(dtype, fine, assert_same):
    assert_same(build(fine.astype(dict.fromkeys([*FINE, "state", "week"], dtype))), build(fine))


def test_integer_labels_stay_integers_and_the_values_may_have_any_name(fine):
    columns = [*FINE, "state"]
    fine[columns] = fine[columns].apply(lambda each: pd.factorize(each)[0] + 8)
    names = {"county": "store", "symptom": "item", "date": "day", "value": "sales"}
    tables = [sample(fine), total(fine, BY_STATE), total(fine, BY_WEEK)]
    observed, *coarse = (t.round().astype(int).rename(columns=names) for t in tables)
    problem, name = build_problem(observed, coarse, {"state": "store", "week": "day"})
    assert (name, problem.shape) == ("sales", (4, 2, 21))
    assert problem.modes[0].labels.tolist() == [8, 9, 10, 11]
    assert [mode.ordered for mode in problem.modes] == [False, False, True]


@pytest.mark.parametrize("name", ["trips", "minutes"])
@pytest.mark.parametrize("largest", [3, 10**6])
@pytest.mark.parametrize("first", [False, True])
def test_values_among_whole_numbers_are_found(name, largest, first):
    table = pd.DataFrame(np.argwhere(np.ones((5, 6, 7))), columns=["origin", "destination", "line"])
    values = np.random.default_rng(0).integers(largest, size=len(table))
    table.insert(0 if first else 3, name, values)
    problem, found = build_problem(table)
    assert (found, problem.shape) == (name, (5, 6, 7))


def test_weeks_under_a_fine_columns_name_are_read_as_weeks(fine, dense):
    weekly = total(fine.assign(date=fine.groupby("week")["date"].transform("min")), FINE)
    (view,) = build_problem(fine[[*FINE, "value"]].iloc[::2], [weekly])[0].views
    assert view.aggregation(2).groups.tolist() == (np.arange(21) // 7).tolist()
    np.testing.assert_array_equal(view.values, dense.reshape(4, 2, 3, 7).sum(axis=3))


def test_a_groupby_series_and_nullable_values(fine, assert_same):
    by_state = fine.astype({"value": "Float64"}).groupby(list(BY_STATE))["value"].sum()
    assert_same(build(fine, by_state=by_state), build(fine))


def test_a_blank_is_unknown_and_an_absent_row_is_zero(fine):
    by_state = total(fine, BY_STATE).astype({"value": object}).drop(index=2)
    by_state.loc[[0, 1], "value"] = [None, "<11"]
    for absent, expected in (("zero", 0), ("unknown", np.nan)):
        values = build(fine, by_state=by_state, absent=absent).views[0].values
        np.testing.assert_array_equal(values[0, 0, :3], [np.nan, np.nan, expected])
        assert (values.ravel()[3:] > 0).all()


def test_a_blank_observed_value_is_unknown_and_a_zero_is_known(fine):
    observed = fine[[*FINE, "value"]][:3].assign(value=[np.nan, 0, -2.5])
    cells = build(fine, observed).observed
    assert (cells.keys.tolist(), cells.values.tolist()) == ([1, 2], [0, -2.5])


@pytest.mark.parametrize("days", [range(2, 12), range(10, 23), [*range(2, 9), *range(16, 23)]])
def test_a_view_may_cover_only_some_dates(days, fine):
    by_state = total(fine[fine["date"].dt.day.isin(days)], BY_STATE)
    values = build(fine, fine[[*FINE, "value"]][:21], by_state).views[0].values
    assert (np.isnan(values) == ~np.isin(np.arange(2, 23), days)).all()


def test_a_day_in_no_table_is_zero_unless_other_totals_count_it(fine):
    rest = fine[fine["date"] != "2020-03-08"]
    with pytest.warns(DataWarning, match="1 steps of 'date' have no row.*2020-03-08"):
        assert (build(rest).views[0].values[:, :, 6] == 0).all()
    assert np.isnan(build(rest, by_week=total(fine, BY_WEEK)).views[0].values[:, :, 6]).all()


def test_a_week_missing_from_its_table_keeps_its_place(fine):
    fine["week"] = fine["date"].dt.day // 2
    view = build(fine, by_week=total(fine[fine["week"] != 4], BY_WEEK)).views[1]
    assert np.isnan(view.values).all(axis=(0, 1)).tolist() == [week == 4 for week in range(1, 12)]


def test_two_groupings_of_one_mode_a_mode_summed_out_and_means(fine, dense):
    fine["kind"] = np.where(fine["county"] == "NA", "city", "rural")
    coarse = {
        "both": total(fine, ["state", "symptom", "week"]),
        "kinds": total(fine, ["date", "kind"]),
        "averages": total(fine, BY_STATE, "mean"),
    }
    maps = [pairs(fine, "county", "state", "kind"), pairs(fine, "week", "date")]
    problem, _ = build_problem(
        sample(fine), coarse, GROUPS | {"kind": "county"}, maps, means=["averages"]
    )
    assert [view.mean for view in problem.views] == [False, False, True]
    assert problem.views[1].values.shape == (2, 1, 21)
    for view in problem.views:
        summed = dense
        for each in view.aggregations:
            summed = each.sum(summed, each.mode)
        np.testing.assert_allclose(view.totals, summed)


def test_labels_are_the_union_over_tables(fine):
    observed = sample(fine).query("county == 'Adams' and symptom == 'cough'")
    assert build(fine, observed).shape == (4, 2, 21)
    maps = [pairs(fine, "county", "state")]
    problem, _ = build_problem(observed, [total(fine, BY_STATE)], {"state": "county"}, maps)
    assert problem.shape == (4, 2, 21)


@pytest.mark.parametrize("observed", [None, pd.DataFrame(), pd.DataFrame(columns=[*FINE, "value"])])
def test_no_observed_cells(observed, fine):
    problem, _ = build_problem(observed, [total(fine, BY_STATE), total(fine, BY_WEEK)], GROUPS)
    assert (problem.shape, len(problem.observed)) == ((4, 2, 21), 0)


def test_four_modes_with_negative_values(fine):
    four = pd.concat([fine.assign(age="old"), fine.assign(age="young", value=-fine["value"])])
    observed = four[["age", *FINE, "value"]][::5]
    problem, _ = build_problem(observed, [total(four, [*BY_STATE, "age"])], {"state": "county"})
    assert problem.shape == (2, 4, 2, 21)
    old, young = problem.views[0].values
    assert (old > 0).all() and (young == -old).all()


def test_labels_match_whatever_their_case_spacing_or_form(fine, assert_same):
    untidy = fine.assign(
        county=[unicodedata.normalize("NFD", f" {c.upper()}") for c in fine["county"]],
        symptom=fine["symptom"].str.replace(" ", "\u00a0 "),
        date=fine["date"].dt.strftime("%d/%m/%Y"),
    )
    by_state = total(untidy, BY_STATE).rename(columns=str.title)
    assert_same(build(untidy, sample(fine), by_state), build(fine))


def test_codes_match_after_a_spreadsheet_drops_their_zeros(fine, save):
    fine["county"] = np.array(["01001", "01003", "20001", "20003"]).repeat(42)
    problem = build(
        fine, maps=[save("county,state\n1001,North\n1003,North\n20001,South\n20003,South")]
    )
    assert problem.modes[0].labels.tolist() == ["01001", "01003", "20001", "20003"]
    assert problem.aggregations[0].groups.tolist() == [0, 0, 1, 1]


def test_another_table_settles_day_against_month(fine, assert_same):
    early = sample(fine).query("date < '2020-03-13'")
    written = early.assign(date=early["date"].dt.strftime("%d/%m/%Y"))
    assert_same(build(fine, written), build(fine, early))


def test_labels_that_match_nothing_are_reported(fine):
    misspelt = pairs(fine, "county", "state").replace("Adams", "Adam")
    with pytest.warns(DataWarning) as caught:
        problem = build(fine, maps=[misspelt])
    messages = "\n".join(str(each.message) for each in caught)
    assert "are not in this map, so no 'state' total counts them: 'Adams'" in messages
    assert "'Adam'" in messages
    assert problem.modes[0].labels[problem.aggregations[0].groups < 0].tolist() == ["Adams"]
    with pytest.warns(DataWarning, match="match nothing here.*'cough'"):
        problem = build(fine, by_state=total(fine, BY_STATE).query("symptom != 'cough'"))
    assert np.isnan(problem.views[0].values[:, 0]).all()


def spread(table, column):
    index = [name for name in table.columns if name not in (column, "value")]
    return table.pivot(index=index, columns=column, values="value")


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize(
    ("role", "column"),
    [
        ("observed", "date"),
        ("observed", "symptom"),
        ("observed", "county"),
        ("by_state", "date"),
        ("by_state", "symptom"),
        ("by_state", "state"),
        ("by_week", "week"),
        ("by_week", "symptom"),
    ],
)
def test_wide_tables(role, column, as_file, fine, save):
    long = {
        "observed": sample(fine),
        "by_state": total(fine, BY_STATE),
        "by_week": total(fine, BY_WEEK),
    }
    wide = spread(long[role], column)
    problem, clean = build(fine, **{role: save(wide.to_csv()) if as_file else wide}), build(fine)
    order = [[mode.name for mode in problem.modes].index(name) for name in FINE]
    np.testing.assert_array_equal(
        problem.observed.to_dense().transpose(order), clean.observed.to_dense()
    )
    for view, expected in zip(problem.views, clean.views, strict=True):
        np.testing.assert_array_equal(view.values.transpose(order), expected.values)


def test_excel_serials_as_headers(fine, assert_same):
    by_state = total(fine, BY_STATE)
    by_state["date"] = (by_state["date"] - pd.Timestamp("1899-12-30")).dt.days
    assert_same(build(fine, by_state=spread(by_state, "date")), build(fine))


def test_a_total_column_totals_the_others(fine):
    wide = spread(total(fine, BY_STATE), "symptom")
    wide["Total"] = wide.sum(axis=1)
    problem, plain = build(fine, by_state=wide), build(fine)
    assert problem.shape == plain.shape
    np.testing.assert_array_equal(problem.views[0].values, plain.views[0].values)
    wide.iloc[0, :2] = np.nan  # only now does the total say more than its parts
    totals = build(fine, by_state=wide).totals
    assert wide["Total"].iloc[0] in totals.low[totals.exact]


def test_a_lone_wide_table_asks_what_its_columns_are(fine):
    wide = spread(fine[[*FINE, "value"]], "symptom")
    with pytest.raises(InputError, match="several columns of numbers.*'wide'"):
        build_problem(wide)
    problem, _ = build_problem(wide, read=ReadOptions(wide="symptom"))
    assert problem.modes[2].labels.tolist() == ["cough", "sore throat"]


def test_mistakes_are_named(fine, save):
    observed, by_state = sample(fine), total(fine, BY_STATE)
    state = {"state": "county"}
    twice = save("county,state\nAdams,North\nNA,South\nadams,South\n")
    foreign = pd.DataFrame({"county": ["x", "y"], "state": ["North", "South"]})
    for arguments, message in [
        ((None,), "Give some observed rows or a coarse table"),
        (([1, 2],), "must be a DataFrame or a path"),
        ((observed, [by_state]), "Say which it groups, as in state=county"),
        ((observed, [by_state], {"state": "conty"}), "Did you mean 'county'"),
        ((observed, [by_state], {"stat": "county"}), "Did you mean 'state'"),
        ((observed, [by_state], {"county": "state"}), "coarse column = the column it groups"),
        ((observed, [by_state], state, [foreign]), "does not fit the tables"),
        ((observed, [by_state], state, [pairs(fine, "date", "week")]), "fits no coarse table"),
        ((observed, [pd.concat([by_state, by_state[:1]])], state), "a duplicate of the cell"),
        ((observed, [by_state[:0]], state), "is empty"),
        ((observed.assign(value=np.inf),), "infinite"),
        ((observed.assign(value=np.nan),), "Every 'value' is blank"),
    ]:
        with pytest.raises(InputError, match=message):
            build_problem(*arguments)
    with (
        pytest.warns(DataWarning, match="several ways"),
        pytest.raises(InputError, match="row 4.*two groups: 'South' here and 'North' in row 2"),
    ):
        build_problem(observed, [by_state], state, [twice])


def test_limits_name_their_cause(fine, monkeypatch):
    problem = build(fine, sample(fine).assign(record=[f"r{i}" for i in range(50)]))
    assert problem.shape == (4, 2, 21) and "'record' (an identifier)" in problem.notes[0]
    many = pd.DataFrame(dict.fromkeys("abcd", np.arange(3000)) | {"value": 1.0})
    with pytest.raises(InputError, match="3,000 a x 3,000 b.*limits"):
        build_problem(many, ordered=list("abcd"))
    monkeypatch.setenv("MTC_MEMORY_GB", "1")
    with pytest.raises(InputError, match="3,000 x 3,000 x 3,000 x 1 cells.*GB.*identifier"):
        build_problem(many.assign(d=0), [many.drop(columns="d")], ordered=list("abcd"))


def test_select(fine):
    modes = build(fine).modes
    wanted = {"County": ["na", "ADAMS"], "date": slice("2020-03-03", "2020-03-05")}
    assert [rows.tolist() for rows in select(modes, wanted)] == [[0, 2], [0, 1], [1, 2, 3]]
    for whole in ("2020-03", 2020, slice(None, "March 2020")):
        assert len(select(modes, {"date": whole})[2]) == 21
    assert select(modes, {"date": [pd.Timestamp("2020-03-04"), "3/13/2020"]})[2].tolist() == [2, 11]
    with pytest.raises(InputError, match="Unknown date '2020-04'"):
        select(modes, {"date": "2020-04"})
    with pytest.raises(InputError, match="'step' must be"):
        select(modes, {"date": slice(None, None, -1)})
    with pytest.raises(InputError, match="Did you mean 'cough'"):
        select(modes, {"symptom": "cogh"})
    with pytest.raises(InputError, match="leaves no label of 'date'"):
        select(modes, {"date": slice("2021-01-01", None)})
