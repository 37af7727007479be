"""One cluster for all tests here, and a small simulated table as partitioned Parquet."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from mtc import cluster


@pytest.fixture(scope="package")
def client():
    with cluster.connect("local", n_workers=2) as connected:
        yield connected


@pytest.fixture(autouse=True)
def shared(tmp_path, monkeypatch):
    (folder := tmp_path / "shared").mkdir()
    monkeypatch.setenv("MTC_SHARED_DIR", str(folder))
    return folder


@pytest.fixture
def tables(tmp_path):
    """`whole` has every cell. `write` stores rows as a folder of three files, in random order."""
    rng = np.random.default_rng(0)
    labels = {
        "county": [f"c{number:02}" for number in range(24)],
        "cause": list("ABCDEF"),
        "date": pd.date_range("2024-01-01", periods=28),
    }
    whole = pd.MultiIndex.from_product(labels.values(), names=labels).to_frame(index=False)
    people, rates = rng.gamma(3, 3, (24, 1, 1)), rng.gamma(3, 0.5, (1, 6, 28))
    whole["cases"] = rng.poisson(people * rates).ravel()
    states = pd.DataFrame({"county": labels["county"], "state": [f"s{n % 4}" for n in range(24)]})
    joined = whole.merge(states).assign(week=lambda t: t["date"].dt.strftime("%G-W%V"))

    def write(rows, name="observed"):
        (folder := tmp_path / name).mkdir()
        rows = rows.sample(frac=1, random_state=0)
        for number in range(3):
            file = folder / f"part{number}.parquet"
            rows.iloc[number::3].to_parquet(file, index=False, row_group_size=200)
        return folder

    return SimpleNamespace(
        whole=whole,
        observed=whole.sample(frac=0.6, random_state=0),
        people=np.broadcast_to(people, (24, 6, 28)).ravel(),
        states=states,
        by_state=joined.groupby(["state", "cause", "date"], as_index=False)["cases"].sum(),
        by_week=joined.groupby(["county", "cause", "week"], as_index=False)["cases"].sum(),
        write=write,
    )
