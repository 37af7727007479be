"""The Preset, a publisher's usual layout, and helpers for building one."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from mtc.tables.layout.layout import Split
from mtc.tables.reading.table import Table

RATIO_UNITS = re.compile(
    r"^(pc|rt|pch|i\d|p_|avg)|percent|ratio|index|per |^dollars", re.IGNORECASE
)


class Preset(NamedTuple):
    """The user's own settings come before its `fields`.

    With `varying`, a mode that has one label is dropped. `ignored` columns hold no labels.
    """

    office: str
    fields: Mapping[str, Any]
    notes: Sequence[str] = ()
    varying: bool = False
    ignored: Sequence[str] = ()
    warning: str = ""


def splits_of(pairs: Iterable[tuple[str, str]]) -> list[Split]:
    """A split for each parent, from pairs of child and parent."""
    parts: dict[str, dict[str, None]] = {}
    for child, parent in pairs:
        parts.setdefault(parent, {})[child] = None
    return [Split(parent, tuple(children)) for parent, children in parts.items()]


def commonest_unit(table: Table, column: str | None) -> dict[str, list[str]]:
    """A selection of the rows in the commonest unit that can be added up."""
    if column is None or len((units := table.coded(column)).texts) < 2:
        return {}
    texts = [units.texts[each] for each in (-units.counts).argsort(kind="stable")]
    return {column: [next((each for each in texts if not RATIO_UNITS.search(each)), texts[0])]}
