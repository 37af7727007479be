"""From held-out cells to the blend, its correction, its intervals and its estimated error."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mtc.core.estimate import CPModel
from mtc.core.problem import find_time_axis
from mtc.core.ranges import Bounds
from mtc.methods.auto.calibration import Calibration, calibrate
from mtc.methods.auto.candidates import RAKED, UNRAKED, Candidates
from mtc.methods.auto.correction import (
    SMALL,
    Correction,
    Features,
    decades,
    fit_coefficients,
    fit_reach,
    stack,
)
from mtc.methods.auto.expectation import typical_size
from mtc.methods.auto.grid import Series
from mtc.methods.auto.low_rank import choose_setting, model_of, validate
from mtc.methods.auto.validation import Sample, Validation
from mtc.methods.contract import Options
from mtc.methods.uncertainty.correlation import Shared, estimate_shared
from mtc.runtime.threads import parallel_map

Array = np.ndarray
FEWEST_CELLS = 20  # held out, and uncertain
NOISY_GAIN = 0.9  # unmet totals must cut the squared error to this share to be worth it
EVENING = 0.6  # large cells decide PoF, but dividing by size to this power lets many more count
TRUSTED_SERIES = 30  # imitated gaps that count as much as the model does beforehand
KEPT_PAIRS = 1500  # of held-out figure and estimate: enough for a plot
CHUNK = 1 << 14  # cells whose features fit in cache


@dataclass(frozen=True, eq=False)
class Checked:
    """How held-out cells blend, correct and calibrate the estimates."""

    low_rank: CPModel | None
    correction: Correction
    calibration: Calibration
    binding: bool  # false where the totals proved too noisy to be worth meeting
    shared: Shared
    scores: dict[str, Any]
    imitated: bool

    def estimate(self, candidates: Candidates) -> tuple[Array, Array]:
        """Each cell's estimate and spread."""
        values, spread = np.empty((2, len(candidates["shares"])), np.float32)
        for start in range(0, len(values), CHUNK):
            part = slice(start, start + CHUNK)
            values[part], features = self.correction.estimate(
                {k: v[part] for k, v in candidates.items()}
            )
            spread[part] = self.calibration.spread(features)
        return values, spread


def check(validation: Validation, options: Options) -> tuple[Checked | None, CPModel | None]:
    """What held-out cells show (None if there are too few), and the low-rank model.

    That model is returned even if unused. Only a sample of a dense table can show that it helps.
    """
    problem, model, setting, earlier = validation.problem, None, None, None
    factored = len(problem.modes) > 1 and not (validation.imitating or problem.is_sparse)
    checks = []
    if factored:
        choice = choose_setting(validation, options)
        setting = choice.setting if choice.helps else None
        if choice.first is not None:
            candidates = choice.first.sample.found
            kept = {
                name: candidates[name]
                for name in candidates
                if choice.helps or "low_rank" not in name
            }
            checks.append(choice.first._replace(sample=replace(choice.first.sample, found=kept)))
    checks += parallel_map(
        lambda fold: validate(validation, setting, fold, options), validation.folds[len(checks) :]
    )
    if factored:
        earlier = checks[0].factors if checks else None
        model = model_of(choice.setting.fit(problem, options, earlier), problem)
    if not checks:
        return None, model
    sample = Sample.join([each.sample for each in checks])
    return learn(validation, None if setting is None else model, sample, options.level), model


def learn(
    validation: Validation, low_rank: CPModel | None, sample: Sample, level: float
) -> Checked | None:
    candidates, signed, places = (
        sample.found,
        validation.expectation.signed,
        sample.places[sample.open],
    )
    truths, folds = validation.problem.observed.values, sample.folds[sample.open]
    truth, weights = truths[places].astype(np.float32), sample.weights[sample.open]
    proven = Bounds(candidates["low"], candidates["high"])
    if np.count_nonzero(uncertain := proven.low < proven.high) < FEWEST_CELLS:
        return None
    typical = typical_size(candidates["shares"])
    evened = weights / (
        1 if signed else (np.abs(candidates["shares"]) / typical + SMALL) ** EVENING
    )
    if validation.imitating:  # their errors have long tails, so they count by their size
        sizes = np.mean(
            [np.abs(candidates[name] - truth) for name in RAKED if name in candidates], 0
        )
        evened = weights / (sizes + 1e-3 * sizes.mean() + 1e-30)
    (mixture, error), binding = stack(candidates, RAKED, truth, evened), True
    if validation.contradictory:
        loose, loose_error = stack(candidates, RAKED + UNRAKED, truth, evened)
        if loose_error < NOISY_GAIN * error:
            mixture, binding = loose, False
    if validation.imitating:
        cells = validation.problem.observed.where(places)
        by_series = np.bincount(
            Series.of(cells, find_time_axis(validation.problem.modes)).numbers, sizes
        )
        count = by_series.sum() ** 2 / (by_series @ by_series + 1e-100)  # effective sample size
        credibility = float(count / (count + TRUSTED_SERIES))
        mixture = {name: credibility * share for name, share in mixture.items()}
        mixture["model"] = mixture.get("model", 0) + 1 - credibility
    correction = Correction(mixture, typical, signed)
    values, features = correction.blend(candidates)
    if not validation.imitating:  # copies are too unlike the real gaps for so many terms
        inner, start = validation.holdout.inner[places], candidates["shares"]
        coefficients, changes = fit_coefficients(features, truth - values, evened, inner)
        values = correction.changed(values, changes)
        reach = fit_reach(decades(candidates, typical), truth - start, values - start, weights)
        correction = replace(correction, coefficients=coefficients, reach=reach)
        values = correction.reached(candidates, values)

    if validation.contradictory:  # such totals prove nothing
        proven = Bounds(
            np.full(len(truth), -np.inf if validation.problem.support.signed else 0),
            np.full(len(truth), np.inf),
        )
        uncertain[:] = True
    tolerance = 1e-5 * np.abs(truth)  # of float32
    proven = Bounds(proven.low - tolerance, proven.high + tolerance).at(uncertain)
    features = Features(*(each[..., uncertain] for each in features))
    values, truth, weights, places = (each[uncertain] for each in (values, truth, weights, places))
    calibration, spread, covered = calibrate(features, values, truth, proven, weights, level)
    errors, root = truth - values.astype(np.float64), np.sqrt(weights)
    coords = validation.problem.observed.where(places).coords()
    shared = estimate_shared(errors * root, spread * root, coords, folds[uncertain])

    def wape(estimates: Array) -> float | None:
        size = weights @ np.abs(truth)
        return float(weights @ np.abs(truth - estimates) / size) if size else None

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
        "held_out": {
            "cells": len(truth),
            "wape": wape(values),
            "raking_wape": wape(candidates["raking"][uncertain])
            if "raking" in candidates
            else None,
            "coverage": 1 - float(missed.sum() / weights.sum()),
        },
        "pairs": np.array([truth, values, covered])[:, :: len(truth) // KEPT_PAIRS + 1].copy(),
        "noise": _noise(validation, sample, places, weights * errors**2, sample.weights * held**2),
    }
    return Checked(low_rank, correction, calibration, binding, shared, scores, validation.imitating)


def _noise(
    validation: Validation, sample: Sample, places: Array, errors: Array, sizes: Array
) -> float:
    """The standard error of the relative error, by the units that were held out, as a share of
    it."""
    problem, holdout = validation.problem, validation.holdout
    if not (errors.sum() and sizes.sum()):
        return 0.0
    cells = problem.observed.where(np.append(places, sample.places))
    if validation.imitating:
        keys = Series.of(cells, find_time_axis(problem.modes)).numbers
    else:
        keys = holdout.units(problem, cells.coords())
    unit = np.unique(keys, return_inverse=True)[1]
    shares = np.bincount(unit, np.append(errors / errors.sum(), -sizes / sizes.sum()))
    hidden = (problem.size - len(problem.observed)) / len(sample.places)
    # The hidden units are a sample too.
    return float(np.sqrt(shares @ shares * (1 + 1 / hidden)) / 2)
