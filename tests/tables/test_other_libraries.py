"""Polars, Arrow and xarray in and out, dicts as maps, and a result in a notebook."""

import html
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import dataset, parquet

import mtc
from mtc.sources.simulated.example import example
from mtc.tables.problem.build import build_problem

MODES = ["county", "symptom", "date"]
KINDS = {
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow table": pa.Table.from_pandas,
    "arrow batch": pa.RecordBatch.from_pandas,
    "arrow dataset": lambda frame: dataset.dataset(pa.Table.from_pandas(frame)),
    "arrow scanner": lambda frame: dataset.dataset(pa.Table.from_pandas(frame)).scanner(),
    "parquet file": lambda frame: parquet.ParquetFile(pa.BufferReader(frame.to_parquet())),
    "xarray array": lambda frame: frame.set_index(list(frame)[:-1]).iloc[:, 0].to_xarray(),
    "xarray dataset": lambda frame: frame.set_index(list(frame)[:-1]).to_xarray(),
}


@pytest.fixture
def tables(fine):
    by_state = fine.groupby(["state", "symptom", "date"], as_index=False)["value"].sum()
    observed = fine[[*MODES, "value"]].sample(frac=0.5, random_state=0)
    return observed, by_state, fine[["county", "state"]].drop_duplicates()


@pytest.mark.parametrize("kind", KINDS)
def test_another_librarys_tables_give_the_problem_that_pandas_gives(kind, tables, assert_same):
    observed, by_state, states = (KINDS[kind](t.reset_index(drop=True)) for t in tables)
    expected, _ = build_problem(tables[0], [tables[1]], None, [tables[2]])
    assert_same(build_problem(observed, [by_state], None, [states])[0], expected)
    assert_same(build_problem(observed, by_state, None, states)[0], expected)


def test_a_stream_is_read_once_and_what_is_no_table_is_refused(tables, assert_same):
    observed, by_state, states = (pa.Table.from_pandas(t).to_reader() for t in tables)
    expected, _ = build_problem(tables[0], [tables[1]], None, [tables[2]])
    assert_same(build_problem(observed, by_state, None, states)[0], expected)
    for other in (pa.BufferReader(b"a,b"), pa.chunked_array([[1]]), pl.Series([1])):
        with pytest.raises(mtc.InputError, match="must be a DataFrame or a path"):
            build_problem(other)


def test_polars_own_types_keep_their_meaning():
    days = pl.date_range(pl.date(2021, 1, 1), pl.date(2021, 1, 2), eager=True)
    frame = pl.DataFrame(
        {
            "zip": pl.Series(["01001", "01001", "02134", "02134"], dtype=pl.Categorical),
            "day": pl.concat([days, days]),
            "cost": pl.Series(["1.25", None, "3.50", "4.75"]).cast(pl.Decimal(9, 2)),
        }
    )
    problem, value = build_problem(frame)
    assert (value, problem.modes[0].labels.tolist()) == ("cost", ["01001", "02134"])
    assert problem.modes[1].labels.dtype.kind == "M"
    np.testing.assert_array_equal(problem.observed.to_dense(np.nan), [[1.25, np.nan], [3.5, 4.75]])


@pytest.mark.parametrize("form", ["alone", "in a list", "by name"])
@pytest.mark.parametrize("groups", [None, {"state": "county"}])
def test_a_dict_is_a_map(form, groups, tables, assert_same):
    observed, by_state, states = tables
    lookup = dict(states.to_numpy())
    maps = {"alone": lookup, "in a list": [lookup], "by name": {"state": lookup}}[form]
    expected, _ = build_problem(observed, [by_state], groups, [states])
    assert_same(build_problem(observed, [by_state], groups, maps)[0], expected)


def test_a_dict_of_labels_that_no_table_has_is_refused(tables):
    with pytest.raises(mtc.InputError, match="fits no table: none has labels like 'Mars'"):
        build_problem(tables[0], [tables[1]], None, {"Phobos": "Mars"})


@pytest.fixture(scope="module")
def result():
    return mtc.complete(example().replace("Elm", "<i>Elm"))


@pytest.mark.parametrize("where", [None, {"county": ["Fir", "Alder"], "year": 2022}])
def test_to_xarray_holds_what_to_frame_holds(result, where):
    dataset, frame = result.to_xarray(where), result.to_frame(where)
    assert dataset["cases"].dims == ("year", "county")
    pd.testing.assert_frame_equal(
        dataset.to_dataframe().reset_index(),
        frame.astype({"county": "str"}),
        check_dtype=False,
        rtol=1e-6,
    )


def test_to_xarray_says_what_to_install(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        result.to_xarray()


def test_a_notebook_shows_the_summary_as_text(result):
    shown = result._repr_html_()
    assert html.unescape(shown[shown.index(">") + 1 : -len("</pre>")]) == result.summary()
    assert shown.count("<") == 2


def test_none_of_those_libraries_is_needed():
    script = "import sys, mtc.api; print({'polars', 'xarray', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
