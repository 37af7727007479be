"""The page of a filled or completed table, for `--report` and for the `recovery` pipeline."""

from typing import TYPE_CHECKING

import pandas as pd

from mtc.core.cells import everything
from mtc.core.estimate import Basis
from mtc.report import accuracy, check, estimates, page, portraits, sections, summary, tables
from mtc.report.canvas import interval_name, png
from mtc.report.excerpt import excerpt
from mtc.report.grid import grid
from mtc.report.records import Record, factors_of, plain
from mtc.report.understanding import understanding

if TYPE_CHECKING:
    from mtc.result import Result

SHOWN_SKETCHES = 6
# The headings that open the page. The first of each is that of records from earlier releases.
LEADING = ("Table", summary.FILLED, "Accuracy", summary.WRONG, "Notes", summary.ATTENTION)


def page_of(result: "Result", name: str) -> str:
    description = {"name": name, "simulated": False, "notes": [], "value_name": result.value_name}
    record = account(result)
    return write(description, record, tables.maps(result.maps), *draw(description, record))


def account(result: "Result") -> Record:
    """All that the page needs of a result, as JSON values."""
    problem, fit = result.problem, result.fit
    level = fit.diagnostics.get("level")
    sketches = [
        {key: each[key] for key in each if key != "names"}
        for each in problem.sketches[:SHOWN_SKETCHES]
    ]
    return {
        "method": result.method,
        "summary": result.summary(),
        "reading": understanding(problem, result.value_name),
        "sketches": plain(sketches),
        "grid": grid(problem, fit) | {"level": level},
        "check": None
        if fit.held_out is None
        else {
            "pairs": plain(fit.held_out),
            "cells": fit.diagnostics["held_out"]["cells"],
            "of": accuracy.checked_figures(problem),
            "level": level,
        },
        "excerpt": excerpt(problem, fit, everything(problem.shape)),
        "factors": factors_of(fit, problem.modes),
    }


def draw(description: Record, record: Record) -> tuple[bytes, bytes]:
    """The figures of the estimates and of the factors."""
    factors = portraits.factors([{"metrics": {}} | record] if _shows_factors(record) else [])
    if "excerpt" not in record:  # stored by mtc 0.1
        return portraits.series(description, [record]), factors
    return png(estimates.figure)(record["excerpt"], description["value_name"]), factors


def _shows_factors(record: Record) -> bool:
    return bool(record["factors"]) and sections.is_factor_method(record["method"])


def write(
    description: Record, record: Record, maps: pd.DataFrame, series: bytes, factors: bytes
) -> str:
    """A record from an earlier release lacks some keys, and its page those parts."""
    said = sections.summary(record["summary"])
    leading = {title: said.pop(title) for title in LEADING if title in said}
    reading = said.pop(summary.READ, None) or said.pop("Reading", [])
    figures = (
        _series(record["excerpt"], series) if "excerpt" in record else [sections.series(series)]
    )
    if found := record.get("check"):
        figures.insert(0, _check(found))
    further = [sections.factors(factors)] if _shows_factors(record) else []
    if len(doubtful := maps[maps["origin"].isin(["recovered", "guessed"])]):
        further.insert(0, sections.maps(doubtful))
    return page.fill_in(
        "recovery.html",
        title=description["name"],
        simulated=description["simulated"],
        notes=description["notes"],
        value_name=description["value_name"],
        leading=leading,
        attention=summary.ATTENTION,
        reading=reading,
        sketches=record.get("sketches", []),
        grid=record.get("grid"),
        interval=interval_name(record.get("grid", {}).get("level")),
        figures=figures,
        said=said,
        further=further,
    )


def _check(found: Record) -> page.Section:
    drawn, cells = len(found["pairs"][0]), found["cells"]
    text = (
        f"{cells:,} {found['of']} were hidden and then estimated"
        + f", and {drawn:,} of them are drawn" * (drawn < cells)
        + ". The same figures tuned the estimates and set the width of the intervals, so the real "
        "gaps may fare worse."
    )
    return page.Section("The check on published figures", text, check.figure(found))


def _series(shown: Record, figure: bytes) -> list[page.Section]:
    uncertain = {Basis.ESTIMATED, Basis.EXTRAPOLATED}
    if all(uncertain.isdisjoint(each["basis"]) for each in shown["series"]):
        return []
    if not shown["series"][0]["label"]:
        title, text = "The estimates", "The table is a single series."
    elif shown["has_intervals"]:
        title, text = "The least certain series", "These have the widest intervals."
    else:
        title, text = "The largest estimates", "This method gives no intervals."
    if shown["searched"] < shown["cells"]:
        text += (
            f" The table is large: they were chosen among {shown['searched']:,} of its "
            f"{shown['cells']:,} cells."
        )
    return [page.Section(title, text, figure)]
