"""Medical claims as counts by location, diagnosis and day."""

import fnmatch
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mtc.core.problem import Mode, check_size, take_modes
from mtc.core.tensor import Tensor
from mtc.core.views import Aggregation
from mtc.runtime.errors import InputError, check_names
from mtc.sources import crosswalks
from mtc.sources.claim_counts import Lines, add_counts, count_claims, keep, most_frequent
from mtc.sources.download import Sources, find_files
from mtc.sources.source import Source
from mtc.tables.reading.calendar import DAY, fill_steps
from mtc.tables.reading.dates import parse_dates, within
from mtc.tables.reading.numbers import parse_numbers
from mtc.tables.reading.options import DETECT, ReadOptions, as_tuple, check_counts
from mtc.tables.reading.reader import PathLike, join, load
from mtc.tables.reading.table import Column, Table, fold, header_key, sort_cells, warn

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
    if len({"count" in file for file in files}) > 1:
        raise InputError("Some claims files hold lines and some hold counts. Give one kind.")
    header, simulated = files[0].attrs["location"], all(f.attrs["simulated"] for f in files)
    frame = join(files)
    del files
    if not (inside := within(frame["date"].to_numpy(), settings.start, settings.end)).all():
        frame = frame[inside]
    notes = ["The data are simulated."] * simulated
    lines, modes = _encode(frame, header, notes)
    counted = "count" in frame
    column = frame["count" if counted else "claim"].to_numpy(copy=True)
    del frame
    if counted:
        cells = add_counts(lines, column)
    else:
        anonymous = np.flatnonzero(column == 0)  # each is a claim of its own
        column[anonymous] = anonymous
        cells = count_claims(lines, column)
        repeats = np.count_nonzero(lines.codes >= 0) - int(cells.values.sum(dtype=float))
        notes.append(f"{repeats:,} repeats of a diagnosis on a claim count once.")
    del lines, column

    steps = modes[2].labels
    n_days = int(np.sum(steps <= steps[-1] - settings.horizon * DAY))
    places = most_frequent(cells, 0, n_days, settings.n_locations)
    codes = most_frequent(cells, 1, n_days, settings.n_codes)
    if not len(places):
        raise InputError(
            f"The claims hold no diagnosis before the {settings.horizon} days that are held back. "
            "Give a longer history or a shorter 'horizon'."
        )
    selection = (places, codes, np.arange(len(steps)))
    modes = take_modes(modes, selection)
    check_size(modes)
    total = np.nansum(cells.values, dtype=float)
    cells, complete = keep(cells, selection)
    notes.append(
        f"The {len(places):,} locations and {len(codes):,} codes most frequent before the last "
        f"{settings.horizon} days hold {cells.values.sum(dtype=float) / (total or 1):.0%} of the "
        "diagnoses."
    )
    if not complete:
        notes.append(f"{cells.size - len(cells):,} counts are suppressed or blank, so unknown.")
    name = "simulated claims" if simulated else "claims"
    tensor = Tensor(name, modes, cells, complete, simulated)
    return Source(tensor, _groupings(modes, header, settings, notes), tuple(notes))


def _encode(frame: pd.DataFrame, header: str, notes: list[str]) -> tuple[Lines, tuple[Mode, ...]]:
    """The rows as positions among every location, code and day that they hold."""
    places, (place,) = _positions([frame["location"]], lambda text: _tidy_place(text, header))
    diagnoses = [frame[name] for name in frame.columns if name.startswith("diagnosis")]
    labels, slots = _positions(diagnoses, crosswalks.tidy_code)
    codes = np.stack(slots, axis=1)
    for missing, what in ((place < 0, "location"), ((codes < 0).all(axis=1), "diagnosis")):
        if missing.any():
            notes.append(f"{missing.sum():,} rows have no {what}, and are left out.")
            warn(notes[-1])
    codes[place < 0] = -1
    if not (codes >= 0).any():
        raise InputError("The claims have no row with a location and a diagnosis in range.")
    which, dates = pd.factorize(frame["date"].to_numpy(), sort=True)
    steps = fill_steps(dates, "date")
    day = np.searchsorted(steps, dates).astype(np.int32)[which]
    modes = (Mode("location", places), Mode("diagnosis", labels), Mode("date", steps, True))
    return Lines(tuple(map(len, modes)), place, codes, day), modes


def _positions(
    columns: Sequence[pd.Series], tidy: crosswalks.Tidy
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The sorted labels of categorical columns, and each row's position among them or -1."""
    tidied = [[tidy(text) for text in column.cat.categories] for column in columns]
    found = {text for texts in tidied for text in texts}
    named = not any(re.search(r"\d", text) for text in found)  # among names, NA is one too
    labels = pd.Index(sorted(found - ({""} if named else NO_LABEL)), dtype=object)
    positions = [
        labels.get_indexer(pd.Index([*texts, ""])).astype(np.int32)[column.cat.codes]
        for texts, column in zip(tidied, columns, strict=True)
    ]
    return labels.to_numpy(), positions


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
        columns = {header: _compact(batch, role, header) for role, header in roles.items()}
        return batch.with_frame(pd.DataFrame(columns, batch.frame.index))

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
            sort_cells([table], lines.groupby(labels, observed=True).ngroup().to_numpy())
    elif "claim" not in roles:
        lines["claim"] = np.uint64(0)
    lines.attrs = {"location": roles["location"], "simulated": "simulated" in headers}
    return lines


def _compact(batch: Table, role: str, header: str) -> Any:
    """A column in few bytes. An identifier becomes a 64-bit hash, or 0 if there is none."""
    series = batch.frame[header]
    if role == "count" or (role == "date" and series.dtype != "str"):
        return series.array
    if role == "claim":
        if series.dtype.kind == "f" and (series.dropna() % 1 == 0).all():
            series = series.astype("Int64")
        texts = series.astype("str").fillna("").str.strip()
        hashes = pd.util.hash_array(texts.to_numpy(object), categorize=False)
        return np.where(texts.str.upper().isin(NO_LABEL), np.uint64(0), hashes)
    column = Column.of(batch, header)
    return pd.Categorical(pd.Series(column.texts, dtype="str"))[column.codes]


def _is_county(header: str) -> bool:
    return bool(re.search(r"fips|county", fold(header)))


def _tidy_place(text: str, header: str) -> str:
    if re.search(r"zip[-_ ]?3", fold(header)):
        return text.zfill(3) if text.isdigit() else text.upper()
    return crosswalks.tidy_fips(text).upper() if _is_county(header) else crosswalks.tidy_zip(text)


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
