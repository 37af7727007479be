import base64
import io
import re
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import mtc
from mtc import cli
from mtc.pipelines.recovery import nodes
from mtc.sources.simulated import example_tables
from mtc.sources.simulated.example import example

NAMES = ("observed", "by_state", "by_week", "county_state")
GROUPS = {"state": "county", "week": "date"}
RELEASED = Path(__file__).parents[1] / "storage/samples/format-2/results/project.zip"


def test_it_gives_the_table_of_mtc_complete_and_tracks_and_reports_it(tiny):
    observed, by_state, by_week, county_state = tables = example_tables()
    county_state["state"] = county_state["state"].replace("North", "=<i>North")
    by_state["state"] = by_state["state"].replace("North", "=<i>North")
    for name, table in zip(NAMES, tables, strict=True):
        table.to_csv(tiny.folder / f"{name}.csv", index=False)
    files = {"observed": "observed.csv", "coarse": ["by_state.csv", "by_week.csv"]}
    tiny.configure({"recovery": files | {"groups": GROUPS, "maps": "county_state.csv"}})
    outcome = tiny.run("--pipeline=recovery")

    result = mtc.complete(observed, [by_state, by_week], GROUPS, [county_state])
    expected, completed = result.to_frame(), pd.read_parquet(tiny.versions("completed.parquet")[0])
    assert list(completed) == list(expected)
    assert np.allclose(completed["value"], expected["value"])
    assert "were given and are unchanged" in outcome.out
    (run,) = tiny.runs("recovery")
    assert (run.info.status, run.data.params["method"]) == ("FINISHED", "auto")
    assert run.data.metrics.get("estimated_pof") == result.diagnostics["estimated_pof"]
    assert "recovery.html" in {each.path for each in tiny.mlflow.list_artifacts(run.info.run_id)}
    page = tiny.versions("recovery.html")[0].read_text("utf-8")
    assert "<i>" not in page
    assert "'=<i>North" in tiny.versions("recovery_maps.csv")[0].read_text()


def test_with_no_table_named_it_completes_a_simulated_example_and_can_write_text(tiny):
    entry = "{type: mtc.datasets.RowsDataset, filepath: data/out.csv, versioned: true}"
    (tiny.folder / "conf/local/catalog.yml").write_text(f"completed: {entry}")
    tiny.run("--pipeline=recovery", "--params=recovery.method=raking")
    assert len(pd.read_csv(tiny.versions("out.csv")[0])) == 12 * 5 * 56
    assert "simulated data" in tiny.versions("recovery.html")[0].read_text("utf-8")


def test_totals_alone_are_enough(tiny):
    _, by_state, by_week, county_state = example_tables()
    for name, table in zip(NAMES[1:], (by_state, by_week, county_state), strict=True):
        table.to_csv(tiny.folder / f"{name}.csv", index=False)
    files = {"coarse": ["by_state.csv", "by_week.csv"], "maps": ["county_state.csv"]}
    tiny.configure({"recovery": files | {"groups": GROUPS}})
    assert "measured one level up" in tiny.run("--pipeline=recovery").out


def seen(page):
    """A page's text and its figures' pixels, without the stamps that the catalog adds."""
    parts = re.split(r'base64,([^"]*)', page.read_text("utf-8").partition("<body>")[2])
    figures = (Image.open(io.BytesIO(base64.b64decode(each))) for each in parts[1::2])
    return parts[::2], [figure.tobytes() for figure in figures]


def test_its_page_is_the_one_that_mtc_complete_writes(tiny):
    table, page = tiny.folder / "cases.csv", tiny.folder / "page.html"
    example().to_csv(table, index=False)
    tiny.configure({"recovery": {"observed": str(table), "indicator": "population"}})
    tiny.run("--pipeline=recovery")
    outputs = ["-o", str(tiny.folder / "out.csv"), "--report", str(page)]
    assert cli.main(["complete", str(table), "--indicator", "population", *outputs]) == 0
    assert seen(tiny.versions("recovery.html")[0]) == seen(page)
    assert "The least certain series" in page.read_text("utf-8")


def test_it_fills_a_published_table_as_mtc_fill_does(tiny):
    unit = "memory://units/persons"  # a label, though it looks like the name of a file
    rows = pd.DataFrame(
        {
            "town": ["Ash", "Birch", "Cedar", "Total"] * 3,
            "year": [2021] * 4 + [2022] * 8,
            "unit": [unit] * 8 + ["hours"] * 4,
            "pupils": ["12", "k", "30", "45", "-", "k", "k", "7", "1", "2", "3", "6"],
        }
    )
    rows.to_csv(table := tiny.folder / "pupils.csv", index=False)
    marks, layout = {"k": [1, 5], "-": 0}, {"value": "pupils", "select": {"unit": [unit]}}
    (saved := tiny.folder / "layout.yml").write_text("value: pupils")
    expected = mtc.fill(table, marks=marks, layout=layout, method="raking").to_table()
    assert expected["estimate"][1] == 3 and set(expected["role"]) == {"cell", "total", "other"}
    for how in ({"layout": layout}, {"layout": saved.as_uri(), "select": {"unit": unit}}):
        settings = {"observed": "pupils.csv", "fill": True, "marks": marks, "method": "raking"}
        tiny.configure({"recovery": settings | how})
        tiny.run("--pipeline=recovery")
        filled = pd.read_parquet(tiny.versions("completed.parquet")[-1])
        pd.testing.assert_frame_equal(filled, expected, check_dtype=False, atol=0.01)
    assert len(tiny.versions("recovery.html")) == 2


def test_a_table_to_trust_is_named_by_position_name_or_url(tmp_path):
    _, by_state, by_week, _ = example_tables()
    by_state.to_csv(first := tmp_path / "by_state.csv", index=False)
    by_week.to_csv(second := tmp_path / "by_week.csv", index=False)
    urls = [first.as_uri(), second.as_uri()]
    for coarse, trust in (
        (urls, [0]),
        (urls, "by_state"),
        (urls, [urls[0]]),
        (dict(zip(("by_state", "other"), urls, strict=True)), ["by_state"]),
    ):
        settings = {"coarse": coarse, "trust": trust, "groups": GROUPS}
        assert nodes.read_tables(tmp_path, settings)[0].trusted == ("by_state",)


def test_it_runs_in_a_project_that_has_none_of_the_newer_settings(tiny):
    shutil.rmtree(tiny.folder / "conf/base")
    with zipfile.ZipFile(RELEASED) as archive:
        archive.extractall(tiny.folder, [n for n in archive.namelist() if "conf/base/" in n])
    assert "fill:" not in (tiny.folder / "conf/base/parameters_recovery.yml").read_text()
    tiny.run("--pipeline=recovery", "--params=recovery.method=raking")
    assert len(pd.read_parquet(tiny.versions("completed.parquet")[0])) == 12 * 5 * 56


def test_it_takes_a_denominator_and_a_finer_step(tiny):
    pd.DataFrame({"year": [2020, 2021], "pct": [10, 10]}).to_csv(tiny.folder / "y.csv", index=False)
    towns = pd.DataFrame({"town": ["Ash", "Elm"], "people": [100, 300]})
    towns.to_csv(tiny.folder / "people.csv", index=False)
    settings = {"coarse": ["y.csv"], "denominator": "people.csv", "to": "quarter"}
    tiny.configure({"recovery": settings | {"method": "raking"}})
    tiny.run("--pipeline=recovery")
    rates = pd.read_parquet(tiny.versions("completed.parquet")[-1])["pct"]
    assert rates.tolist() == pytest.approx([10] * 16)
