"""Numbers and dates as people write them, and the calendar."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from mtc.core.problem import Mode
from mtc.runtime.errors import InputError
from mtc.tables.problem.labels import read_mode
from mtc.tables.reading.calendar import group_dates
from mtc.tables.reading.numbers import parse_numbers
from mtc.tables.reading.options import ReadOptions
from mtc.tables.reading.table import Column, Table


def table_of(cells, name, delimiter="\t", **settings):
    frame = pd.DataFrame({name: cells}, range(2, len(cells) + 2))
    return Table("t.csv", frame, ReadOptions(**settings), delimiter=delimiter)


def numbers(cells, **settings):
    return parse_numbers(table_of(cells, "value", **settings), "value").tolist()


def dates(cells, **settings):
    """The steps of the mode, as text."""
    mode, _ = read_mode("date", [Column.of(table_of(cells, "date", **settings), "date")], False)
    assert mode.ordered
    return pd.DatetimeIndex(mode.labels).astype(str).tolist()


@pytest.mark.parametrize(
    ("cells", "settings", "expected"),
    [
        (["1,234.5", "2"], {}, [1234.5, 2]),
        (["1.234,5", "2"], {}, [1234.5, 2]),
        (["1,234", "0,5"], {}, [1.234, 0.5]),
        (["1,234", "1,234,567"], {}, [1234, 1234567]),
        (["1 234,5", "1\u00a0000"], {}, [1234.5, 1000]),
        (["1'234.5", "$12", "(3)", "\u22124", "1E3", "+.5"], {}, [1234.5, 12, -3, -4, 1000, 0.5]),
        (["1,234"], {"delimiter": ","}, [1234]),
        (["1,234"], {"decimal": ","}, [1.234]),
        (["1.234"], {"decimal": ","}, [1234]),
        (["1.234", "2.5"], {"decimal": ","}, [1.234, 2.5]),
        ([1.234, "2,5", Decimal("3.125")], {}, [1.234, 2.5, 3.125]),
    ],
)
def test_numbers(cells, settings, expected):
    assert numbers(cells, **settings) == expected


@pytest.mark.parametrize("cell", ["", "NA", "n/a", "*", "<11", "< 5", "Suppressed", "-", "(D)"])
def test_unknown_values(cell):
    np.testing.assert_array_equal(numbers(["1.5", cell]), [1.5, np.nan])


@pytest.mark.parametrize("cells", [["1", "-999"], [1, -999], ["1", "Secret"]])
def test_further_unknown_values(cells):
    np.testing.assert_array_equal(numbers(cells, missing=[-999, "secret"]), [1, np.nan])


@pytest.mark.parametrize(
    ("cells", "delimiter", "message"),
    [
        (["7", "1,234"], "\t", "row 3.*thousands separator.*'decimal'"),
        (["7", "1.234"], ";", "row 3.*thousands separator.*'decimal'"),
        (["1.5", "2.5", "3,5"], ";", "row 4.*one way"),
        (["7", "12%"], ",", "row 3.*not a number"),
        (["7", "1.2.3"], ",", "row 3.*not a number"),
        (["*", "-Infinity"], ",", "row 3.*infinite"),
    ],
)
def test_doubtful_numbers_are_refused(cells, delimiter, message):
    with pytest.raises(InputError, match=message):
        numbers(cells, delimiter=delimiter)


@pytest.mark.parametrize(
    "cells",
    [
        ["2020-03-12", "2020-03-13"],
        ["2020/3/12", "2020/3/13"],
        ["3/12/2020", "3/13/2020"],
        ["12/03/20", "13/03/20"],
        ["12.03.2020", "13.03.2020"],
        ["20200312", "20200313"],
        [20200312, 20200313],
        ["12-Mar-2020", "13-MAR-20"],
        ["March 12, 2020", "Fri, 13 Mar 2020"],
        ["43902", "43903"],
        [43902.0, 43903.0],
        ["2020-03-12 00:00:00", "2020-03-13T00:00:00Z"],
        ["2020-03-12T23:30:00-05:00", "2020-03-13T23:30:00-04:00"],
        ["3/12/2020 9:15 AM", "3/13/2020 4:40 PM"],
        [dt.date(2020, 3, 12), dt.date(2020, 3, 13)],
        pd.date_range("2020-03-12", periods=2, tz="Asia/Tokyo"),
        pd.period_range("2020-03-12", periods=2, freq="D"),
        pd.Categorical(pd.date_range("2020-03-12", periods=2)),
    ],
    ids=lambda cells: str(cells[1]),
)
def test_dates(cells):
    assert dates(cells) == ["2020-03-12", "2020-03-13"]


def test_day_against_month_is_never_guessed():
    cells = ["01/02/2020", "01/03/2020"]
    with pytest.raises(InputError, match="row 2.*'day_first'"):
        dates(cells)
    assert dates(cells, day_first=True) == ["2020-02-01", "2020-03-01"]
    assert dates(cells, day_first=False) == ["2020-01-02", "2020-01-03"]
    with pytest.raises(InputError, match="row 4.*another order"):
        dates(["13/03/2020", "14/03/2020", "03/15/2020"])


@pytest.mark.parametrize(
    ("cells", "added"),
    [
        (["2020-03-01", "2020-03-02", "2020-03-04"], ["2020-03-03"]),
        (["2020-03-02", "2020-03-09", "2020-03-23"], ["2020-03-16"]),
        (["2020-01-01", "2020-02-01", "2020-04-01"], ["2020-03-01"]),
        (["2019-12-31", "2020-01-31", "2020-03-31"], ["2020-02-29"]),
        (
            ["2020-03-01 01:00:00", "2020-03-01 02:00:00", "2020-03-01 04:00:00"],
            ["2020-03-01 03:00:00"],
        ),
        (["2019-03-05", "2019-10-20", "2020-06-11"], []),
    ],
)
def test_a_missing_step_leaves_a_gap(cells, added):
    assert dates(cells) == sorted(cells + added)


def test_stray_dates_are_named():
    with pytest.raises(InputError, match="jumps from 2020-03-02 to 2120-03-03"):
        dates(["2020-03-01", "2020-03-02", "2120-03-03"])
    with pytest.raises(InputError, match="row 4.*'2020-02-30' is not a date"):
        dates(["2020-02-27", "2020-02-28", "2020-02-30"])


def daily(first, last):
    return Mode("date", pd.date_range(first, last).to_numpy(), ordered=True)


def periods(mode, rule):
    grouping = group_dates(mode, 2, rule, "period")
    return grouping.labels[grouping.groups].tolist()


def test_iso_weeks_months_and_years_follow_the_calendar():
    mode = daily("2014-12-01", "2021-02-01")
    for rule, form in {"iso-week": "%G-W%V", "month": "%Y-%m", "year": "%Y"}.items():
        assert periods(mode, rule) == pd.DatetimeIndex(mode.labels).strftime(form).tolist()


def test_mmwr_weeks_start_on_sunday_and_2020_has_53():
    weeks = periods(daily("2020-12-26", "2021-01-03"), "mmwr-week")
    assert weeks == ["2020-W52", *["2020-W53"] * 7, "2021-W01"]
    assert periods(daily("2019-12-28", "2019-12-29"), "mmwr-week") == ["2019-W52", "2020-W01"]


def test_runs_of_days_end_in_a_short_one():
    assert group_dates(daily("2020-01-01", "2020-01-17"), 2, 7, "week").sizes.tolist() == [7, 7, 3]


def test_bad_rules():
    with pytest.raises(InputError, match="Did you mean 'iso-week'"):
        periods(daily("2020-01-01", "2020-01-17"), "isoweek")
    with pytest.raises(InputError, match="at least 1"):
        periods(daily("2020-01-01", "2020-01-17"), 0)
    with pytest.raises(InputError, match="needs dates"):
        periods(Mode("step", np.arange(9), True), "month")
