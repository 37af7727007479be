"""CDC WONDER's exports, as text or CSV. Their footer says which rows are shown."""

import re
from collections.abc import Sequence
from typing import Any

from mtc.core.published import Status
from mtc.tables.detection.account import range_in_words
from mtc.tables.detection.presets.proposal import Preset
from mtc.tables.layout.layout import Labelling, Layout
from mtc.tables.layout.marks import Meaning
from mtc.tables.layout.values import Written
from mtc.tables.reading.kinds import holds_numbers
from mtc.tables.reading.table import Table

COUNTS = ("Deaths", "Births", "Count", "Cases", "Fetal Deaths", "Events Reported")
WEEK = re.compile(r"\d{4}/\d\d")
CANCER_LIMIT, USUAL_LIMIT = 15, 9  # the largest count that is suppressed
BLANK_IS_TOTAL = ("^$", "Total")


def preset(table: Table, layout: Layout, lines: Sequence[str]) -> Preset | None:
    names = [name for name in table.columns if table.find(f"{name} Code")]
    footer = "\n".join(lines).lower()
    if not names or not (table.columns[0].lower() == "notes" or "wonder.cdc.gov" in footer):
        return None
    measures = table.columns[table.columns.index(table.column(f"{names[-1]} Code")) + 1 :]
    if not (value := table.find(layout.value or "") or table.find(*COUNTS, *measures[:1])):
        return None
    zeros, suppressed = (
        (match := re.search(f"show {what}: (true|false)", footer)) and match[1] == "true"
        for what in ("zero values", "suppressed")
    )
    limit = CANCER_LIMIT if re.search("dataset:.*cancer statistics", footer) else USUAL_LIMIT
    small = (1 if zeros else 0, limit)
    fields: dict[str, Any] = {
        "value": value,
        "modes": {name: _labelling(table, name) for name in names},
        "marks": {"Suppressed": Meaning(Status.WITHHELD, *small)},
    }
    notes = [f"WONDER's terms forbid publishing counts of {limit} or fewer, or rates from them."]
    if zeros is not None and suppressed is not None and not (zeros and suppressed):
        counts = Written.of(table, value).numbers
        shows_small = bool(((counts > 0) & (counts <= limit)).any())  # so nothing is suppressed
        fields["absent"] = (0, 0) if suppressed or shows_small else small
        notes.insert(0, f"an absent row is {range_in_words(*fields['absent'])}, by the footer.")
    if (people := table.find("Population")) and people != value and holds_numbers(table, people):
        fields["indicator"] = [people] * table.coded(people).texts[0][:1].isdigit()
    return Preset("CDC WONDER", fields, notes)


def _labelling(table: Table, name: str) -> Labelling:
    """Labels by name, or by code for periods, as "2024 (provisional)", and for shared names."""
    labels, codes = (table.coded(table.column(each)) for each in (name, f"{name} Code"))
    replace = (BLANK_IS_TOTAL,) * ("" in labels.texts)
    if "week" in name.lower() and all(WEEK.fullmatch(code) for code in codes.texts if code):
        return Labelling((codes.name,), replace=(("/", "-W"), *replace))
    dated = re.search("year|month", name.lower()) and "age" not in name.lower()
    by_code = dated or len(labels.distinct) < len(codes.distinct)
    return Labelling((codes.name if by_code else name,), replace=replace)
