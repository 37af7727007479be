"""What an analyst would try first: splitting totals evenly, and raking."""

from dataclasses import replace

import numpy as np

from mtc.core.problem import Problem
from mtc.core.shards import ShardedProblem
from mtc.methods.contract import Callback, Fit, Options
from mtc.methods.reconciliation.estimate import with_known_maps
from mtc.methods.reconciliation.reconcile import reconcile
from mtc.runtime.errors import MethodNotApplicable


def _require_map(name: str, problem: Problem | ShardedProblem) -> None:
    if not any(view.known for view in problem.views):
        unknown = ", ".join(f"'{each.name}'" for each in problem.aggregations if not each.known)
        cause = f"no map was given for {unknown}" if unknown else "there is no coarse table"
        raise MethodNotApplicable(
            f"'{name}' needs totals with a known map, but {cause}. Give one, or use 'auto'."
        )


def raking(problem: Problem | ShardedProblem, options: Options, callback: Callback) -> Fit:
    """Iterative proportional fitting from a flat start, the observed cells held fixed."""
    _require_map("raking", problem)
    return reconcile(problem, None)


def even_split(problem: Problem, options: Options, callback: Callback) -> Fit:
    """Share out what each total leaves, by one view: one over time if possible, and the finest."""
    _require_map("even-split", problem)
    chosen = max(
        with_known_maps(problem).views,
        key=lambda view: (
            np.isnan(view.values).mean() < 0.5,
            all(problem.modes[each.mode].ordered for each in view.aggregations),
            view.values.size,
        ),
    )
    fit = reconcile(replace(problem, views=(chosen,)), None)
    # It ignores the other views, so it makes no claim about the totals as a whole.
    return Fit(
        fit.estimate, diagnostics={"notes": [f"Only the totals of '{chosen.name}' were split."]}
    )
