"""From held-out cells to the blend, its correction, its intervals and its estimated error."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from mtc.methods.auto.blend import Blend, corrected, mix
from mtc.methods.auto.correction import features, fit_correction
from mtc.methods.auto.effects import typical_size
from mtc.methods.auto.ingredients import RAKED, UNRAKED, Ingredients
from mtc.methods.auto.intervals import calibrate, target_coverage
from mtc.methods.auto.study import Sample

FEWEST_CELLS = 20
NOISY_GAIN = 0.9  # unmet totals must cut the squared error to this share to be worth it


def convex_weights(
    found: Ingredients, names: tuple[str, ...], truth: np.ndarray, weights: np.ndarray
) -> tuple[dict[str, float], float]:
    """The best mixture of the named estimates, and its squared error. Few enough to try all."""
    errors = np.array([found[name] - truth for name in names], np.float64)
    gram = (errors * weights) @ errors.T
    gram += np.eye(len(names)) * (1e-9 * gram.diagonal() + 1e-100)
    best: tuple[dict[str, float], float] = {}, np.inf
    for size in range(1, len(names) + 1):
        for subset in combinations(range(len(names)), size):
            shares = np.linalg.solve(gram[np.ix_(subset, subset)], np.ones(size))
            if shares.min() > 0 and (error := 1 / shares.sum()) < best[1]:
                best = (
                    {names[i]: float(s * error) for i, s in zip(subset, shares, strict=True)},
                    error,
                )
    return best


def learn(
    blend: Blend, sample: Sample, signed: bool, contradictory: bool
) -> tuple[Blend, dict[str, Any]]:
    """`blend` with what the sample teaches, and the estimated scores."""
    found, free = sample.found, sample.free
    truth, weights = sample.truth[free], sample.weights[free]
    if len(truth) < FEWEST_CELLS:
        return blend, {}
    typical = typical_size(found["shares"])
    # Large cells decide PoF, but weighing them less lets many more cells teach.
    teaching = weights / (1 if signed else (found["shares"] / typical + 0.02) ** 0.6)
    mixture, error = convex_weights(found, RAKED, truth, teaching)
    if contradictory:
        loose, loose_error = convex_weights(found, RAKED + UNRAKED, truth, teaching)
        if loose_error < NOISY_GAIN * error:
            mixture, blend = loose, replace(blend, binding=False)
    values = mix(found, mixture)
    described = features(found, values, typical, signed)
    coefficients, changes = fit_correction(described, truth - values, teaching, sample.parts[free])
    values = corrected(values, changes, signed)

    estimates, covered = np.zeros(len(free)), sample.truth == 0
    target = target_coverage(np.average(covered & ~free, weights=sample.weights))
    calibration, covered[free] = calibrate(
        described, values, truth, found["left_least"], weights, target, signed
    )
    estimates[free] = values
    norm = sample.weights @ sample.truth.astype(np.float64) ** 2
    squares = sample.weights @ (estimates - sample.truth) ** 2
    non_zero = sample.weights * (sample.truth != 0)
    scores = {
        "estimated_pof": float(1 - np.sqrt(squares / norm)) if norm else None,
        "estimated_coverage": float(np.average(covered, weights=sample.weights)),
        "estimated_coverage_nonzero": float(np.average(covered, weights=non_zero))
        if norm
        else None,
    }
    learnt = {"typical": typical, "coefficients": coefficients, "calibration": calibration}
    return replace(blend, weights=mixture, **learnt), scores  # type: ignore[arg-type]
