"""What a publisher's layout comes to."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from mtc.tables.reading.table import Table, examples

RATIO_UNITS = re.compile(
    r"^(pc|rt|pch|i\d|p_|avg)|percent|ratio|index|per |^dollars", re.IGNORECASE
)


class Translation(NamedTuple):
    table: Table
    settings: dict[str, Any]  # arguments of `mtc.complete`; the user's own come first
    notes: list[str]
    maps: Sequence[pd.DataFrame] = ()  # from `parents`


def parents(mode: str, pairs: Sequence[tuple[str, str]]) -> pd.DataFrame:
    """A map of child and parent."""
    return pd.DataFrame(list(pairs), columns=[mode, "parent"], dtype="str")


def in_one_unit(table: Table, column: str | None, notes: list[str]) -> Table:
    """The rows in the commonest unit that can be added up."""
    if column is None:
        return table
    units = table.frame[column].astype("str").str.strip()
    counts = units.value_counts()
    if len(counts) < 2:
        return table
    kept = next((unit for unit in counts.index if not RATIO_UNITS.search(unit)), counts.index[0])
    notes.append(
        f"only rows in '{kept}' are read, and not those in {examples(counts.index.drop(kept))}."
    )
    return table.where((units == kept).to_numpy())
