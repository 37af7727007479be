"""How the tables were understood, to be read before a long run."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mtc.core.problem import Problem
from mtc.core.published import Published, Status
from mtc.core.ranges import ANYTHING
from mtc.report.conflicts import named
from mtc.report.summary import is_among_rows, kind_of, summed_over, table_name
from mtc.report.wording import by_table, counted, dimensions, one_line
from mtc.tables.detection.account import range_in_words
from mtc.tables.published import as_read
from mtc.tables.reading.table import examples
from mtc.tables.totals.discrepancy import short_name

GIGABYTE = 1e9
NUMBERS_BYTES = 35  # a value, its flag and an interval, as text
COMPRESSED_BYTES = 12  # a row in Parquet or gzip, where the labels take almost nothing
SHOWN_VIEWS = 8
ROWS_A_KIND = 2
SHOWN_WIDTH = 28  # characters of a label


def understanding(problem: Problem, value_name: str) -> str:
    lines = [f"Read '{value_name}' by {dimensions(problem)}"]
    lines += [*_cells(problem), *_totals(problem), *by_table(problem.notes)]
    if count := len(problem.conflicts):
        first = named(problem, max(problem.conflicts, key=lambda c: abs(c.published - c.completed)))
        lines.append(
            f"Totals that disagree with their published parts: {count:,}, such as {first}."
        )
    return "\n  ".join(map(one_line, lines))


def _cells(problem: Problem) -> Iterator[str]:
    unknown = problem.size - len(problem.observed)
    yield f"{len(problem.observed):,} cells are given and {unknown:,} are not."
    if (ranges := problem.ranges) is not None and unknown:
        ends = np.stack([ranges.low.values, ranges.high.values], 1)
        distinct, counts = np.unique(ends[np.isfinite(ends).any(1)], axis=0, return_counts=True)
        tally = dict(zip(map(tuple, distinct.tolist()), counts.tolist(), strict=True))
        tally[ranges.rest] = tally.get(ranges.rest, 0) + unknown - len(ends)
        common = sorted((r for r in tally if tally[r] and r != ANYTHING), key=lambda r: -tally[r])
        if common:
            shown = "; ".join(f"{tally[each]:,} are {range_in_words(*each)}" for each in common[:6])
            yield f"Of those, {shown}{', and others have other ranges' * (len(common) > 6)}."
    if problem.indicators:
        yield f"Indicators: {examples([each.name for each in problem.indicators], 6)}."


def rows_as_read(table: Published) -> str:
    """The first few rows of each kind: given and hidden, cells and totals."""
    kinds = pd.Series(table.roles * len(Status) + table.status)
    rows = np.flatnonzero(kinds.groupby(kinds).cumcount() < ROWS_A_KIND)
    shown = table.records.iloc[rows].assign(**{"read as": list(as_read(table, rows))})
    text = shown.to_string(index=False, max_colwidth=SHOWN_WIDTH, na_rep="")
    return f"Some of its {len(table):,} figures, as they were read:\n{text}"


def _totals(problem: Problem) -> Iterator[str]:
    views = [view for view in problem.views if not is_among_rows(view)]
    shown = views[: SHOWN_VIEWS + (len(views) == SHOWN_VIEWS + 1)]
    for view in shown:
        kind = kind_of(view)
        count = counted(int(np.count_nonzero(~np.isnan(view.values))), kind, f"{kind}s")
        yield f"{table_name(view)} gives {count} {summed_over(problem, view)}."
    if len(views) > len(shown):
        yield f"There are {len(views) - len(shown)} more tables of totals."
    if (totals := problem.totals) is not None:
        for each in totals.listings:
            given = int(np.count_nonzero(totals.exact & totals.of_tables({each.name})))
            where = "among the rows" if each.name == "totals" else f"in '{short_name(each.name)}'"
            yield f"{counted(given, 'total is', 'totals are')} given {where}."
    elif not problem.views:
        yield "There are no totals."


def output_warning(problem: Problem, path: str) -> str | None:
    row = COMPRESSED_BYTES
    if not path.endswith((".parquet", ".gz")):
        labels = (np.mean([len(str(x)) for x in mode.labels[:100]]) + 1 for mode in problem.modes)
        row = NUMBERS_BYTES + int(sum(labels))
    if (size := row * problem.size / GIGABYTE) < 1:
        return None
    return (
        f"The output has {problem.size:,} rows, roughly {size:,.0f} GB. Check that every "
        "mode is wanted" + ("." if row == COMPRESSED_BYTES else ", or write .parquet.")
    )
