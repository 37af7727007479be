"""Offices and formats that only have marks or flags of their own."""

from collections.abc import Sequence

from mtc.core.published import Status
from mtc.tables.detection.presets.proposal import Preset
from mtc.tables.layout.layout import Layout
from mtc.tables.layout.marks import NOT_APPLICABLE, NOTE, UNKNOWN, WITHHELD, ZERO, Meaning
from mtc.tables.reading.table import Table

UNDER_HALF = Meaning(Status.WITHHELD, 0, 0.5)
EMPLOYMENT_CLASSES = {
    "A": (0, 19), "B": (20, 99), "C": (100, 249), "E": (250, 499), "F": (500, 999),
    "G": (1000, 2499), "H": (2500, 4999), "I": (5000, 9999), "J": (10_000, 24_999),
    "K": (25_000, 49_999), "L": (50_000, 99_999), "M": (100_000, float("inf")),
}  # fmt: skip


def sdmx(table: Table, layout: Layout, lines: Sequence[str]) -> Preset | None:
    """SDMX-CSV. The columns after the value are attributes, and its statuses are CL_OBS_STATUS."""
    if not (value := table.find("OBS_VALUE")) or not table.find("TIME_PERIOD"):
        return None
    flags = {"Q": WITHHELD, "M": NOT_APPLICABLE, "O": UNKNOWN, "L": UNKNOWN, "H": UNKNOWN}
    status = table.find("OBS_STATUS")
    fields = {"value": value, "flag": status, "flags": flags if status else None}
    after = table.columns[table.columns.index(value) + 1 :]
    return Preset(
        "SDMX", fields, ignored=[n for n in after if n not in table.partitions and n != "file"]
    )


def genesis(table: Table, layout: Layout, lines: Sequence[str]) -> Preset | None:
    flat = table.find("statistics_code", "Statistik_Code")
    if not flat and not any(
        "genesis" in line.lower() or "destatis" in line.lower() for line in lines
    ):
        return None
    marks = {"-": ZERO, ".": WITHHELD, "x": NOT_APPLICABLE, "...": UNKNOWN, "/": UNKNOWN}
    return Preset("the German statistical offices", {"marks": marks})


def quick_stats(table: Table, layout: Layout, lines: Sequence[str]) -> Preset | None:
    if not all(map(table.find, ("Geo Level", "Data Item", "Domain Category", "Value"))):
        return None
    marks = {"(D)": WITHHELD, "(Z)": UNDER_HALF, "(X)": NOT_APPLICABLE, "(S)": UNKNOWN}
    return Preset("USDA Quick Stats", {"marks": marks})


def education_statistics(table: Table, layout: Layout, lines: Sequence[str]) -> Preset | None:
    if not all(map(table.find, ("time_period", "time_identifier", "geographic_level"))):
        return None
    marks = {"c": WITHHELD, "z": NOT_APPLICABLE, "x": UNKNOWN, "u": UNKNOWN}
    marks |= {"k": UNDER_HALF, "low": UNDER_HALF}
    return Preset("the Department for Education", {"marks": marks})


def business_patterns(table: Table, layout: Layout, lines: Sequence[str]) -> Preset | None:
    """A withheld employment is written as 0, beside a letter for its range."""
    if (
        not all(map(table.find, ("empflag", "emp", "est")))
        or (layout.value or "emp").lower() != "emp"
    ):
        return None
    flags = {k: Meaning(Status.WITHHELD, *ends) for k, ends in EMPLOYMENT_CLASSES.items()}
    fields = {"value": "emp", "flag": "empflag", "flag_hides": True, "flags": flags | {"r": NOTE}}
    noise = [name for name in table.columns if name.lower().endswith("_nf")]
    return Preset("County Business Patterns", fields | {"indicator": ["est"]}, ignored=noise)


PRESETS = (sdmx, genesis, quick_stats, education_statistics, business_patterns)
