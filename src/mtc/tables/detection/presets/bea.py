"""Regional files of the US Bureau of Economic Analysis: lines indented under their totals."""

import math
from collections.abc import Sequence

from mtc.core.published import Status
from mtc.tables.detection.presets.proposal import Preset, commonest_unit, splits_of
from mtc.tables.layout import marks
from mtc.tables.layout.labelling import choices, chosen_rows, label_column
from mtc.tables.layout.layout import Labelling, Layout
from mtc.tables.layout.marks import Meaning
from mtc.tables.reading.table import Table

FOOTNOTE = ((r"( \d+/)*[ *]*$", ""),)
NATION = "00000"
REGIONS = "9"  # their codes begin so, and they overlap the states
# (L) is under 10 jobs, or under $50,000.
SMALL = {"jobs": (0, 9), "thousands": (-math.inf, 49), "millions": (-math.inf, 0.5)}
CHAINED = "chained dollars do not add up, so the totals are not made to be the sums of their parts."


def preset(table: Table, layout: Layout, lines: Sequence[str]) -> Preset | None:
    headers = [table.find(name) for name in ("GeoFIPS", "GeoName", "LineCode", "Description")]
    if None in headers or not layout.across:
        return None
    fips, place, code, line = map(str, headers)
    time, unit = (layout.headings or "")[0], table.find("Unit")
    blank = {code: [""]} if "" in table.coded(code).texts else {}
    select = layout.select or commonest_unit(table, unit)
    table = table.where(chosen_rows(table, select, blank))
    modes = {
        place: Labelling((place,), replace=FOOTNOTE, code=fips),
        line: Labelling((line,), replace=FOOTNOTE, code=code),
        time: Labelling(
            (time,), replace=((":", "-"),) * any(":" in t for t in table.coded(time).texts)
        ),
    }
    if len(table.coded(time).texts) == 1:
        del modes[time]
    columns = [table.coded(fips), label_column(table, place, modes[place])]
    rows = choices([*columns, table.coded(table.find("Region") or fips)])[1]
    places = {each.strip(' "').zfill(5): (name, region) for each, name, region in rows}
    above = {c: NATION if c.endswith("000") else c[:2] + "000" for c in places if c[0] != REGIONS}
    regions = {region: each for each, (_, region) in places.items() if each[0] == REGIONS}
    pairs = [(c, p) for c, p in above.items() if p in places and c != p]
    pairs += [
        (c, regions[places[c][1]]) for c in above if c.endswith("000") and places[c][1] in regions
    ]
    units = table.coded(unit or line).texts[0].lower()
    small = [Meaning(Status.WITHHELD, *ends) for word, ends in SMALL.items() if word in units]
    fields = {
        "select": select,
        "leave_out": blank,
        "modes": modes,
        "marks": {"(D)": marks.WITHHELD, "(L)": next(iter(small), marks.WITHHELD)},
        "parts": {place: splits_of((places[c][0], places[p][0]) for c, p in pairs)},
        "sums": False if "chained" in units else None,
    }
    return Preset("the BEA", fields, warning=CHAINED * ("chained" in units))
