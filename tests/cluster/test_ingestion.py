"""What workers read is, shard for shard, what one machine reads."""

import warnings

import numpy as np
import pandas as pd
import pytest

from mtc import cluster
from mtc.cluster import partitions, sizing, survey
from mtc.cluster.files import cut, read_layout, read_shard
from mtc.cluster.ingestion import reading_of
from mtc.runtime.errors import DataWarning, InputError
from mtc.tables.inputs import Inputs
from mtc.tables.layout.text import layout_text
from mtc.tables.problem.build import read_tables


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(survey, "SAMPLE_ROWS", 300)
    monkeypatch.setattr(partitions, "PARTITION_ROWS", 800)
    monkeypatch.setattr(sizing, "PAGE_BYTES", 30_000)


def figures(problem):
    """Everything that a method is told."""

    def ranges(own):
        listed = own and (len(own.low) or np.isfinite(own.rest).any())
        return (own.low.keys, own.low.values, own.high.values, own.rest) if listed else None

    return {
        "modes": [(mode.name, mode.labels, mode.ordered) for mode in problem.modes],
        "cells": (problem.observed.keys, problem.observed.values),
        "ranges": ranges(problem.ranges),
        "views": [(v.name, v.values, v.mean, ranges(v.ranges), v.unlisted) for v in problem.views],
        "maps": [(each.name, each.labels, each.groups) for each in problem.aggregations],
        "indicators": [(each.name, each.values) for each in problem.indicators],
        "kind": (problem.support, problem.withheld, problem.rounding, problem.trusted),
        "levels": [(each.name, each.labels, each.groups) for each in problem.levels],
        "marked": [
            k if k is None else k.tolist() for k in (problem.unavailable, problem.inapplicable)
        ],
        "conflicts": problem.conflicts,
    }


def messages(warned):
    return {str(each.message) for each in warned if each.category is DataWarning}


@pytest.fixture
def read_alike(client, tmp_path):
    """Compares the two readings, and returns the notes that only the cluster's has."""

    def compare(*tables, **settings):
        inputs, folder = Inputs(*tables, **settings), tmp_path / "shards"
        with warnings.catch_warnings(record=True, action="always") as expected:
            whole, value_name, table_layout = read_tables(inputs)[:3]
        with warnings.catch_warnings(record=True, action="always") as warned:
            reading = cluster.ingest(client, inputs, "auto", folder)
        assert messages(warned) == messages(expected)
        compare.warned = " ".join(messages(warned))
        assert reading.layout == table_layout
        layout = read_layout(folder)
        assert len(layout) > 1
        for shard in range(len(layout)):
            found = read_shard(folder, shard).problem
            assert found.published is None
            np.testing.assert_equal(figures(found), figures(cut(whole, layout, shard)))
        assert (reading.value_name, reading.census.given) == (value_name, len(whole.observed))
        assert reading_of(folder).census == reading.census
        assert not len(reading.problem.observed)
        assert not any(view.values.size for view in reading.problem.views)
        assert set(whole.notes) <= set(reading.problem.notes)
        return " ".join(note for note in reading.problem.notes if note not in whole.notes)

    return compare


def test_cells_and_totals_with_a_map_and_a_calendar(tables, read_alike):
    by_week = tables.by_week.query("cases > 20 and county != 'c03'")  # zeros, and a county unknown
    coarse = [tables.write(tables.by_state, "by_state"), tables.write(by_week, "by_week")]
    assert not read_alike(tables.write(tables.observed), coarse, maps=[tables.states], trust=[1])
    assert "totals are unknown: 'c03'" in read_alike.warned


def test_markers_and_indicators_mean_what_they_do_in_the_whole_table(tables, read_alike):
    rows = tables.whole.assign(people=tables.people, cases=tables.whole["cases"].astype(str))
    rows.loc[tables.whole["cases"] < 5, "cases"] = "<5"
    rows.loc[[7, 4000], "cases"] = "*", "12.5"  # one fraction, so that <5 ends at 5 everywhere
    beds = tables.states.assign(beds=np.arange(24) + 0.5).drop(columns="state")
    assert not read_alike(
        tables.write(rows), withheld={"*": (1, 7)}, indicator=["people", beds], value="cases"
    )


def test_folders_named_by_label_with_a_flag_and_dates_in_parts(tables, read_alike, tmp_path):
    rows, dates = tables.observed, tables.observed["date"].dt
    rows = rows.assign(year=dates.year, month=dates.month, day=dates.day).drop(columns="date")
    rows = rows.assign(code=np.where(rows["cases"] < 4, "N", ""))
    rows.to_parquet(tmp_path / "hive", partition_cols=["cause"], index=False)
    assert not read_alike(tmp_path / "hive", flag="code", withheld=(1, 3), rounded=1)
    assert f"adds {len(tables.whole) - len(rows):,} rows" in read_alike.warned


def test_marks_that_stand_once_among_many_figures_have_their_meanings(tables, read_alike):
    cases = pd.Series([f"{n:,}".replace(",", ".") for n in range(1000, 1000 + len(tables.whole))])
    marks = ["1.234,5", "[z]", "..", "c", "n/d", "12 p", "5-9", "-99", "-"]
    cases[range(400, 4000, 400)] = marks
    rows = tables.whole.assign(cases=cases)
    given = {"c": (1, 5), "n/d": "not applicable", "-99": "withheld", "-": 0}
    assert not read_alike(tables.write(rows), marks=given, read={"decimal": ","})


def test_a_column_of_remarks_says_why_rare_figures_are_missing(tables, read_alike):
    rows = tables.whole.astype({"cases": float}).assign(status="")
    rows.loc[[5, 1500, 3000, 3001], "cases"] = np.nan
    rows.loc[[1500, 3000], "status"] = "suppressed", "not applicable"
    assert not read_alike(tables.write(rows))


def test_selected_rows_and_a_written_layout(tables, read_alike, tmp_path):
    shares = tables.whole.assign(unit="PC", cases="0.25").replace({"county": {"c05": "elsewhere"}})
    shares.loc[77, "cases"] = "nobody's business"
    counts = tables.observed.astype({"cases": str}).assign(unit="NR")
    counts.loc[counts.index[9], "cases"] = "k"
    pd.concat([shares, counts]).to_parquet(units := tmp_path / "units", partition_cols=["unit"])
    settings = {"select": {"unit": "NR"}, "marks": {"k": (1, 2)}}
    assert not read_alike(units, **settings)

    layout = read_tables(Inputs(units, **settings)).layout
    (written := tmp_path / "layout.yml").write_text(layout_text(layout, "units"))
    assert not read_alike(units, layout=written)


def test_labels_that_are_numbers_or_the_names_of_files(tables, read_alike, tmp_path):
    (tmp_path / "causes").mkdir()
    rows = tables.observed.assign(county=tables.observed["county"].str[1:].astype(int))
    for cause, own in rows.groupby("cause"):
        own.drop(columns="cause").to_parquet(tmp_path / f"causes/{cause}.parquet", index=False)
    assert not read_alike(tmp_path / "causes", value="cases")


@pytest.mark.parametrize("label", ["Total", "Ohio"])
def test_a_total_among_the_rows_never_becomes_a_place(tables, client, tmp_path, label):
    totals = tables.whole.groupby(["cause", "date"], as_index=False)["cases"].sum()
    inputs = Inputs(tables.write(pd.concat([tables.whole, totals.assign(county=label)])))
    cluster.ingest(client, inputs, "auto", tmp_path / "shards")
    found, expected = reading_of(tmp_path / "shards").problem, read_tables(inputs).problem
    np.testing.assert_equal(figures(found), figures(expected))
    assert label not in found.modes[0].labels and len(found.totals) == len(totals)
    assert "totals among its rows" in found.notes[-1]


def test_columns_that_describe_a_label_give_its_map(tables, read_alike):
    rows = tables.observed.merge(tables.states).assign(rate=lambda t: t["cases"] / 7)
    means = tables.by_state.assign(cases=tables.by_state["cases"] / 6)
    coarse = tables.write(means, "means")
    assert not read_alike(tables.write(rows), [coarse], means=["means"], value="cases")


def test_counties_that_share_a_name_are_told_apart_by_their_state(tables, read_alike, tmp_path):
    rows = tables.whole.merge(tables.states).replace({"county": {"c01": "c00"}})
    assert not read_alike(tables.write(rows))
    assert "c00, s1" in read_layout(tmp_path / "shards").modes[0].labels


def test_the_client_reads_a_coarse_table_with_totals_and_workers_the_rest(
    tables, read_alike, tmp_path
):
    nation = tables.by_state.groupby(["state", "date"], as_index=False)["cases"].sum()
    nation.loc[3, "cases"] += 500
    coarse = tables.write(pd.concat([tables.by_state, nation.assign(cause="All")]), "by_state")
    notes = read_alike(tables.write(tables.observed), [coarse], maps=[tables.states])
    assert notes == f"The client read {coarse}, as it has totals among its rows."
    shards = [read_shard(tmp_path / "shards", number).problem for number in (0, 1)]
    assert [len(each.conflicts) for each in shards] == [1, 0]


def test_files_of_text_are_read_in_ranges_of_lines(tables, read_alike, tmp_path, monkeypatch):
    monkeypatch.setattr(partitions, "FEWEST_BYTES", 0)
    monkeypatch.setattr(partitions, "PARTITION_BYTES", 100_000)
    (folder := tmp_path / "text").mkdir()
    rows = tables.observed.assign(cases=tables.observed["cases"] / 4, source="é" * 100)
    for name, own in rows.groupby(rows["county"] < "c12"):
        own.to_csv(folder / f"{name}.csv", index=False, sep=";", decimal=",")
    assert not read_alike(folder, [tables.by_week], modes=["county", "cause", "date"])


def test_the_client_reads_what_workers_cannot_and_says_so(tables, read_alike, tmp_path):
    tables.observed.to_csv(tmp_path / "observed.csv", index=False)
    assert "as it is small" in read_alike(tmp_path / "observed.csv")
    wide = tables.whole.pivot_table("cases", ["county", "date"], "cause").reset_index()
    assert "one row for each cell" in read_alike(tables.write(wide), read={"wide": "cause"})


@pytest.mark.parametrize("fault", ["duplicate", "word", "infinite", "blank label", "stray"])
def test_bad_rows_get_the_errors_of_one_machine(tables, client, tmp_path, fault):
    rows = tables.observed.reset_index(drop=True)
    if fault == "duplicate":
        rows = pd.concat([rows, rows.iloc[[5, 900, 2000]]])
    elif fault == "blank label":
        rows.loc[1234, "county"] = None
    elif fault == "stray":  # among too many distinct figures for each to be in the sample
        rows["cases"] = [str(number) for number in range(len(rows))]
        rows.loc[[1234, 2001], "cases"] = "many", "few"
    else:
        rows = rows.astype({"cases": str if fault == "word" else float})
        rows.loc[1234, "cases"] = "many" if fault == "word" else np.inf
    inputs = Inputs(tables.write(rows), modes=["county", "cause", "date"])
    with pytest.raises(InputError, match=r"row \d+ of .*part\d.parquet") as expected:
        read_tables(inputs)
    with pytest.raises(InputError) as found:
        cluster.ingest(client, inputs, "auto", tmp_path / "shards")
    assert str(found.value) == str(expected.value)
    assert not (tmp_path / "shards").exists()
