import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml

import mtc
from mtc import api
from mtc.cli import main
from mtc.sources.simulated import example_tables
from mtc.sources.simulated.example import write_example

NAMES = ("observed.csv", "by_state.csv", "by_week.csv", "county_state.csv")
TABLES = (
    "complete observed.csv --coarse by_state.csv --coarse by_week.csv "
    "--group state=county --group week=date --map county_state.csv"
)
QUICK = f"{TABLES} --method cpc-als --max-iter 2 --tol 0 --output completed.csv"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name, table in zip(NAMES, example_tables(), strict=True):
        table.to_csv(tmp_path / name, index=False)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def status(command):
    try:
        return main(command.split())
    except SystemExit as stop:
        return stop.code


def test_the_command_gives_what_the_api_does_and_loads_neither_kedro_nor_mlflow():
    command = [sys.executable, "-X", "importtime", "-m", "mtc", *TABLES.split()]
    outputs = ["--output", "completed.csv", "--save", "result.mtc"]
    run = subprocess.run([*command, *outputs], capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "pandas" in imported and not imported & {"kedro", "mlflow", "matplotlib", "mtc.cluster"}
    assert "warning" not in [line.split(":")[0] for line in run.stderr.splitlines()]

    observed, *coarse, county_state = example_tables()
    groups = {"state": "county", "week": "date"}
    expected = mtc.complete(observed, coarse, groups, [county_state])
    written = pd.read_csv("completed.csv", parse_dates=["date"])
    pd.testing.assert_frame_equal(written, expected.to_frame(), rtol=1e-4, atol=1e-3)
    assert mtc.load("result.mtc").summary() in run.stdout


def test_flags_reach_the_reader_and_the_method(capsys):
    observed, by_state, _, county_state = example_tables()
    observed.to_csv("observed.csv", index=False, date_format="%d/%m/%Y", sep=";")
    members = by_state["state"].map(county_state["state"].value_counts())
    by_state.assign(value=by_state["value"] / members).to_csv("means.csv", index=False)
    command = (
        "complete observed.csv --mean means.csv --map county_state.csv --day-first --method mtc "
        "--rank 3 --max-iter 2 --tol 0 --reconcile -q -o out.parquet --save result.mtc"
    )
    assert status(command) == 0
    assert capsys.readouterr() == ("", "")
    diagnostics = mtc.load("result.mtc").diagnostics
    assert (diagnostics["rank"], diagnostics["iterations"]) == (3, 2)
    total = pd.read_parquet("out.parquet")["value"].sum()
    assert total == pytest.approx(by_state["value"].sum(), rel=1e-4)


def test_a_terminal_gets_progress_bars(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert status(QUICK) == 0
    shown = capsys.readouterr().err
    assert "cpc-als: " in shown and "writing: " in shown


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        ("--rnak 3", 2, "--rnak"),
        ("--rank many", 2, "--rank"),
        ("--rank -1", 1, "'rank'"),
        ("--method rakeing", 1, "Did you mean 'raking'"),
        ("--coarse absent.csv", 1, "absent.csv"),
        ("--group state", 1, "COLUMN=MODE"),
        ("--group state=date", 1, "two modes"),
        ("--value cases", 1, "'cases'"),
        ("--encoding utf-9", 1, "'encoding'"),
        ("--output out.doc", 1, ".parquet"),
        ("--output observed.csv", 1, "would change an input"),
        ("--output observed.csv/out.csv", 1, "not a folder"),
        ("--save completed.csv", 1, "the same file"),
    ],
)
def test_a_mistake_ends_in_one_line_before_fitting(
    folder, capsys, monkeypatch, flags, code, message
):
    monkeypatch.setattr(api.registry, "fit", lambda *_: pytest.fail("fitting started"))
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert status(f"{QUICK} {flags}") == code
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("mtc: error: ") and message in line
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize(
    ("fault", "code", "message"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (MemoryError(), 1, "Out of memory"),
        (OSError(28, "No space left on device"), 1, "Free some space"),
    ],
)
def test_a_fault_while_writing_keeps_the_old_output_and_the_saved_fit(
    folder, capsys, monkeypatch, fault, code, message
):
    def cut_short(*arguments):
        yield pd.DataFrame({"value": [1.0]})
        raise fault

    Path("completed.csv").write_text("old")
    monkeypatch.setattr("mtc.tables.export.frames", cut_short)
    assert status(f"{QUICK} --save result.mtc") == code
    assert message in capsys.readouterr().err
    assert Path("completed.csv").read_text() == "old" and not list(folder.glob(".*"))
    assert mtc.load("result.mtc").method == "cpc-als"


def test_a_warning_is_one_plain_line(capsys):
    with Path("county_state.csv").open("a") as stream:
        stream.write("County 99,Elsewhere\n")
    assert status(f"{QUICK} -q") == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("warning: ") and "County 99" in line


def test_a_dry_run_says_how_the_files_are_understood_and_stops(folder, capsys, monkeypatch):
    monkeypatch.setattr(api.registry, "fit", lambda *_: pytest.fail("fitting started"))
    assert status("example") == 0
    capsys.readouterr()
    assert status("complete simulated-cases.csv --dry-run -o out.csv") == 0
    layout, rows, understood = re.split(r"\n\n(?=Some of|Read )", capsys.readouterr().out)
    assert yaml.safe_load(layout)["parts"]["county"] == {"Total": "rest"}
    assert re.search(r"Elm +<11 +12000 +cell: withheld\n(.*\n)*.*Total +148 .* total: 148", rows)
    assert understood.splitlines() == [
        "Read 'cases' by 4 year x 6 county = 24 cells",
        "  13 cells are given and 11 are not.",
        "  Of those, 11 are at most 10.",
        "  4 totals are given among the rows.",
        "  simulated-cases.csv:",
        "    '<11' stands 11 times: withheld, and at most 10.",
        "    in 'county', 'Total' is a total, according to the wording.",
        "    ignored 'population' (other numbers).",
    ]
    assert not (folder / "out.csv").exists()


def test_a_run_says_so_too_before_it_fits(capsys):
    assert status(QUICK) == 0
    shown = capsys.readouterr().err
    assert shown.index("12 county x 5 symptom x 56 date") < shown.index("Completing with")


@pytest.mark.parametrize(("output", "size"), [("out.csv", "10 GB"), ("out.parquet", "3 GB")])
def test_an_output_of_gigabytes_is_warned_of(output, size, capsys):
    rows = (f"a{n % 600},b{n % 601},c{n % 602},{n}" for n in range(1200))
    Path("thin.csv").write_text("\n".join(["a,b,c,value", *rows]))
    assert status(f"complete thin.csv --mode a --mode b --mode c --dry-run -o {output}") == 0
    assert f"217,081,200 rows, roughly {size}" in capsys.readouterr().err


def test_help_and_version(capsys):
    assert [status(each) for each in ("", "complete --help", "--version")] == [2, 0, 0]
    shown = capsys.readouterr().out
    assert "prune" in shown and "--no-recover-maps" in shown and mtc.__version__ in shown


def test_kedro_run_is_our_run(capsys):
    assert status("init") == 0
    kedro = [sys.executable, "-m", "kedro", "run", "--params", "not a setting"]
    run = subprocess.run(kedro, capture_output=True, text=True)
    assert run.returncode == 1 and "Write name=value" in run.stderr
    assert "Traceback" not in run.stdout + run.stderr


@pytest.mark.parametrize("verb", ["fill", "complete"])
def test_a_tiny_table_needs_no_compiler_and_gets_the_same_figures(verb, tmp_path):
    (table,) = write_example(tmp_path)
    flags = [verb, str(table), "--indicator", "population", "-q", "-o"]
    script = "import sys, mtc.cli; assert mtc.cli.main() == 0; assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", script, *flags, tmp_path / "own.csv"], check=True)
    assert main([*flags, str(tmp_path / "compiled.csv")]) == 0
    own, compiled = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("own", "compiled"))
    pd.testing.assert_frame_equal(own, compiled, rtol=1e-5)
