"""The names that a table gives to its own codes, such as an area's title beside its number."""

import re
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from mtc.tables.reading.dates import names_time
from mtc.tables.reading.table import Column, header_key
from mtc.tables.totals.hierarchy import Hierarchy

if TYPE_CHECKING:
    from mtc.tables.detection.drafts import Draft

NAMING = re.compile(r"(name|nm|title|label|desc|description|text|libell[eé]|bezeichnung|nombre)$")
CODE = re.compile(r"\S*\d\S*|[A-Z_-]{1,6}")
MOST_NAMED = 100_000  # labels of a column: with more, their names would outweigh the figures


def names_column(draft: "Draft", hierarchy: Hierarchy) -> Column | None:
    """The column that names a mode's labels, if those are codes."""
    headers = draft.figures.describing.get(hierarchy.name, ())
    headers = [each for each in headers if NAMING.search(header_key(each))]
    if not headers or len(hierarchy) > MOST_NAMED or names_time(hierarchy.name):
        return None
    if not _are_codes(hierarchy.labels.texts):
        return None
    columns = (draft.table.coded(draft.table.column(each)) for each in headers)
    best = max(columns, key=lambda column: len(column.distinct))
    # One with far fewer names, such as each county's state, only classes them.
    own = len(best.distinct) > len(hierarchy) / 2
    return best if own and not _are_codes(best.texts) else None


def _are_codes(texts: list[str]) -> bool:
    return sum(bool(CODE.fullmatch(text)) for text in texts) > len(texts) / 2


def named_labels(draft: "Draft", hierarchy: Hierarchy) -> list[str]:
    """Each label as a reader knows it. A name that several codes share is followed by each."""
    texts = hierarchy.labels.texts
    if (column := names_column(draft, hierarchy)) is None:
        return [text or "(blank)" for text in texts]
    own = np.zeros(len(texts), np.int64)
    own[hierarchy.labels.codes] = column.codes
    names = [column.texts[each] for each in own]
    counts = Counter(names)
    return [
        f"{name} ({text})" if name and counts[name] > 1 else name or text or "(blank)"
        for name, text in zip(names, texts, strict=True)
    ]
