"""The third-party files, checked against pandas. Skipped where they are absent."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mtc.sources.crosswalks import read_code_classes
from mtc.sources.gcss import read_gcss
from mtc.sources.table import read_tensor
from mtc.tables.problem.build import build_problem
from mtc.tables.reading.options import DETECT, ReadOptions
from mtc.tables.reading.reader import load

pytestmark = pytest.mark.filterwarnings("error")


def test_every_file_loads(real_data):
    paths = list(real_data.glob("*.csv*"))
    assert paths
    for path in paths:
        assert load(path).frame.shape == pd.read_csv(path, low_memory=False).shape


@pytest.mark.parametrize(
    ("name", "level", "shape", "n_groups"),
    [
        ("counties-daily", "county", (1077, 34, 39), 19),
        ("states-daily", "state", (51, 422, 17), 1),
        ("states-weekly", "state", (16, 422, 38), 1),
        ("open-data-layout", "county", (2, 422, 366), 2),
    ],
)
def test_gcss(name, level, shape, n_groups, real_data):
    path = real_data / f"gcss-{name}.csv"
    source = read_gcss(path, level=level)
    assert (source.tensor.shape, len(source.groupings[0])) == (shape, n_groups)
    assert not source.tensor.simulated
    raw = pd.read_csv(path)
    keys = raw["key" if "key" in raw else "open_covid_region_code"]
    totals = raw.filter(regex="^(symptom|search)").sum(axis=1).groupby(keys).sum()
    found = source.tensor.cells.to_dense().sum(axis=(1, 2), dtype=float)
    np.testing.assert_allclose(found, totals[source.tensor.modes[0].labels], rtol=1e-6)


def test_ahrq_classes(real_data):
    classes = read_code_classes(real_data / "ccs_dx_icd10cm_2019_1.csv.gz", DETECT)
    assert (len(classes), classes["I10"], "U071" in classes) == (72446, "98", False)


def test_the_brazil_reference_case(real_data):
    source = read_tensor(
        real_data / "brazil-hospitalisations.csv",
        modes=["age_group", "cause", "date"],
        drop=["ach_noj"],
        where={"age_group": "^[^A]*$"},
        crosswalks={"region": {"mode": "age_group", "pattern": r"^\d+_\d+"}},
        read=ReadOptions(wide="cause"),
    )
    assert (source.tensor.shape, len(source.groupings[0])) == ((79, 31, 144), 15)


def test_the_brazil_example(real_data):
    script = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "brazil.py"))
    observed, by_region, national, states = script["brazil_tables"](
        real_data / "brazil-hospitalisations.csv"
    ).values()
    problem, _ = build_problem(observed, [by_region, national], {"region": "state"}, [states])
    assert problem.shape == (3, 27, 31, 144)
    view, whole = problem.views
    assert np.nanmin(whole.values[:, 0] - np.nansum(view.values, axis=1)) == 0
    hidden = view.values - view.aggregations[0].sum(problem.observed.to_dense(), 1)
    tally = [(hidden == 0).sum(), (hidden > 0).sum(), np.isnan(hidden).sum()]
    assert np.nanmin(hidden) == 0
    assert tally[2] == 24_048 and sum(tally[:2]) == 42_912
