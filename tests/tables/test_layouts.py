"""Seeded random tables, written in every layout: what is read is what was written."""

import csv
import io
import itertools
import json
import re
import shlex
import warnings
from typing import NamedTuple

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mtc
from mtc.cli import main
from mtc.tables.inputs import Inputs
from mtc.tables.layout.text import layout_text
from mtc.tables.problem.build import read_tables

pytestmark = pytest.mark.filterwarnings("ignore::mtc.runtime.errors.DataWarning")
PORTS = ["Açor", "Brill, East", "Caddis", "Dab Bay", "Elver", "Fluke", "Gar"]
BOATS = ["Ketch", "Sloop", "Yawl"]
ALL_PORTS, ALL_BOATS = "Total", "All boats"
MARKS = ["*", "(D)", "..", "c", "Suppressed", "x"]
SEEDS = 3


class Sample(NamedTuple):
    ports: list
    boats: list
    years: list
    truth: dict  # by port, boat and year
    hidden: set
    mark: str

    def text(self, *labels):
        return self.mark if labels in self.hidden else str(self.truth[labels])


def sample(rng):
    """Counts about 2,000 look like years."""
    shape = rng.integers([3, 2, 2], [8, 4, 5])
    cells = rng.integers(*[(1, 60), (1900, 2100), (10, 200_000)][rng.integers(3)], shape)
    ports, boats = PORTS[: shape[0]], BOATS[: shape[1]]
    if rng.random() < 0.7:
        ports, cells = [*ports, ALL_PORTS], np.concatenate([cells, cells.sum(0)[None]])
    if rng.random() < 0.5:
        boats, cells = [ALL_BOATS, *boats], np.concatenate([cells.sum(1)[:, None], cells], 1)
    years = [str(2015 + each) for each in range(shape[2])]
    truth = dict(zip(itertools.product(ports, boats, years), cells.ravel().tolist(), strict=True))
    hidden = {labels for labels in truth if rng.random() < 0.15}
    return Sample(ports, boats, years, truth, hidden, MARKS[rng.integers(len(MARKS))])


def long(s):
    return [["port", "boat", "year", "moorings"], *([*key, s.text(*key)] for key in s.truth)]


def flagged(s):
    rows = ([*k, *(("", "confidential") if k in s.hidden else (s.text(*k), ""))] for k in s.truth)
    return [["port", "boat", "year", "moorings", "status"], *rows]


def with_more_columns(s):
    header, *rows = long(s)
    rows = ([*row[:3], row[3].replace(s.mark, ""), "", "checked", "A"] for row in rows)
    return [[*header, "Notes", "Comment", "Clerk"], *rows]


def wide(s):
    pairs = itertools.product(s.ports, s.boats)
    rows = ([*pair, *(s.text(*pair, year) for year in s.years)] for pair in pairs)
    return [["port", "boat", *s.years], *rows]


def pivot(s):
    return [[row[0] * (row[1] in ("boat", s.boats[0])), *row[1:]] for row in wide(s)]


def unnamed(s):
    return [["", "", *s.years], *wide(s)[1:]]


def with_flag_columns(s):
    def spaced(row, flag):
        return [*row[:2], *(cell for each in row[2:] for cell in (each, flag(each)))]

    header, *rows = wide(s)
    provisional = (spaced(row, lambda text: "p" * text.endswith("3")) for row in rows)
    return [spaced(header, lambda _: ""), *provisional]


def stacked(s):
    pairs = list(itertools.product(s.boats, s.years))
    top = ["", *(boat * (year == s.years[0]) for boat, year in pairs)]
    rows = ([port, *(s.text(port, *pair) for pair in pairs)] for port in s.ports)
    return [top, ["port", *(year for _, year in pairs)], *rows]


def with_spacers(s):
    step = len(s.years)
    starts = range(1, 1 + step * len(s.boats), step)
    return [
        [row[0], *(x for at in starts for x in ["", *row[at : at + step]])] for row in stacked(s)
    ]


def sections(s):
    rows = [["port", *s.years]]
    for boat in s.boats:
        rows.append([boat, *[""] * len(s.years)])
        rows += ([port, *(s.text(port, boat, year) for year in s.years)] for port in s.ports)
    return rows


GRIDS = [long, flagged, wide, pivot, unnamed, with_flag_columns, stacked, with_spacers, sections]
GRIDS += [with_more_columns]


def dressed(rows, s, rng):
    above = [[], [["Table 4: Moorings by port"], []], [["Harbour Office"], ["Unit:", "boats"], []]]
    below = [[], [["Source: invented"]], [[], ["Symbols"], [s.mark, "withheld"], ["p", "early"]]]
    return [*above[rng.integers(3)], *rows, *below[rng.integers(3)]]


def as_text(rows, folder, rng):
    text, width = io.StringIO(), max(map(len, rows)) * rng.integers(2)
    writer = csv.writer(
        text,
        delimiter=",;\t"[rng.integers(3)],
        lineterminator=["\n", "\r\n"][rng.integers(2)],
        quoting=[csv.QUOTE_MINIMAL, csv.QUOTE_ALL][rng.integers(2)],
    )
    writer.writerows([*row, *[""] * (width - len(row))] for row in rows)
    encoding = ["utf-8", "utf-8-sig", "cp1252", "utf-16"][rng.integers(4)]
    (folder / "in.csv").write_bytes(text.getvalue().encode(encoding))
    return folder / "in.csv"


def as_workbook(rows, folder, rng):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([int(cell) if cell.isdigit() else cell or None for cell in row])
    book.save(folder / "in.xlsx")
    return folder / "in.xlsx"


def frame(s, folder):
    values = [np.nan if key in s.hidden else number for key, number in s.truth.items()]
    index = pd.MultiIndex.from_tuples(s.truth, names=["port", "boat", "year"])
    return pd.Series(values, index).unstack(["boat", "year"])


def json_stat(s, folder):
    dimensions = {"port": s.ports, "boat": s.boats, "year": s.years}
    dataset = {
        "id": list(dimensions),
        "dimension": {name: {"category": {"index": own}} for name, own in dimensions.items()},
        "value": [None if key in s.hidden else number for key, number in s.truth.items()],
    }
    (folder / "in.json").write_text(json.dumps(dataset))
    return folder / "in.json"


def pc_axis(s, folder):
    lines = ['CHARSET="ANSI";', 'STUB="port","boat";', 'HEADING="year";']
    for name, labels in {"port": s.ports, "boat": s.boats, "year": s.years}.items():
        lines.append(f'VALUES("{name}")=' + ",".join(f'"{each}"' for each in labels) + ";")
    data = " ".join('".."' if key in s.hidden else str(n) for key, n in s.truth.items())
    (folder / "in.px").write_text("\n".join([*lines, "DATA=", f"{data};"]), "cp1252")
    return folder / "in.px"


LAYOUTS = {each.__name__: each for each in (*GRIDS, frame, json_stat, pc_axis)}
CASES = list(itertools.product(LAYOUTS, range(SEEDS)))


def written(name, seed, folder):
    """A sample, its source, and the source's rows if it is a grid."""
    rng = np.random.default_rng([seed, list(LAYOUTS).index(name)])
    s, layout = sample(rng), LAYOUTS[name]
    if layout not in GRIDS:
        return s, layout(s, folder), []
    rows = dressed(layout(s), s, rng)
    return s, (as_workbook if seed % 3 == 2 else as_text)(rows, folder, rng), rows


def labels_of(table, s):
    """Each row's port, boat and year, whatever its columns are called."""
    texts = table.astype("str")
    columns = (
        next(name for name in texts if set(texts[name]) == set(own))
        for own in (s.ports, s.boats, s.years)
    )
    return list(zip(*(texts[name] for name in columns), strict=True))


@pytest.mark.parametrize(("name", "seed"), CASES)
def test_every_layout_gives_the_figures_unchanged_and_accounts_for_every_cell(name, seed, tmp_path):
    s, source, rows = written(name, seed, tmp_path)
    has_totals = ALL_PORTS in s.ports or ALL_BOATS in s.boats
    result = mtc.fill(source, method="raking" if has_totals else "auto")
    table = result.to_table()
    keys = labels_of(table, s)
    assert sorted(keys) == sorted(s.truth)
    given = table["basis"] == "given"
    assert given.tolist() == [key not in s.hidden for key in keys]
    truth = pd.Series([s.truth[key] for key in keys])
    assert table["estimate"][given].tolist() == truth[given].tolist()
    assert table["estimate"].notna().all()
    determined = table["basis"] == "determined"
    np.testing.assert_allclose(table["estimate"][determined], truth[determined], 1e-5, 1e-2)
    is_total = [ALL_PORTS in key or ALL_BOATS in key for key in keys]
    assert (table["role"] == "total").tolist() == is_total

    kept = {"", *table.columns, *table.astype("str").to_numpy().ravel()}
    (note,) = [each for each in result.problem.notes if "set aside" in each] or [""]
    spans = re.findall(r" (\d+)(?: to (\d+))?", note.partition(": ")[2])
    aside = {n for first, last in spans for n in range(int(first), int(last or first) + 1)}
    assert {n for n, row in enumerate(rows, 1) if not set(row) <= kept} <= aside


@pytest.mark.parametrize(("name", "seed"), CASES)
def test_a_saved_layout_gives_what_detection_does(name, seed, tmp_path, assert_same):
    _, source, _ = written(name, seed, tmp_path)
    found = read_tables(Inputs(source, fill=True))
    (path := tmp_path / "layout.yml").write_text(layout_text(found.layout, name), "utf-8")
    again = read_tables(Inputs(source, fill=True, layout=path))
    assert_same(again.problem.in_dense_form(), found.problem.in_dense_form())
    one, other = found.problem.published, again.problem.published
    pd.testing.assert_frame_equal(one.records, other.records)
    for field in ("roles", "status", "numbers", "keys", "totals"):
        np.testing.assert_array_equal(getattr(one, field), getattr(other, field))


PIECES = ["", "", ",", ";", "\n", "\n\n", '"', " ", "0", "-", "1e99", "Total", "<", "?!", "1999"]


def mangled(rng):
    s = sample(rng)
    rows = dressed(GRIDS[rng.integers(len(GRIDS))](s), s, rng)
    if rng.random() < 0.15:
        rows = [*rows, [], ["Table 5"], *wide(sample(rng))]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    text = text.getvalue()
    for _ in range(rng.integers(1, 4)):
        at, length = rng.integers(len(text) + 1), rng.choice([0, 0, 1, 2, 5, 20, 400])
        text = text[:at] + PIECES[rng.integers(len(PIECES))] + text[at + length :]
    return text


@pytest.mark.parametrize("seed", range(30))
def test_a_mangled_file_is_read_or_refused_and_a_remedy_works(seed, save, capsys):
    """Anything but an InputError would escape from `main`. The flags that it offers settle it."""
    path = save(mangled(np.random.default_rng(seed)))
    command, refusals = ["fill", str(path), "--dry-run"], []
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        while main(command):
            message = capsys.readouterr().err.partition("mtc: error: ")[2]
            assert message and message not in refusals and len(refusals) < 3
            refusals.append(message)
            if not (flags := message.partition("For example: ")[2]):
                return
            command += shlex.split(flags)
    assert "as they were read" in capsys.readouterr().out
