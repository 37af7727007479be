"""What an analyst would try first: raking, splitting totals evenly, and the middle of a range."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mtc.core.cells import Cells
from mtc.core.problem import Indicator, Problem
from mtc.core.ranges import ANYTHING, Bounds, Ranges
from mtc.methods.contract import Callback, Fit, Options
from mtc.methods.indicators import filled
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.reconcile import reconcile
from mtc.runtime.errors import DataWarning, MethodNotApplicable

Array = np.ndarray


def mean_cell(problem: Problem) -> float:
    """By the observed cells and every view together. Its maps must be known."""
    observed = problem.observed
    mass, cells = observed.values.sum(dtype=np.float64), float(len(observed))
    if (totals := problem.totals) is not None:
        of_cells = totals.matrix[:, : len(totals.keys)].sum(1)
        owners = totals.owners - len(totals.keys)
        lowest = (of_cells == totals.matrix.sum(1)) & (owners >= 0) & totals.exact[owners.clip(0)]
        mass, cells = mass + totals.low[owners[lowest]].sum(), cells + of_cells[lowest].sum()
    for view in problem.views:
        if view.values.size and not view.is_balance:
            counted = np.prod([a.sizes.sum() / observed.shape[a.mode] for a in view.aggregations])
            mass += np.nansum(view.totals, dtype=np.float64)
            cells += problem.size * counted * (1 - np.isnan(view.values).mean())
    if not cells and problem.ranges is not None:
        return float(problem.ranges.ends.mean()) if len(problem.ranges.ends) else 0.0
    return float(mass / max(cells, 1))


def _require_map(name: str, problem: Problem) -> None:
    if problem.totals is None and not any(view.known for view in problem.views):
        unknown = ", ".join(f"'{each.name}'" for each in problem.aggregations if not each.known)
        cause = f"no map was given for {unknown}" if unknown else "there is no coarse table"
        raise MethodNotApplicable(
            f"'{name}' needs totals with a known map, but {cause}. Give one, or use 'auto'."
        )


def as_views(problem: Problem) -> Problem:
    """In dense form. A view cannot say how loose the sparse totals were, so it proves nothing."""
    dense = problem.in_dense_form()
    if problem.totals is None or not problem.totals.is_loose:
        return dense
    anything = np.full([1] * len(problem.shape), np.inf)
    added = (replace(view, noise=anything) for view in dense.views[len(problem.views) :])
    return dense.changed(views=(*problem.views, *added))


def _middles(bounds: Bounds, otherwise: float) -> Array:
    closed = np.isfinite(bounds.low) & np.isfinite(bounds.high)
    middles = np.full(len(closed), otherwise).clip(*bounds)
    middles[closed] = (bounds.low[closed] + bounds.high[closed]) / 2
    return middles


def _flat(problem: Problem) -> Callable[[Constraints], Array]:
    level = mean_cell(problem.with_known_maps())
    return lambda block: _middles(block.bounds().at(slice(len(block.cells))), level)


def raking(problem: Problem, options: Options, callback: Callback) -> Fit:
    """Iterative proportional fitting (Deming and Stephan, 1940), the observed cells held fixed.

    It starts from the indicator, whose zeros stay zero, or else from a flat table.
    """
    _require_map("raking", problem)
    if not problem.indicators:
        return reconcile(problem, _flat(problem), options)
    return _from_seed(problem, options)


def _seed(problem: Problem) -> Indicator:
    """The product of the indicators. A row that one does not list is zero."""
    factors = []
    for each in problem.indicators:
        values = each.values if each.absent is None else np.where(each.absent, 0, each.values)
        factors.append(filled(replace(each, values=values), problem.modes))
    names = " x ".join(f"'{each.name}'" for each in factors)
    keys = next((each.keys for each in factors if each.keys is not None), None)
    if keys is None:
        return Indicator(names, math.prod(each.values for each in factors))  # type: ignore[arg-type]
    cells = Cells(problem.shape, keys, keys)
    return Indicator(names, math.prod(each.at(cells) for each in factors), keys)  # type: ignore[arg-type]


def _from_seed(problem: Problem, options: Options) -> Fit:
    indicator = _seed(problem)
    names, seed = indicator.name, indicator.values
    if seed.min() < 0 or not seed.any():
        raise MethodNotApplicable(
            f"'raking' scales its seed, so {names} must not be negative, nor zero throughout. Use "
            "'auto' or 'chow-lin'."
        )
    rate = mean_cell(problem.with_known_maps()) / seed.mean()
    fit = reconcile(
        _with_zeros(problem, indicator).changed(indicators=(indicator,)),
        lambda block: rate * block.at_cells(block.problem.indicators[0]),
        options,
    )
    notes = fit.diagnostics["notes"] + [
        f"{each.absent.sum():,} rows that the seed '{each.name}' does not list were taken for zero."
        for each in problem.indicators
        if each.absent is not None and each.absent.any()
    ]
    if not seed.all():
        notes = [*notes, "Cells whose seed is zero were kept at zero, and count as determined."]
        if fit.conflicts:
            first = fit.conflicts[0]
            place = ", ".join(f"{column} {label}" for column, label in first.labels.items())
            warnings.warn(
                f"With the zeros of the seed {names} kept, {fit.diagnostics['n_conflicts']:,} "
                "totals "
                f"cannot be met, such as that of {place} in '{first.view}'. Make those zeros small "
                "numbers, or use 'auto'.",
                DataWarning,
                stacklevel=2,
            )
    followed = {each.name: "the seed that was raked" for each in problem.indicators}
    return replace(fit, diagnostics=fit.diagnostics | {"indicators": followed, "notes": notes})


def _with_zeros(problem: Problem, seed: Indicator) -> Problem:
    """With a range of zero alone for the hidden cells whose seed is zero, if theirs allows that."""
    if seed.values.all():
        return problem
    if (keys := problem.keys) is None:
        zeros = np.flatnonzero(np.broadcast_to(seed.values == 0, problem.shape))
    else:
        zeros = keys[seed.at(Cells(problem.shape, keys, keys)) == 0]
    zeros = np.setdiff1d(zeros, problem.observed.keys)
    old = problem.ranges or Ranges.alike(problem.shape, ANYTHING)
    keys = np.union1d(zeros, old.low.keys)
    bounds = old.at(keys)
    emptied = np.isin(keys, zeros) & (bounds.low <= 0) & (bounds.high >= 0)
    bounds.low[emptied] = bounds.high[emptied] = 0
    return problem.changed(ranges=Ranges.of(problem.shape, keys, bounds, old.rest))


def even_split(problem: Problem, options: Options, callback: Callback) -> Fit:
    """Share out what each total leaves, by one view: one over time if possible, and the finest."""
    _require_map("even-split", problem)
    if problem.totals is not None:
        if not problem.totals.listings[0].groupings and not problem.with_known_maps().views:
            return raking(problem.changed(indicators=()), options, callback)
        problem = as_views(problem)
        _require_map("even-split", problem)
    chosen = max(
        problem.with_known_maps().views,
        key=lambda view: (
            not view.is_balance and np.isnan(view.values).mean() < 0.5,
            all(problem.modes[each.mode].ordered for each in view.aggregations),
            view.values.size,
        ),
    )
    alone = problem.changed(views=(chosen,))
    fit = reconcile(alone, _flat(alone), options)
    # It ignores the other views, so it makes no claim about the totals as a whole.
    notes = [f"Only the totals of '{chosen.name}' were split."]
    kept = {
        name: fit.diagnostics[name]
        for name in ("basis", "level", "in_ranges")
        if name in fit.diagnostics
    }
    return Fit(fit.estimate, diagnostics=kept | {"notes": notes})


def midpoint(problem: Problem, options: Options, callback: Callback) -> Fit:
    """The middle of each cell's range. A cell with none takes the mean of a cell."""
    if problem.ranges is None or not len(problem.ranges.ends):
        raise MethodNotApplicable(
            "'midpoint' needs cells that lie in a range, and there are none. Give 'withheld'."
        )
    if options.reconciles:
        return reconcile(problem, _flat(problem), options)
    fit = reconcile(problem.changed(views=(), totals=None), _flat(problem), options)
    return Fit(fit.estimate, diagnostics={"basis": fit.diagnostics["basis"], "in_ranges": True})
