"""`mtc fill`: its flags, its layouts and the files that it writes. All tables are invented."""

import gzip
import shlex
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mtc
from mtc.cli import main
from mtc.tables.layout.text import HELP
from mtc.tables.published import with_useful_digits
from mtc.tables.spreadsheet import SHADE

CROSS_TAB = (
    'Boats by quay\n\nquay,2030,2031\n"Tarn, Açor",{},12\n007,20,{}\nTotal,31,40\n\n* hidden\n'
)
GAPS, FILLED = CROSS_TAB.format("*", "*"), CROSS_TAB.format(11, 28)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.csv").write_text(GAPS, "utf-8")


def fill(flags, source="in.csv"):
    return main(["fill", source, "--method", "raking", "-q", *shlex.split(flags)])


def estimates(path="out.csv"):
    return pd.read_csv(path)["estimate"].tolist()


def shaded(sheet):
    cells = (cell for row in sheet.iter_rows() for cell in row)
    return {cell.coordinate: cell.value for cell in cells if cell.fill.start_color.rgb[2:] == SHADE}


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz", "out.parquet"])
def test_the_command_writes_to_table(name):
    assert fill(f"-o {name}") == 0
    written = pd.read_parquet(name) if "parquet" in name else pd.read_csv(name, dtype={"year": str})
    expected = mtc.fill("in.csv", method="raking").to_table()
    pd.testing.assert_frame_equal(written, expected, check_dtype=False)
    assert written["estimate"].tolist() == [11, 12, 20, 28, 31, 40]


def test_estimates_have_the_digits_that_matter_and_intervals_never_narrow():
    ends = {"lower": [1234567, 3.14159, 2345678.9], "upper": [1234567, 3.99111, 2345679.2]}
    table = pd.DataFrame({"estimate": [1234567, 3.456789, 2345679.1], **ends})
    table = table.assign(basis=["given", "estimated", "estimated"], role="cell")
    assert with_useful_digits(table).iloc[:, :3].to_numpy().tolist() == [
        [1234567] * 3,
        [3.46, 3.14, 4],
        [2345679, 2345678, 2345680],
    ]


def test_a_workbook_has_its_estimates_shaded_and_its_labels_as_text():
    Path("in.csv").write_text(GAPS.replace('"Tarn, Açor"', "=1+1"))
    assert fill("-o out.xlsx") == 0
    sheet = openpyxl.load_workbook("out.xlsx").active
    assert shaded(sheet) == {"D2": 11, "D5": 28}
    labels = [(sheet[each].value, sheet[each].data_type) for each in ("A2", "A4", "B2")]
    assert labels == [("=1+1", "s"), ("007", "s"), ("2030", "s")]


def test_marks_and_a_selection(capsys):
    rows = (
        "Tarn,NR,-",
        "Mere,NR,q",
        "Loch,NR,z",
        "Cove,NR,9",
        "Total,NR,12",
        "Tarn,KG,q",
        "Mere,KG,5",
    )
    Path("in.csv").write_text("\n".join(["quay,unit,value", *rows]))
    marks = "--mark -=0 --mark q=1-5 --mark 'z=not applicable'"
    assert fill(f"{marks} --select unit=NR -o out.csv") == 0
    np.testing.assert_array_equal(estimates(), [0, 3, np.nan, 9, 12, np.nan, 5])
    for flags, message in [
        ("--mark q", "MARK=MEANING"),
        ("--mark q=few", "'q' must mean"),
        ("--mark q=0 --mark q=1-5", "two meanings"),
        ("--select NR", "COLUMN=LABEL"),
        ("--select unt=NR", "Did you mean 'unit'"),
    ]:
        assert fill(f"{flags} --dry-run") == 1 and message in capsys.readouterr().err


def test_a_layout_is_saved_corrected_and_replayed_on_the_next_download():
    text = "quay,boats\nCapital,{}\nEast,*\nWest,20\nIsle,7\nTotal,*\nSource: invented\n"
    Path("in.csv").write_text(text.format(50))
    assert fill("--write-layout layout.yml") == 0
    saved = Path("layout.yml").read_text()
    assert "Here: the rows just above the figures" in saved and "    Total: rest\n" in saved
    Path("layout.yml").write_text(saved + "    Capital: [East, West]\n")
    Path("next.csv").write_text(text.format(60).replace("Isle", "Holm,3\nIsle"))
    assert fill("--layout layout.yml -o out.csv") == 0
    assert estimates() == [50, 30, 20, 7, 57]
    assert fill("--layout layout.yml -o out.csv", "next.csv") == 0
    assert estimates() == [60, 40, 20, 3, 7, 70]


def test_a_saved_layout_guesses_nothing_and_other_settings_override_it(capsys):
    assert fill("--write-layout layout.yml") == 0
    Path("in.csv").write_text(CROSS_TAB.format("*", "(D)"), "utf-8")
    assert fill("--layout layout.yml -o out.csv") == 1
    assert "'(D)' is not a number" in capsys.readouterr().err
    assert fill("--layout layout.yml --mark '(D)=withheld' -o out.csv") == 0
    assert estimates() == [11, 12, 20, 28, 31, 40]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mark: {}", "Did you mean 'marks'"),
        ("marks: [", "not valid YAML"),
        ("header_rows: [99]\nfirst_row: 100", "'header_rows'"),
        ("first_row: soon", "entry 'first_row'"),
        ("across: ['Q:']", "the sheet has A to C"),
        ("parts: {quai: {Total: rest}}", "Did you mean 'quay'"),
        ("mtc_format_version: 99", "a later mtc"),
    ],
)
def test_a_mistake_in_a_layout_is_named(text, message, capsys):
    Path("layout.yml").write_text(text)
    assert fill("--layout layout.yml --dry-run") == 1
    assert message in capsys.readouterr().err


def test_the_docs_give_every_key_of_a_layout():
    page = (Path(__file__).parents[2] / "docs" / "your-table.md").read_text("utf-8")
    assert [key for key in HELP if f"`{key}`" not in page] == []


SAVED = {
    "plain": str.encode,
    "Windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "a mark and no last line end": lambda text: text.rstrip().encode("utf-8-sig"),
    "UTF-16 and tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "big-endian": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "a guard and two lines": lambda t: t.replace("007", '="007"').replace(", ", '""\n').encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_the_same_layout_changes_no_byte_but_the_gaps(form):
    Path("in.csv").write_bytes(SAVED[form](GAPS))
    assert fill("--same-layout -o out.csv") == 0
    assert Path("out.csv").read_bytes() == SAVED[form](FILLED)


def test_the_same_layout_of_a_packed_long_table_with_semicolons():
    text = "kai;boote;notiz\nТарн;{0};a\nMere;{0};\nLoch;4;\nInsgesamt;9;\n"
    Path("in.gz").write_bytes(gzip.compress(text.format(".").encode("cp1251")))
    assert fill("--encoding cp1251 --same-layout -o out.csv.gz", "in.gz") == 0
    assert gzip.decompress(Path("out.csv.gz").read_bytes()) == text.format("2,5").encode("cp1251")


def test_the_same_layout_in_another_format(capsys):
    assert fill("--same-layout -o out.xlsx") == 0
    sheet = openpyxl.load_workbook("out.xlsx").active
    assert shaded(sheet) == {"B4": 11, "C5": 28}
    assert [cell.value for cell in sheet[5]] == ["007", 20, 28]
    assert fill("--same-layout -o out.tsv") == 0
    assert Path("out.tsv").read_text("utf-8").splitlines()[3:5] == [
        "Tarn, Açor\t11\t12",
        "007\t20\t28",
    ]
    pd.DataFrame({"quay": ["=Tarn", "Mere", "Total"], "n": [None, 2, 7]}).to_parquet("in.parquet")
    assert fill("--same-layout -o out.csv", "in.parquet") == 0
    assert Path("out.csv").read_text() == "quay,n\n'=Tarn,5\nMere,2.0\nTotal,7.0\n"
    assert fill("--same-layout -o out.parquet") == 1 and ".xlsx" in capsys.readouterr().err


def test_the_same_layout_of_a_workbook_keeps_its_sheets_styles_and_percentages():
    book = openpyxl.Workbook()
    book.active.title, book.active["A1"] = "Notes", "Invented"
    sheet = book.create_sheet("Shares")
    for row in (["Moorings"], [], ["quay", "moored"], ["Tarn", "*"], ["Mere", 0.35], ["Total", 1]):
        sheet.append(row)
    sheet["A1"].font = openpyxl.styles.Font(bold=True)
    sheet["B5"].number_format = sheet["B6"].number_format = "0%"
    book.save("in.xlsx")
    assert fill("--same-layout -o out.xlsx", "in.xlsx") == 0
    book = openpyxl.load_workbook("out.xlsx")
    assert book.sheetnames == ["Notes", "Shares"] and book["Shares"]["A1"].font.bold
    assert shaded(book["Shares"]) == {"B4": 0.65} and "%" in book["Shares"]["B4"].number_format
    assert fill("--same-layout -o out.csv", "in.xlsx") == 0
    assert Path("out.csv").read_text().splitlines()[3:] == ["Tarn,65%", "Mere,35%", "Total,100%"]


@pytest.mark.parametrize(
    ("text", "flags", "expected"),
    [
        (
            "year,n\n2020-21,8\n2021-22,8\n",
            "--to quarter --year-starts 4 --conversion mean",
            [8] * 8,
        ),
        ("day,n\n2020-01-02,6\n2020-01-03,6\n", "--window 2", [3] * 3),
        ("year,n\n2020,10\n2021,\n2022,30\n", "--cumulative", [10, 20, 30]),
        ("town,n,se\na,10,1\nb,20,1\nTotal,33,1\n", "--standard-error se", [11, 21, 32]),
        ("town,n,m\na,10,2\nb,20,2\nTotal,33,2\n", "--margin-of-error m", [11, 21, 32]),
        (
            "town,of,pct\na,10,50\nb,30,\nTotal,40,20\n",
            "--value pct --denominator of",
            [50, 10, 20],
        ),
    ],
)
def test_what_the_figures_are_is_said_by_flags(text, flags, expected):
    Path("in.csv").write_text(text)
    assert fill(f"{flags} -o out.csv --report page.html --save result.mtc") == 0
    assert estimates() == pytest.approx(expected)
    assert mtc.load("result.mtc").to_table()["estimate"].tolist() == pytest.approx(expected)


def test_a_first_column_of_figures_is_known_by_its_repeated_heading():
    header = "age,Wave one,,Wave two,\n,Homes,People,Homes,People\n"
    rows = "".join(
        f"{age},{n},{3 * n},{n + 1},{2 * n}\n" for age, n in zip("abab", (4, 7, 9, 12), strict=True)
    )
    Path("in.csv").write_text(header + rows.replace("a,9", "c,9").replace("b,12", "d,12"))
    assert len(mtc.fill("in.csv", method="midpoint", withheld=(0, 9)).to_table()) == 16


def test_large_whole_figures_are_written_in_full_and_a_dry_run_shows_conflicts(capsys):
    Path("in.csv").write_text(
        "town,2020,2021,2022\na,304739244773,*,5\nb,1,2,7\nTotal,304739244774,9,2\n"
    )
    assert fill("--total town=Total --dry-run") == 0
    assert "disagree with their published parts: 1" in capsys.readouterr().out
    assert fill("--total town=Total -o out.csv") == 0
    assert "304739244773,304739244773," in Path("out.csv").read_text()


def test_a_layout_names_the_flags_that_it_does_not_keep():
    assert fill("--cumulative --write-layout in.yml") == 0
    assert "give them again: --cumulative" in Path("in.yml").read_text()
