"""From held-out cells to the blend, its correction, its intervals and its estimated error."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mtc.core.estimate import CPModel
from mtc.core.ranges import Bounds
from mtc.methods.auto.calibration import Calibration, calibrate
from mtc.methods.auto.candidates import (
    RAKED,
    UNRAKED,
    Predictors,
    background,
    by_low_rank,
    candidates,
)
from mtc.methods.auto.correction import (
    SMALL,
    Correction,
    Features,
    decades,
    fit_coefficients,
    fit_reach,
    stack,
)
from mtc.methods.auto.effects import typical_size
from mtc.methods.auto.low_rank import choose_setting, model_of, validate
from mtc.methods.auto.validation import Sample, Validation, with_guides
from mtc.methods.contract import Options
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.uncertainty.correlation import Shared, estimate_shared
from mtc.runtime.threads import parallel_map

Array = np.ndarray
FEWEST_CELLS = 20  # held out, and uncertain
NOISY_GAIN = 0.9  # unmet totals must cut the squared error to this share to be worth it
EVENING = 0.6  # large cells decide PoF, but dividing by size to this power lets many more count
CHUNK = 1 << 14  # cells whose features fit in cache


@dataclass(frozen=True, eq=False)
class Checked:
    """Steps 1 and 2 as held-out cells have corrected and calibrated them."""

    predictors: Predictors
    correction: Correction
    calibration: Calibration
    binding: bool  # false where the totals proved too noisy to be worth meeting
    shared: Shared
    scores: dict[str, Any]

    def estimate(
        self, block: Constraints, doubtful: tuple[str, ...]
    ) -> tuple[Constraints, Array, Array]:
        """The constraints that bind, and the estimate and the spread of their open cells."""
        guided, binding = with_guides(block, doubtful)
        behind = background(guided, self.predictors.expectation)
        expected = self.predictors.expectation.on(guided, behind.shares)
        found = candidates(guided, behind, expected, self.predictors.pooling)
        found |= by_low_rank(guided, binding, expected, self.predictors.model)
        values, spread = np.empty((2, len(binding.cells)), np.float32)
        for start in range(0, len(values), CHUNK):
            part = slice(start, start + CHUNK)
            values[part], described = self.correction.estimate(
                {k: v[part] for k, v in found.items()}
            )
            spread[part] = self.calibration.spread(described)
        return binding, values, spread


def check(
    validation: Validation, truths: Array, options: Options
) -> tuple[Checked | None, CPModel | None]:
    """`truths` are the observed cells' values. None if too few can be held out. The low-rank
    model is returned whether or not it is used."""
    problem, model, setting, earlier = validation.problem, None, None, None
    checks = []
    if len(problem.modes) > 1:
        choice = choose_setting(validation, options)
        setting = choice.setting if choice.helps else None
        if choice.first is not None:
            found = choice.first.sample.found
            kept = {name: found[name] for name in found if choice.helps or "low_rank" not in name}
            checks.append(choice.first._replace(sample=replace(choice.first.sample, found=kept)))
    checks += parallel_map(
        lambda fold: validate(validation, setting, fold, options), validation.folds[len(checks) :]
    )
    if len(problem.modes) > 1:
        earlier = checks[0].factors if checks else None
        model = model_of(choice.setting.fit(problem, options, earlier), problem)
    if not checks:
        return None, model
    predictors = validation.predictors(None if setting is None else model)
    return learn(
        validation, predictors, Sample.join([each.sample for each in checks]), truths, options.level
    ), model


def learn(
    validation: Validation, predictors: Predictors, sample: Sample, truths: Array, level: float
) -> Checked | None:
    found, signed, places = sample.found, validation.signed, sample.places[sample.open]
    truth, weights = truths[places].astype(np.float32), sample.weights[sample.open]
    proven = Bounds(found["low"], found["high"])
    if np.count_nonzero(uncertain := proven.low < proven.high) < FEWEST_CELLS:
        return None
    typical = typical_size(found["shares"])
    evened = weights / (1 if signed else (found["shares"] / typical + SMALL) ** EVENING)
    (mixture, error), binding = stack(found, RAKED, truth, evened), True
    if validation.contradictory:
        loose, loose_error = stack(found, RAKED + UNRAKED, truth, evened)
        if loose_error < NOISY_GAIN * error:
            mixture, binding = loose, False
    correction = Correction(mixture, typical, signed)
    blend, described = correction.blend(found)
    coefficients, changes = fit_coefficients(
        described, truth - blend, evened, validation.holdout.inner[places]
    )
    values, start = correction.changed(blend, changes), found["shares"]
    reach = fit_reach(decades(found, typical), truth - start, values - start, weights)
    correction = replace(correction, coefficients=coefficients, reach=reach)
    values = correction.reached(found, values)

    if validation.contradictory:  # such totals prove nothing
        proven = Bounds(np.full(len(truth), -np.inf if signed else 0), np.full(len(truth), np.inf))
        uncertain[:] = True
    tolerance = 1e-5 * np.abs(truth)  # of float32
    proven = Bounds(proven.low - tolerance, proven.high + tolerance).at(uncertain)
    described = Features(*(each[..., uncertain] for each in described))
    values, truth, weights, places = (each[uncertain] for each in (values, truth, weights, places))
    calibration, spread, covered = calibrate(described, values, truth, proven, weights, level)
    errors, holdout = truth - values.astype(np.float64), validation.holdout
    coords = validation.evidence.coords[:, places]
    shared = estimate_shared(
        errors * np.sqrt(weights), spread * np.sqrt(weights), coords, holdout.folds[places]
    )

    held = truths[sample.places].astype(np.float64)
    norm, missed = sample.weights @ held**2, weights * ~covered
    scores = {
        "relative_error": float(np.sqrt(weights @ errors**2 / norm)) if norm else 0.0,
        "size_ratio": float(
            (weights @ truth.astype(float) ** 2 + 1e-100)
            / (weights @ (values.astype(float) ** 2 + spread**2) + 1e-100)
        ),
        "estimated_coverage": 1 - float(missed.sum() / sample.weights.sum()),
        "estimated_coverage_nonzero": 1
        - float(missed @ (truth != 0) / (sample.weights @ (held != 0)))
        if norm
        else None,
        "estimated_coverage_uncertain": 1 - float(missed.sum() / weights.sum()),
        "noise": _noise(validation, sample, places, weights * errors**2, sample.weights * held**2),
    }
    return Checked(
        predictors,
        correction,
        calibration,
        binding,
        shared,
        scores,
    )


def _noise(
    validation: Validation, sample: Sample, places: Array, errors: Array, sizes: Array
) -> float:
    """The standard error of the relative error, by the units that were held out, as a share of
    it."""
    problem, holdout = validation.problem, validation.holdout
    if not (errors.sum() and sizes.sum()):
        return 0.0
    keys = holdout.units(problem, validation.evidence.coords[:, np.append(places, sample.places)])
    unit = np.unique(keys, return_inverse=True)[1]
    shares = np.bincount(unit, np.append(errors / errors.sum(), -sizes / sizes.sum()))
    hidden = (problem.observed.size - len(problem.observed)) / len(sample.places)
    # The hidden units are a sample too.
    return float(np.sqrt(shares @ shares * (1 + 1 / hidden)) / 2)
