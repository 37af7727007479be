"""Like files as one table, and files that lack something."""

import numpy as np
import pandas as pd
import pytest

from mtc.runtime.errors import DataWarning, InputError
from mtc.tables.problem.build import build_problem

ZIPS = ["01001", "02134", "10001"]


@pytest.fixture
def table(counts):
    return counts(zip=ZIPS, sex=["F", "M"], year=[2020, 2021])


@pytest.mark.parametrize("form", ["folder", "pattern", "list"])
def test_like_files_are_one_table(form, table, tmp_path):
    paths = [tmp_path / "2020.csv", tmp_path / "2021.csv.gz"]
    first, second = (rows for _, rows in table.published().groupby("year"))
    first.to_csv(paths[0], index=False)
    second.iloc[:, ::-1].rename(columns=str.upper).to_csv(paths[1], index=False, sep=";")
    (tmp_path / "README.txt").write_text("Counts by ZIP code")
    source = {"folder": tmp_path, "pattern": f"{tmp_path}/20*", "list": paths}[form]
    table.confirm(build_problem(source)[0])


def test_the_names_of_the_files_are_labels_where_rows_need_them(table, tmp_path):
    for sex, rows in table.total("sex", "Total").published().groupby("sex"):
        rows.drop(columns="sex").to_csv(tmp_path / f"{sex}.csv", index=False)
    table.confirm(problem := build_problem(tmp_path)[0])
    assert problem.modes[-1].name == "file"


def test_a_partition_keeps_its_leading_zeros_and_files_may_differ_in_type(table, tmp_path):
    for (code, rows), kind in zip(table.rows.groupby("zip"), ("int32", float, str), strict=True):
        (tmp_path / f"zip={code}").mkdir()
        rows = rows.drop(columns="zip").astype({"n": kind, "year": kind})
        rows.to_parquet(tmp_path / f"zip={code}" / "part.parquet", index=False)
    (tmp_path / "_SUCCESS").touch()
    table.confirm(build_problem(tmp_path)[0], 0)


def test_a_null_partition_is_a_blank_label(table, tmp_path):
    rows = table.total("zip", "all").rows.astype({"year": int})
    rows.assign(zip=rows["zip"].mask(rows["zip"] == "all")).to_parquet(
        tmp_path, partition_cols=["zip"], index=False
    )
    table.confirm(build_problem(tmp_path)[0], 0)


def test_the_file_that_lacks_a_column_is_named(table, tmp_path):
    table.rows.to_csv(tmp_path / "a.csv", index=False)
    table.rows.drop(columns="sex").to_csv(tmp_path / "b.csv", index=False)
    with pytest.raises(InputError, match=r"b\.csv lacks the column 'sex', which .*a\.csv has"):
        build_problem(tmp_path)
    with pytest.raises(InputError, match=r"b\.csv: Unknown column 'sex'"):
        build_problem(tmp_path / "b.csv", modes=["zip", "sex"])


def test_a_cell_in_two_files_is_traced_to_both(table, tmp_path):
    rows = table.rows.assign(file="same")
    rows[:7].to_csv(tmp_path / "a.csv", index=False)
    rows[6:].to_csv(tmp_path / "b.csv", index=False)
    with pytest.raises(InputError, match=r"row 2 of .*b\.csv: a duplicate .* row 8 of .*a\.csv"):
        build_problem(tmp_path)


def test_a_file_with_no_rows_does_not_pass_in_silence(save):
    empty = save("town,year,n\n", "empty.csv")
    by_town = pd.DataFrame({"town": ["Ash", "Elm"], "n": [30, 10]})
    by_year = pd.DataFrame({"year": [2020, 2021], "n": [15, 25]})
    with pytest.warns(DataWarning, match="empty.csv is empty: it has no rows"):
        problem, _ = build_problem(empty, [by_town, by_year])
    assert np.isnan(problem.observed.to_dense(np.nan)).tolist() == [[True, True]] * 2
    for tables in ((empty,), (by_town, [empty])):
        with pytest.raises(InputError, match="empty.csv is empty"):
            build_problem(*tables)


def test_a_pattern_or_a_folder_with_no_table_is_refused(tmp_path):
    with pytest.raises(InputError, match="No file matches"):
        build_problem(f"{tmp_path}/*.csv")
    with pytest.raises(InputError, match="the folder holds no table"):
        build_problem(tmp_path)
