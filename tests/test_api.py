"""`mtc.complete` and its result, as a user calls them."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import mtc
from mtc import result as result_module
from mtc.methods.registry import METHODS

KEYS = ["county", "symptom", "date"]
GROUPS = {"state": "county", "week": "date"}
COMPLETING = [name for name, method in METHODS.items() if not method.needs_truth]
COMPLETING.remove("midpoint")  # it needs ranges, and is tested with them


@pytest.fixture(scope="module")
def fine():
    """A simulated table of rank 2, with 2% noise."""
    rng = np.random.default_rng(0)
    labels = [
        list("abcdefghi"),
        ["cough", "fever", "rash"],
        pd.date_range("2020-03-02", periods=28),
    ]
    factors = [rng.lognormal(0, 0.6, (len(each), 2)) for each in labels]
    values = np.einsum("ir,jr,kr->ijk", *factors).ravel() * rng.normal(10, 0.2, 9 * 3 * 28)
    table = pd.DataFrame({"value": values}, pd.MultiIndex.from_product(labels, names=KEYS))
    table = table.reset_index()
    table["state"] = table["county"].map(dict(zip("abcdefghi", "XXXXYYYZZ", strict=True)))
    table["week"] = table["date"].dt.to_period("W").dt.start_time
    return table


@pytest.fixture(scope="module")
def tables(fine):
    by = (["state", "symptom", "date"], ["county", "symptom", "week"])
    return {
        "observed": fine[[*KEYS, "value"]].sample(frac=0.4, random_state=0),
        "coarse": [fine.groupby(columns, as_index=False)["value"].sum() for columns in by],
        "groups": GROUPS,
        "maps": [fine[pair].drop_duplicates() for pair in (["county", "state"], ["date", "week"])],
    }


@pytest.fixture(scope="module")
def result(tables):
    return mtc.complete(**tables)


def pof(frame, fine):
    return 1 - np.linalg.norm(frame["value"] - fine["value"]) / np.linalg.norm(fine["value"])


@pytest.mark.parametrize("method", COMPLETING)
def test_every_method_completes_the_table_and_survives_saving(tables, fine, method, tmp_path):
    result = mtc.complete(**tables, method=method, rank=2, max_iter=30, tol=0, random_state=0)
    frame = result.to_frame()
    assert list(frame)[:5] == [*KEYS, "value", "observed"]
    pd.testing.assert_frame_equal(frame[KEYS], fine[KEYS])
    given = frame[frame["observed"]]["value"]
    pd.testing.assert_series_equal(
        given, tables["observed"]["value"].sort_index(), check_exact=True
    )
    assert pof(frame, fine) > 0.6
    assert method in result.summary()
    json.dumps(result.diagnostics, allow_nan=False)
    result.save(tmp_path / "result.mtc")
    loaded = mtc.load(tmp_path / "result.mtc")
    pd.testing.assert_frame_equal(loaded.to_frame(), frame, check_exact=True)
    assert (loaded.summary(), loaded.diagnostics) == (result.summary(), result.diagnostics)


def test_the_default_meets_the_totals_and_knows_its_error(result, tables, fine):
    frame = result.to_frame().assign(state=fine["state"], week=fine["week"])
    for totals in tables["coarse"]:
        sums = frame.groupby(list(totals)[:-1])["value"].sum()
        np.testing.assert_allclose(sums, totals["value"], rtol=1e-4)
    hidden = ~frame["observed"]
    actual = pof(frame[hidden], fine[hidden])
    assert result.diagnostics["estimated_pof"] == pytest.approx(actual, abs=0.03)
    assert frame["value"].between(frame["lower"], frame["upper"]).all()
    assert 0.8 < fine["value"].between(frame["lower"], frame["upper"])[hidden].mean() < 0.99
    assert "adds up to the totals" in result.summary() and "90% interval" in result.summary()


def test_the_answer_depends_on_the_seed_not_on_row_order_and_inputs_are_untouched(tables, result):
    observed = tables["observed"].iloc[::-1].copy()
    coarse = [each.sample(frac=1, random_state=1) for each in tables["coarse"]]
    again = mtc.complete(**tables | {"observed": observed, "coarse": coarse})
    pd.testing.assert_frame_equal(again.to_frame(), result.to_frame(), check_exact=True)
    pd.testing.assert_frame_equal(observed, tables["observed"].iloc[::-1])
    fits = (mtc.complete(**tables, method="mtc", max_iter=2, tol=0, random_state=s) for s in (0, 1))
    assert not next(fits).to_frame().equals(next(fits).to_frame())


def test_tol_zero_never_stops_early(tables):
    def iterations(tol):
        result = mtc.complete(**tables, method="mtc", rank=2, max_iter=40, tol=tol)
        return result.diagnostics["iterations"]

    assert iterations(0.5) < iterations(0) == 40


def test_a_selection_is_those_rows_of_the_whole(result):
    whole = result.to_frame()
    part = result.to_frame({"county": ["H", "b"], "date": slice("2020-03-10", "2020-03-12")})
    wanted = whole["county"].isin(["b", "h"]) & whole["date"].between("2020-03-10", "2020-03-12")
    pd.testing.assert_frame_equal(part, whole[wanted].reset_index(drop=True))
    with pytest.raises(mtc.InputError, match="Did you mean 'fever'"):
        result.to_frame({"symptom": "fevr"})


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz", "out.parquet"])
@pytest.mark.parametrize("streamed", [False, True])
def test_a_written_file_holds_the_frame(result, tmp_path, monkeypatch, name, streamed):
    if streamed:
        monkeypatch.setattr(result_module, "SORTED_CELLS", 0)
    path = tmp_path / name
    result.write(path)
    written = (
        pd.read_parquet(path) if "parquet" in name else pd.read_csv(path, parse_dates=["date"])
    )
    pd.testing.assert_frame_equal(written.sort_values(KEYS, ignore_index=True), result.to_frame())


def test_a_tilde_is_the_home_folder(result, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    result.save("~/result.mtc")
    mtc.load("~/result.mtc").write("~/out.csv")
    assert {path.name for path in tmp_path.rglob("*")} == {"home", "result.mtc", "out.csv"}


def test_a_frame_too_large_for_memory_points_to_streaming(result, monkeypatch):
    monkeypatch.setenv("MTC_MEMORY_GB", "0.00001")
    with pytest.raises(mtc.InputError, match=r"756 rows.*write\(path\)"):
        result.to_frame()


def test_unknown_maps_are_recovered_unless_that_is_switched_off(tables):
    blind = tables | {"maps": []}
    found = mtc.complete(**blind).maps["state"]
    assert list(found) == ["county", "state", "confidence", "origin", "used"]
    assert "".join(found["state"]) == "XXXXYYYZZ" and set(found["origin"]) == {"recovered"}
    discreet = mtc.complete(**blind, recover_maps=False)
    assert "state" not in discreet.maps
    assert "county to state: not given, and not recovered" in discreet.summary()


def test_given_maps_come_back_as_given(result):
    given = result.maps["state"]
    assert "".join(given["state"]) == "XXXXYYYZZ" and set(given["origin"]) == {"given"}


def test_a_contradiction_is_reported_by_label(tables):
    by_state = tables["coarse"][0].set_index(["state", "symptom", "date"])
    by_state.loc[("Y", "rash", pd.Timestamp("2020-03-11")), "value"] *= 3
    result = mtc.complete(**tables | {"coarse": [by_state.reset_index(), tables["coarse"][1]]})
    worst = result.diagnostics["conflicts"][0]
    assert worst["labels"]["symptom"] == "rash"
    assert "could not be met" in result.summary() and "symptom rash" in result.summary()


def test_the_summary_counts_the_cells_that_no_total_holds(tables, fine):
    by_state, county_state = tables["coarse"][0], tables["maps"][0]
    by_state = by_state.assign(value=by_state["value"].where(by_state["symptom"] != "rash"))
    with pytest.warns(mtc.DataWarning, match="not in this map"):
        result = mtc.complete(
            tables["observed"], [by_state], {"state": "county"}, [county_state[1:]], method="raking"
        )
    loose = fine.drop(tables["observed"].index).query("symptom == 'rash' or county == 'a'")
    assert f" {len(loose)} of the estimated cells are in no published total" in result.summary()


def test_totals_alone_give_a_table_and_a_rough_error(tables, fine):
    result = mtc.complete(**tables | {"observed": None})
    assert (actual := pof(result.to_frame(), fine)) > 0.8
    assert result.diagnostics["estimated_pof"] == pytest.approx(actual, abs=0.08)
    assert "measured one level up" in result.summary()


def test_a_forecast_has_real_dates(result):
    ahead = result.forecast(3)
    assert list(ahead) == [*KEYS, "value"] and len(ahead) == 9 * 3 * 3
    assert ahead["date"].unique().tolist() == pd.date_range("2020-03-30", periods=3).tolist()
    assert ahead.attrs["forecaster"] in ahead.attrs["backtest"]
    last = result.to_frame({"date": "2020-03-29"})["value"]
    np.testing.assert_allclose(result.forecast(1, "last-value")["value"], last, rtol=1e-6)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"method": "rakeing"}, "Did you mean 'raking'"),
        ({"method": "oracle-cpd"}, "needs the whole true table"),
        ({"method": "raking", "maps": [], "coarse": [], "groups": {}}, "raking"),
        ({"rank": 0}, "'rank'"),
        ({"max_iters": 5}, "Did you mean 'max_iter'"),
        ({"tol": -1}, "'tol'"),
        ({"groups": {"state": "conty", "week": "date"}}, "Did you mean 'county'"),
        ({"observed": "absent.csv"}, r"absent\.csv"),
        ({"maps": [pd.DataFrame({"county": ["p"], "state": ["Q"]})]}, "does not fit"),
    ],
)
def test_mistakes_get_one_clear_message(tables, mistake, message):
    with pytest.raises(mtc.InputError, match=message):
        mtc.complete(**tables | mistake)


def test_another_stored_file_is_not_taken_for_a_result(result, tmp_path):
    result_module.archive.save(result.problem, tmp_path / "problem.mtc")
    with pytest.raises(mtc.InputError, match="not a saved result"):
        mtc.load(tmp_path / "problem.mtc")


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, mtc.cli; print(*{'kedro', 'mlflow', 'numba', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b""
