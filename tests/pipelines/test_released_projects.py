"""A project that an earlier release laid out and ran goes on working."""

import shutil
import zipfile
from pathlib import Path

import pandas as pd
import pytest

PROJECTS = sorted(Path(__file__).parents[1].glob("storage/samples/*/results/project.zip"))


@pytest.mark.parametrize("stored", PROJECTS, ids=lambda path: path.parts[-3])
def test_its_catalog_gives_the_same_cells_and_its_configuration_runs(tiny, stored):
    shutil.rmtree(tiny.folder / "conf/base")
    with zipfile.ZipFile(stored) as archive:
        archive.extractall(tiny.folder)

    tiny.run("--pipelines=prediction,evaluation")
    tiny.run("--pipeline=recovery", "--nodes=recovery.export")
    before, after = map(pd.read_parquet, tiny.versions("completed.parquet"))
    pd.testing.assert_frame_equal(after, before, rtol=2e-4, atol=2e-4)
    before, after = (
        pd.read_csv(path).query("forecaster == 'last-value'")["pof_daily"]
        for path in tiny.versions("prediction_results.csv")
    )
    pd.testing.assert_series_equal(after, before, atol=1e-4)

    tiny.run("--to-outputs=results")
    assert pd.read_csv(tiny.versions("results.csv")[-1])["pof"].notna().sum() == 3
