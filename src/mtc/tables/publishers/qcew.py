"""Area files of the Quarterly Census of Employment and Wages (US Bureau of Labor Statistics)."""

from mtc.tables.inputs import ABSENT
from mtc.tables.publishers.translation import Translation, parents
from mtc.tables.reading.table import Table

AREA, OWNER, INDUSTRY, FLAG = "area_fips", "own_code", "industry_code", "disclosure_code"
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


def translate(table: Table, value: str | None) -> Translation | None:
    if not {AREA, OWNER, INDUSTRY, FLAG, "agglvl_code"} <= set(table.columns):
        return None
    if not (value := value or table.find(*JOBS)):
        return None
    if "size_code" in table.columns:  # classes of size repeat the other rows
        table = table.where((table.frame["size_code"].astype("str") == "0").to_numpy())
    frame = table.frame.astype(dict.fromkeys((AREA, OWNER, INDUSTRY), "str"))
    frame[AREA] = frame[AREA].str.zfill(5)
    frame[FLAG] = frame[FLAG].where(frame[FLAG] == "N", "")  # a dash marks a true zero
    states = [(area, area[:2] + "000") for area in frame[AREA].unique() if area.isdigit()]
    nation = [(area, "US000") for _, area in states if area[:2] not in ("72", "78")]
    maps = [
        parents(AREA, [(area, above) for area, above in states + nation if area != above]),
        parents(OWNER, [(part, owner) for owner, parts in OWNERS.items() for part in parts]),
        parents(INDUSTRY, [pair for code in frame[INDUSTRY].unique() for pair in _lineage(code)]),
    ]
    times = [name for name in ("year", "qtr") if name in frame and frame[name].nunique() > 1]
    settings = {
        "value": value,
        "flag": FLAG,
        "modes": [AREA, OWNER, INDUSTRY, *times],
        "withheld": {ABSENT: (0, 0)},
    }
    if (establishments := table.find(*ESTABLISHMENTS)) == value:
        del settings["flag"]  # those are never withheld
    elif establishments:
        settings["indicator"] = establishments
    notes = [f"read as QCEW area files. The value is '{value}'; --value chooses another."]
    return Translation(table.with_frame(frame), settings, notes, maps)


def _lineage(code: str) -> list[tuple[str, str]]:
    """Pairs of child and parent, from an industry up to 10, which is all of them."""
    supersector = next((s for s, sectors in SUPERSECTORS.items() if code in sectors.split()), None)
    parent = supersector or SECTORS.get(code[:-1], code[:-1])
    return [(code, parent), *_lineage(parent)] if len(parent) > 1 else []
