"""Medical claims as counts by location, diagnosis and day."""

import fnmatch
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mtc.core.cells import Cells
from mtc.core.errors import InputError
from mtc.core.limits import require_memory
from mtc.core.problem import Aggregation, Mode, check_size
from mtc.core.tensor import Tensor
from mtc.tables import crosswalks
from mtc.tables.calendar import DAY, fill_steps
from mtc.tables.dates import parse_dates, within
from mtc.tables.files import Sources, find_files
from mtc.tables.numbers import parse_numbers
from mtc.tables.options import DETECT, ReadOptions, as_tuple, check_counts, check_names
from mtc.tables.reader import PathLike, load
from mtc.tables.source import Source
from mtc.tables.table import Column, Table, fold, header_key, sort_cells, warn

USUAL_NAMES = {
    "location": ("zip", "zip_code", "zipcode", "zip5", "patient_zip", "fips", "county_fips"),
    "date": ("service_date", "date", "date_of_service", "dos", "from_date"),
    "claim": ("claim_id", "claimid", "clm_id", "claim_number", "claim_no", "claim"),
    "count": ("count",),
}
DIAGNOSIS = re.compile(r"(diagnosis|diag|dx|icd[-_ ]?10([-_ ]?cm)?|code)([-_ ]?code)?[-_ ]?\d*")
IDENTIFIER = re.compile(
    r"(patient|pat|member|person|subscriber|bene(ficiary)?|claim|clm) ?(id|no|number|key)?|mrn|ssn"
)
NO_LABEL = {"", "NA", "N/A", "NAN", "NULL", "NONE", "-"}


@dataclass(frozen=True)
class ClaimsSettings:
    """A column left as None is looked for under its usual names."""

    location: str | None = None
    date: str | None = None
    diagnoses: tuple[str, ...] = ()  # names, or patterns such as dx*
    claim: str | None = None  # without one, each row is a claim
    count: str | None = None  # of ready counts
    n_locations: int | None = 1200  # the most frequent are kept; None keeps all
    n_codes: int | None = 1000
    horizon: int = 30  # last days, held back for prediction, that do not count towards frequency
    start: Any = None
    end: Any = None
    zip_county: PathLike | None = None
    code_classes: PathLike | None = None  # None: the packaged CCSR table
    read: ReadOptions = DETECT

    def __post_init__(self) -> None:
        object.__setattr__(self, "diagnoses", tuple(map(str, as_tuple(self.diagnoses))))
        sizes = {"n_locations": self.n_locations, "n_codes": self.n_codes}
        check_counts(1, **{name: size for name, size in sizes.items() if size is not None})
        check_counts(0, horizon=self.horizon)
        within(np.empty(0, "M8[us]"), self.start, self.end)

    @classmethod
    def parse(cls, settings: Mapping[str, Any] | None) -> Self:
        """From configuration, refusing a misspelt name."""
        arguments = check_names("claims setting", settings, cls)
        if not isinstance(arguments.get("read"), ReadOptions):
            arguments["read"] = ReadOptions.parse(arguments.get("read"))
        return cls(**arguments)


def read_claims(source: Sources, settings: ClaimsSettings) -> Source:
    """A location x diagnosis x date tensor, with the maps `ccs` and, if known, `county`.

    Identifiers only tell claims apart. They are never returned or quoted.
    """
    files = [_read_lines(path, settings) for path in find_files(source)]
    lines = pd.concat(files, ignore_index=True)
    if len({tuple(file.columns[:4]) for file in files}) > 1:
        raise InputError("Some claims files hold lines and some hold counts. Give one kind.")
    header, simulated = files[0].attrs["location"], all(f.attrs["simulated"] for f in files)
    del files
    lines = lines[within(lines["date"].to_numpy(), settings.start, settings.end)]
    notes = ["The data are simulated."] * simulated
    places, place = _locations(lines, header)
    diagnoses = [name for name in lines.columns if name.startswith("diagnosis")]
    stacked = Table("claims", pd.concat([lines[name] for name in diagnoses]).to_frame("code"))
    codes, code = crosswalks.encode(Column.of(stacked, "code"), crosswalks.tidy_code)
    del stacked
    placed = np.array([label not in NO_LABEL for label in places], bool)[place]
    coded = np.array([label not in NO_LABEL for label in codes], bool)[code]
    coded = coded.reshape(len(diagnoses), len(lines))
    for missing, what in ((~placed, "location"), (~coded.any(axis=0), "diagnosis")):
        if missing.any():
            notes.append(f"{missing.sum():,} rows have no {what}, and are left out.")
            warn(notes[-1])
    mentions = np.flatnonzero(coded & placed)
    if not len(mentions):
        raise InputError("The claims have no row with a location and a diagnosis in range.")
    row, code = mentions % len(lines), code[mentions]
    dates = lines["date"].to_numpy()
    steps = fill_steps(np.unique(dates), "date")
    day = np.searchsorted(steps, dates)
    if "count" in lines:
        counts = lines["count"].to_numpy()[row]
    else:
        when_where = (day * len(places) + place)[row]
        first = _first_mentions(_claims(lines)[row] * len(codes) + code, when_where)
        notes.append(f"{len(row) - len(first):,} repeats of a diagnosis on a claim count once.")
        row, code, counts = row[first], code[first], np.ones(len(first))
    del lines

    training = steps[day[row]] <= steps[-1] - settings.horizon * DAY
    if not training.any():
        raise InputError(
            f"The claims span no more than the {settings.horizon} days that are held back. "
            "Give a longer history or a shorter 'horizon'."
        )
    weights = np.nan_to_num(counts, nan=1.0) * training
    places, place = _most_frequent(places, place[row], weights, settings.n_locations)
    codes, code = _most_frequent(codes, code, weights, settings.n_codes)
    modes = (Mode("location", places), Mode("diagnosis", codes), Mode("date", steps, True))
    check_size(modes)
    kept = (place >= 0) & (code >= 0)
    notes.append(
        f"The {len(places):,} locations and {len(codes):,} codes most frequent before the last "
        f"{settings.horizon} days hold {np.nansum(counts[kept]) / np.nansum(counts):.0%} of the "
        "diagnoses."
    )
    shape = tuple(map(len, modes))
    keys = np.ravel_multi_index((place[kept], code[kept], day[row[kept]]), shape)
    cells, complete = _count_cells(shape, keys, counts[kept])
    if not complete:
        notes.append(f"{cells.size - len(cells):,} counts are suppressed or blank, so unknown.")
    tensor = Tensor(
        "simulated claims" if simulated else "claims", modes, cells, complete, simulated
    )
    return Source(tensor, _groupings(modes, header, settings, notes), tuple(notes))


def _find_columns(table: Table, settings: ClaimsSettings) -> dict[str, str]:
    """The header for each role."""
    found = {}
    for role, usual in USUAL_NAMES.items():
        given = getattr(settings, role)
        if (header := table.find(*usual) if given is None else table.column(given)) is not None:
            found[role] = header
        elif role in ("location", "date"):
            raise InputError(f"{table.name}: found no {role} column. Name it with '{role}'.")
    if "count" in found and "claim" in found:  # a count on claim lines is of units or days
        del found["claim" if settings.count else "count"]
    headers = [header for header in table.columns if DIAGNOSIS.fullmatch(fold(header))]
    if settings.diagnoses:
        headers = []
        for pattern in settings.diagnoses:
            matches = [h for h in table.columns if fnmatch.fnmatchcase(fold(h), fold(pattern))]
            headers += matches or [table.column(pattern)]
    if not headers:
        raise InputError(f"{table.name}: found no diagnosis column. Name them with 'diagnoses'.")
    found |= {f"diagnosis {i}": header for i, header in enumerate(dict.fromkeys(headers))}
    for role, header in found.items():
        if role != "claim" and IDENTIFIER.fullmatch(header_key(header)):
            raise InputError(
                f"{table.name}: '{header}' identifies patients or claims, so it cannot be the "
                f"{role.split()[0]}. Check the column settings."
            )
    if len(set(found.values())) < len(found):
        raise InputError(f"{table.name}: one column is named for two purposes. Check the settings.")
    return found


def _read_lines(path: PathLike, settings: ClaimsSettings) -> pd.DataFrame:
    """A file's rows under the names of their roles. Other columns are dropped as they are read."""
    roles: dict[str, str] = {}
    headers: list[str] = []

    def narrow(batch: Table) -> Table:
        batch = replace(batch, private=True)
        if not roles:
            roles.update(_find_columns(batch, settings))
            headers.extend(batch.columns)
        return batch.with_frame(batch.frame[list(roles.values())])

    table = load(path, settings.read, narrow=narrow)
    if not len(table):
        raise InputError(f"{path} is empty: it has no rows below its header.")
    lines = table.frame.set_axis(list(roles), axis=1)
    dates = Column.of(table, roles["date"])
    lines["date"] = parse_dates(dates, whole=True)[dates.codes]
    if "count" in roles:
        lines["count"] = counts = parse_numbers(table, roles["count"])
        if (counts < 0).any():
            raise table.error(roles["count"], int(np.argmax(counts < 0)), "is negative.")
        if len(headers) == len(roles):  # otherwise rows differ by age, payer..., and are added up
            labels = [role for role in roles if role != "count"]
            sort_cells([table], lines.groupby(labels, dropna=False).ngroup().to_numpy())
    elif "claim" not in roles:
        lines.insert(2, "claim", pd.Series("", lines.index, "str"))
    lines.attrs = {"location": roles["location"], "simulated": "simulated" in headers}
    return lines


def _is_county(header: str) -> bool:
    return bool(re.search(r"fips|county", fold(header)))


def _locations(lines: pd.DataFrame, header: str) -> tuple[np.ndarray, np.ndarray]:
    def tidy(text: str) -> str:
        if re.search(r"zip[-_ ]?3", fold(header)):
            return text.zfill(3) if text.isdigit() else text.upper()
        return (
            crosswalks.tidy_fips(text).upper() if _is_county(header) else crosswalks.tidy_zip(text)
        )

    return crosswalks.encode(Column.of(Table("claims", lines), "location"), tidy)


def _claims(lines: pd.DataFrame) -> np.ndarray:
    """A number for each row's claim. A row without an identifier is a claim of its own."""
    identifiers = lines["claim"].astype("str").str.strip()
    numbers = pd.factorize(identifiers.mask(identifiers.str.upper().isin(NO_LABEL)))[0]
    return np.where(numbers < 0, len(lines) + np.arange(len(lines)), numbers)


def _first_mentions(pairs: np.ndarray, when_where: np.ndarray) -> np.ndarray:
    """For each claim and code, its earliest mention, whatever the order of the rows."""
    order = np.lexsort((when_where, pairs))
    return order[np.diff(pairs[order], prepend=-1) != 0]


def _most_frequent(
    labels: np.ndarray, positions: np.ndarray, weights: np.ndarray, limit: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The kept labels and the new positions, -1 for the others. Ties go by label."""
    totals = np.bincount(positions, weights, len(labels))
    ranking = np.argsort(-totals, kind="stable")[: np.count_nonzero(totals)]
    kept = np.sort(ranking[:limit])
    if not len(kept):
        raise InputError("Every count before the held-back days is zero. Check the 'count' column.")
    renumbered = np.full(len(labels), -1)
    renumbered[kept] = np.arange(len(kept))
    return labels[kept], renumbered[positions]


def _count_cells(
    shape: tuple[int, ...], keys: np.ndarray, counts: np.ndarray
) -> tuple[Cells, bool]:
    """The sums, and whether all are known. If not, the zeros are listed too."""
    distinct, position = np.unique(keys, return_inverse=True)
    cells = Cells(shape, distinct, np.bincount(position, counts).astype(np.float32))
    if not np.isnan(cells.values).any():
        return cells.where(cells.values != 0), True
    require_memory(
        20 * math.prod(shape), "Telling suppressed counts from zeros", "Keep fewer locations."
    )
    return Cells.from_dense(cells.to_dense()), False


def _groupings(
    modes: Sequence[Mode], header: str, settings: ClaimsSettings, notes: list[str]
) -> tuple[Aggregation, ...]:
    places, codes = modes[0].labels, modes[1].labels
    # Settings such as a sheet or a header row describe the claims, not the crosswalks.
    read = ReadOptions(decimal=settings.read.decimal, encoding=settings.read.encoding)
    found = []
    if settings.zip_county is not None:
        counties, shared = crosswalks.read_zip_counties(settings.zip_county, read)
        groups = [counties.get(place) for place in places]
        found.append(crosswalks.to_grouping("county", 0, places, groups, _looks_like_place))
        if split := len(shared.intersection(places)):
            notes.append(
                f"{split:,} ZIP codes are split between counties; each goes to its largest."
            )
    elif _is_county(header) and any(map(_looks_like_place, places)):
        states = [place[:2] if _looks_like_place(place) else None for place in places]
        found.append(crosswalks.to_grouping("state", 0, places, states, _looks_like_place))
    classes = crosswalks.read_code_classes(settings.code_classes, read)
    groups = [classes.get(code) for code in codes]
    found.append(crosswalks.to_grouping("ccs", 1, codes, groups, crosswalks.ICD10.fullmatch))
    notes.extend(note for _, remarks in found for note in remarks)
    return tuple(grouping for grouping, _ in found)


def _looks_like_place(label: str) -> bool:
    return len(label) == 5 and label.isdigit()
