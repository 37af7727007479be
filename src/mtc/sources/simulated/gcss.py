"""Simulated symptom searches, with the troubles of the real ones."""

import string
from collections.abc import Iterator

import numpy as np
import pandas as pd

from mtc.core.cells import Cells
from mtc.core.problem import Mode
from mtc.core.tensor import Tensor
from mtc.sources.gcss import SIMULATED_COUNTRY, region_groupings
from mtc.sources.simulated.common import (
    N_WAVES,
    check_shape,
    collect,
    dates_from,
    generator,
    uneven_groups,
    waves,
)
from mtc.sources.source import Source
from mtc.tables.reading.options import check_counts
from mtc.tables.reading.reader import PathLike
from mtc.tables.writing import write_table

SYMPTOMS = (
    "cough", "fever", "headache", "fatigue", "anxiety", "allergy", "back pain", "nausea",
    "sore throat", "insomnia", "rash", "common cold", "dizziness", "asthma", "chest pain",
    "migraine", "pneumonia", "heartburn", "chills", "sinusitis", "earache", "wheeze", "anosmia",
    "ageusia",
)  # fmt: skip


class _Simulation:
    """Search shares. Small counties are noisy, and a cell with too few searches is blank."""

    def __init__(
        self, seed: int, n_regions: int, n_states: int, n_symptoms: int, n_days: int
    ) -> None:
        check_counts(1, n_states=n_states)
        check_shape(n_regions=n_regions, n_symptoms=n_symptoms, n_days=n_days)
        rng = generator(seed)
        self.seed = seed
        self.state = uneven_groups(rng, n_regions, min(n_states, 26**2))
        n_states = self.state[-1] + 1
        self.size = rng.lognormal(0, 1.2, n_regions)
        popularity = 10 * np.arange(1, n_symptoms + 1) ** -0.6 * rng.lognormal(0, 0.2, n_symptoms)
        names = [*SYMPTOMS, *(f"symptom {i + 1:03d}" for i in range(len(SYMPTOMS), n_symptoms))]
        order = np.argsort([name.replace(" ", "") for name in names[:n_symptoms]])
        self.popularity = popularity[order]
        self.taste = rng.lognormal(0, 0.2, (n_states, n_symptoms))
        lags = rng.normal(0, 9, (n_states, N_WAVES))[self.state]
        self.waves = waves(rng, n_days, lags + rng.normal(0, 3, lags.shape))
        self.waves *= rng.lognormal(0, 0.5, (n_states, N_WAVES, 1))[self.state]
        self.response = rng.gamma(0.4, 0.8, (n_symptoms, N_WAVES)).astype(np.float32)
        angle = 2 * np.pi * (np.arange(n_days) + rng.normal(0, 0.8, (n_symptoms, 1))) / 7
        rhythm = 1 + rng.uniform(0.03, 0.25, (n_symptoms, 1)) * np.cos(angle)
        self.rhythm = (rhythm * rng.lognormal(0, 0.04, rhythm.shape)).astype(np.float32)

        letters = string.ascii_uppercase
        keys = [
            f"{SIMULATED_COUNTRY}_{letters[state // 26]}{letters[state % 26]}_{index + 1:05d}"
            for index, state in enumerate(self.state)
        ]
        self.modes = (
            Mode("county", np.array(keys, object)),
            Mode("symptom", np.array(names[:n_symptoms], object)[order]),
            Mode("date", dates_from("2020-01-06", n_days), ordered=True),
        )
        # A longer table reaches smaller counties and rarer symptoms: the whole file is 88% blank.
        blank = np.interp(np.log(n_regions * n_symptoms), np.log([60, 3e3, 1.15e6]), [0, 0.4, 0.88])
        typical = np.argsort(self.size)[np.linspace(0, n_regions - 1, 101)[1::2].astype(int)]
        searches = [self.size[i] * self._shares(i).ravel()[::11] for i in typical]
        self.threshold = np.quantile(np.concatenate(searches), blank) if blank else 0.0

    def _shares(self, region: int) -> np.ndarray:
        rng = generator(self.seed, 1, region)
        level = self.popularity * self.taste[self.state[region]]
        level = level * rng.lognormal(0, 0.2, len(level))
        spread = np.clip(0.2 / np.sqrt(self.size[region] * level), 0.03, 0.35)
        noise = rng.standard_normal(self.rhythm.shape, np.float32)
        noise *= spread[:, None].astype(np.float32)
        course = (1 + self.response @ self.waves[region]) * self.rhythm
        return level[:, None].astype(np.float32) * course * np.exp(noise)

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some regions, and their regions x symptoms x days values with NaN for a blank."""
        step = max(1, (1 << 22) // self.rhythm.size)
        for start in range(0, len(self.size), step):
            regions = np.arange(start, min(start + step, len(self.size)))
            shares = np.stack([self._shares(region) for region in regions.tolist()])
            blank = shares < (self.threshold / self.size[regions, None, None]).astype(np.float32)
            shares = np.maximum(shares.round(2), np.float32(0.01))
            shares[blank] = np.nan
            yield regions, shares


def write_gcss(
    path: PathLike,
    *,
    seed: int = 0,
    n_regions: int = 120,
    n_states: int = 8,
    n_symptoms: int = 24,
    n_days: int = 126,
) -> None:
    """Write a simulated CSV in the open-data layout. Its regions lie in the country ZZ."""
    simulation = _Simulation(seed, n_regions, n_states, n_symptoms, n_days)
    keys, symptoms, dates = (mode.labels for mode in simulation.modes)
    headers = [f"search_trends_{name.replace(' ', '_')}" for name in symptoms]

    def frames() -> Iterator[pd.DataFrame]:
        for regions, values in simulation.blocks():
            columns = values.transpose(1, 0, 2).reshape(n_symptoms, -1)
            rows = {"date": np.tile(dates, len(regions)), "key": np.repeat(keys[regions], n_days)}
            yield pd.DataFrame(rows | dict(zip(headers, columns, strict=True)), copy=False)

    write_table(frames(), path)


def gcss_source(
    *,
    seed: int = 0,
    n_regions: int = 120,
    n_states: int = 8,
    n_symptoms: int = 24,
    n_days: int = 126,
) -> Source:
    """What reading the file of `write_gcss` gives, without the file."""
    simulation = _Simulation(seed, n_regions, n_states, n_symptoms, n_days)
    cells = collect(Cells.from_dense(block) for _, block in simulation.blocks())
    tensor = Tensor("simulated GCSS", simulation.modes, cells, simulated=True)
    return Source(tensor, region_groupings(tensor.modes[0]), ("The data are simulated.",))


def example_tables(seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Simulated `observed`, `by_state`, `by_week` and `county_state`: 12 x 5 x 56, a fifth seen.

    A week is labelled by its Monday.
    """
    simulation = _Simulation(seed, n_regions=12, n_states=3, n_symptoms=5, n_days=56)
    ((_, values),) = simulation.blocks()
    counts = np.rint(10 * values * simulation.size[:, None, None]).astype(np.int64)
    states = np.array(["North", "South", "West"])[simulation.state]
    counties = [f"County {index + 1:02d}" for index in range(len(states))]
    county_state = pd.DataFrame({"county": counties, "state": states})
    labels = [pd.Index(counties), *(pd.Index(mode.labels) for mode in simulation.modes[1:])]
    index = pd.MultiIndex.from_product(labels, names=["county", "symptom", "date"])
    fine = pd.DataFrame({"value": counts.ravel()}, index).reset_index()
    observed = fine[generator(seed, 2).random(len(fine)) < 0.2].reset_index(drop=True)
    fine = fine.merge(county_state)
    fine["week"] = fine["date"] - pd.to_timedelta(fine["date"].dt.day_of_week, unit="D")
    by_state, by_week = (
        fine.groupby(columns)["value"].sum().reset_index()
        for columns in (["state", "symptom", "date"], ["county", "symptom", "week"])
    )
    return observed, by_state, by_week, county_state
