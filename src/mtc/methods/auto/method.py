"""The steps of `auto`, in order."""

from typing import Any

import numpy as np

from mtc.core.problem import Problem
from mtc.methods.auto.blend import Blend
from mtc.methods.auto.effects import Effect
from mtc.methods.auto.ingredients import Predictors
from mtc.methods.auto.intervals import Calibration
from mtc.methods.auto.learning import FEWEST_CELLS, learn
from mtc.methods.auto.low_rank import choose_setting, first_setting, model_of, validate
from mtc.methods.auto.maps import settle_maps
from mtc.methods.auto.study import Sample, Study
from mtc.methods.contract import Callback, Fit, Options, Step
from mtc.methods.holdout import choose_holdout, suppressed_level
from mtc.methods.reconciliation.audit import audit, merge
from mtc.methods.reconciliation.estimate import Reconciled

STORED_TYPES = (Blend, Predictors, Effect, Calibration)
STAGES = ("maps", "rank", "validation", "refit", "reconciliation")

SUPPRESSED = (
    "The hidden cells appear to be the small ones, as when values are suppressed. The given cells "
    "say little about them, so the totals were raked and the error was not estimated."
)
NOISY = (
    "The totals contradict each other, and held-out cells were estimated better without meeting "
    "them exactly. They were treated as noisy."
)


def auto(problem: Problem, options: Options, callback: Callback) -> Fit:
    stages = (Step(index, len(STAGES), stage=name) for index, name in enumerate(STAGES))
    rng, observed = np.random.default_rng(options.random_state), problem.observed
    callback(next(stages))
    holdout = choose_holdout(problem, rng)
    study, recovered = settle_maps(Study(problem, holdout, rng), options)
    hints = study.hints

    callback(next(stages))
    hidden_level = suppressed_level(study.known, holdout)
    suppressed = hidden_level is not None
    checkable = len(observed) >= FEWEST_CELLS and not suppressed
    setting = choose_setting(study, options) if checkable else first_setting(study.problem, options)

    callback(next(stages))
    folds = (validate(study, setting, fold, options) for fold in range(study.n_folds * checkable))
    checks = [check for check in folds if check is not None]
    samples = [check.sample for check in checks]

    callback(next(stages))
    earlier = checks[0].factors if checks else None
    model = model_of(setting.fit(study.problem, options, earlier), problem)
    if hidden_level is not None:
        blend = Blend(Predictors((), model, hidden_level), {"flat": 1.0}, study.whole, hints)
    else:
        default = "shares" if study.known.views else "low_rank"
        blend = Blend(study.predictors(model), {default: 1.0}, study.whole, hints)
    scores: dict[str, Any] = {}
    if samples:
        blend, scores = learn(blend, Sample.join(samples), study.signed, study.contradictory)
    estimate = Reconciled(study.known, blend, study.signed)
    del study, samples, checks

    callback(next(stages))
    found = merge(estimate.visit(lambda patch, block: audit(patch.without(hints), block)))
    told = problem.with_maps({each.name: each.groups for each in recovered if each.used})
    checked = any(view.name not in hints for view in estimate.problem.views)
    diagnostics = {
        **dict.fromkeys(("estimated_pof", "estimated_coverage", "estimated_coverage_nonzero")),
        **scores,
        **found.diagnostics,
        **({} if checked else {"max_total_error": None}),
        "rank": setting.rank,
        "holdout": holdout.unit if scores else None,
        "blend": blend.weights,
        "guiding_views": [view.name for view in told.views if view.known and view.name in hints],
        "notes": [SUPPRESSED] * suppressed + [NOISY] * (not blend.binding),
    }
    return Fit(estimate, model, diagnostics, recovered, found.conflicts)
