"""Area files of the Quarterly Census of Employment and Wages (US Bureau of Labor Statistics)."""

from collections.abc import Sequence
from typing import Any

from mtc.tables.detection.presets.proposal import Preset, splits_of
from mtc.tables.layout import marks
from mtc.tables.layout.layout import Labelling, Layout
from mtc.tables.reading.table import Table

AREA, OWNER, INDUSTRY, FLAG = "area_fips", "own_code", "industry_code", "disclosure_code"
PADDED, AS_TEXT = (r"^(\d{4})$", r"0\1"), ("^$", "")  # codes stay text, whatever their type
JOBS = ("month1_emplvl", "annual_avg_emplvl")
ESTABLISHMENTS = (
    "qtrly_estabs_count",
    "qtrly_estabs",
    "annual_avg_estabs_count",
    "annual_avg_estabs",
)
OWNERS = {"0": "12345", "8": "123", "9": "235"}  # all; government; all but federal
SUPERSECTORS = {
    "1011": "11 21", "1012": "23", "1013": "31-33", "1021": "22 42 44-45 48-49", "1022": "51",
    "1023": "52 53", "1024": "54 55 56", "1025": "61 62", "1026": "71 72", "1027": "81",
    "1028": "92", "1029": "99",
}  # fmt: skip
SECTORS = {
    "31": "31-33",
    "32": "31-33",
    "33": "31-33",
    "44": "44-45",
    "45": "44-45",
    "48": "48-49",
    "49": "48-49",
}


def preset(table: Table, layout: Layout, lines: Sequence[str]) -> Preset | None:
    if not all(map(table.find, (AREA, OWNER, INDUSTRY, FLAG, "agglvl_code"))):
        return None
    if not (value := layout.value or table.find(*JOBS)):
        return None
    areas = [code.zfill(5) for code in table.coded(table.column(AREA)).texts]
    states = [(area, area[:2] + "000") for area in areas if area.isdigit()]
    nation = [(area, "US000") for _, area in states if area[:2] not in ("72", "78")]
    industries = table.coded(table.column(INDUSTRY)).texts
    times = [
        n for n in ("year", "qtr") if table.find(n) and len(table.coded(table.column(n)).texts) > 1
    ]
    as_text = {
        n: Labelling((n,), replace=(PADDED,) if n == AREA else (AS_TEXT,))
        for n in (AREA, OWNER, INDUSTRY)
    }
    fields: dict[str, Any] = {
        "value": value,
        "modes": as_text | {name: Labelling((name,)) for name in times},
        "parts": {
            AREA: splits_of((area, above) for area, above in states + nation if area != above),
            OWNER: splits_of((part, owner) for owner, parts in OWNERS.items() for part in parts),
            INDUSTRY: splits_of(pair for code in industries for pair in _lineage(code)),
        },
        "absent": (0, 0),
    }
    if (size := table.find("size_code")) and len(table.coded(size).texts) > 1:
        fields["select"] = {size: ["0"]}  # classes of size repeat the other rows
    if (establishments := table.find(*ESTABLISHMENTS)) != table.find(value):  # never withheld
        fields |= {
            "flag": FLAG,
            "flag_hides": True,
            "flags": {"N": marks.WITHHELD, "-": marks.NOTE},
        }
        fields["indicator"] = [establishments] * bool(establishments)
    return Preset("the QCEW", fields, [f"the value is '{value}'; --value chooses another."])


def _lineage(code: str) -> list[tuple[str, str]]:
    """Pairs of child and parent, from an industry up to 10, which is all of them."""
    supersector = next((s for s, sectors in SUPERSECTORS.items() if code in sectors.split()), None)
    parent = supersector or SECTORS.get(code[:-1], code[:-1])
    return [(code, parent), *_lineage(parent)] if len(parent) > 1 else []
