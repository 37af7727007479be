"""Eurostat's TSV files: keys joined in the first column, periods across, flags after numbers."""

import re

import numpy as np
import pandas as pd

from mtc.tables.publishers.translation import Translation, in_one_unit, parents
from mtc.tables.reading.table import FILE, Table, examples

UNKNOWN_WEEK = re.compile(r"\d{4}-?W99")
CONFIDENTIAL = "c"
REGION = re.compile(r"[A-Z]{2}[A-Z\d]{1,3}")  # of NUTS, where DE11 is in DE1, and that in DE
AGGREGATE = re.compile(r"EU(\d.*|_.*)?|EA(\d.*)?|EEA.*|EFTA")
EURO_AREA = "AT BE CY DE EE EL ES FI FR IE IT LT LU LV MT NL PT SI SK"
UNION = f"{EURO_AREA} BG CZ DK HU PL RO SE"
MEMBERS = {
    "EA19": EURO_AREA, "EA20": f"{EURO_AREA} HR", "EU27_2007": f"{UNION} UK",
    "EU27_2020": f"{UNION} HR", "EU28": f"{UNION} HR UK", "EFTA": "CH IS LI NO",
}  # fmt: skip


def translate(table: Table, value: str | None) -> Translation | None:
    first, *headers = (name for name in table.columns if name != FILE)
    if not (found := re.fullmatch(r"([\w,]+)\\(\w+)", first)) or not headers:
        return None
    names, across, value = found[1].split(","), found[2], value or "value"
    keys = table.frame[first].astype("str").str.strip().str.split(",", expand=True).fillna("")
    if keys.shape[1] != len(names):
        return None
    notes = ["read as a table of Eurostat. Flags such as p and e are dropped; ':' is unknown."]
    if unplaced := list(filter(UNKNOWN_WEEK.fullmatch, headers)):
        notes.append(f"left out {examples(unplaced, 2)}: week 99 holds what has no known week.")
    headers = [name for name in headers if name not in unplaced]
    if across.lower().startswith("time") and headers:
        headers = _of_one_frequency(headers, notes)
    frame = keys.set_axis(names, axis=1).take(np.tile(np.arange(len(keys)), len(headers)))
    frame[across] = np.repeat(headers, len(keys))
    cells = pd.concat([table.frame[name].astype("str") for name in headers]).str.strip()
    number, flags = (
        cells.str.extract(r"^(:|\S*?)\s*([a-zA-Z@]*)$")[side].fillna(cells) for side in (0, 1)
    )
    secret = (number == ":") & flags.str.lower().str.contains(CONFIDENTIAL)
    frame[value] = number.mask(secret, CONFIDENTIAL).array
    long = table.with_frame(frame)
    long = in_one_unit(long, long.find("unit"), notes)
    if "freq" in names:  # the rows of other frequencies are empty under these headers
        filled = long.frame["freq"][long.frame[value] != ":"]
        long = long.where(long.frame["freq"].isin(filled).to_numpy() | filled.empty)
    maps = []
    if "geo" in frame:
        pairs, unknown = _places(set(long.frame["geo"].dropna()))
        if unknown:
            notes.append(f"left out {examples(unknown)}: the file does not list all their members.")
        long, maps = (
            long.where(~long.frame["geo"].isin(unknown).to_numpy()),
            [parents("geo", pairs)],
        )
    modes = [name for name in (*names, across) if long.frame[name].nunique() > 1]
    return Translation(long, {"value": value, "modes": modes or [across]}, notes, maps)


def _of_one_frequency(headers: list[str], notes: list[str]) -> list[str]:
    """The commonest: months or quarters, where years stand among them."""
    forms = [re.sub(r"\d", "0", header) for header in headers]
    usual = max(forms, key=forms.count)
    if others := [header for header, form in zip(headers, forms, strict=True) if form != usual]:
        notes.append(f"left out the periods of another length: {examples(others, 3)}.")
    return [header for header in headers if header not in others]


def _places(codes: set[str]) -> tuple[list[tuple[str, str]], list[str]]:
    """Pairs of child and parent, and the groups of countries that would count some twice."""
    groups = set(filter(AGGREGATE.fullmatch, codes))
    regions = filter(REGION.fullmatch, codes - groups)
    pairs = {(code[: n + 1], code[:n]) for code in regions for n in range(2, len(code))}
    whole = {name for name in groups & MEMBERS.keys() if set(MEMBERS[name].split()) <= codes}
    pairs |= {(country, name) for name in whole for country in MEMBERS[name].split()}
    return sorted(pairs), sorted(groups - whole) * bool(codes - groups)
