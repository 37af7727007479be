"""Periods whose figure is the mean, the first or the last of their steps: other weights in P."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from mtc.core.cells import Cells
from mtc.core.published import Status
from mtc.core.ranges import Bounds
from mtc.core.views import Aggregation
from mtc.runtime.errors import InputError
from mtc.tables.detection.unadded import holds_time
from mtc.tables.figures import Figures
from mtc.tables.layout.labelling import combined
from mtc.tables.problem.labels import unite
from mtc.tables.problem.relating import Relating
from mtc.tables.problem.steps import timed
from mtc.tables.reading.periods import (
    UNITS,
    WHOLE_YEARS,
    Reading,
    fresh,
    middle_days,
    span_of,
)
from mtc.tables.reading.table import warn
from mtc.tables.totals.hierarchy import Hierarchy

Array = np.ndarray
FEWEST_STEPS = 3  # a period needs so many steps for equal figures to be no accident
SEEN_ROWS = 20_000  # checked first: enough to rule out most tables


def converted(grouping: Aggregation, conversion: str) -> Aggregation:
    """The grouping, weighted to give each period's mean, first or last step.

    A step that two periods share is the first or last of the one that has most of it.
    """
    if conversion == "sum":
        return grouping
    if not grouping.known:
        raise InputError(
            f"Each '{grouping.name}' is the {conversion} of its steps, but nothing says which "
            "those are. Give a map, or write both as dates."
        )
    entries = grouping.matrix.astype(np.float64).tocoo()
    rows, steps, weights = entries.row, entries.col, entries.data
    if conversion == "mean":
        weights = weights / np.bincount(rows, weights)[rows]
    else:
        steps_by_period = pd.Series(steps[weights >= 0.5]).groupby(rows[weights >= 0.5])
        ends = steps_by_period.min() if conversion == "first" else steps_by_period.max()
        rows, steps, weights = ends.index.to_numpy(), ends.to_numpy(), np.ones(len(ends))
    cells = Cells.from_sparse(sparse.csr_array((weights, (rows, steps)), entries.shape))
    reweighted = Aggregation.weighted(grouping.name, grouping.mode, grouping.labels, cells)
    return replace(reweighted, origin=grouping.origin)


def converted_totals(
    figures: Figures, hierarchies: Sequence[Hierarchy], conversion: str
) -> list[Hierarchy]:
    """As `converted`, for periods that stand among a table's own rows."""
    reweighted = list(hierarchies)
    for index, hierarchy in enumerate(hierarchies):
        if (
            conversion != "sum"
            and hierarchy.rules
            and holds_time(hierarchy.name, figures.columns[hierarchy.name])
        ):
            texts, rules = hierarchy.labels.texts, []
            for rule in hierarchy.rules:
                steps = sorted(rule.children, key=lambda n: _moment(texts[n], n))
                if rule.partial or not steps or rule.lacking:
                    rule = rule._replace(children=(), partial=False, lacking=0)
                elif conversion == "mean":
                    rule = rule._replace(weight=1 / len(steps))
                else:
                    rule = rule._replace(children=(steps[0 if conversion == "first" else -1],))
                rules.append(rule)
            reweighted[index] = replace(hierarchy, rules=rules)
    return reweighted


def _moment(text: str, place: int) -> tuple[int, str, int]:
    """A sort key: by the calendar if it knows the label, and else by its place in the file."""
    return (
        (span_of(text) or (0,))[0],
        text * text.replace("-", "").isdigit() * (len(text) > 6),
        place,
    )


def _period_of(reading: Reading, labels: Array, unit: str, relating: Relating) -> Array:
    middles, starts = middle_days(reading, labels), relating.years.starts
    if unit != "year":
        return (fresh(unit) or WHOLE_YEARS).label(middles)
    return WHOLE_YEARS.label(middles.astype("M8[M]") - ((starts or 1) - 1))


def lift_period_totals(relating: Relating) -> None:
    """Find a period's figure that stands on each of its steps, or on one beside blanks.

    With a 'conversion' it becomes their total. Without one, it gets a warning.
    """
    fine, conversion = relating.fine, relating.inputs.conversion
    if fine is None or None in relating.books or relating.inputs.cumulative or fine.withheld.any():
        return
    if any(
        holds_time(n, c) and n not in fine.columns
        for e in relating.coarse
        for n, c in e.columns.items()
    ):
        return
    for time_column in timed([fine], relating.years):
        steps = unite(time_column.name, [column := fine.columns[time_column.name]]).positions[0][
            column.codes
        ]
        others = [c for c in fine.columns.values() if c is not column]
        series = combined(others) if others else np.zeros(len(fine), np.int64)
        for unit in (
            u for u in reversed(UNITS) if UNITS[u] > 0.9 * FEWEST_STEPS * time_column.reading.days
        ):
            codes, periods = pd.factorize(
                _period_of(time_column.reading, time_column.labels, unit, relating)
            )
            rows = pd.DataFrame({"value": fine.values, "step": steps, "series": series})
            rows["period"] = codes[steps]
            if not _shape_of(rows.iloc[:SEEN_ROWS], False) or not (shape := _shape_of(rows, True)):
                continue
            if conversion in ("sum", "mean") or (conversion and shape == "each"):
                _lift(relating, time_column.name, unit, rows, periods)
            elif conversion is None and shape != "last":
                where = (
                    "is the same for each step of a"
                    if shape == "each"
                    else "stands only on the first step of each"
                )
                warn(
                    f"{fine.table.name}: '{fine.value}' {where} {unit}, and is read as that step's "
                    f"own figure. If it is the {unit}'s total, say --conversion sum to have it "
                    "shared out (or mean, first or last)."
                )
            return


def _shape_of(rows: pd.DataFrame, strict: bool) -> str | None:
    """On which steps each period's one figure stands: each, the first or the last."""
    periods = rows.groupby(["series", "period"])
    summary = periods["value"].agg(["min", "max", "count", "size"])
    if (summary["min"] < summary["max"]).any():
        return None
    summary = summary[(summary["count"] > 0) & (summary["size"] >= FEWEST_STEPS)]
    changes = summary["min"].groupby("series").diff().dropna() != 0
    if not strict or not len(changes) or changes.mean() <= 0.5:
        return None if strict else "any"
    if (summary["count"] == summary["size"]).all():
        return "each"
    published = rows["value"].notna()
    ends = {"first": periods["step"].transform("min"), "last": periods["step"].transform("max")}
    return next((n for n, end in ends.items() if (rows["step"] == end)[published].all()), None)


def _lift(relating: Relating, name: str, unit: str, rows: pd.DataFrame, periods: Array) -> None:
    fine, period = relating.fine, relating.free(unit)
    assert fine is not None
    table = fine.table.with_frame(fine.table.frame.assign(**{period: periods[rows["period"]]}))
    column = table.coded(period)
    repeated = rows.sort_values("value").duplicated(["series", "period"]).sort_index().to_numpy()
    columns = {
        period if n == name else n: column if n == name else c for n, c in fine.columns.items()
    }
    totals = replace(
        fine, name=f"by {period}", table=table, columns=columns, absent=(-np.inf, np.inf)
    )
    relating.coarse.append(totals.where(~repeated))
    relating.groups[period] = name
    relating.years = relating.years._replace(plain=bool(relating.years.starts))
    unknown = np.full(len(fine), Status.UNKNOWN, np.uint8)
    relating.fine = replace(fine, bounds=Bounds.of(np.full(len(fine), np.nan)), status=unknown)
    relating.notes.append(f"{fine.table.name}: each '{fine.value}' is read as that of its {unit}.")
