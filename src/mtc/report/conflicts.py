"""Saying that published figures disagree."""

import numpy as np

from mtc.core.problem import Problem
from mtc.core.totals import Conflict
from mtc.core.views import View
from mtc.methods.contract import Fit
from mtc.tables.reading.table import warn

SHOWN = 3
SAME_SUM = 1e-6  # relative


def in_words(conflict: Conflict) -> str:
    place = ", ".join(f"{column} {label}" for column, label in conflict.labels.items())
    return (
        f"{conflict.view}, {place}: published {conflict.published:,.10g}, "
        f"completed {conflict.completed:,.10g}"
    )


def warn_of_conflicts(problem: Problem, fit: Fit) -> None:
    conflicts = fit.conflicts or problem.conflicts
    if not conflicts:
        return
    count = max(fit.diagnostics.get("n_conflicts", 0), len(conflicts))
    sentences = [
        f"{count:,} {'total disagrees' if count == 1 else 'totals disagree'} with other published "
        f"figures or ranges ({'; '.join(map(in_words, conflicts[:SHOWN]))})."
    ]
    sums = {view.name: _grand_total(view) for view in problem.views}
    sums = {name: total for name, total in sums.items() if not np.isnan(total)}
    if sums and np.ptp(list(sums.values())) > SAME_SUM * max(map(abs, sums.values())):
        sentences += [", and ".join(f"'{n}' adds up to {x:,.10g}" for n, x in sums.items()) + "."]
    if problem.trusted:
        sentences += [f"The others gave way to {' and '.join(map(repr, problem.trusted))}."]
    elif len(problem.views) + (problem.totals is not None) > 1:
        sentences += [
            "The table is a compromise. Name the table that is right in 'trust' (--trust)."
        ]
    else:
        sentences += ["Check those figures, the ranges, and what the layout says they are made of."]
    warn(" ".join(sentences))


def _grand_total(view: View) -> float:
    """NaN unless the view counts every cell once."""
    once = (a.groups is not None and (a.matrix.sum(0) == 1).all() for a in view.aggregations)
    return float(view.totals.sum(dtype=np.float64)) if view.values.size and all(once) else np.nan
