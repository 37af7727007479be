"""Eurostat's exports: regions within countries, groups of countries, and periods of all lengths."""

import re
from collections.abc import Sequence
from typing import Any

from mtc.tables.detection.presets.proposal import Preset, commonest_unit, splits_of
from mtc.tables.layout.labelling import chosen_rows
from mtc.tables.layout.layout import Labelling, Layout, Split
from mtc.tables.reading.table import FILE, Table

UNKNOWN_WEEK = re.compile(r"\d{4}-?W99")
REGION = re.compile(r"[A-Z]{2}[A-Z\d]{1,3}")  # of NUTS, where DE11 is in DE1, and that in DE
AGGREGATE = re.compile(r"EU(\d.*|_.*)?|EA(\d.*)?|EEA.*|EFTA")
EURO_AREA = "AT BE CY DE EE EL ES FI FR IE IT LT LU LV MT NL PT SI SK"
UNION = f"{EURO_AREA} BG CZ DK HU PL RO SE"
MEMBERS = {
    "EA19": EURO_AREA, "EA20": f"{EURO_AREA} HR", "EU27_2007": f"{UNION} UK",
    "EU27_2020": f"{UNION} HR", "EU28": f"{UNION} HR UK", "EFTA": "CH IS LI NO",
}  # fmt: skip
GROUP_NAMES = {
    r"european union.*27.*2020": "EU27_2020", r"european union.*27.*2007": "EU27_2007",
    r"european union.*28": "EU28", r"euro area\W+19": "EA19", r"euro area\W+20 ": "EA20",
    r"european free trade": "EFTA", r"european (union|economic area)": "EU_", r"euro area": "EA",
}  # fmt: skip
OWN_CODES = {"GR": "EL", "GB": "UK"}  # where Eurostat's differ from ISO's


def preset(table: Table, layout: Layout, lines: Sequence[str]) -> Preset | None:
    geo = table.find("geo", "GEO (Labels)", "GEO (Codes)", "Geopolitical entity (reporting)")
    time = (layout.headings or [""])[-1]
    timed = time.lower().startswith("time") or table.find("TIME_PERIOD", "TIME")
    known = geo and (timed or "(" in geo)
    if not (layout.joined or known) or table.find("DGUID"):
        return None
    fields: dict[str, Any] = {"select": commonest_unit(table, table.find("unit"))}
    if layout.across and time.lower().startswith("time"):
        fields["leave_out"] = _odd_periods(table, time, layout)
    if layout.joined:
        names = [name for name in table.columns if name not in (layout.value or "value", FILE)]
        fields["modes"] = {name: Labelling((name,)) for name in names}
    if geo:
        fields["parts"] = {geo: _places(table.coded(geo).texts)}
    if table.find("OBS_VALUE"):
        fields |= {"value": "OBS_VALUE", "flag": table.find("CONF_STATUS", "OBS_FLAG")}
    return Preset("Eurostat", fields, varying=True)


def _odd_periods(table: Table, time: str, layout: Layout) -> dict[str, list[str]]:
    """Week 99, which holds what has no known week, and periods not of the commonest length."""
    periods = table.coded(time).texts
    forms = [re.sub(r"\d", "0", each) for each in periods]
    usual = max(forms, key=forms.count)
    odd = [
        p
        for p, form in zip(periods, forms, strict=True)
        if form != usual or UNKNOWN_WEEK.fullmatch(p)
    ]
    left_out = {time: odd} if odd else {}
    if (freq := table.find("freq")) and len(table.coded(freq).texts) > 1:
        rows = table.where(chosen_rows(table, {}, left_out))
        filled = rows.where(~rows.coded(rows.column(layout.value or "value")).rows_with({":"}))
        left_out[freq] = sorted(set(table.coded(freq).texts) - set(filled.coded(freq).texts))
    return {name: labels for name, labels in left_out.items() if labels}


def _code(label: str) -> str:
    if match := re.match(r"([A-Z][A-Z\d_]+)(?: - |:|$)", label):
        return match[1]
    name = label.lower()
    if group := next((code for words, code in GROUP_NAMES.items() if re.match(words, name)), None):
        return group
    from babel import Locale

    countries = {each.lower(): code for code, each in Locale("en").territories.items()}
    code = countries.get(re.sub(r" \(.*|\*$", "", name), label)
    return OWN_CODES.get(code, code)


def _places(labels: Sequence[str]) -> list[Split]:
    """The splits of places. A group of countries has known parts only if all are in the file."""
    by_code = {_code(label): label for label in labels}
    groups = {label for label in labels if AGGREGATE.fullmatch(_code(label))}
    regions = [
        code for code, label in by_code.items() if REGION.fullmatch(code) and label not in groups
    ]
    pairs = {(code[: n + 1], code[:n]) for code in regions for n in range(2, len(code))}
    # A sole region, such as UKN0, that has more than nine parts numbers them on from UKN10.
    sole = {c: c[:-2] + "0" for c in regions if c[:-1] not in by_code and c[:-2] + "0" in by_code}
    pairs = {(c, sole.get(c, p)) for c, p in pairs}
    whole = [g for g in MEMBERS if g in by_code and set(MEMBERS[g].split()) <= by_code.keys()]
    pairs |= {(country, group) for group in whole for country in MEMBERS[group].split()}
    splits = splits_of((by_code.get(c, c), by_code.get(p, p)) for c, p in sorted(pairs))
    unknown = sorted(groups - {by_code[group] for group in whole}) * (len(groups) < len(labels))
    return splits + [Split(label, ()) for label in unknown]
