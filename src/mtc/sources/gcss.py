"""Google's COVID-19 Search Trends symptoms data set, in its three layouts."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from mtc.core.cells import Cells
from mtc.core.problem import Mode, check_size
from mtc.core.tensor import Tensor
from mtc.core.views import Aggregation
from mtc.methods.progress import progress
from mtc.runtime.errors import InputError, unknown_name
from mtc.runtime.limits import require_memory
from mtc.sources.download import Sources, find_files
from mtc.sources.source import Source
from mtc.tables.reading.calendar import fill_steps, show
from mtc.tables.reading.dates import parse_dates, within
from mtc.tables.reading.numbers import parse_numbers
from mtc.tables.reading.options import DETECT, ReadOptions
from mtc.tables.reading.reader import PathLike, read_batches
from mtc.tables.reading.table import Column, Table, fold, place

LEVELS = ("country", "state", "county")  # by the number of parts in a region key
KEY_COLUMNS = ("key", "location_key", "open_covid_region_code")
SYMPTOM = re.compile(r"(?:symptom|search[_ ]trends)[:_ ]+(.+)", re.I)
SIMULATED_COUNTRY = "ZZ"  # a code that ISO 3166 gives to no country


@dataclass(frozen=True, eq=False)
class _Batch:
    """The listed values of some rows, symptom after symptom."""

    n_rows: int
    symptoms: list[str]
    counts: np.ndarray
    rows: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class _File:
    table: Table  # the region key and the date of each row
    dates: np.ndarray
    batches: list[_Batch]


def read_gcss(
    source: Sources,
    *,
    level: str = "county",
    blanks: str = "zero",
    read: ReadOptions = DETECT,
    cache_dir: PathLike | None = None,
    start: object = None,
    end: object = None,
) -> Source:
    """A region x symptom x date tensor, with the map from its regions to the level above."""
    if level not in LEVELS:
        raise unknown_name("level", level, LEVELS)
    if blanks not in ("zero", "unknown"):
        raise unknown_name("reading of blanks", blanks, ("zero", "unknown"))
    within(np.empty(0, "M8[us]"), start, end)  # refuse a bad date before a long download
    paths = find_files(source, cache_dir)
    seen = np.zeros(len(LEVELS), np.int64)
    files = [_read_file(path, level, blanks == "zero", read, seen) for path in paths]
    names = ", ".join(map(str, paths[:3])) + (", ..." if len(paths) > 3 else "")
    if not seen[LEVELS.index(level)]:
        others = " or ".join(f"'{each}'" for each, rows in zip(LEVELS, seen, strict=True) if rows)
        remedy = f"Set 'level' to {others}." if others else "There is nothing below the header."
        raise InputError(f"{names}: no rows at the {level} level. {remedy}")

    dates = np.concatenate([file.dates for file in files])
    keep = within(dates, start, end)
    if not keep.any():
        raise InputError(
            f"{names}: the dates run from {show(dates.min())} to {show(dates.max())}, outside "
            "'start' and 'end'."
        )
    keys = pd.concat([file.table.frame["key"] for file in files])
    regions, region_of = _unite(keys[keep], _region_key)
    symptoms, _ = _unite(pd.Series([s for f in files for s in f.batches[0].symptoms]), _symptom_key)
    steps = fill_steps(np.unique(dates[keep]), "date")
    modes = (Mode(level, regions), Mode("symptom", symptoms), Mode("date", steps, ordered=True))
    check_size(modes)

    row_keys = np.full(len(dates), -1)
    row_keys[keep] = region_of * len(symptoms) * len(steps) + np.searchsorted(steps, dates[keep])
    _check_repeats(files, row_keys)
    cells = _assemble(files, row_keys, modes)
    simulated = all(region.startswith(SIMULATED_COUNTRY) for region in regions)
    notes = [f"{1 - len(cells) / cells.size:.0%} of the cells are blank, and read as {blanks}."]
    if skipped := seen.sum() - seen[LEVELS.index(level)]:
        notes.append(f"{skipped:,} rows of other levels than {level} are left out.")
    if gaps := len(steps) - len(np.unique(dates[keep])):
        notes.append(f"{gaps:,} dates have no row at all, and are read as {blanks} too.")
    if simulated:
        notes.insert(0, "The data are simulated.")
    name = "simulated GCSS" if simulated else "GCSS"
    tensor = Tensor(name, modes, cells, blanks == "zero", simulated)
    return Source(tensor, region_groupings(modes[0]), tuple(notes))


def region_groupings(regions: Mode) -> tuple[Aggregation, ...]:
    """Counties into states, or states into countries, by the region key."""
    if regions.name == LEVELS[0]:
        return ()
    parents = pd.Series([re.sub(r"[-_][^-_]*$", "", key) for key in regions.labels])
    labels, groups = _unite(parents, _region_key)
    return (Aggregation(LEVELS[LEVELS.index(regions.name) - 1], 0, labels, groups),)


def _region_key(text: str) -> str:
    return text.replace("-", "_")


def _symptom_key(text: str) -> str:
    return re.sub(r"\W+", "", fold(text))


def _unite(texts: pd.Series, key: Callable[[str], str]) -> tuple[np.ndarray, np.ndarray]:
    """Labels that the layouts punctuate differently, sorted, and the position of each text."""
    codes, spellings = pd.factorize(texts, sort=True)
    keys = [key(text) for text in spellings]
    _, first, position = np.unique(keys, return_index=True, return_inverse=True)
    return spellings.to_numpy(object)[first], position[codes]


def _is_symptom(header: str) -> bool:
    return bool(SYMPTOM.fullmatch(header))


def _read_file(
    path: Path, level: str, drop_zeros: bool, read: ReadOptions, seen: np.ndarray
) -> _File:
    """Keeps only the listed values of each batch, and counts each level's rows into `seen`."""
    frames, batches, n_values = [], [], 0
    for table in _with_progress(read_batches(path, read, _is_symptom), path.name):
        headers = [header for header in table.columns if _is_symptom(header)]
        if not headers:
            raise InputError(
                f"{path} has no symptom columns. GCSS names them like symptom_Cough, "
                "symptom:Cough or search_trends_cough."
            )
        keys = _region_keys(table)
        depth = keys.str.count(r"[-_]").to_numpy()
        seen += np.bincount(depth, minlength=len(LEVELS))[: len(LEVELS)]
        keep = depth == LEVELS.index(level)
        frames.append(pd.DataFrame({"key": keys, "date": table.frame[table.column("date")]})[keep])
        values = _values(table, headers)
        listed = (values == values) & keep
        if drop_zeros:
            listed &= values != 0
        flat = np.flatnonzero(listed)
        edges = np.arange(len(headers) + 1) * len(table)
        counts = np.diff(np.searchsorted(flat, edges))
        rows = (np.cumsum(keep, dtype=np.int32) - 1)[flat - np.repeat(edges[:-1], counts)]
        kept = values.ravel()[flat]
        if (wrong := ~np.isfinite(kept)).any():
            column, row = divmod(int(flat[wrong.argmax()]), len(table))
            raise table.error(headers[column], row, "is infinite. Correct it or leave it blank.")
        symptoms = [SYMPTOM.sub(r"\1", header).replace("_", " ") for header in headers]
        batches.append(_Batch(int(keep.sum()), symptoms, counts, rows, kept))
        n_values += len(kept)
        require_memory(28 * n_values, f"Reading {path}", "Read fewer regions or symptoms.")
    table = table.with_frame(pd.concat(frames))
    dates = Column.of(table, "date")
    return _File(table, parse_dates(dates, whole=True)[dates.codes], batches)


def _with_progress(batches: Iterator[Table], name: str) -> Iterator[Table]:
    with progress(name, True, "rows") as advance:
        n_rows = 0
        for batch in batches:
            advance(n_rows := n_rows + len(batch), 0, "")
            yield batch


def _region_keys(table: Table) -> pd.Series:
    def texts(name: str) -> pd.Series:
        column = Column.of(table, name)
        cells = pd.array([text.upper() for text in column.texts], "str")
        return pd.Series(cells[column.codes], table.frame.index)

    if (name := table.find(*KEY_COLUMNS)) is not None:
        keys = texts(name)
    elif (name := table.find("country_region_code")) is not None:  # later exports have no key
        state, county = (texts(table.column(f"sub_region_{n}_code")) for n in (1, 2))
        keys = state.where(state != "", texts(name))
        keys = keys.where(county == "", keys + "-" + county.str.zfill(5))
    else:
        raise InputError(f"{table.name} has no region column: one of {', '.join(KEY_COLUMNS)}.")
    if (blank := (keys == "").to_numpy()).any():
        raise table.error(name, int(blank.argmax()), "is blank where a region key belongs.")
    return keys


def _values(table: Table, headers: list[str]) -> np.ndarray:
    """Symptoms by rows. Text is parsed all at once, so that one decimal mark holds for all."""
    frame = table.frame[headers]
    if all(dtype.kind == "f" for dtype in frame.dtypes) and not table.options.missing:
        return np.ascontiguousarray(frame.to_numpy(np.float32).T)
    stacked = pd.concat([frame[header] for header in headers]).to_frame("symptom")
    try:
        values = parse_numbers(table.with_frame(stacked), "symptom")
    except InputError:
        for header in headers:  # to name the column, where one alone is at fault
            parse_numbers(table, header)
        raise
    return values.astype(np.float32).reshape(len(headers), len(table))


def _check_repeats(files: Sequence[_File], row_keys: np.ndarray) -> None:
    """Files may share a region and a date only if they list different symptoms."""
    owner = np.repeat(np.arange(len(files)), [len(file.dates) for file in files])
    symptoms = [{_symptom_key(s) for s in file.batches[0].symptoms} for file in files]
    for file, names in zip(files, symptoms, strict=True):
        if len(names) < len(file.batches[0].symptoms):
            raise InputError(f"{file.table.name} has two columns for one symptom. Remove one.")
    repeated = np.flatnonzero(pd.Series(row_keys).duplicated(keep=False) & (row_keys >= 0))
    earlier: dict[int, list[int]] = {}
    for row in repeated.tolist():
        for other in earlier.setdefault(row_keys[row], []):
            if symptoms[owner[row]] & symptoms[owner[other]]:
                here, there = (place([file.table for file in files], i) for i in (row, other))
                raise InputError(
                    f"{here} repeats the region and date of {there}. Give each once, and do not "
                    "mix daily and weekly files."
                )
        earlier[row_keys[row]].append(row)


def _pieces(
    files: Sequence[_File], row_keys: np.ndarray, modes: Sequence[Mode]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The flat keys and the values of each batch, which is then let go."""
    position = {_symptom_key(label): i for i, label in enumerate(modes[1].labels)}
    start = 0
    for file in files:
        symptoms = [position[_symptom_key(s)] for s in file.batches[0].symptoms]
        while file.batches:
            batch = file.batches.pop(0)
            base = row_keys[start : start + batch.n_rows][batch.rows]
            keys = base + np.repeat(np.array(symptoms) * len(modes[2]), batch.counts)
            keep = slice(None) if base.min(initial=0) >= 0 else base >= 0
            yield keys[keep], batch.values[keep]
            start += batch.n_rows


def _assemble(files: Sequence[_File], row_keys: np.ndarray, modes: Sequence[Mode]) -> Cells:
    shape = tuple(map(len, modes))
    pieces = _pieces(files, row_keys, modes)
    if math.prod(shape) >= 1 << 31:
        keys, values = map(np.concatenate, zip(*pieces, strict=True))
        order = np.argsort(keys)
        return Cells(shape, keys[order], values[order])
    # With each value in the low half of its key, one sort in place replaces a slow argsort.
    packed = np.concatenate([keys << 32 | values.view(np.uint32) for keys, values in pieces])
    packed.sort()
    values = packed.astype(np.uint32).view(np.float32)
    packed >>= 32
    return Cells(shape, packed, values)
