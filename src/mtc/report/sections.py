"""What the report says about each figure."""

import pandas as pd

from mtc.methods.registry import METHODS
from mtc.report import tables
from mtc.report.page import Section

POF = (
    "PoF is 1 − ‖truth − estimate‖ / ‖truth‖: 1 is perfect, and 0 is no better than writing "
    "zeros. “PoF hidden” counts only the cells that the method was not shown. oracle-cpd is a "
    "yardstick, not a method: it decomposes the whole truth."
)
FORECAST = (
    "The last steps were held back before anything was built. Daily PoF scores one step; "
    "cumulative PoF scores each series’ sum up to it. gp is the paper’s Gaussian process. The "
    "table has the daily PoF, averaged over the horizon, of each forecaster on each method’s "
    "completed history; “backtested” is the one chosen inside the training window."
)
SHOWN_ASSIGNMENTS = 20


def verdict(results: pd.DataFrame) -> list[str]:
    """Whether the paper's method is worth using here, in a sentence or two."""
    pof = (
        results.dropna(subset="pof").set_index("method")["pof"].drop("oracle-cpd", errors="ignore")
    )
    if not len(pof):
        return []
    best = str(pof.idxmax())
    if len(pof) == 1:
        return [f"{best} reaches a PoF of {pof[best]:.3f}."]
    sentences = [f"{best} is the most accurate method here, with a PoF of {pof[best]:.3f}."]
    if "mtc" in pof and best != "mtc":
        place = int((pof > pof["mtc"]).sum()) + 1
        sentences.append(f"The paper’s mtc reaches {pof['mtc']:.3f}, place {place} of {len(pof)}.")
    if "raking" in pof and best != "raking":
        sentences.append(f"Plain raking reaches {pof['raking']:.3f}.")
    return sentences


def verdict_with_maps(study: pd.DataFrame) -> list[str]:
    """What knowing every map would change. That scenario is the last of the study."""
    told = study[study["known"].isin(study["known"].tail(1))].dropna(subset="pof")
    told = told[told["method"].isin(["auto", "mtc", "raking"])]
    scores = [f"{name} {pof:.3f}" for name, pof in zip(told["method"], told["pof"], strict=True)]
    return [f"With every map known: {', '.join(scores)}."] if scores else []


def ranking(figure: bytes, results: pd.DataFrame) -> Section:
    return Section("Ranking", POF, figure, results)


def convergence(figure: bytes) -> Section:
    text = "PoF along each fit. Time includes the start and leaves out the scoring."
    return Section("Convergence", text, figure)


def series(figure: bytes) -> Section:
    text = "Series from the largest to the small, chosen by their size alone."
    return Section("Sample series", text, figure)


def is_factor_method(name: str) -> bool:
    """`auto` may hold factors, but they are at most a part of its estimate."""
    return name != "auto" and name in METHODS and METHODS[name].has_factors


def factors(figure: bytes) -> Section:
    text = (
        "The model is a sum of components, each a product of one weight for every label of every "
        "mode. A row is one component: its heaviest labels, and its course along an ordered mode."
    )
    return Section("Factors", text, figure)


def forecast(figure: bytes, predictions: pd.DataFrame) -> Section:
    return Section("Forecast", FORECAST, figure, tables.forecasts_in_brief(predictions))


def summary(text: str) -> dict[str, list[str]]:
    """The lines of `Result.summary` under each of its headings."""
    parts: dict[str, list[str]] = {}
    for line in text.splitlines():
        if line.startswith(" ") and parts:
            parts[next(reversed(parts))].append(line.removeprefix("  "))
        elif line:
            parts[line] = []
    return parts


def maps(table: pd.DataFrame) -> Section:
    text = (
        "The least certain assignments of the maps that were not given. Result.maps has them all, "
        "as does the catalog entry recovery_maps_table."
    )
    doubtful = table.sort_values("confidence", kind="stable").head(SHOWN_ASSIGNMENTS)
    return Section("Assignments", text, table=doubtful)
