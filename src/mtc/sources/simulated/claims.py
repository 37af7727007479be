"""Simulated claims, with real ICD-10-CM codes and made-up ZIP codes."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from mtc.core.cells import Cells
from mtc.core.problem import Mode
from mtc.core.tensor import Tensor
from mtc.runtime.errors import InputError
from mtc.sources.crosswalks import read_code_classes, to_grouping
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
from mtc.tables.reading.options import DETECT, check_counts
from mtc.tables.reading.reader import PathLike
from mtc.tables.writing import write_table

ZEROS = 0.76  # of the cells, as in the paper's claims
FAMILIAR = ("U071", "I10", "E119", "J069", "R509", "J189", "F419", "N390", "J45909", "K219")
SLOTS = 3  # diagnosis columns of a line
WEEKDAYS = np.array([0.25, 1.25, 1.2, 1.15, 1.15, 1.05, 0.35])  # the first date is a Sunday


class _Simulation:
    """Overdispersed counts: uneven ZIPs and codes, county habits, waves and quiet weekends."""

    def __init__(
        self, seed: int, n_zips: int, n_counties: int, n_codes: int, n_classes: int, n_days: int
    ) -> None:
        check_counts(1, n_counties=n_counties, n_classes=n_classes)
        check_shape(n_zips=n_zips, n_codes=n_codes, n_days=n_days)
        if n_zips > 90_000:
            raise InputError(f"'n_zips' can be at most 90,000, not {n_zips:,}.")
        rng = generator(seed)
        self.seed = seed
        self.county = uneven_groups(rng, n_zips, n_counties)
        n_counties = self.county[-1] + 1
        numbers = np.sort(rng.choice(np.arange(1000, 99_999), n_zips, replace=False))
        zips = np.array([f"{number:05d}" for number in numbers], object)
        self.counties = [f"{(1 + c // 40) * 1000 + 2 * (c % 40) + 1:05d}" for c in self.county]
        codes, self.classes = _choose_codes(rng, n_codes, n_classes)
        kind = np.unique(self.classes, return_inverse=True)[1]
        self.modes = (
            Mode("location", zips),
            Mode("diagnosis", codes),
            Mode("date", dates_from("2020-03-01", n_days), ordered=True),
        )
        self.size = rng.lognormal(0, 0.6, n_zips) * rng.lognormal(0, 0.4, n_counties)[self.county]
        self.frequency = rng.lognormal(0, 1.2, n_codes) * np.where(np.isin(codes, FAMILIAR), 3, 1)
        self.habit = rng.lognormal(0, 0.3, (n_counties, n_codes))
        self.waves = waves(rng, n_days, rng.normal(0, 10, (n_counties, N_WAVES)))
        self.response = rng.gamma(0.4, 0.9, (kind.max() + 1, N_WAVES))[kind]
        self.response *= rng.lognormal(0, 0.3, self.response.shape)
        self.rhythm = WEEKDAYS[np.arange(n_days) % 7] ** rng.uniform(0.3, 1.2, (n_codes, 1))
        typical = np.argsort(self.size)[np.linspace(0, n_zips - 1, 101)[1::2].astype(int)]
        rates = np.concatenate([self._rates(place).ravel()[::13] for place in typical])
        scales = np.geomspace(1e-3, 1, 40)
        zeros = [np.exp(-scale * rates).mean() for scale in scales]
        self.scale = np.interp(-ZEROS, -np.array(zeros), scales)

    def _rates(self, place: int) -> np.ndarray:
        rng, county = generator(self.seed, 1, place), self.county[place]
        level = self.size[place] * self.frequency * self.habit[county]
        level *= rng.lognormal(0, 0.35, len(level))
        busy = rng.lognormal(0, 0.15, self.rhythm.shape[1])
        return level[:, None] * (1 + self.response @ self.waves[county]) * self.rhythm * busy

    def blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        """The position of a first ZIP, and the ZIPs x codes x days counts from there on."""
        step = max(1, (1 << 21) // self.rhythm.size)
        for start in range(0, len(self.size), step):
            places = range(start, min(start + step, len(self.size)))
            counts = [
                generator(self.seed, 2, i).poisson(self.scale * self._rates(i)) for i in places
            ]
            yield start, np.stack(counts)


def _choose_codes(
    rng: np.random.Generator, n_codes: int, n_classes: int
) -> tuple[np.ndarray, list[str]]:
    """Sorted real codes from `n_classes` CCSR classes, and the class of each."""
    table = read_code_classes(None, DETECT)
    members = defaultdict(list)
    for code in sorted(table):
        members[table[code]].append(code)
    familiar = {table[code]: code for code in FAMILIAR if code in table}
    # Injuries and their external causes fill most of the table, and few claims.
    others = [name for name in sorted(members) if name[:3] not in ("INJ", "EXT", "XXX")]
    classes = list(dict.fromkeys([*familiar, *rng.permutation(others).tolist()]))
    classes = classes[: min(n_classes, n_codes)]
    chosen = [familiar.get(name, members[name][0]) for name in classes]
    pool = sorted({code for name in classes for code in members[name]} - set(chosen))
    if len(pool) < n_codes - len(chosen):
        raise InputError(
            f"{n_classes} classes hold fewer than {n_codes:,} codes. Raise 'n_classes'."
        )
    weights = np.array([len(members[table[code]]) ** -0.6 for code in pool])
    if extra := n_codes - len(chosen):
        chosen += rng.choice(pool, extra, replace=False, p=weights / weights.sum()).tolist()
    return np.array(sorted(chosen), object), [table[code] for code in sorted(chosen)]


def _deal(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Deal each row's diagnoses out to claims, no code twice: each claim's row and codes."""
    totals = counts.sum(axis=1)
    n_claims = np.maximum(counts.max(axis=1), -(-totals // SLOTS))
    row, code = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
    slot, claim = np.divmod(np.arange(len(row)) - (np.cumsum(totals) - totals)[row], n_claims[row])
    codes = np.full((n_claims.sum(), SLOTS), -1)
    codes[(np.cumsum(n_claims) - n_claims)[row] + claim, slot] = code
    return np.repeat(np.arange(len(counts)), n_claims), codes


def write_claims(
    path: PathLike,
    *,
    seed: int = 0,
    n_zips: int = 80,
    n_counties: int = 12,
    n_codes: int = 60,
    n_classes: int = 14,
    n_days: int = 158,
    zip_county: PathLike | None = None,
) -> None:
    """Write simulated claim lines and, to `zip_county`, their crosswalk in HUD's layout."""
    simulation = _Simulation(seed, n_zips, n_counties, n_codes, n_classes, n_days)
    zips, codes, dates = (mode.labels for mode in simulation.modes)
    dotted = pd.array([f"{code[:3]}.{code[3:]}".rstrip(".") for code in codes] + [""], "str")
    rng = generator(seed, 3)

    def frames() -> Iterator[pd.DataFrame]:
        written = 0
        for start, counts in simulation.blocks():
            row, slots = _deal(counts.transpose(0, 2, 1).reshape(-1, n_codes))
            claim = np.repeat(np.arange(len(row)), 1 + (rng.random(len(row)) < 0.2))
            place, day = np.divmod(row[claim], n_days)
            patient = (start + place) * 10_000 + rng.integers(10_000, size=len(row))[claim]
            lines = {
                "claim_id": "C" + pd.Series(10**9 + written + claim).astype("str"),
                "patient_id": "P" + pd.Series(10**9 + patient).astype("str"),
                "zip": pd.array(zips, "str")[start + place],
                "service_date": dates[day],
            }
            diagnoses = {f"dx{slot + 1}": dotted[slots[claim, slot]] for slot in range(SLOTS)}
            yield pd.DataFrame({**lines, **diagnoses, "simulated": True})
            written += len(row)

    write_table(frames(), path)
    if zip_county is not None:
        own = np.array(simulation.counties)
        share = np.where(rng.random(n_zips) < 0.15, rng.uniform(0.55, 0.95, n_zips).round(2), 1)
        neighbour = np.roll(own, n_zips // n_counties + 1)
        share[neighbour == own] = 1
        table = pd.DataFrame({"ZIP": np.tile(zips, 2), "COUNTY": np.concatenate([own, neighbour])})
        table["RES_RATIO"] = table["TOT_RATIO"] = np.concatenate([share, 1 - share]).round(2)
        write_table([table[table["TOT_RATIO"] > 0].sort_values(["ZIP", "COUNTY"])], zip_county)


def claims_source(
    *,
    seed: int = 0,
    n_zips: int = 80,
    n_counties: int = 12,
    n_codes: int = 60,
    n_classes: int = 14,
    n_days: int = 158,
) -> Source:
    """The counts behind `write_claims`, without the file."""
    simulation = _Simulation(seed, n_zips, n_counties, n_codes, n_classes, n_days)
    parts = (Cells.from_dense(counts, counts > 0) for _, counts in simulation.blocks())
    tensor = Tensor("simulated claims", simulation.modes, collect(parts), simulated=True)
    county, _ = to_grouping("county", 0, tensor.modes[0].labels, simulation.counties)
    ccs, _ = to_grouping("ccs", 1, tensor.modes[1].labels, simulation.classes)
    return Source(tensor, (county, ccs), ("The data are simulated.",))
