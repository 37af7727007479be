"""Medical claims as counts by location, diagnosis and day."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from mtc.core.problem import Mode, check_size, take_modes
from mtc.core.tensor import Tensor
from mtc.core.views import Aggregation
from mtc.runtime.errors import InputError, check_names
from mtc.sources import crosswalks, icd
from mtc.sources.claim_columns import USUAL_NAMES, is_county
from mtc.sources.claim_counts import Lines, add_counts, count_claims, keep, most_frequent
from mtc.sources.claim_lines import NO_LABEL, is_five_digits, read_lines, state_of, tidy_place
from mtc.sources.download import Sources, find_files
from mtc.sources.fetching import fetching
from mtc.sources.source import Source
from mtc.tables.reading.calendar import DAY, fill_steps
from mtc.tables.reading.dates import within
from mtc.tables.reading.options import DETECT, ReadOptions, as_tuple, check_counts
from mtc.tables.reading.reader import PathLike, join
from mtc.tables.reading.table import warn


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
    code_classes: PathLike | None = None  # None: the packaged CCS and CCSR tables
    read: ReadOptions = DETECT
    state: str | Literal[False] | None = None  # beside counties; False if all are in one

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

    Identifiers only tell claims apart. They are never returned or quoted. A file named by URL is
    copied to a private folder, and deleted once it is read.
    """
    with fetching() as fetch:
        maps = {name: fetch(getattr(settings, name)) for name in ("zip_county", "code_classes")}
        return _count(find_files(fetch(source)), replace(settings, **maps))


def _read_files(paths: Sequence[PathLike], settings: ClaimsSettings) -> list[pd.DataFrame]:
    given = {role: getattr(settings, role) for role in USUAL_NAMES}
    files = [read_lines(path, given, settings.diagnoses, settings.read) for path in paths]
    if len({"count" in file for file in files}) > 1:
        raise InputError("Some claims files hold lines and some hold counts. Give one kind.")
    headers = {is_county(file.attrs["location"]): file.attrs["location"] for file in files}
    if len(headers) > 1:
        raise InputError(
            f"Some claims files have counties ('{headers[True]}') and some have other locations "
            f"('{headers[False]}'). Name one column with 'location'."
        )
    if True in headers and settings.zip_county is not None:
        raise InputError(
            f"'zip_county' maps ZIP codes, but the locations in '{headers[True]}' are counties. "
            "Leave it out, or name the column of ZIP codes with 'location'."
        )
    return files


def _count(paths: Sequence[PathLike], settings: ClaimsSettings) -> Source:
    files = _read_files(paths, settings)
    header, simulated = files[0].attrs["location"], all(f.attrs["simulated"] for f in files)
    notes = ["The data are simulated."] * simulated
    notes += dict.fromkeys(file.attrs["account"] for file in files)
    frame = join(files)
    del files
    if not (inside := within(frame["date"].to_numpy(), settings.start, settings.end)).all():
        frame = frame[inside]
    lines, modes, ninth = _encode(frame, header, notes)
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
    return Source(tensor, _groupings(modes, header, ninth, settings, notes), tuple(notes))


def _encode(
    frame: pd.DataFrame, header: str, notes: list[str]
) -> tuple[Lines, tuple[Mode, ...], set[str]]:
    """The rows as positions among every location, code and day, and the labels of ICD-9."""
    places, (place,) = _positions([frame["location"]], lambda text: tidy_place(text, header))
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
    stated = _stated_revisions(frame)
    labels, ninth = icd.tell_apart(labels, codes, frame["date"].to_numpy(), stated, notes)
    which, dates = pd.factorize(frame["date"].to_numpy(), sort=True)
    steps = fill_steps(dates, "date")
    day = np.searchsorted(steps, dates).astype(np.int32)[which]
    modes = (Mode("location", places), Mode("diagnosis", labels), Mode("date", steps, True))
    return Lines(tuple(map(len, modes)), place, codes, day), modes, ninth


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


def _stated_revisions(frame: pd.DataFrame) -> np.ndarray:
    if "version" not in frame:
        return np.full(len(frame), icd.UNSURE, np.int8)
    stated = [*map(icd.stated_revision, frame["version"].cat.categories), icd.UNSURE]
    return np.array(stated, np.int8)[frame["version"].cat.codes]


def _groupings(
    modes: Sequence[Mode], header: str, ninth: set[str], settings: ClaimsSettings, notes: list[str]
) -> tuple[Aggregation, ...]:
    places, codes = modes[0].labels, modes[1].labels
    # Settings such as a sheet or a header row describe the claims, not the crosswalks.
    read = ReadOptions(decimal=settings.read.decimal, encoding=settings.read.encoding)
    found = []
    if settings.zip_county is not None:
        counties, shared = crosswalks.read_zip_counties(settings.zip_county, read)
        groups = [counties.get(place) for place in places]
        found.append(crosswalks.to_grouping("county", 0, places, groups, is_five_digits))
        if split := len(shared.intersection(places)):
            notes.append(
                f"{split:,} ZIP codes are split between counties; each goes to its largest."
            )
    elif is_county(header) and any(states := list(map(state_of, places))):
        found.append(crosswalks.to_grouping("state", 0, places, states, is_five_digits))
    groups = icd.classes_of(list(codes), ninth, settings.code_classes, read)
    found.append(crosswalks.to_grouping("ccs", 1, codes, groups, icd.looks_like_code))
    notes.extend(note for _, remarks in found for note in remarks)
    return tuple(grouping for grouping, _ in found)
