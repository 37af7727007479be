"""Regional files of the US Bureau of Economic Analysis: lines indented under their totals."""

import re

from mtc.tables.publishers.translation import Translation, in_one_unit, parents
from mtc.tables.reading.table import Table

FOOTNOTE = r"( \d+/)*[ *]*$"
NATION = "00000"
REGIONS = "9"  # their codes begin so, and they overlap the states
LESS_THAN_TEN = "(L)"  # in tables of jobs; elsewhere its limit is in dollars


def translate(table: Table, value: str | None) -> Translation | None:
    found = [table.find(name) for name in ("GeoFIPS", "GeoName", "LineCode", "Description")]
    if None in found:
        return None
    fips, place, code, line = map(str, found)
    notes = ["read as a regional table of the BEA, where (D) is withheld and has no range."]
    table = in_one_unit(
        table.where(table.frame[code].notna().to_numpy()), table.find("Unit"), notes
    )
    frame = table.frame.copy()
    frame[fips] = frame[fips].astype("str").str.strip(' "').str.zfill(5)
    for name, key in ((place, fips), (line, code)):
        frame[name] = frame[name].astype("str").str.replace(FOOTNOTE, "", regex=True)
        shared = frame.groupby(frame[name].str.strip().to_numpy())[key].transform("nunique") > 1
        frame[name] = frame[name].mask(shared, frame[name] + " (" + frame[key].astype("str") + ")")
    places = dict(zip(frame[fips], frame[place], strict=True))
    above = {c: NATION if c.endswith("000") else c[:2] + "000" for c in places if c[0] != REGIONS}
    pairs = [(places[c], places[p]) for c, p in above.items() if p in places and c != p]
    if region := table.find("Region"):  # each state's, and each region's own
        numbers = dict(zip(frame[fips], frame[region].astype("str").str.strip(), strict=True))
        regions = {numbers[code]: code for code in places if code[0] == REGIONS}
        states = [code for code in above if code.endswith("000") and numbers[code] in regions]
        pairs += [(places[code], places[regions[numbers[code]]]) for code in states]
    years = [name for name in table.columns if re.match(r"\d{4}", name)]
    table = table.with_frame(frame[[place, line, *years]])
    quarters = {name: name.replace(":", "-") for name in years if ":" in name}
    table = table.with_frame(table.frame.rename(columns=quarters))
    if len(years) == 1:  # which would not be taken for a wide table
        table = table.with_frame(table.frame.set_axis([place, line, value or "value"], axis=1))
    jobs = "jobs" in str(frame.get("Unit", frame[line]).iloc[0])
    settings = {"withheld": {LESS_THAN_TEN: (0, 9)}} if jobs else {}
    return Translation(table, settings, notes, [parents(place, pairs)] * bool(pairs))
