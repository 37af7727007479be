"""The names that a table gives to its own codes, such as an area's title beside its number."""

import re
from collections import Counter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mtc.tables.reading.dates import names_time
from mtc.tables.reading.table import Column, header_key
from mtc.tables.totals.hierarchy import Hierarchy

if TYPE_CHECKING:
    from mtc.tables.detection.drafts import Draft

NAMING = re.compile(r"(name|nm|title|label|desc|description|text|libell[eé]|bezeichnung|nombre)$")
CODE = re.compile(r"\S*\d\S*|[A-Z_-]{0,6}|[^a-z ]*_[^a-z ]*")
MOST_NAMED = 100_000  # labels of a column: with more, their names would outweigh the figures
# The share of distinct names that a column needs, if its header says that it names and if not.
# One with fewer, such as each county's state, only classes the labels.
DISTINCT_IF_SAID, DISTINCT_IF_NOT = 0.5, 0.8
FEWEST_TO_TELL = 4  # labels: fewer may each have a class of their own


class Names(NamedTuple):
    """Each label as a reader knows it. `column` has them, unless they are the labels themselves."""

    column: str | None
    labels: list[str]


def names_of(draft: "Draft", hierarchy: Hierarchy) -> Names:
    """Each label's name. A name that several codes share has the code after it in brackets."""
    texts = hierarchy.labels.texts
    column, names = _naming_column(draft, hierarchy) or (None, texts)
    counts = Counter(names)
    labels = [
        f"{name} ({text})" if name and counts[name] > 1 else name or text or "(blank)"
        for name, text in zip(names, texts, strict=True)
    ]
    return Names(column, labels)


def _naming_column(draft: "Draft", hierarchy: Hierarchy) -> tuple[str, list[str]] | None:
    headers, size = draft.figures.describing.get(hierarchy.name), len(hierarchy)
    if not headers or size > MOST_NAMED or names_time(hierarchy.name):
        return None
    if not _are_codes(hierarchy.labels.texts):
        return None
    rows = np.zeros(size, np.int64)
    rows[hierarchy.labels.codes] = np.arange(len(hierarchy.labels.codes))
    table, candidates = draft.table.with_frame(draft.table.frame.iloc[rows]), []
    for header in map(table.column, headers):
        names, key = Column.of(table, header).by_row.tolist(), header_key(header)
        header_says_name = bool(NAMING.search(key)) or header_key(hierarchy.name).startswith(key)
        share = len(set(names)) / size
        least_share = (
            DISTINCT_IF_SAID
            if header_says_name
            else DISTINCT_IF_NOT
            if size >= FEWEST_TO_TELL
            else 1
        )
        if share > least_share and not _are_codes(names):
            candidates.append((header_says_name, share, header, names))
    return max(candidates)[2:] if candidates else None


def _are_codes(texts: list[str]) -> bool:
    return sum(bool(CODE.fullmatch(text)) for text in texts) > len(texts) / 2
