import numpy as np
import pytest

from mtc.core.problem import Mode, time_axis
from mtc.forecast.timeline import future_labels


@pytest.mark.parametrize(
    ("past", "future"),
    [
        (["2020-02-27", "2020-02-28"], ["2020-02-29", "2020-03-01"]),
        (["2020-12-14", "2020-12-21"], ["2020-12-28", "2021-01-04"]),
        (["2019-11-01", "2019-12-01", "2020-01-01"], ["2020-02-01", "2020-03-01"]),
        (["2019-11-30", "2019-12-31", "2020-01-31"], ["2020-02-29", "2020-03-31"]),
        (["2020-04-30", "2020-05-31", "2020-06-30"], ["2020-07-31", "2020-08-31"]),
        (["2020-04-01", "2020-07-01", "2020-10-01"], ["2021-01-01", "2021-04-01"]),
        (["2019-12-31", "2020-03-31", "2020-06-30"], ["2020-09-30", "2020-12-31"]),
        (["2018-01-01", "2019-01-01", "2020-01-01"], ["2021-01-01", "2022-01-01"]),
        (["2020-01-01T22", "2020-01-01T23"], ["2020-01-02T00", "2020-01-02T01"]),
    ],
)
def test_dates_follow_the_calendar(past, future):
    labels = future_labels(np.array(past, "M8[us]"), 2)
    np.testing.assert_array_equal(labels, np.array(future, "M8[us]"), strict=True)


@pytest.mark.parametrize(
    ("past", "future"),
    [
        ([2018, 2019, 2020], [2021, 2022]),
        ([0, 5, 10], [15, 20]),
        ([202010, 202011], [202012, 202101]),
        ([202051, 202052], [202053, 202101]),
        (["2020Q2", "2020Q3"], ["2020Q4", "2021Q1"]),
        (["2020-W51", "2020-W52"], ["2020-W53", "2021-W01"]),
        (["early", "late"], ["late+1", "late+2"]),
    ],
)
def test_other_labels_keep_their_step(past, future):
    labels = np.array(past, object if isinstance(past[0], str) else None)
    assert future_labels(labels, 2).tolist() == future


@pytest.mark.parametrize(
    ("name", "past", "future"),
    [
        ("week", ["2019W51", "2019W52"], ["2020W01", "2020W02"]),
        ("week", ["2019-W9", "2019-W52"], ["2020-W1", "2020-W2"]),
        ("week", ["W51 2020", "W52 2020"], ["W53 2020", "W01 2021"]),
        ("week", ["2019 Week 51", "2019 Week 52"], ["2020 Week 01", "2020 Week 02"]),
        ("week", ["2019-51", "2019-52"], ["2020-01", "2020-02"]),
        ("week", ["51/2019", "52/2019"], ["01/2020", "02/2020"]),
        ("week", [202011, 202012], [202013, 202014]),
        ("week", [51, 52], [1, 2]),
        ("week", [52, 53, 1], [2, 3]),
        ("week", ["Week 51", "Week 52"], ["Week 1", "Week 2"]),
        ("week", list(range(1, 53)), [53, 54]),  # the weeks of a study go on counting
        ("day", [51, 52], [53, 54]),
        ("week", ["2014-W51", "2014-W52"], ["2015-W01", "2015-W02"]),
        ("MMWR week", ["2014-W51", "2014-W52"], ["2014-W53", "2015-W01"]),
        ("epiweek", [201551, 201552], [201601, 201602]),
        ("month", [11, 12], [1, 2]),
        ("month", ["Nov", "Dec"], ["Jan", "Feb"]),
        ("period", ["Q3 2019", "Q4 2019"], ["Q1 2020", "Q2 2020"]),
        ("period", ["2020-S1", "2020-S2"], ["2021-S1", "2021-S2"]),
    ],
)
def test_periods_turn_over_at_new_year_in_their_own_spelling(name, past, future):
    labels = np.array(past, object if isinstance(past[0], str) else None)
    assert future_labels(labels, 2, name).tolist() == future


def test_dates_are_time_even_before_another_ordered_mode():
    date = Mode("date", np.array(["2020-01-01"], "M8[us]"), ordered=True)
    age, place = Mode("age", np.arange(3), ordered=True), Mode("place", np.arange(3))
    assert time_axis([place, date, age], "This") == 1
    assert time_axis([place, age, place], "This") == 1
