"""Shrunk shares: what the observed cells say, margin by margin, that the totals do not.

A margin is a coarsening of the table, such as county x weekday. Its effect is the ratio of observed
to expected values there, shrunk towards one as far as cross-validation advises. A sloped effect
says instead how much more or less the margin swings than its totals do, as on a holiday.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from mtc.core.cells import Selection
from mtc.core.problem import Problem
from mtc.methods.holdout import PARTS
from mtc.runtime.compiling import compiled

Array = np.ndarray
Codes = tuple[Array, ...]  # for each mode, every label's class
SHRINKAGES = 2 ** np.arange(-8, 9, dtype=np.float32)
MOST_MARGINS = 96
JUDGED_CELLS = 100_000


@dataclass(frozen=True, eq=False)
class Effect:
    codes: Codes
    table: Array  # relative changes, or for a table with negative values, absolute ones
    sloped: bool

    def on(self, selection: Selection, swing: Array) -> Array:
        """Shaped to broadcast over a block."""
        table = self.table
        for axis, (codes, rows) in enumerate(zip(self.codes, selection, strict=True)):
            if table.shape[axis] > 1:
                table = table.take(codes[rows], axis)
        return table * swing if self.sloped else table


class Choice(NamedTuple):
    codes: Codes
    sloped: bool
    shrinkage: float = 0.0


def swing_of(base: Array, smooth: Array, signed: bool) -> Array:
    """How far the totals move each cell from its smooth course."""
    return base - smooth if signed else (base - smooth) / (base + smooth + np.float32(1e-30))


def changed(values: Array, change: Array, signed: bool) -> Array:
    return values + change if signed else values * np.maximum(1 + change, 1e-3)


def _codings(problem: Problem, axis: int) -> Iterator[Array]:
    mode = problem.modes[axis]
    labels = np.arange(len(mode))
    yield labels * 0
    if len(mode) > 1:
        yield labels
    if mode.ordered:
        yield from (labels % period for period in periods(problem, axis))
        yield from (labels // width for width in (4, 16, 64, 512) if width < len(mode))
    else:
        for each in problem.aggregations:
            if each.mode == axis and each.groups is not None and 1 < len(each) < len(mode):
                yield each.groups + 1


def periods(problem: Problem, axis: int) -> list[int]:
    """The calendar's rhythms, and the usual length of each grouping of the steps."""
    lengths = [
        int(np.median(each.sizes))
        for each in problem.aggregations
        if each.mode == axis and each.known
    ]
    found = {*problem.modes[axis].periods, *lengths}
    return sorted(period for period in found if 1 < period <= len(problem.modes[axis]) / 2)


def _shape(codes: Codes) -> tuple[int, ...]:
    return tuple(int(each.max()) + 1 for each in codes)


def margins(problem: Problem) -> list[Choice]:
    """From coarse to fine, leaving out those too fine for the observed cells to tell."""
    every = itertools.product(*(_codings(problem, axis) for axis in range(len(problem.modes))))
    most = min(problem.observed.size - 1, 8 * len(problem.observed), 3_000_000)
    sized = sorted(((math.prod(_shape(codes)), codes) for codes in every), key=lambda m: m[0])
    kept = [codes for size, codes in sized if 1 < size <= most]
    simplest = sorted(kept, key=lambda codes: sum(each.any() for each in codes))[:MOST_MARGINS]
    ordered = [axis for axis, mode in enumerate(problem.modes) if mode.ordered]
    choices = [Choice(codes, False) for codes in simplest]
    choices += [Choice(c, True) for c in simplest if not any(c[axis].any() for axis in ordered)]
    return sorted(choices, key=lambda each: math.prod(_shape(each.codes)) * (1 + 2 * each.sloped))


@compiled
def _classes(coords: Array, lookup: Array, offsets: Array) -> Array:
    classes = np.zeros(coords.shape[1], np.uint32)
    for axis in range(len(coords)):
        own = lookup[offsets[axis] :]
        for cell in range(len(classes)):
            classes[cell] += own[coords[axis, cell]]
    return classes


@compiled
def _gather(classes: Array, parts: Array, excess: Array, mass: Array, sums: Array) -> None:
    for cell in range(len(classes)):
        sums[classes[cell], parts[cell], 0] += excess[cell]
        sums[classes[cell], parts[cell], 1] += mass[cell]


@dataclass(frozen=True)
class Evidence:
    """Observed cells beside what the totals alone expect of them."""

    coords: Array  # modes x cells
    values: Array
    expected: Array
    swing: Array
    parts: Array  # cells that are missing together share a part
    signed: bool

    def where(self, keep: Array) -> "Evidence":
        arrays = (self.values[keep], self.expected[keep], self.swing[keep], self.parts[keep])
        return Evidence(self.coords[:, keep], *arrays, self.signed)

    def classes(self, codes: Codes) -> Array:
        shape = _shape(codes)
        strided = [each * math.prod(shape[axis + 1 :]) for axis, each in enumerate(codes)]
        offsets = np.cumsum([0, *map(len, codes)])
        return _classes(self.coords, np.concatenate(strided).astype(np.uint32), offsets)

    def terms(self, expected: Array, sloped: bool) -> tuple[Array, Array, Array, Array]:
        """Each cell's share of an effect's numerator and of its denominator, the weight of its
        squared error, and how far a unit of effect moves it."""
        excess = self.values - expected
        if self.signed:
            lever = self.swing if sloped else np.ones_like(expected)
            weight = np.full_like(expected, typical_size(lever) ** -2)
            return weight * lever * excess, weight * lever**2, weight, lever
        # Between counts (variance like the mean) and measurements (like its square).
        typical = typical_size(expected)
        weight = 1 / (typical * np.sqrt(expected / typical + 0.03))
        if not sloped:
            return weight * excess, weight * expected, weight, expected
        lever = expected * self.swing
        scaled = weight * self.swing / np.float32(typical_size(self.swing) ** 2)
        return scaled * excess, scaled * lever, weight, lever

    def after(self, expected: Array, change: Array, sloped: bool) -> Array:
        return changed(expected, change * self.swing if sloped else change, self.signed)


def typical_size(values: Array) -> float:
    """The magnitude of the cells that hold most of the total."""
    squares = float(np.einsum("i,i->", values, values, dtype=np.float64))
    return squares / float(np.abs(values).sum(dtype=np.float64)) if squares > 1e-50 else 1.0


def choose_effects(evidence: Evidence, candidates: Sequence[Choice]) -> tuple[list[Choice], Array]:
    """The margins that help to predict cells left out of them, each with its shrinkage, and
    those predictions."""
    chosen, expected = [], evidence.expected
    judged = slice(None, None, len(expected) // JUDGED_CELLS + 1)
    terms = cache(lambda sloped: evidence.terms(expected, sloped))
    for codes, sloped, _ in candidates:
        excess, mass, weight, lever = terms(sloped)
        classes = evidence.classes(codes)
        sums = np.zeros((math.prod(_shape(codes)), PARTS, 2), np.float32)
        _gather(classes, evidence.parts, excess, mass, sums)
        others = (sums.sum(1, keepdims=True) - sums).reshape(-1, 2)
        slots = classes * PARTS + evidence.parts
        seen, residual = others[slots[judged]].T, (evidence.values - expected)[judged]
        weight = weight[judged]
        moves = lever[judged] * seen[0] / (seen[1] + SHRINKAGES[:, None])
        gains = weight * moves * (2 * residual - moves)
        # Less half its standard error, so that a few lucky cells do not decide.
        sure = gains.sum(1) - 0.5 * np.sqrt(np.einsum("ij,ij->i", gains, gains))
        if sure.max() > 1e-3 * (weight * residual) @ residual:
            shrinkage = float(SHRINKAGES[sure.argmax()])
            chosen.append(Choice(codes, sloped, shrinkage))
            change = (others[:, 0] / (others[:, 1] + shrinkage))[slots]
            expected = evidence.after(expected, change, sloped)
            terms.cache_clear()
    return chosen, expected


def fit_effects(evidence: Evidence, chosen: Sequence[Choice]) -> tuple[Effect, ...]:
    effects, expected = [], evidence.expected
    for codes, sloped, shrinkage in chosen:
        classes, shape = evidence.classes(codes), _shape(codes)
        excess, mass, *_ = evidence.terms(expected, sloped)
        sums = np.zeros((math.prod(shape), 1, 2), np.float32)
        _gather(classes, evidence.parts * np.uint8(0), excess, mass, sums)
        change = sums[:, 0, 0] / (sums[:, 0, 1] + shrinkage)
        expected = evidence.after(expected, change[classes], sloped)
        effects.append(Effect(codes, change.reshape(shape), sloped))
    return tuple(effects)
