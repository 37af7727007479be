"""`auto`: one model of every hidden cell x, in four steps.

1. Expectation. μ = the cell's share of its totals, by its indicators, times shrunk effects.
2. Spread. Var x = a μ + b μ², under a law that is cut to the cell's range.
3. Conditioning. One multiplier for each total moves its cells until they meet it.
4. Checking. What the totals leave shows whether hidden cells resemble observed ones. If they do,
   held-out cells blend μ with a low-rank model, correct it, and calibrate the spread.
"""

import math
from typing import Any

import numpy as np

from mtc.core.cells import Cells
from mtc.core.problem import Problem, find_time_axis
from mtc.methods.auto import trust
from mtc.methods.auto.censoring import Filled, fit_model
from mtc.methods.auto.checked import FEWEST_CELLS, check
from mtc.methods.auto.expectation import Expectation, series_blocks
from mtc.methods.auto.fitted import Fitted
from mtc.methods.auto.following import follow_indicators
from mtc.methods.auto.low_rank import first_setting, model_of
from mtc.methods.auto.maps import settle_maps
from mtc.methods.auto.missingness import Missingness, diagnose
from mtc.methods.auto.model import Model
from mtc.methods.auto.totals_alone import law_from_totals
from mtc.methods.auto.validation import Validation
from mtc.methods.contract import Callback, Fit, Options, Step
from mtc.methods.holdout import choose_holdout
from mtc.methods.reconciliation.reconcile import tabulate
from mtc.methods.splitting import mean_cell
from mtc.methods.uncertainty.draws import Uncertainty

Array = np.ndarray
STAGES = ("maps", "ranges", "validation", "conditioning")
FEWEST_FOR_LAW = 8  # published cells, without which a fitted spread would be a guess


def auto(problem: Problem, options: Options, callback: Callback) -> Fit:
    if problem.is_sparse:  # TEMPORARY
        from mtc.methods.auto.interim import interim

        return interim(problem, options)
    stages = (Step(index, len(STAGES), stage=name) for index, name in enumerate(STAGES))
    rng = np.random.default_rng(options.random_state)
    callback(next(stages))
    holdout = choose_holdout(problem, rng)
    flat = Expectation(mean_cell(problem.with_known_maps()))
    validation, recovered = settle_maps(problem, holdout, flat, rng, options)
    validation, following = follow_indicators(validation)
    guided, doubtful, expectation = validation.guided, validation.doubtful, validation.expectation
    binding = guided.changed(views=tuple(v for v in guided.views if v.name not in doubtful))

    callback(next(stages))
    model: Model | None = None
    filled: Filled | None = None
    ranged, unranged = _hidden_cells(problem)
    if ranged:
        model, filled = fit_model(guided, expectation, rng, options.tol)
        if unranged:
            validation = _with_cells(validation, filled.cells)
    known = validation.problem.observed
    missing = Missingness("ranged")
    if unranged:
        missing = diagnose(
            binding.changed(observed=known), validation.holdout, problem.observed.values
        )

    callback(next(stages))
    checked = factors = None
    if unranged and missing.verdict != "suppressed" and len(known) >= FEWEST_CELLS:
        truths = known.values
        if filled is not None:  # an estimate is smoother than the cell that it stands for
            truths = truths + np.sqrt(filled.variance) * rng.standard_normal(len(known))
        validation = validation.with_fewer_folds()
        checked, factors = check(validation, truths, options)
    if checked is None and (model is None or missing.verdict == "suppressed"):
        model = fit_model(guided, expectation, rng, options.tol, missing.range, missing.outside)[0]
    spread_from: str | None = "held-out cells" if checked else "published cells"
    if model is not None and checked is None and len(problem.observed) < FEWEST_CELLS:
        if not ranged and (found := law_from_totals(guided, expectation, rng)):
            model, spread_from = found, "totals"
        elif len(problem.observed) < FEWEST_FOR_LAW:
            spread_from = None
    if factors is None and len(problem.modes) > 1:
        smooth = (
            validation.problem
            if filled is None
            else validation.problem.changed(observed=filled.cells)
        )
        factors = model_of(first_setting(smooth, options).fit(smooth, options), problem)

    callback(next(stages))
    fitted = Fitted(
        model,
        checked,
        filled.cells if filled else None,
        doubtful,
        spread_from is not None,
        options.level,
    )
    holdout = validation.holdout
    del validation
    table, _, audit = tabulate(guided, fitted.start, options, series_blocks(guided))
    told = problem.with_maps({each.name: each.groups for each in recovered if each.used})
    diagnostics: dict[str, Any] = {
        **audit.diagnostics,
        **trust.assess(
            problem,
            checked,
            missing,
            holdout,
            spread_from,
            audit,
            options.level,
            _unseen(binding, filled),
        ),
        "rank": None if factors is None else factors.rank,
        "blend": checked.correction.mixture if checked else {"shares": 1.0},
        "guiding_views": [view.name for view in told.views if view.known and view.name in doubtful],
        "indicators": following,
        "in_ranges": True,
    }
    if not binding.views:
        diagnostics["max_total_error"] = None
    uncertainty = Uncertainty(
        binding if checked is None or checked.binding else binding.changed(views=()),
        checked.shared if checked else (model.shared if model else None) or {},
        checked.calibration.table if checked else None,
        missing.range,
        options.whole,
        spread_from is not None,
    )
    return Fit(table, factors, diagnostics, recovered, audit.conflicts, uncertainty)


def _hidden_cells(problem: Problem) -> tuple[int, int]:
    """How many have a range that leaves them room, and how many have none."""
    hidden, ranges = problem.observed.size - len(problem.observed), problem.ranges
    if ranges is None:
        return 0, hidden
    low = np.append(ranges.low.values, ranges.rest[0])
    high = np.append(ranges.high.values, ranges.rest[1])
    cells = np.append(np.ones(len(ranges.low), np.int64), hidden - len(ranges.low))
    ranged = (high < np.inf) | (low > (-np.inf if problem.support.signed else 0))
    return int(cells[ranged & ((low != 0) | (high != 0))].sum()), int(cells[~ranged].sum())


def _unseen(problem: Problem, filled: Filled | None) -> float:
    """The share of the cells in a range that lie in series with no published cell and no total."""
    if filled is None or problem.views or (time := find_time_axis(problem.modes)) is None:
        return 0.0
    stride = math.prod(problem.shape[time + 1 :])
    series, seen = (
        each.keys - each.coord(time) * stride for each in (filled.cells, problem.observed)
    )
    return float(np.count_nonzero(~np.isin(series, seen)) / max(len(series) - len(seen), 1))


def _with_cells(old: Validation, cells: Cells) -> Validation:
    problem, guided = (each.changed(observed=cells) for each in (old.problem, old.guided))
    holdout = choose_holdout(problem, old.rng)
    return Validation(problem, guided, old.doubtful, holdout, old.expectation, old.rng)
