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
from mtc.methods.reconciliation.finishing import Start
from mtc.methods.reconciliation.reconcile import reconcile
from mtc.runtime.errors import DataWarning, MethodNotApplicable

Array = np.ndarray
SIGNED_SWEEPS = 30
ZEROS = "Cells whose seed is zero were kept at zero, and count as determined."
SIGNS = "The seed has negative entries, so it was raked by GRAS: every cell keeps its sign."


def mean_cell(problem: Problem) -> float:
    """By the observed cells and every view together. Its maps must be known."""
    observed = problem.observed
    mass, cells = observed.values.sum(dtype=np.float64), float(len(observed))
    if (totals := problem.totals) is not None:
        of_cells = totals.matrix[:, : len(totals.keys)].sum(1)
        owners = totals.owners - len(totals.keys)
        lowest = (of_cells == totals.matrix.sum(1)) & (owners >= 0) & totals.exact[owners.clip(0)]
        mass, cells = mass + totals.low[owners[lowest]].sum(), cells + of_cells[lowest].sum()
        if not cells:  # as where each total is the one before it and some cells
            equations = totals.equations(np.zeros(len(totals.keys), bool))
            counts = equations.matrix[:, : len(totals.keys)].sum(1)
            whole = (counts > 0) & (counts == abs(equations.matrix).sum(1))
            mass, cells = equations.values[whole].sum(), counts[whole].sum()
    for view in problem.views:
        if view.values.size and not view.is_balance:
            counted = np.prod([a.sizes.sum() / observed.shape[a.mode] for a in view.aggregations])
            mass += np.nansum(view.likely_totals, dtype=np.float64)
            cells += problem.size * counted * (1 - np.isnan(view.likely_totals).mean())
    if not cells and problem.ranges is not None:
        return float(problem.ranges.ends.mean()) if len(problem.ranges.ends) else 0.0
    return float(mass / max(cells, 1))


def refuse_stocks(name: str, problem: Problem) -> None:
    """A total of one step leaves a method that only shares totals out nothing for the others."""
    for each in problem.aggregations if not len(problem.observed) else ():
        single = each.origin == "calendar" and each.weights is None and each.sizes.max() == 1
        if single and 2 * each.sizes.sum() <= problem.shape[each.mode]:
            raise MethodNotApplicable(
                f"'{name}' shares totals out, but each '{each.name}' is the figure of one step. "
                "Use 'auto' or 'denton', which draw a path through them."
            )


def _require_map(name: str, problem: Problem) -> None:
    refuse_stocks(name, problem)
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

    It starts from the indicator, whose zeros stay zero, or else from a flat table. A seed's
    negative entries are divided by what multiplies the others, which is GRAS (Junius and
    Oosterhaven, Econ Syst Res 15, 2003, as corrected by Lenzen, Wood and Gallego, 19, 2007).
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
    if not seed.any():
        raise MethodNotApplicable(
            f"'raking' scales its seed, so {names} must not be zero throughout. Use 'auto'."
        )

    def start(block: Constraints) -> Array | Start:
        own = block.at_cells(block.problem.indicators[0])
        return _signed_sweeps(block, own) if seed.min() < 0 else rate * own

    rate = mean_cell(problem.with_known_maps()) / np.abs(seed).mean()
    fit = reconcile(
        _with_signs(problem, indicator).changed(indicators=(indicator,)), start, options
    )
    notes = fit.diagnostics["notes"] + [
        f"{each.absent.sum():,} rows that the seed '{each.name}' does not list were taken for zero."
        for each in problem.indicators
        if each.absent is not None and each.absent.any()
    ]
    if seed.min() <= 0:
        kept = "zeros and signs" if seed.min() < 0 else "zeros"
        notes += [ZEROS] * (not seed.all()) + [SIGNS] * bool(seed.min() < 0)
        if fit.conflicts:
            first = fit.conflicts[0]
            place = ", ".join(f"{column} {label}" for column, label in first.labels.items())
            warnings.warn(
                f"With the {kept} of the seed {names} kept, {fit.diagnostics['n_conflicts']:,} "
                "totals "
                f"cannot be met, such as that of {place} in '{first.view}'. Make those zeros small "
                "numbers, or use 'auto'.",
                DataWarning,
                stacklevel=2,
            )
    followed = {each.name: "the seed that was raked" for each in problem.indicators}
    return replace(fit, diagnostics=fit.diagnostics | {"indicators": followed, "notes": notes})


def _signed_sweeps(block: Constraints, seed: Array) -> Start:
    """Near the totals b, each in turn: r P - N / r = b, for its positive and negative sums.

    From there conditioning follows the same curve, exp(±θ), and meets them to the last digit.
    """
    values, signs, wanted = seed.astype(np.float64), np.sign(seed), np.nan_to_num(block.remaining)
    plain = block.layers.weights is None and not len(block.remainders.low)
    for keys in [*block.keys] * SIGNED_SWEEPS * plain:
        above, below = (np.bincount(keys, (s * values).clip(0), len(wanted)) for s in (1, -1))
        root = np.sqrt(wanted**2 + 4 * above * below)
        with np.errstate(all="ignore"):
            factors = np.where(
                wanted > 0, (wanted + root) / (2 * above), 2 * below / (root - wanted)
            )
        factors[0] = 1
        values *= np.where(np.isfinite(factors) & (factors > 0), factors, 1)[keys] ** signs
    return Start(values, np.abs(values))


def _with_signs(problem: Problem, seed: Indicator) -> Problem:
    """With the hidden cells held to their seed's zeros and signs, where their ranges allow."""
    if seed.values.min() > 0:
        return problem
    signed = bool(seed.values.min() < 0)
    if (keys := problem.keys) is None:
        keys = np.flatnonzero(np.broadcast_to(signed | (seed.values == 0), problem.shape))
    old = problem.ranges or Ranges.alike(problem.shape, ANYTHING)
    keys = np.union1d(np.setdiff1d(keys, problem.observed.keys), old.low.keys)
    own, bounds = seed.at(Cells(problem.shape, keys, keys)), old.at(keys)
    crossing = (bounds.low <= 0) & (bounds.high >= 0)
    bounds.low[crossing & (own >= 0) & (signed | (own == 0))] = 0
    bounds.high[crossing & (own <= 0)] = 0
    support = replace(problem.support, signed=signed or problem.support.signed)
    ranges = Ranges.of(problem.shape, keys, bounds, old.rest)
    return replace(problem, ranges=ranges, inherited=support)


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
