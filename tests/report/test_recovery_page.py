"""The page of a filled or completed table."""

import html
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mtc
from mtc import cli
from mtc.pipelines.reporting import nodes as reporting
from mtc.report import canvas, grid, page, recovery, tables
from mtc.report.recovery import page_of
from mtc.sources.simulated import example_tables
from mtc.sources.simulated.example import example

SAMPLES = Path(__file__).parents[1] / "storage" / "samples"
STUDY = {"name": "towns", "simulated": False, "modes": {"town": 2}, "observed_cells": 1}
STUDY |= {"maps": {}, "views": [], "notes": []}
BOATS = """Boats by port,,,,,,
Port,Sail,,,Steam,,
,2022,2023,% change,2022,2023,% change
Ayr,110,115,4.5,20,23,15
Oban,70,*,*,*,14,*
Wick,*,31,*,-,*,*
Total,220,225,2.3,41,48,17.1
Source: invented,,,,,,
"""


def cells(text, marker):
    """The rows of the first table after `marker`, each cell as its classes and its text."""
    table = text.split(marker, 1)[1].split("</table>")[0]
    rows = (re.findall(r"<t[hd]\b([^>]*)>(.*?)</t[hd]>", row) for row in table.split("<tr")[1:])
    return [
        [
            ("".join(re.findall(r'class="(.*?)"', tag)), " ".join(_words(content)))
            for tag, content in row
        ]
        for row in rows
    ]


def _words(content):
    return html.unescape(re.sub(r"<.*?>", " ", content)).split()


def headings(text):
    return re.findall(r"<h2>(.*?)</h2>", text)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    example().replace("Hazel", "<b>Hazel").to_csv(folder / "cases.csv", index=False)
    files = [folder / "cases.csv", "-o", folder / "out.csv", "--report", folder / "page.html"]
    assert cli.main(["fill", *map(str, files), "--indicator", "population", "--whole"]) == 0
    return (folder / "page.html").read_text("utf-8"), pd.read_csv(folder / "out.csv")


def test_it_answers_her_questions_first_and_has_only_the_parts_that_apply(written):
    assert headings(written[0]) == [
        "What was filled", "How wrong it may be", "What needs your attention", "How it was read",
        "The filled table", "The least certain series", "How it was estimated",
    ]  # fmt: skip
    assert "not published figures" in written[0].split("<nav>")[0]


def test_the_table_has_every_figure_as_the_output_has_it(written):
    text, filled = written
    _, *rows = cells(text, 'id="filled"')
    shown = {(row[0][1], 2021 + n): cell for row in rows for n, cell in enumerate(row[1:])}
    assert len(shown) == len(filled) and "<b>Hazel" not in text
    for row in filled.itertuples():
        interval = f" {row.lower} to {row.upper}" * (row.basis == "estimated")
        kind = row.basis + " total" * (row.role == "total")
        assert shown[row.county, row.year] == (kind, f"{row.estimate}{interval}")


@pytest.fixture
def boats(tmp_path):
    (tmp_path / "boats.csv").write_text(BOATS)
    return lambda **settings: page_of(
        mtc.fill(tmp_path / "boats.csv", method="raking", **settings), "boats"
    )


def test_the_picture_shows_what_each_cell_of_the_sheet_was_read_as(boats):
    text = boats(marks={"-": 0})
    columns, *rows = cells(text, 'class="sheet"')
    assert [role for _, role in columns[1:5]] == [
        "A labels",
        "B figures",
        "C figures",
        "D not used",
    ]
    assert [" ".join(kind for kind, _ in row[1:6]) for row in rows] == [
        "aside",
        "header label label implied aside implied label",
        "header label label aside label",
        "label figure figure aside figure",
        "label figure withheld aside withheld",
        "label withheld figure aside zero",
        "total-label total total aside total",
        "aside",
    ]
    assert [shown for _, shown in rows[1][:6]] == ["2", "Port", "Sail", "Sail", "Sail", "Steam"]
    tree = _words(text.split('class="tree"')[1].split("</ul>")[0].split("</h3>")[1])
    assert " ".join(tree) == "Total made of 3 parts Ayr Oban Wick"


def test_the_picture_follows_a_layout_that_was_given(boats):
    layout = {"leave_out": {"Port": ["Ayr"], "year": ["% change"]}, "marks": {"-": "unknown"}}
    rows = cells(boats(layout=layout, totals={"Port": "Total"}), 'class="sheet"')
    assert {kind for kind, _ in rows[4][1:]} == {"aside"}
    assert rows[6][5] == ("unknown", "-")


@pytest.fixture(scope="module")
def coded():
    """Forty places by their codes, in regions, with the only gaps far down."""
    codes = [f"{region}{n:02}" for region in (1, 2) for n in range(1, 21)]
    jobs = np.random.default_rng(0).integers(100, 200, (40, 3))
    jobs[25] *= 9
    jobs = np.vstack([jobs.sum(0), jobs[:20].sum(0), jobs[20:].sum(0), jobs]).astype(str)
    jobs[[28, 29, 30], 1] = "c"
    names = ["Whole country", "North", "South", *(f"Town of {code}ville" for code in codes)]
    places = pd.DataFrame({"area_code": ["0", "1", "2", *codes], "area_name": names})
    table = places.merge(pd.Series([1, 2, 3], name="qtr"), how="cross").assign(jobs=jobs.ravel())
    parts = {"area_code": {"0": ["1", "2"], "1": codes[:20], "2": codes[20:]}}
    layout = {"modes": ["area_code", "qtr"], "parts": parts, "value": "jobs"}
    return mtc.fill(table, layout=layout, marks={"c": "withheld"}, method="raking", ordered=["qtr"])


def test_codes_go_by_the_names_that_the_file_gives_them(coded, tmp_path):
    coded.save(tmp_path / "result.mtc")
    loaded = mtc.load(tmp_path / "result.mtc")
    titles = {axes.get_title("left") for axes in loaded.plot().axes}
    assert titles == {"Town of 206ville", "Town of 207ville", "Town of 208ville"}
    assert "3 labels are totals ('Whole country'" in loaded.summary()
    text = page_of(loaded, "jobs")
    assert cells(text, 'id="filled"')[2][0][1] == "North (1)"
    assert "<b>South</b> <small>made of 20 parts" in text and "and 15 more" in text
    assert "subtotal" not in text


def test_the_picture_of_a_long_table_reaches_its_first_mark(coded):
    rows = cells(page_of(coded, "jobs"), 'class="sheet"')
    assert len(rows) < 20
    assert [row[0][1] for row in rows if ("withheld", "c") in row] == ["86"]


def test_a_capped_table_says_so_and_keeps_the_largest_estimates(coded, monkeypatch):
    monkeypatch.setattr(grid, "MOST_ROWS", 1)
    text = page_of(coded, "jobs")
    assert "with 3 of the 129 figures" in text
    assert [row[0][1] for row in cells(text, 'id="filled"')[1:]] == ["Town of 206ville"]


@pytest.fixture(scope="module")
def separate():
    observed, by_state, _, states = example_tables()
    return {"observed": observed, "coarse": [by_state], "maps": [states]}


def test_the_check_is_drawn_from_the_figures_that_were_held_out(separate):
    result = mtc.complete(**separate)
    truth, _, covered = result.fit.held_out
    assert np.isin(truth, separate["observed"]["value"]).all()
    assert covered.mean() == pytest.approx(result.diagnostics["held_out"]["coverage"], abs=0.02)
    shown = headings(page_of(result, "visits"))
    assert "The check on published figures" in shown and "Factors" not in shown


def test_a_factor_method_shows_factors_and_claims_no_interval_or_check(separate, monkeypatch):
    monkeypatch.setattr(grid, "MOST_ROWS", 100)
    text = page_of(
        mtc.complete(**separate, method="mtc-exact", rank=2, max_iter=2, tol=0), "visits"
    )
    assert headings(text)[-3:] == ["The largest estimates", "How it was estimated", "Factors"]
    assert "with 280 of the 3,360 figures" in text
    assert "Under an estimate" not in text and "The check" not in text


def test_a_table_with_nothing_to_estimate_says_so():
    table = pd.DataFrame({"town": ["Ash", "Elm"] * 2, "year": [2020, 2020, 2021, 2021]})
    text = page_of(mtc.complete(table.assign(n=[3, 5, 9, 7])), "towns")
    assert "None of the 4 cells was filled" in text
    assert not {"How wrong it may be", "The least certain series"} & set(headings(text))


@pytest.mark.parametrize(
    "name", ["format-1/result", "format-2/results/hierarchy", "format-3/filled", "format-3/shards"]
)
def test_a_result_from_an_older_file_has_a_page_without_what_was_not_stored(name):
    text = page_of(mtc.load(SAMPLES / f"{name}.mtc"), "old")
    assert "The filled table" in headings(text)
    assert not re.search(r'class="sheet"|The check on|subtotal \d|totals over', text)


def test_a_record_from_an_earlier_run_of_the_pipeline_keeps_all_that_it_said(coded):
    record = json.loads(json.dumps(recovery.account(coded)))
    record = {key: record[key] for key in ("method", "excerpt", "factors")}
    record["summary"] = "Table\n  One.\nReading\n  Two.\nAccuracy\n  Three.\nTotals\n  Four."
    about = {"name": "old", "simulated": False, "notes": [], "value_name": "jobs"}
    text = recovery.write(about, record, tables.maps({}), *recovery.draw(about, record))
    assert re.findall(r"<li>(\w+)\.", text) == ["One", "Three", "Two", "Four"]


@pytest.mark.parametrize(("pof", "shown"), [(0.5, True), (np.nan, False)])
def test_a_study_shows_factors_only_if_a_factor_method_ran(pof, shown):
    results = pd.DataFrame({"method": ["auto", "raking", "mtc"], "pof": [0.9, 0.8, pof]})
    images = [canvas.png(canvas.message)("")] * len(reporting.FIGURES)
    text = reporting.write_page(STUDY, results, pd.DataFrame(), *images)
    assert ("Factors" in headings(text)) == shown


def test_a_note_stands_whole_below_its_table_and_once():
    note = "It needs every map, and the map of state is unknown. " * 4
    table = pd.DataFrame({"method": ["bgd", "raking", "mtc"], "note": [note, note, ""]})
    text = page.render("Study", STUDY, [], [page.Section("Ranking", "", table=table)])
    assert [row[0][1] for row in cells(text, "<h2>Ranking")] == ["method", "bgd", "raking", "mtc"]
    assert text.count(note) == 1 and "<script" not in text
    assert f'<p class="note">bgd, raking: {note}</p>' in text
