"""Shrunk effects: what the cells say, margin by margin, that the totals do not.

A margin is a coarsening of the table, such as county x weekday. In each of its classes the
expectation μ is multiplied by 1 + δ z, where

    δ = Σ w z (x - μ) / (Σ w z² μ + k),        w = μ / Var x.

With z = 1 that is the empirical Bayes ratio of observed to expected values (Clayton and Kaldor,
Biometrics 43, 1987). A slope has for z the swing of the cell's totals, and so says how much more
than its totals a label swings, as on a holiday. Signed tables add δ z instead. The margins and
their shrinkage k are chosen by cross-validation, from coarse to fine. Where cells are known only
by their range, `likelihood` chooses them instead.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from mtc.core.cells import Selection
from mtc.core.problem import Problem
from mtc.methods.holdout import FOLDS
from mtc.runtime.compiling import compiled

Array = np.ndarray
Codes = tuple[Array, ...]  # for each mode, every label's class

SHRINKAGES = 2 ** np.arange(-8, 9, dtype=np.float32)
STRETCHES = (4, 16, 64, 512)  # runs of steps, through which effects drift along an ordered mode
MOST_MARGINS = 96  # the simplest; many modes would give thousands
MOST_CLASSES = 3_000_000  # of a margin, for memory
CLASSES_A_CELL = 8  # a margin finer than this has almost no class with two cells
JUDGED_CELLS = 100_000  # enough to tell two shrinkages apart
CAUTION = 0.5  # standard errors taken off a gain, so that a few lucky cells do not decide
LEAST_GAIN = 1e-3  # of the squared error, for a margin to be worth its time
LEAST_FACTOR = 1e-3  # a factor of zero could never be undone by the totals
SMALL = 0.03  # of the typical size: below it a cell's variance stops falling faster than its mean


class Margin(NamedTuple):
    codes: Codes
    sloped: bool = False
    shrinkage: float = 0.0

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(each.max()) + 1 for each in self.codes)


@dataclass(frozen=True, eq=False)
class Effect:
    margin: Margin
    table: Array  # δ of each class

    def on(self, selection: Selection) -> Array:
        """Shaped to broadcast over a block."""
        table = self.table.reshape(self.margin.shape)
        for axis, (codes, rows) in enumerate(zip(self.margin.codes, selection, strict=True)):
            if table.shape[axis] > 1:
                table = table.take(codes[rows], axis)
        return table


def swing_of(from_totals: Array, smooth: Array, signed: bool) -> Array:
    """How far the totals move each cell from its smooth course."""
    swing = from_totals - smooth
    return swing if signed else swing / (from_totals + smooth + np.float32(1e-30))


def changed(values: Array, change: Array, signed: bool) -> Array:
    return values + change if signed else values * np.maximum(1 + change, LEAST_FACTOR)


def typical_size(values: Array) -> float:
    """The magnitude of the cells that hold most of the total."""
    squares = float(np.einsum("i,i->", values, values, dtype=np.float64))
    return squares / float(np.abs(values).sum(dtype=np.float64)) if squares > 1e-50 else 1.0


def _codings(problem: Problem, axis: int) -> Iterator[Array]:
    mode = problem.modes[axis]
    labels = np.arange(len(mode))
    yield labels * 0
    if len(mode) > 1:
        yield labels
    if mode.ordered:
        yield from (labels % period for period in periods(problem, axis))
        yield from (labels // width for width in STRETCHES if width < len(mode))
    else:
        for each in problem.aggregations:
            if each.mode == axis and each.groups is not None and 1 < len(each) < len(mode):
                yield each.groups + 1


def periods(problem: Problem, axis: int) -> list[int]:
    """The calendar's rhythms, and the usual length of each grouping of the steps."""
    lengths = [
        round(np.median(each.sizes) - 0.01)
        for each in problem.aggregations
        if each.mode == axis and each.known
    ]
    found = {*problem.modes[axis].periods, *lengths}
    return sorted(period for period in found if 1 < period <= len(problem.modes[axis]) / 2)


def candidate_margins(
    problem: Problem, n_cells: int, extra: Mapping[int, list[Array]] | None = None
) -> list[Margin]:
    """From coarse to fine, leaving out those too fine for `n_cells` cells to tell.

    `extra` has further ways to class the labels of some modes.
    """
    every = itertools.product(
        *(
            [*_codings(problem, axis), *(extra or {}).get(axis, ())]
            for axis in range(len(problem.modes))
        )
    )
    most = min(problem.observed.size - 1, CLASSES_A_CELL * n_cells, MOST_CLASSES)
    sized = ((math.prod(Margin(codes).shape), codes) for codes in itertools.islice(every, 5000))
    kept = [codes for size, codes in sorted(sized, key=lambda pair: pair[0]) if 1 < size <= most]
    simplest = sorted(kept, key=lambda codes: sum(each.any() for each in codes))[:MOST_MARGINS]
    ordered = [axis for axis, mode in enumerate(problem.modes) if mode.ordered]
    margins = [Margin(codes) for codes in simplest]
    if problem.views:
        margins += [Margin(c, True) for c in simplest if not any(c[axis].any() for axis in ordered)]
    # A slope is harder to tell than a level, so it waits for levels three times as fine.
    return sorted(margins, key=lambda each: math.prod(each.shape) * (1 + 2 * each.sloped))


@compiled
def _classes(coords: Array, lookup: Array, offsets: Array) -> Array:
    classes = np.zeros(coords.shape[1], np.uint32)
    for axis in range(len(coords)):
        own = lookup[offsets[axis] :]
        for cell in range(len(classes)):
            classes[cell] += own[coords[axis, cell]]
    return classes


@compiled
def _tally(classes: Array, folds: Array, excess: Array, mass: Array, sums: Array) -> None:
    for cell in range(len(classes)):
        sums[classes[cell], folds[cell], 0] += excess[cell]
        sums[classes[cell], folds[cell], 1] += mass[cell]


@compiled
def _gains(
    classes: Array, folds: Array, sums: Array, reach: Array, weight: Array, errors: Array,
    shrinkages: Array, stride: int,
) -> tuple:  # fmt: skip
    """For each shrinkage, the fall in squared error from the other folds' δ, and its square."""
    gain, squares = np.zeros(len(shrinkages)), np.zeros(len(shrinkages))
    for cell in range(0, len(classes), stride):
        excess, mass = sums[classes[cell], folds[cell], 0], sums[classes[cell], folds[cell], 1]
        for index in range(len(shrinkages)):
            move = reach[cell] * excess / (mass + shrinkages[index])
            own = np.float64(weight[cell] * move * (2 * errors[cell] - move))
            gain[index] += own
            squares[index] += own * own
    return gain, squares


@dataclass(frozen=True)
class Evidence:
    """Cells that are known, or known to lie in a range, beside what the totals expect of them."""

    coords: Array  # modes x cells
    values: Array
    expected: Array
    swing: Array
    folds: Array  # cells that are missing together share one
    signed: bool

    def where(self, keep: Array) -> "Evidence":
        cells = {
            k: v.compress(keep, -1) for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, **cells)  # type: ignore[arg-type]

    def classes(self, margin: Margin) -> Array:
        shape, codes = margin.shape, margin.codes
        strided = [each * math.prod(shape[axis + 1 :]) for axis, each in enumerate(codes)]
        offsets = np.cumsum([0, *map(len, codes)])
        lookup = np.concatenate(strided).astype(np.uint32)
        return _classes(self.coords, lookup, offsets)

    def terms(self, expected: Array, sloped: bool) -> tuple[Array, ...]:
        """Each cell's term of δ's numerator and of its denominator, how far δ = 1 moves it, and
        the weight of its squared error.

        The variance is taken to lie between that of counts (like μ) and of measurements (like μ²).
        """
        if self.signed:
            reach = judged = np.ones_like(expected)
        else:
            typical = typical_size(expected)
            reach, judged = expected, 1 / (typical * np.sqrt(expected / typical + SMALL))
        weight = judged
        if sloped:  # in units of the typical swing, so that one shrinkage suits both kinds
            reach = reach * self.swing
            weight = weight * self.swing / np.float32(typical_size(self.swing) ** 2)
        return weight * (self.values - expected), weight * reach, reach, judged

    def after(self, expected: Array, change: Array, sloped: bool) -> Array:
        return changed(expected, change * self.swing if sloped else change, self.signed)


def choose_margins(evidence: Evidence, candidates: Sequence[Margin]) -> tuple[list[Margin], Array]:
    """Those that help to predict cells left out of them, and those predictions."""
    chosen, expected = [], evidence.expected
    stride = len(expected) // JUDGED_CELLS + 1

    @cache
    def terms(sloped: bool) -> tuple[tuple[Array, ...], float]:
        found, errors = evidence.terms(expected, sloped), evidence.values - expected
        return (*found, errors), float(found[3][::stride] @ errors[::stride].astype(float) ** 2)

    for margin in candidates:
        (excess, mass, *judging), error = terms(margin.sloped)
        classes = evidence.classes(margin)
        sums = np.zeros((math.prod(margin.shape), FOLDS, 2), np.float32)
        _tally(classes, evidence.folds, excess, mass, sums)
        others = np.einsum("cfk->ck", sums)[:, None] - sums
        gain, squares = _gains(classes, evidence.folds, others, *judging, SHRINKAGES, stride)
        sure = gain - CAUTION * np.sqrt(squares)
        if sure.max() > LEAST_GAIN * error:
            chosen.append(margin._replace(shrinkage=float(SHRINKAGES[sure.argmax()])))
            change = others[..., 0] / (others[..., 1] + chosen[-1].shrinkage)
            expected = evidence.after(expected, change[classes, evidence.folds], margin.sloped)
            terms.cache_clear()
    return chosen, expected


def fit_effects(evidence: Evidence, margins: Sequence[Margin]) -> list[Effect]:
    effects, expected = [], evidence.expected
    one_fold = np.zeros(len(expected), np.uint8)
    for margin in margins:
        classes = evidence.classes(margin)
        excess, mass, *_ = evidence.terms(expected, margin.sloped)
        sums = np.zeros((math.prod(margin.shape), 1, 2), np.float32)
        _tally(classes, one_fold, excess, mass, sums)
        effects.append(Effect(margin, sums[:, 0, 0] / (sums[:, 0, 1] + margin.shrinkage)))
        expected = evidence.after(expected, effects[-1].table.take(classes), margin.sloped)
    return effects
