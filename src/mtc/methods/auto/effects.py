"""Shrunk effects: what the cells say, margin by margin, that the totals do not.

In each class of a margin the expectation μ is multiplied by 1 + δ z, where

    δ = Σ w z (x - μ) / (Σ w z² μ + k),        w = μ / Var x.

With z = 1 that is the posterior mean under a gamma prior of variance 1 / k (Clayton and Kaldor,
Biometrics 43, 1987). k is what best predicts cells that are left out or, where hidden cells are
evidence too, what makes the classes' sums likeliest. A slope has for z the swing of the
cell's totals, and so says how much more than its totals a label swings, as on a holiday. Its prior
is normal, as is that of a signed table, whose effects add.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from mtc.core.cells import Selection
from mtc.methods.auto.expectation import typical_size
from mtc.methods.auto.family import LEAST_FACTOR, Family
from mtc.methods.auto.margins import Margin
from mtc.methods.holdout import FOLDS
from mtc.runtime.compiling import compiled
from mtc.runtime.threads import checkpoint

Array = np.ndarray
SHRINKAGES = 2.0 ** np.arange(-3, 16)  # k; the last is as good as no effect at all
FLAT_PRIOR = 0.01  # of the effect that all cells share
FIRST_LEVELS = 4.0  # k of the series' levels, before any is fitted
JUDGED_CLASSES = 2000
LEAST_EVIDENCE = 1.0  # in log likelihood, for a margin to be kept: Akaike's price of a parameter
CROSS_VALIDATED = 2 ** np.arange(-8, 9, dtype=np.float32)  # k, under `sample_weights`
JUDGED_CELLS = 100_000  # enough to tell two shrinkages apart
CAUTION = 0.5  # standard errors taken off a gain, so that a few lucky cells do not decide
LEAST_GAIN = 1e-3  # of the squared error, for a margin to be worth its time
SMALL = 0.03  # of the typical size: below it a cell's variance stops falling faster than its mean
NO_SWING = np.empty(0, np.float32)


@dataclass(frozen=True, eq=False)
class Effect:
    """One margin's δ by class.

    With no margin, the classes are the series. With no evidence, the shrinkage is infinite.
    """

    margin: Margin | None
    table: Array  # δ of each class
    doubt: Array  # its variance
    shrinkage: float | None = None

    @classmethod
    def none(cls, margin: Margin | None, classes: int, shrinkage: float | None = None) -> "Effect":
        return cls(margin, np.zeros(classes, np.float32), np.zeros(classes, np.float32), shrinkage)

    @property
    def sloped(self) -> bool:
        return self.margin is not None and self.margin.sloped

    def on(self, selection: Selection, table: Array) -> Array:
        """`table` or `doubt`, shaped to broadcast over a block."""
        assert self.margin is not None
        table = table.reshape(self.margin.shape)
        for axis, (codes, rows) in enumerate(zip(self.margin.codes, selection, strict=True)):
            if table.shape[axis] > 1:
                table = table.take(codes[rows], axis)
        return table


class Evidence(NamedTuple):
    """Cells of which something is known. A hidden one has its present estimate for a value."""

    coords: Array  # modes x cells
    series: Array  # each one's; empty if there is no time
    swing: Array
    values: Array
    weight: Array  # w
    exposure: Array  # how much of a published cell it counts for
    published: Array
    by_totals: Array  # known only through totals, which show its size but not its course
    folds: Array | None  # of a plain sample: cells that are missing together share one

    def classes(self, effect: Effect) -> Array:
        return self.series if effect.margin is None else effect.margin.classes(self.coords)


@compiled
def _shift(
    classes: Array, table: Array, swing: Array, mean: Array, additive: bool, undo: bool
) -> None:
    for cell in range(len(classes)):
        change = table[classes[cell]] * (swing[cell] if len(swing) else 1.0)
        if additive:
            mean[cell] += -change if undo else change
        else:
            factor = max(1 + change, LEAST_FACTOR)
            mean[cell] *= 1 / factor if undo else factor


@compiled
def _tally(
    classes: Array, cells: tuple, swing: Array, mean: Array, additive: bool, sums: Array
) -> None:
    """Add up each class's excess over `mean`, and its mass Σ w z² μ.

    The mass is summed three times: over all cells, by exposure, and over the published cells.
    """
    values, weights, exposure, published = cells
    for cell in range(len(classes)):
        cell_class, z = classes[cell], swing[cell] if len(swing) else 1.0
        mass = weights[cell] * z * z * (1.0 if additive else mean[cell])
        sums[cell_class, 0] += weights[cell] * z * (values[cell] - mean[cell])
        sums[cell_class, 1] += mass
        sums[cell_class, 2] += mass * exposure[cell]
        sums[cell_class, 3] += mass * published[cell]


def _likeliest_shrinkage(excess: Array, mass: Array, normal: bool) -> float:
    seen = np.flatnonzero(mass > 0)
    seen, k = seen[:: len(seen) // JUDGED_CLASSES + 1], SHRINKAGES[:, None]
    excess, mass = excess[seen], mass[seen]
    if normal:
        k = k * (mass.max(initial=0) + 1e-100) / 2**10
        gain = (excess**2 / (mass + k) - np.log1p(mass / k)).sum(1) / 2
    else:
        counts = np.maximum(excess + mass, 0)
        ways = gammaln(counts + k) - gammaln(k) - counts * np.log(k)
        gain = (ways - (counts + k) * np.log1p(mass / k)).sum(1) + mass.sum()
    return float(k[gain.argmax(), 0]) if gain.max() > LEAST_EVIDENCE else math.inf


@compiled
def _sure_gains(
    reach: Array, mass: Array, errors: Array, weights: Array, shrinkages: Array
) -> Array:
    """For each k, the fall in squared error by moves of reach / (mass + k), less its CAUTION."""
    gain, squares = np.zeros(len(shrinkages)), np.zeros(len(shrinkages))
    for cell in range(len(reach)):
        for index in range(len(shrinkages)):
            move = reach[cell] / (mass[cell] + shrinkages[index])
            cell_gain = np.float64(weights[cell] * move * (2 * errors[cell] - move))
            gain[index] += cell_gain
            squares[index] += cell_gain * cell_gain
    return gain - CAUTION * np.sqrt(squares)


def sample_weights(mean: Array, additive: bool) -> Array:
    """w for a variance between that of counts (like μ) and that of measurements (like μ²)."""
    if additive:
        return np.ones_like(mean)
    typical = typical_size(mean)
    return (mean > 1e-20) / (
        np.float32(typical) * np.sqrt(mean / np.float32(typical) + np.float32(SMALL))
    )


class Backfitting:
    """Fits each effect given the others. `mean` has them all, and changes in place."""

    def __init__(self, evidence: Evidence, mean: Array, family: Family, choosing: bool) -> None:
        """Unless `choosing`, each effect keeps its shrinkage."""
        self.evidence, self.mean, self.choosing = evidence, mean, choosing
        self.additive = family.additive

    def _sums(self, effect: Effect, classes: Array, weight: Array) -> Array:
        """The sums of `_tally`, once the effect has been taken out of `mean`."""
        evidence, sums = self.evidence, np.zeros((len(effect.table), 4))
        if effect.table.any():
            _shift(classes, effect.table, self._swing(effect), self.mean, self.additive, True)
        cells = evidence.values, weight, evidence.exposure, evidence.published
        _tally(classes, cells, self._swing(effect), self.mean, self.additive, sums)
        return sums.T

    def _undone(self, effect: Effect) -> Effect:
        if effect.table.any():
            _shift(
                self.evidence.classes(effect),
                effect.table,
                self._swing(effect),
                self.mean,
                self.additive,
                True,
            )
        return replace(effect, table=0 * effect.table)

    def _swing(self, effect: Effect) -> Array:
        return self.evidence.swing if effect.sloped else NO_SWING

    def _fit(self, effect: Effect, weight: Array) -> Effect:
        checkpoint()
        classes, swing, k = self.evidence.classes(effect), self._swing(effect), effect.shrinkage
        excess, mass, worth, published = self._sums(effect, classes, weight)
        normal = self.additive or len(swing) > 0
        if effect.margin is not None and len(mass) == 1:
            k = FLAT_PRIOR * ((mass[0] or 1) if self.additive else 1)
        elif self.choosing or k is None:
            k = _likeliest_shrinkage(excess, worth, normal)
        if k == math.inf:
            return Effect.none(effect.margin, len(mass), k)
        table = (excess / (mass + k)).astype(np.float32)
        _shift(classes, table, swing, self.mean, self.additive, False)
        # A range bounds an effect from one side, so ranges count for no more than published cells.
        doubt = 1 / (np.minimum(worth, 2 * published) * (1 if normal else 1 + table) + k)
        return Effect(effect.margin, table, doubt.astype(np.float32), k)

    def cross_validated(self, effect: Effect, judged: Array) -> Effect:
        """The effect with the k whose δ from the other folds best predicts each cell.

        Each cell's `mean` takes that out-of-fold δ. `judged` weighs the squared errors.
        """
        evidence, swing, classes = self.evidence, self._swing(effect), self.evidence.classes(effect)
        assert evidence.folds is not None
        by_fold, sums = (
            classes * np.uint32(FOLDS) + evidence.folds,
            np.zeros((len(effect.table) * FOLDS, 4), np.float32),
        )
        cells = evidence.values, evidence.weight, evidence.exposure, evidence.published
        _tally(by_fold, cells, swing, self.mean, self.additive, sums)
        folded = sums[:, :2].reshape(-1, FOLDS, 2)
        excess, mass = (np.einsum("cfk->ck", folded)[:, None] - folded).reshape(-1, 2).T
        sampled = slice(None, None, len(classes) // JUDGED_CELLS + 1)
        mean, fold_classes = self.mean[sampled], by_fold[sampled]
        reach = (
            (1 if self.additive else mean)
            * (swing[sampled] if len(swing) else 1)
            * excess[fold_classes]
        )
        tried = CROSS_VALIDATED * np.float32(typical_size(swing[sampled]) ** 2 if len(swing) else 1)
        errors = evidence.values[sampled] - mean
        sure_gains = _sure_gains(reach, mass[fold_classes], errors, judged[sampled], tried)
        if not sure_gains.max() > LEAST_GAIN * (judged[sampled] @ errors.astype(float) ** 2):
            return replace(effect, shrinkage=math.inf)
        k = tried[sure_gains.argmax()]
        _shift(by_fold, excess / (mass + k), swing, self.mean, self.additive, False)
        return replace(effect, shrinkage=float(k))

    def sweep(
        self, effects: Sequence[Effect], levels: Effect | None
    ) -> tuple[list[Effect], Effect | None]:
        """Refit the steady effects, then the series' `levels`, then the other effects.

        A series' cells share its level, so to a steady effect they are worth at most k together.
        """
        weight = steady_weight = self.evidence.weight
        effects = [
            self._undone(each) if each.margin and each.margin.private else each for each in effects
        ]
        if levels is not None:
            mass = self._sums(levels, self.evidence.series, weight)[2]
            k = levels.shrinkage or FIRST_LEVELS * (mass.mean() / 100 if self.additive else 1)
            if self.evidence.folds is None:
                steady_weight = (
                    weight / (1 + mass / (k + 1e-100)).astype(np.float32)[self.evidence.series]
                )
        steady = [each for each in effects if each.margin and each.margin.steady]
        fitted_steady = [self._fit(each, steady_weight) for each in steady]
        if levels is not None:
            levels = self._fit(replace(levels, table=0 * levels.table), weight)
        weight = weight * ~self.evidence.by_totals if self.evidence.by_totals.any() else weight
        return fitted_steady + [
            self._fit(each, weight) for each in effects if each not in steady
        ], levels
