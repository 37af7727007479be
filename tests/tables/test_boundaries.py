"""Bands as intervals, and crosswalks between old and new areas."""

import numpy as np
import pandas as pd
import pytest

import mtc
from mtc import InputError

pytestmark = pytest.mark.filterwarnings("error::mtc.DataWarning")
BROAD = pd.DataFrame({"age": ["under 18", "18 to 64", "65+"], "people": [180.0, 470, 250]})
NARROW = pd.DataFrame(
    {
        "age": ["0-14", "15-24", "25-64", "65-84", "85 and over"],
        "people": [150.0, 100, 400, 200, 50],
    }
)
OLD = pd.DataFrame({"ward": ["w1", "w2", "w3", "w4"], "homes": [100.0, 400, 60, 70]})
SHARES = pd.DataFrame(
    [
        ("w1", "N", 0.25),
        ("w1", "S", 0.75),
        ("w2", "S", 0.5),
        ("w2", "E", 0.5),
        ("w3", "E", 1),
        ("w4", "W", 1),
    ],
    columns=["ward", "district", "share"],
)


@pytest.mark.parametrize("tables", [(None, [BROAD, NARROW]), (NARROW, [BROAD])])
def test_two_sets_of_bands_resolve_into_their_pieces(tables):
    frame = mtc.complete(*tables, method="raking").to_frame()
    assert dict(zip(frame["age"], frame["people"], strict=True)) == pytest.approx(
        {"0-14": 150, "15-17": 30, "18-24": 70, "25-64": 400, "65-84": 200, "85 and over": 50}
    )
    assert frame["age"].tolist()[:3] == ["0-14", "15-17", "18-24"]


def test_pieces_that_the_totals_leave_open_go_by_their_widths():
    first = pd.DataFrame({"age": ["0-9", "10-29"], "people": [100.0, 200]})
    second = pd.DataFrame({"age": ["0-1", "2-29"], "town": "Ash", "people": [40.0, 560]})
    second = pd.concat(
        [second.assign(people=[10.0, 140]), second.assign(town="Elm", people=[10.0, 140])]
    )
    cells = mtc.complete(coarse=[first, second]).to_array()
    np.testing.assert_allclose(cells, [[10, 10], [40, 40], [100, 100]], 1e-4)


def test_fill_cannot_cut_its_own_bands():
    with pytest.raises(InputError, match="cut through '15-24'.*`complete`"):
        mtc.fill(NARROW, [BROAD])


def test_bands_under_another_header_group_single_years():
    ages = pd.DataFrame({"age": range(30), "people": np.nan})
    bands = pd.DataFrame({"band": ["under 5", "5-24", "25-29"], "people": [50, 200, 50]})
    np.testing.assert_allclose(mtc.fill(ages, [bands]).to_table()["estimate"], 10, 1e-5)


def test_bands_come_down_to_single_years_smoothly():
    truth = 1000 * np.exp(-(((np.arange(40) - 12) / 20.0) ** 2))
    labels = [*(f"{n}-{n + 4}" for n in range(0, 40, 5)), "40+"]
    bands = pd.DataFrame({"age": labels, "people": [*truth.reshape(8, 5).sum(1), 300]})
    frame = mtc.complete(bands, to="year").to_frame()
    assert frame["age"].tolist() == [*map(str, range(40)), "40+"]
    stairs = truth.reshape(8, 5).mean(1).repeat(5)
    assert np.abs(frame["people"][:40] - truth).sum() < np.abs(stairs - truth).sum() / 3


def test_bands_that_touch_do_not_overlap():
    first = pd.DataFrame({"income": ["0-10", "10-20", "20-40"], "homes": [5.0, 7, 9]})
    second = pd.DataFrame({"income": ["0-15", "15-40"], "homes": [8.0, 13]})
    result = mtc.complete(coarse=[first, second], method="raking")
    np.testing.assert_allclose(result.to_array(), [5, 3, 4, 9])


def test_time_is_still_the_years_beside_bands():
    tables = [
        pd.concat([each.assign(year=y) for y in range(2015, 2021)]) for each in (BROAD, NARROW)
    ]
    tables = [each[["year", "age", "people"]] for each in tables]
    assert set(mtc.complete(coarse=tables, method="raking").forecast(1)["year"]) == {2021}


@pytest.mark.parametrize("method", ["auto", "raking"])
@pytest.mark.parametrize("tables", [(None, [OLD]), (OLD, [])])
def test_old_areas_are_shared_out_as_estimates(tables, method):
    result = mtc.complete(*tables, maps=[SHARES], method=method)
    frame = result.to_frame(basis=True).set_index("district")
    assert frame["homes"].to_dict() == pytest.approx({"N": 25, "S": 275, "E": 260, "W": 70})
    assert frame["basis"].tolist() == ["estimated"] * 3 + ["determined"]  # W is a whole ward


def test_a_known_new_area_overrules_the_shares_and_the_sum_is_kept():
    known = pd.DataFrame({"district": ["N"], "homes": [80.0]})
    result = mtc.complete(known, [OLD], maps=[SHARES])
    assert not result.diagnostics["conflicts"]
    assert result.to_frame()["homes"].sum() == pytest.approx(OLD["homes"].sum())


def test_shares_may_be_percentages_and_old_areas_the_more():
    shares = SHARES.replace({"district": {"W": "E", "N": "S"}}).groupby(["ward", "district"])
    shares = (100 * shares.sum()).reset_index()
    years = pd.concat([OLD.assign(year=2020), OLD.assign(year=2021, homes=2 * OLD["homes"])])
    result = mtc.complete(coarse=[years], maps=[shares], method="raking")
    np.testing.assert_allclose(result.to_array(), [[330, 660], [300, 600]])


def test_an_old_area_with_no_shares_is_not_lost():
    with pytest.raises(InputError, match="no shares for 'w4'"):
        mtc.complete(coarse=[OLD], maps=[SHARES[:-1]])


@pytest.mark.parametrize("method", ["auto", "denton"])
def test_an_open_band_is_no_step_of_the_curve(method):
    bands = pd.DataFrame({"age": ["0-4", "5-9", "10-14", "15+"], "people": [500, 500, 500, 6000]})
    result = mtc.complete(bands, to="year", method=method)
    np.testing.assert_allclose(result.to_array(), [100] * 15 + [6000], 1e-4)
    with pytest.raises(InputError, match="needs a column of time"):
        result.forecast(1)


@pytest.mark.parametrize(
    "labels",
    [
        ["17 years and under", "18 to 64 years", "65 and up"],
        ["00_17", "18_64", "65 plus"],
        ["[0,18)", "[18,65)", "[65,Inf)"],
        ["≤17", "18–64", ">64"],
        ["Less than $18", "$18 to $64", "over 65"],
    ],
)
def test_bands_are_read_as_people_spell_them(labels):
    result = mtc.complete(coarse=[BROAD.assign(age=labels), NARROW], method="raking")
    np.testing.assert_allclose(result.to_array(), [150, 30, 70, 400, 200, 50])


def test_a_band_that_cannot_be_read_is_not_counted_twice():
    with pytest.raises(InputError, match="'65 ff.' in 'age' cannot be read"):
        mtc.complete(coarse=[BROAD.replace("65+", "65 ff."), NARROW])


def test_shares_that_add_up_both_ways_or_fall_short_are_still_the_old_areas():
    swap = pd.DataFrame({"ward": ["w1", "w1", "w2", "w2"], "district": list("NSNS")})
    found = mtc.complete(coarse=[OLD[:2]], maps=[swap.assign(share=[0.9, 0.1, 0.1, 0.9])])
    np.testing.assert_allclose(found.to_array(), [130, 370])
    with pytest.warns(mtc.DataWarning, match="'w1' add up to less than one"):
        found = mtc.complete(coarse=[OLD[:2]], maps=[swap.assign(share=[0.6, 0.3, 0.6, 0.4])])
    np.testing.assert_allclose(found.to_array(), [300, 190])
