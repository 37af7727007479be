import pandas as pd

from mtc.report import figures, page, portraits, sections
from mtc.report.records import Record

FIGURES = ("ranking", "convergence", "series", "factors", "forecast")


def draw(description: Record, *records: Record) -> dict[str, bytes]:
    return {
        "ranking": figures.ranking(records),
        "convergence": figures.convergence(records),
        "series": portraits.series(description, records),
        "factors": portraits.factors(records),
        "forecast": figures.forecast(records),
    }


def write_page(
    description: Record, results: pd.DataFrame, predictions: pd.DataFrame, *images: bytes
) -> str:
    image = dict(zip(FIGURES, images, strict=True))
    parts = [
        sections.ranking(image["ranking"], results),
        sections.series(image["series"]),
        sections.convergence(image["convergence"]),
    ]
    if any(map(sections.is_factor_method, results.dropna(subset="pof")["method"])):
        parts.append(sections.factors(image["factors"]))
    if len(predictions):
        parts.append(sections.forecast(image["forecast"], predictions))
    return page.render("Completion", description, sections.verdict(results), parts)
