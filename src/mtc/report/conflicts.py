"""Saying that published figures disagree."""

from dataclasses import replace

import numpy as np

from mtc.core.problem import Problem
from mtc.core.totals import Conflict
from mtc.core.views import View
from mtc.methods.contract import Fit
from mtc.report.names import with_code
from mtc.tables.reading.table import warn
from mtc.tables.totals.discrepancy import in_words, short_name

SHOWN = 3
SAME_SUM = 1e-6  # relative


def warn_of_conflicts(problem: Problem, fit: Fit) -> None:
    conflicts = fit.conflicts or problem.conflicts
    if not conflicts:
        return
    count = max(fit.diagnostics.get("n_conflicts", 0), len(conflicts))
    sentences = [
        f"{count:,} {'total disagrees' if count == 1 else 'totals disagree'} with other published "
        f"figures or ranges ({'; '.join(named(problem, c) for c in conflicts[:SHOWN])})."
    ]
    sums = {view.name: _grand_total(view) for view in problem.views}
    sums = {name: total for name, total in sums.items() if not np.isnan(total)}
    if sums and np.ptp(list(sums.values())) > SAME_SUM * max(map(abs, sums.values())):
        each = (f"'{short_name(name)}' adds up to {total:,.10g}" for name, total in sums.items())
        sentences += [", and ".join(each) + "."]
    if problem.trusted:
        trusted = " and ".join(f"'{short_name(name)}'" for name in problem.trusted)
        sentences += [f"The others gave way to {trusted}."]
    elif len(problem.views) + (len(problem.totals.listings) if problem.totals else 0) > 1:
        sentences += [
            "The table is a compromise. Name the table that is right in 'trust' (--trust)."
        ]
    else:
        sentences += ["Check those figures, the ranges, and what the layout says they are made of."]
    if any(each.origin == "calendar" and each.weights is None for each in problem.aggregations):
        sentences += ["If a period's figure is a stock or an average, say so in 'conversion'."]
    warn(" ".join(sentences))


def named(problem: Problem, conflict: Conflict) -> str:
    labels = {name: with_code(problem, name, label) for name, label in conflict.labels.items()}
    return in_words(replace(conflict, labels=labels))


def _grand_total(view: View) -> float:
    """NaN unless the view counts every cell once."""
    once = (a.groups is not None and (a.matrix.sum(0) == 1).all() for a in view.aggregations)
    return float(view.totals.sum(dtype=np.float64)) if view.values.size and all(once) else np.nan
