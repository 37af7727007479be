"""Indicators beside a denominator d: μ = d p, with logit p = α + Σ β z.

It is a quasi-binomial regression on the published cells (McCullagh and Nelder, 1989).
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from mtc.core.cells import Cells
from mtc.core.problem import Indicator, Problem
from mtc.methods.indicators import filled

Array = np.ndarray
FEWEST_CELLS = 20  # for each coefficient. With fewer, indicators multiply as they do elsewhere
MOST_CELLS = 200_000
STEPS = 12
USUAL_TRIALS = 50  # beyond so many, rates differ by their nature more than by chance
SIGNIFICANT = 2.0  # standard errors


def _scales(values: Array) -> list[Array]:
    """The values standardised: plain, as logarithms if positive, and as logits if like shares."""
    scales, least, most = [values], values.min(), values.max()
    scales += [np.log(values)] if least > 0 else []
    if least >= 0 and most <= 100:
        scales.append(logit((values / (1 if most <= 1 else 100)).clip(0.005, 0.995)))
    return [(each - each.mean()) / (each.std() or 1) for each in scales]


def _fit(design: Array, rates: Array, weights: Array) -> tuple[Array, Array, float]:
    """The coefficients, their standard errors, and the weighted squares that are left."""
    coefficients, ridge = np.zeros(len(design)), 1e-6 * weights.sum() * np.eye(len(design))
    for _ in range(STEPS):
        chance = expit(coefficients @ design).clip(1e-9, 1 - 1e-9)
        information = (design * (weights * chance * (1 - chance))) @ design.T + ridge
        coefficients += np.linalg.solve(information, design @ (weights * (rates - chance)))
    squares = weights * (rates - chance) ** 2
    dispersion = np.mean(squares / (chance * (1 - chance)))
    return coefficients, np.sqrt(dispersion * np.linalg.inv(information).diagonal()), squares.sum()


def on_logit_scale(problem: Problem) -> tuple[tuple[Indicator, ...], dict[str, str]]:
    """The indicators, with d p for a denominator and the rest; and in words how each is used."""
    ceiling = problem.ceiling
    covariates = [filled(e, problem.modes) for e in problem.indicators if not e.exposure]
    observed = problem.observed
    if ceiling is None or not covariates or len(observed) < FEWEST_CELLS * (len(covariates) + 1):
        return problem.indicators, {}
    keys = np.arange(problem.size) if problem.keys is None else problem.keys
    cells = Cells(problem.shape, keys, keys)
    sizes = filled(ceiling, problem.modes).at(cells)
    used = np.flatnonzero(ceiling.at(observed) > 0)[:: len(observed) // MOST_CELLS + 1]
    rows = keys.searchsorted(observed.keys[used])
    rates, weights = observed.values[used] / sizes[rows], 1 / (1 / sizes[rows] + 1 / USUAL_TRIALS)
    columns = [np.ones(len(keys))]
    for indicator in covariates:
        scales = _scales(indicator.at(cells).astype(np.float64))
        residuals = [
            _fit(np.array([c[rows] for c in (*columns, s)]), rates, weights)[2] for s in scales
        ]
        columns.append(scales[int(np.argmin(residuals))])
    design = np.array(columns)
    coefficients, errors, _ = _fit(design[:, rows], rates, weights)
    kept = np.append(True, np.abs(coefficients[1:]) > SIGNIFICANT * errors[1:])
    expected = sizes * expit(_fit(design[kept][:, rows], rates, weights)[0] @ design[kept])
    exposure = replace(ceiling, values=expected, keys=keys)
    words = {
        indicator.name: "followed on the logit scale"
        if is_kept
        else "not followed, as the data show no use in it"
        for indicator, is_kept in zip(covariates, kept[1:], strict=True)
    }
    others = (
        indicator
        for indicator in problem.indicators
        if indicator.exposure and indicator.name != ceiling.name
    )
    return (exposure if problem.keys is not None else exposure.dense(problem.shape), *others), words
