"""CDC WONDER's exports, as text or CSV. Their footer says which rows are shown."""

import re

import numpy as np

from mtc.tables.inputs import ABSENT
from mtc.tables.publishers.translation import Translation
from mtc.tables.reading.numbers import holds_numbers
from mtc.tables.reading.table import Column, Table

COUNTS = ("Deaths", "Births", "Count", "Cases", "Fetal Deaths", "Events Reported")
WEEK = re.compile(r"\d{4}/\d\d")
CANCER_LIMIT, USUAL_LIMIT = 15, 9  # the largest count that is suppressed


def translate(table: Table, value: str | None) -> Translation | None:
    names = [name for name in table.columns if f"{name} Code" in table.columns]
    footer = "\n".join(table.footer)
    if not names or not (table.columns[0] == "Notes" or "wonder.cdc.gov" in footer):
        return None
    measures = table.columns[table.columns.index(f"{names[-1]} Code") + 1 :]
    if not (value := value or table.find(*COUNTS, *measures[:1])):
        return None
    frame = table.frame.copy()
    for name in names:
        labels, codes = (Column.of(table, each) for each in (name, f"{name} Code"))
        # A year may be named "2024 (provisional)", and two places may share a name.
        if (
            re.search("Year|Month", name)
            and "Age" not in name
            or len(labels.distinct) < len(codes.distinct)
        ):
            labels = codes
        texts = labels.texts
        if "Week" in name and all(WEEK.fullmatch(code) for code in codes.texts if code):
            labels, texts = codes, [code.replace("/", "-W") for code in codes.texts]
        frame[name] = np.array([text or "Total" for text in texts], object)[labels.codes]
    zeros, suppressed = (
        (found := re.search(f"Show {what}: (True|False)", footer)) and found[1] == "True"
        for what in ("Zero Values", "Suppressed")
    )
    top = CANCER_LIMIT if re.search("Dataset:.*Cancer Statistics", footer) else USUAL_LIMIT
    small = (1 if zeros else 0, top)
    notes = [f"read as an export of CDC WONDER, where a suppressed count is {small[0]} to {top}."]
    withheld = {"Suppressed": small}
    if zeros is not None and suppressed is not None and not (zeros and suppressed):
        withheld[ABSENT] = (0, 0) if suppressed else small
        notes.append("an absent row is {} to {}, by the footer.".format(*withheld[ABSENT]))
    notes.append(f"WONDER's terms forbid publishing counts of {top} or fewer, or rates from them.")
    settings = {"value": value, "modes": names, "withheld": withheld}
    if (
        (people := table.find("Population"))
        and people != value
        and holds_numbers(table, people)
        and Column.of(table, people).texts[0][:1].isdigit()
    ):
        settings["indicator"] = people
    return Translation(table.with_frame(frame), settings, notes)
