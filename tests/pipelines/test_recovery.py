import base64
import io
import re

import numpy as np
import pandas as pd
from PIL import Image

import mtc
from mtc import cli
from mtc.sources.simulated import example_tables
from mtc.sources.simulated.example import example

NAMES = ("observed", "by_state", "by_week", "county_state")
GROUPS = {"state": "county", "week": "date"}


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
    assert "Least certain estimates" in page.read_text("utf-8")
