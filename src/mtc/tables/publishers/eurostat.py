"""Eurostat's TSV files: keys joined in the first column, periods across, flags after numbers."""

import re

import numpy as np
import pandas as pd

from mtc.tables.publishers.translation import Translation, in_one_unit
from mtc.tables.reading.table import FILE, Table

UNKNOWN_WEEK = re.compile(r"\d{4}-?W99")
CONFIDENTIAL = "c"


def translate(table: Table, value: str | None) -> Translation | None:
    first, *headers = (name for name in table.columns if name != FILE)
    if not (found := re.fullmatch(r"([\w,]+)\\(\w+)", first)) or not headers:
        return None
    names, across, value = found[1].split(","), found[2], value or "value"
    keys = table.frame[first].astype("str").str.split(",", expand=True)
    if keys.shape[1] != len(names):
        return None
    notes = ["read as a table of Eurostat. Flags such as p and e are dropped; ':' is unknown."]
    if unplaced := list(filter(UNKNOWN_WEEK.fullmatch, headers)):
        notes.append(f"{', '.join(unplaced)} is left out: week 99 holds what has no known week.")
    headers = [name for name in headers if name not in unplaced]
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
    modes = [name for name in (*names, across) if long.frame[name].nunique() > 1]
    return Translation(long, {"value": value, "modes": modes or [across]}, notes)
