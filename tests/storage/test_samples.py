"""Files of every format version still load, and still mean the same."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mtc
from mtc.scoring.metrics import score
from mtc.storage import archive
from mtc.storage.format1 import projection
from mtc.storage.schema import FORMAT_VERSION

SAMPLES = [
    Path(__file__).parent / "samples" / f"format-{version}"
    for version in range(1, FORMAT_VERSION + 1)
]


@pytest.mark.parametrize("folder", SAMPLES, ids=lambda folder: folder.name)
def test_a_stored_result_gives_the_same_cells(folder):
    result = mtc.load(folder / "result.mtc")
    expected = pd.read_csv(folder / "result.csv", parse_dates=["date"])
    frame = result.to_frame({name: expected[name].unique() for name in ("county", "symptom")})
    pd.testing.assert_frame_equal(frame, expected, rtol=1e-4, atol=1e-3)
    assert result.method == "auto" and "upper" in frame and "PoF" in result.summary()


@pytest.mark.parametrize("folder", SAMPLES, ids=lambda folder: folder.name)
def test_stored_fits_and_forecasts_give_the_same_figures(folder):
    study = archive.load(folder / "study.mtc")
    for trial in study["trials"]:
        scores = score(trial.fit.estimate, study["source"].tensor, study["problem"].observed)
        assert scores["pof"] == pytest.approx(trial.metrics["pof"], abs=1e-4)
    for name, total in study["totals"].items():
        blocks = study["forecasts"][name].estimate.blocks()
        assert sum(block.values.sum() for block in blocks) == pytest.approx(total, rel=1e-4)


@pytest.mark.parametrize(
    "path",
    [path for folder in SAMPLES for path in sorted(folder.glob("results/*.mtc"))],
    ids=lambda path: f"{path.parts[-3]}-{path.stem}",
)
def test_every_kind_of_result_gives_the_cells_and_intervals_that_it_gave(path, tmp_path):
    result, expected = mtc.load(path), dict(np.load(path.with_suffix(".npz")))
    frame = result.to_frame()
    rows = frame.filter(["value", "lower", "upper"]).iloc[expected.pop("row")]
    assert set(rows) == set(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(rows[name], values, rtol=2e-4, atol=2e-4)
    result.save(tmp_path / "again.mtc")
    again = mtc.load(tmp_path / "again.mtc")
    pd.testing.assert_frame_equal(again.to_frame(), frame, check_exact=True)
    assert again.summary() == result.summary()


@pytest.mark.parametrize(
    "path",
    [path for folder in SAMPLES for path in sorted(folder.glob("results/*-sums.csv"))],
    ids=lambda path: f"{path.parts[-3]}-{path.stem}",
)
def test_a_stored_result_gives_the_sums_and_draws_that_it_gave(path):
    stem = path.name.removesuffix("-sums.csv")
    result, sums = mtc.load(path.with_name(f"{stem}.mtc")), pd.read_csv(path)
    numbers = ["value", "lower", "upper"]
    found = result.sum(by=[name for name in sums if name not in numbers])
    np.testing.assert_allclose(found[numbers], sums[numbers], rtol=2e-3, atol=0.05)
    (drawn,) = result.draws(1, random_state=1)
    expected = pd.read_csv(path.with_name(f"{stem}-draw.csv.gz"))
    np.testing.assert_allclose(drawn["value"], expected["value"], rtol=2e-3, atol=0.05)


def test_the_newest_samples_hold_every_stored_class():
    headers = (zipfile.Path(file, "header.json").read_text() for file in SAMPLES[-1].glob("*.mtc"))
    held = {each["type"] for header in headers for each in json.loads(header)["objects"]}
    assert held == set(archive.stored_types())


@pytest.mark.parametrize("folder", SAMPLES[1:], ids=lambda folder: folder.name)
def test_a_result_from_a_cluster_opens_without_one(folder):
    result = mtc.load(folder / "shards.mtc")
    pd.testing.assert_frame_equal(
        result.to_frame(), pd.read_csv(folder / "shards.csv"), check_dtype=False
    )
    (drawn,) = result.draws(1)
    assert drawn["value"].sum() == pytest.approx(result.to_array().sum())


@pytest.mark.parametrize("folder", SAMPLES[2:], ids=lambda folder: folder.name)
def test_a_filled_table_comes_back_as_it_was(folder):
    result = mtc.load(folder / "filled.mtc")
    expected = pd.read_csv(folder / "filled.csv")
    pd.testing.assert_frame_equal(result.to_table(), expected, check_dtype=False)
    assert set(expected["basis"]) == {"given", "estimated", "extrapolated", "not applicable"}


def test_the_frozen_raking_ends_where_it_did_from_the_hardest_starts():
    """Saved results seldom need its shorter steps or its second start. These inputs do, and `ends`
    is what `_finish` of release 0.1.0 made of them."""
    kept = np.load(SAMPLES[0] / "hard-starts.npz")
    for values, wanted, end in zip(kept["starts"], kept["totals"], kept["ends"], strict=True):
        projection._finish(values, kept["slots"], wanted, wanted + 1, False, 1e-5)
        np.testing.assert_allclose(values, end, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("folder", SAMPLES[2:], ids=lambda folder: folder.name)
def test_rates_come_back_with_their_weights_and_errors(folder):
    result, expected = mtc.load(folder / "rates.mtc"), pd.read_csv(folder / "rates.csv")
    pd.testing.assert_frame_equal(result.to_table(), expected, check_dtype=False)
    means = result.sum(["year", "quarter"])
    np.testing.assert_allclose(means["pct"], expected["estimate"][16:], atol=0.1)
    assert (means["upper"] - means["lower"]).between(3, 12).all()
