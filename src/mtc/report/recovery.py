"""The page of a completed table, for `mtc complete --report` and for the `recovery` pipeline."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mtc.core.cells import everything
from mtc.core.estimate import Basis
from mtc.core.problem import Problem
from mtc.core.views import View
from mtc.report import estimates, page, portraits, sections, tables
from mtc.report.canvas import interval_name, png
from mtc.report.excerpt import excerpt
from mtc.report.page import Section
from mtc.report.records import Record, factors_of
from mtc.report.summary import NOT_PUBLISHED, needs_map
from mtc.report.understanding import understanding
from mtc.tables.detection.account import range_in_words

if TYPE_CHECKING:
    from mtc.result import Result

SHOWN_TOTALS = 30  # tables of totals; a deep hierarchy has hundreds


def page_of(result: "Result", name: str) -> str:
    description = {"name": name, "simulated": False, "notes": [], "value_name": result.value_name}
    record = account(result)
    return write(description, record, tables.maps(result.maps), *draw(description, record))


def account(result: "Result") -> Record:
    """All that the page needs of a result, as JSON values."""
    problem, fit = result.problem, result.fit
    return {
        "method": result.method,
        "summary": result.summary(),
        "reading": understanding(problem, result.value_name),
        "totals": [_about_totals(problem, view) for view in problem.views]
        + _sparse_totals(problem),
        "excerpt": excerpt(problem, fit, everything(problem.shape)),
        "factors": factors_of(fit, problem.modes),
    }


def draw(description: Record, record: Record) -> tuple[bytes, bytes]:
    """The figures of the estimates and of the factors."""
    factors = portraits.factors([{"metrics": {}} | record])
    if "excerpt" not in record:  # stored by mtc 0.1
        return portraits.series(description, [record]), factors
    return png(estimates.figure)(record["excerpt"], description["value_name"]), factors


def write(
    description: Record, record: Record, maps: pd.DataFrame, series: bytes, factors: bytes
) -> str:
    said = sections.summary(record["summary"])
    verdict = said.pop("Table", []) + [NOT_PUBLISHED] * (NOT_PUBLISHED in record["summary"])
    reading = said.pop("Reading", [])
    if "excerpt" in record:
        parts = [_estimates(record["excerpt"], series)]
        first, *reading = map(str.strip, record["reading"].splitlines())
        reading.insert(0, f"{first}.")
    else:
        parts = [sections.series(series)]
    parts.append(Section("How the tables were read", "\n".join(reading)))
    totals = record.get("totals", [])
    said["Totals"] = said.get("Totals", []) + [
        f"These are the first {SHOWN_TOTALS} of {len(totals):,} tables of totals."
    ] * (len(totals) > SHOWN_TOTALS)
    for title, lines in said.items():
        table = pd.DataFrame(totals[:SHOWN_TOTALS]) if title == "Totals" else None
        text = "\n".join(line for line in lines if line != NOT_PUBLISHED)
        parts.append(Section(title, text, table=table))
    if record["factors"]:
        parts.append(sections.factors(factors))
    if len(doubtful := maps[maps["origin"].isin(["recovered", "guessed"])]):
        parts.append(sections.maps(doubtful))
    parts = [part for part in parts if part.text or part.table is not None and len(part.table)]
    facts = {"Notes": " ".join(description["notes"])}
    return page.render("Recovery", description, verdict, parts, facts)


def _sparse_totals(problem: Problem) -> list[dict[str, str]]:
    found, totals = [], problem.totals
    for listing in () if totals is None else totals.listings:
        assert totals is not None
        given = int(np.count_nonzero(totals.exact & totals.of_tables({listing.name})))
        over = "; ".join(
            "every " * (not needs_map(each)) + problem.modes[each.mode].name
            for each in listing.groupings
        )
        counts = {"published": f"{given:,}", "withheld or blank": f"{len(listing) - given:,}"}
        found.append({"table": listing.name, "of": f"sums over {over or 'its cells'}"} | counts)
    return found


def _about_totals(problem: Problem, view: View) -> dict[str, str]:
    over = []
    for each in view.aggregations:
        mode = problem.modes[each.mode].name
        if each.is_balance:
            over.append(f"{mode}, in sums that must be equal")
        elif each.known and len(each) == 1 and (each.groups == 0).all():  # type: ignore[union-attr]
            over.append(f"every {mode}")
        else:
            over.append(f"{mode} by {each.name}" + " (no map given)" * (not each.known))
    blank = int(np.count_nonzero(np.isnan(view.values)))
    return {
        "table": view.name,
        "of": f"{'means' if view.mean else 'sums'} over {'; '.join(over) or 'single cells'}",
        "published": f"{view.values.size - blank:,}",
        "withheld or blank": f"{blank:,}",
    }


def _estimates(shown: Record, figure: bytes) -> Section:
    rows = [_least_certain(each, shown) for each in shown["series"]]
    if rows[0]["basis"] == "given":
        title, text, rows = "Given cells", "These are the largest series. All is given in them.", []
    elif shown["has_intervals"]:
        title = "Least certain estimates"
        text = "The series with the widest intervals. The table has the widest of each."
    else:
        title = "Largest estimates"
        text = "This method gives no intervals, so these are the series with the largest estimates."
    if shown["searched"] < shown["cells"]:
        text += (
            f" The table is large: they were chosen among {shown['searched']:,} of its "
            f"{shown['cells']:,} cells."
        )
    return Section(title, text, figure, pd.DataFrame(rows))


def _least_certain(series: Record, shown: Record) -> dict[str, str]:
    step = series["least_certain"]

    def between(low: str, high: str) -> str:
        ends = series[low][step], series[high][step]
        if ends == (None, None):
            return ""
        first, last = (
            side * np.inf if end is None else _rounded(end)
            for end, side in zip(ends, (-1, 1), strict=True)
        )
        return range_in_words(first, last)

    value, name = series["values"][step], interval_name(shown["level"])
    return {
        "cell": ", ".join(filter(None, [series["label"], series["steps"][step]])),
        "estimate": "" if value is None else f"{_rounded(value):,.12g}",
        name: (between("lower", "upper") or "no limit") if shown["has_intervals"] else "",
        "published range": between("low", "high"),
        "basis": Basis(series["basis"][step]).word,
    }


def _rounded(number: float) -> float:
    """To three digits, but never more coarsely than to a whole number."""
    return round(number) if abs(number) >= 100 else float(f"{number:.3g}")
