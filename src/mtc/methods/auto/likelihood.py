"""The effects of `effects`, with their shrinkage chosen by marginal likelihood.

Cross-validation needs cells whose values are known. Here 1 + δ has a gamma prior with mean 1 and
variance 1 / k, which makes a class's weighted sum negative binomial; k is what makes those sums
likeliest (Clayton and Kaldor, Biometrics 43, 1987). A signed table's δ is normal.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from mtc.methods.auto.effects import LEAST_FACTOR, Effect, Evidence, Margin
from mtc.runtime.compiling import compiled

Array = np.ndarray
PRIORS = 2.0 ** np.arange(-3, 16)  # k; the last is as good as no effect at all
FLAT_PRIOR = 0.01  # of the effect that all cells share
JUDGED_CLASSES = 2000
LEAST_EVIDENCE = 1.0  # in log likelihood, for a margin to be kept: Akaike's price of a parameter


class Working(NamedTuple):
    """For each cell: w, its value or estimate, and what its range alone says."""

    weight: Array
    values: Array
    exposure: Array  # how much of a known cell it counts for
    told: Array  # its value as that much of a cell
    known: Array  # 1 if it was published


@compiled
def _tally(
    classes: Array, old: Array, mean: Array, cells: Working, signed: bool, sums: Array
) -> None:
    """Take the `old` effect out of `mean`, and sum for each class: what the estimates and what the
    ranges alone exceed it by, the mass of each, and the mass of the published cells."""
    for cell in range(len(classes)):
        own, weight, exposure = classes[cell], cells.weight[cell], cells.exposure[cell]
        mean[cell] = (
            mean[cell] - old[own] if signed else mean[cell] / max(1 + old[own], LEAST_FACTOR)
        )
        mass = weight if signed else weight * mean[cell]
        sums[own, 0] += weight * (cells.values[cell] - mean[cell])
        sums[own, 1] += mass
        sums[own, 2] += weight * (cells.told[cell] - exposure * mean[cell])
        sums[own, 3] += mass * exposure
        sums[own, 4] += mass * cells.known[cell]


@compiled
def _apply(
    classes: Array, new: Array, variance: Array, mean: Array, doubt: Array, signed: bool
) -> None:
    for cell in range(len(classes)):
        own = classes[cell]
        mean[cell] = (
            mean[cell] + new[own] if signed else mean[cell] * max(1 + new[own], LEAST_FACTOR)
        )
        doubt[0, cell] += variance[0, own]
        doubt[1, cell] += variance[1, own]


def _likeliest_prior(excess: Array, mass: Array, signed: bool) -> float | None:
    stride = len(mass) // JUDGED_CLASSES + 1
    excess, mass, k = excess[::stride], mass[::stride], PRIORS[:, None]
    if signed:
        k = k * (mass.max() + 1e-100) / 2**10
        likelihood = (excess**2 / (mass + k) - np.log1p(mass / k)).sum(1) / 2
    else:
        found = np.maximum(excess + mass, 0)
        ways = gammaln(found + k) - gammaln(k) - found * np.log(k)
        likelihood = (ways - (found + k) * np.log1p(mass / k)).sum(1)
    none = 0.0 if signed else -mass.sum()
    return float(k[likelihood.argmax(), 0]) if likelihood.max() - none > LEAST_EVIDENCE else None


def unfitted(margins: Sequence[Margin]) -> list[Effect]:
    return [Effect(each, np.zeros(math.prod(each.shape))) for each in margins]


def backfit(
    evidence: Evidence, cells: Working, mean: Array, effects: Sequence[Effect]
) -> tuple[list[Effect], list[Effect], Array]:
    """Fit each effect again given the others, changing `mean` in place.

    Returns the effects, the variance of each, and each cell's sum of those, without and with
    full credit for the ranges. An effect with no evidence is zero, and its shrinkage infinite.
    """
    fitted, variances, doubt, signed = [], [], np.zeros((2, len(mean))), evidence.signed
    for effect in effects:
        classes, sums = evidence.classes(effect.margin), np.zeros((len(effect.table), 5))
        _tally(classes, effect.table, mean, cells, signed, sums)
        excess, mass, told_excess, told_mass, known = sums.T
        prior = (
            FLAT_PRIOR * ((mass[0] or 1) if signed else 1)
            if len(mass) == 1
            else _likeliest_prior(told_excess, told_mass, signed)
        )
        if prior is None:
            fitted += unfitted([effect.margin._replace(shrinkage=math.inf)])
            continue
        change = excess / (mass + prior)
        # A range bounds an effect from one side, so ranges count for no more than published cells.
        information = np.array([np.minimum(told_mass, 2 * known), told_mass])
        variance = 1 / (information * (1 if signed else 1 + change) + prior)
        _apply(classes, change, variance, mean, doubt, signed)
        fitted.append(Effect(effect.margin._replace(shrinkage=prior), change))
        variances.append(Effect(effect.margin, variance[0]))
    return fitted, variances, doubt
