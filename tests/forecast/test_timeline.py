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


def test_dates_are_time_even_before_another_ordered_mode():
    date = Mode("date", np.array(["2020-01-01"], "M8[us]"), ordered=True)
    age, place = Mode("age", np.arange(3), ordered=True), Mode("place", np.arange(3))
    assert time_axis([place, date, age], "This") == 1
    assert time_axis([place, age, place], "This") == 1
