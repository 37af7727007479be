"""`auto`: one model of every hidden cell x. docs/methods.md states it in this order.

1. Share (`expectation`): what the totals and the indicators expect of the cell.
2. Effects (`effects`): μ = share x Π over margins (1 + δ z).
3. Law (`family`): Var x = a μ + b μ², cut to the cell's range.
4. Memory (`paths`): each series has its own level and its own path in time.
5. Conditioning (`posterior`): each cell moves by its own variance until the totals are met.
6. Checking (`checked`): held-out cells blend, correct and calibrate.
"""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mtc.core.estimate import CPModel
from mtc.core.problem import Problem
from mtc.methods.auto import hints as hinting
from mtc.methods.auto import trust
from mtc.methods.auto.checked import FEWEST_CELLS, check
from mtc.methods.auto.expectation import Expectation, series_blocks
from mtc.methods.auto.fitted import Fitted
from mtc.methods.auto.following import follow_indicators
from mtc.methods.auto.known import Known
from mtc.methods.auto.low_rank import first_setting, model_of
from mtc.methods.auto.maps import settle_maps
from mtc.methods.auto.missingness import Missingness, diagnose
from mtc.methods.auto.piecewise import Piecewise
from mtc.methods.auto.totals_alone import law_from_totals
from mtc.methods.auto.validation import Validation
from mtc.methods.contract import Callback, Fit, Options
from mtc.methods.holdout import Holdout, choose_holdout
from mtc.methods.reconciliation.reconcile import tabulate
from mtc.methods.splitting import mean_cell
from mtc.methods.uncertainty.draws import Uncertainty
from mtc.runtime.errors import DataWarning
from mtc.runtime.stages import stage

Array = np.ndarray
FEWEST_FOR_LAW = 8  # published cells, without which a fitted spread would be a guess
MOST_IMITATED = 3_000_000  # cells of a dense table whose gaps are copied, as they are in one piece
MOST_HIDDEN = 0.7  # of the cells: with more, few published series are left to copy gaps to
PLENTY = 10_000  # published cells, that are enough for it however many are hidden


def auto(problem: Problem, options: Options, callback: Callback) -> Fit:
    rng = np.random.default_rng(options.random_state)
    stage("testing maps and indicators", 0.04)
    hints = hinting.first_hints(problem)
    if (
        options.level < 1
        and len(problem.observed) >= FEWEST_CELLS
        and len(tops := hinting.useless_tops(problem))
    ):
        problem = hinting.without_tops(problem, tops)[0]
    flat = Expectation(
        mean_cell(problem.with_known_maps()), problem.support.signed and not hints.negative
    )
    validation = Validation(problem, problem, (), choose_holdout(problem, rng), flat, hints, rng)
    validation, recovered = settle_maps(validation, options)
    validation, following = follow_indicators(validation)

    stage("looking at the gaps", 0.05)
    validation, missing, notes = _with_likely_ranges(validation.with_fewer_folds())
    guided, doubtful, binding = validation.guided, validation.doubtful, _binding(validation)
    ranged, unranged = hinting.hidden_cells(guided, validation.hints)
    validation.imitating = _needs_imitation(guided, validation.holdout, missing, unranged)
    pieces = Piecewise.of(validation)
    validation = pieces.own[0] if pieces else validation  # one is enough to check the method on
    rest = 1.4 * len(pieces.own) if pieces else 1.4  # the work after checking, which counts as 1
    stage("learning", 1 / (2 + rest))
    model, effort = validation.learning.model, validation.effort

    stage("checking", 1 / (1 + rest))
    checked = factors = None
    if unranged and model.hints.ranges is None and len(problem.observed) >= FEWEST_CELLS:
        checked, factors = check(validation, options)
    spread_from: str | None = "held-out cells" if checked else "published cells"
    if checked is None and len(problem.observed) < FEWEST_CELLS:
        if not ranged and (from_totals := law_from_totals(guided, model, rng)):
            model, spread_from = from_totals, "totals"
        elif len(problem.observed) < FEWEST_FOR_LAW:
            spread_from = None
    factors = factors or _factors(validation, options)

    stage("estimating", 0.6 if guided.is_sparse and not pieces else 0)
    fitted = Fitted(model, checked, effort, doubtful, spread_from is not None, options.level)
    holdout, unseen = (
        None if validation.imitating else validation.holdout,
        _unseen(binding, validation.learning.known),
    )
    del validation
    start = partial(pieces.start, fitted) if pieces else fitted.start
    table = tabulate(
        guided, start, options, series_blocks(guided), pieces.block if pieces else None
    )
    mapped = problem.with_maps({each.name: each.groups for each in recovered if each.used})
    claims = trust.assess(
        problem, checked, missing, holdout, spread_from, table.audit, options.level, unseen
    )
    diagnostics: dict[str, Any] = {
        **table.audit.diagnostics,
        **claims,
        "notes": notes + claims["notes"] + table.diagnostics()["notes"],
        "rank": None if factors is None else factors.rank,
        "blend": checked.correction.mixture if checked else {"shares": 1.0},
        "guiding_views": [
            view.name for view in mapped.views if view.known and view.name in doubtful
        ],
        "indicators": following,
        "in_ranges": missing.verdict != "refuted",
    }
    if not binding.views and binding.totals is None:
        diagnostics["max_total_error"] = None
    uncertainty = Uncertainty(
        binding if checked is None or checked.binding else binding.changed(views=()),
        checked.shared if checked else model.shared or {},
        checked.calibration.table if checked else None,
        missing.range,
        options.whole,
        spread_from is not None,
    )
    return Fit(
        table.estimate,
        factors,
        diagnostics,
        recovered,
        table.audit.conflicts,
        uncertainty,
        table.totals,
        checked.scores["pairs"] if checked else None,
    )


def _binding(validation: Validation) -> Problem:
    guided = validation.guided
    return guided.changed(views=tuple(v for v in guided.views if v.name not in validation.doubtful))


def _with_likely_ranges(validation: Validation) -> tuple[Validation, Missingness, list[str]]:
    """The validation with refuted or guessed ranges as hints, the diagnosis of the gaps, and notes.

    Such a range holds most cells but not all.
    """
    hints, binding = validation.hints, _binding(validation)
    ranged, unranged = hinting.hidden_cells(binding, hints)
    if ranged and len(tops := hinting.refuted_tops(binding)):
        guided, ranges = hinting.without_tops(validation.guided, tops)
        note = trust.REFUTED.format(" or ".join(f"{top:,.10g}" for top in tops[:3]))
        warnings.warn(note, DataWarning, stacklevel=2)
        return (
            replace(validation, guided=guided, hints=hints._replace(ranges=ranges)),
            Missingness("refuted"),
            [note],
        )
    missing = diagnose(binding, validation.holdout, hints) if unranged else Missingness("ranged")
    if missing.verdict == "suppressed":
        validation = replace(validation, hints=hinting.guessed(binding, hints, missing.range))
    return validation, missing, []


def _needs_imitation(
    problem: Problem, holdout: Holdout, missing: Missingness, unranged: int
) -> bool:
    """Whether to check on copies of the gaps: a plain sample is unlike those a publisher chose."""
    chosen = (
        problem.is_sparse
        or problem.withheld
        or (missing.verdict == "unlike" and len(holdout.axes) > 1)
    )
    small = problem.is_sparse or problem.size <= MOST_IMITATED
    given = len(problem.observed)
    return chosen and small and (given >= PLENTY or unranged <= MOST_HIDDEN * (unranged + given))


def _factors(validation: Validation, options: Options) -> CPModel | None:
    """Factors for `Result.cp`, where no estimate needed them. Listed cells make no tensor."""
    problem, known = validation.problem, validation.learning.known
    if len(problem.modes) < 2 or problem.listed or not options.factors:
        return None
    smooth = problem.in_dense_form().changed(
        observed=known.cells if known.parts else problem.observed
    )
    return model_of(first_setting(smooth, options).fit(smooth, options), problem)


def _unseen(problem: Problem, known: Known) -> float:
    """The share of the cells in a range that lie in series with no published cell and no total."""
    if problem.views or problem.totals is not None or not known.parts or known.series is None:
        return 0.0
    series, published = known.evidence.series, known.evidence.published
    return float(np.mean(np.bincount(series, published)[series[~published]] == 0))
