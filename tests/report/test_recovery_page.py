"""The page of a completed table."""

import io
import re

import pandas as pd
import pytest

import mtc
from mtc import cli
from mtc.report import page
from mtc.report.recovery import page_of
from mtc.sources.simulated.example import example


def rows_under(html, title):
    section = html.split(f"<h2>{title}</h2>")[1].split("</section>")[0]
    return [re.findall(r"<t[hd] [^>]*>(.*?)</t[hd]>", row) for row in section.split("<tr>")[1:]]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    example().replace("Hazel", "<b>Hazel").to_csv(folder / "cases.csv", index=False)
    files = [folder / "cases.csv", "-o", folder / "out.csv", "--report", folder / "page.html"]
    assert cli.main(["complete", *map(str, files), "--indicator", "population"]) == 0
    return (folder / "page.html").read_text("utf-8"), pd.read_csv(folder / "out.csv")


def test_it_lists_the_least_certain_cells_with_their_intervals_and_ranges(written):
    html, completed = written
    header, *rows = rows_under(html, "Least certain estimates")
    assert header == ["cell", "estimate", "90% interval", "published range", "basis"]
    cells = completed.set_index(completed["county"] + ", " + completed["year"].astype(str))
    widths = []
    for name, estimate, interval, published, _ in rows:
        cell = cells.loc[name.replace("&lt;b&gt;", "<b>")]
        assert float(estimate) == pytest.approx(cell["cases"], abs=0.01)
        assert (interval, published) == (f"{cell['lower']:g} to {cell['upper']:g}", "0 to 10")
        widths.append(cell["upper"] - cell["lower"])
    assert widths == sorted(widths, reverse=True)
    assert widths[0] == (cells["upper"] - cells["lower"]).max()


def test_it_names_the_totals_that_were_found_and_warns_against_passing_estimates_on(written):
    html, _ = written
    assert rows_under(html, "Totals")[1][1:] == ["sums over every county", "4", "0"]
    assert "&#39;Total&#39; is a total" in html
    assert "not published figures" in html.split('class="verdict"')[1].split("</p>")[0]
    assert "<b>" not in html


def test_a_table_with_nothing_to_estimate_says_so():
    cells = pd.read_csv(io.StringIO("town,year,n\nAsh,2020,3\nAsh,2021,5\nElm,2020,9\nElm,2021,7"))
    html = page_of(mtc.complete(cells), "towns")
    assert "<h2>Given cells</h2>" in html
    assert "Least certain" not in html


def test_a_note_stands_whole_below_its_table_and_once():
    note = "It needs every map, and the map of state is unknown. " * 4
    table = pd.DataFrame({"method": ["bgd", "raking", "mtc"], "note": [note, note, ""]})
    about = {"name": "towns", "simulated": False}
    html = page.render("Study", about, [], [page.Section("Ranking", "", table=table)], {"a": "b"})
    assert rows_under(html, "Ranking") == [["method"], ["bgd"], ["raking"], ["mtc"]]
    assert html.count(note) == 1
    assert f'<p class="note">bgd, raking: {note}</p>' in html
