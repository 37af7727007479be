"""From the stored fits to each study's table and figure, and to the page."""

from collections.abc import Callable, Mapping

import pandas as pd

from mtc.report import figures, page, portraits, sections, studies
from mtc.report.records import Record

Fits = Mapping[str, Callable[[], Record]]


def summarise(study: str, plan: Record, fits: Fits) -> tuple[pd.DataFrame, bytes]:
    records = [fits[entry["key"]]() | entry["labels"] for entry in plan["studies"][study]]
    return studies.STUDIES[study].table(records), studies.STUDIES[study].figure(records)


def draw_portraits(plan: Record, fits: Fits) -> tuple[bytes, bytes]:
    """Sample series and factors of the first seed, in the first of these studies that ran."""
    order = ("prediction", "completion", *plan["studies"])
    entries: list[Record] = next(filter(None, map(plan["studies"].get, order)), [])
    records = [fits[entry["key"]]() for entry in entries]
    if not records:
        return (figures.nothing("No chosen method takes part in these studies."),) * 2
    description = records[0]["description"]
    alike = [record for record in records if record["description"] == description]
    return portraits.series(description, alike), portraits.factors(alike)


def write_page(plan: Record, series: bytes, factors: bytes, **parts: pd.DataFrame | bytes) -> str:
    """`parts` has each study's table and figure."""
    shown, verdict = [], []
    for name in plan["studies"]:
        table, figure, study = (
            parts[f"{name}_table"],
            parts[f"{name}_figure"],
            studies.STUDIES[name],
        )
        assert isinstance(table, pd.DataFrame) and isinstance(figure, bytes)
        shown.append(page.Section(study.title, study.text, figure, study.shown(table)))
        if name == "completion":
            verdict += sections.verdict(table)
        elif name == "maps" and not all(plan["maps"].values()):
            verdict += sections.verdict_with_maps(table)
    shown += [sections.series(series), sections.factors(factors)]
    return page.render("Experiments", plan, verdict, shown)
