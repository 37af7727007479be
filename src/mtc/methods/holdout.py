"""Setting observed cells aside in the way that the real gaps look."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from mtc.core.problem import Problem, along

PARTS = 8


@dataclass(frozen=True, eq=False)
class Holdout:
    """Two independent divisions of the observed cells into `PARTS`, by whole units."""

    unit: str  # in words
    axes: tuple[int, ...]  # a unit has one label on each of these, and spans the others
    folds: np.ndarray
    parts: np.ndarray


def _units(problem: Problem, coords: np.ndarray, named: tuple[int, ...]) -> np.ndarray:
    units = np.zeros(coords.shape[1], np.int64)
    for axis in named:
        units *= problem.shape[axis]
        units += coords[axis]
    return units


def _missing_whole(problem: Problem, coords: np.ndarray, named: tuple[int, ...]) -> bool:
    """Whether most gaps lie in empty units, beyond what scattered gaps would leave empty."""
    count, observed = math.prod(problem.shape[axis] for axis in named), problem.observed
    if count > 50 * len(observed) + 10**6:
        seen = len(np.unique(_units(problem, coords, named)))
    else:
        seen = int(np.count_nonzero(np.bincount(_units(problem, coords, named))))
    missing = 1 - len(observed) / observed.size
    by_chance = missing ** (observed.size / count)
    return seen >= 3 and 1 - seen / count - by_chance > 0.5 * (missing - by_chance) > 0


def choose_holdout(problem: Problem, rng: np.random.Generator) -> Holdout:
    """The largest unit that is missing whole: a slice, a series, or else a single cell."""
    axes = range(len(problem.modes))
    sizes = range(1, len(axes))
    options = [named for size in sizes for named in itertools.combinations(axes, size)]
    options.sort(key=lambda named: math.prod(problem.shape[axis] for axis in named))
    coords, count = problem.observed.coords(), len(problem.observed)
    named = next((n for n in options if count and _missing_whole(problem, coords, n)), None)
    if named is None:
        return Holdout("cells", tuple(axes), *rng.integers(PARTS, size=(2, count), dtype=np.uint8))
    distinct, unit = np.unique(_units(problem, coords, named), return_inverse=True)
    folds, parts = (rng.permutation(len(distinct)) % PARTS for _ in range(2))
    if len(named) == 1 and problem.modes[named[0]].ordered:  # stretches as long as the gaps
        longest = np.diff(distinct, prepend=-1, append=problem.shape[named[0]]).max() - 1
        count = int(np.clip(len(distinct) // longest, 2, PARTS))
        folds = parts = np.arange(len(distinct)) * count // len(distinct) * PARTS // count
    words = " x ".join(problem.modes[axis].name for axis in named)
    return Holdout(
        f"whole {words}", named, folds.astype(np.uint8)[unit], parts.astype(np.uint8)[unit]
    )


def suppressed_level(problem: Problem, holdout: Holdout) -> float | None:
    """The mean of a hidden cell, if the totals show that units were hidden for being small.

    Observed cells are then unlike hidden ones, and can neither teach nor test an estimate.
    """
    observed, values = problem.observed, problem.observed.values
    if not problem.views or not (values > 0).any() or values.min() < 0:
        return None
    view = max(problem.views, key=lambda view: view.values.size)
    given, seen = np.zeros((2, view.values.size + 1), np.float32)
    for chunk in observed.chunks():
        keys = view.keys_of(list(chunk.coords()))  # -1, for no total, lands in the spare place
        np.add.at(given, keys, chunk.values.astype(np.float32))
        np.add.at(seen, keys, np.float32(1))
    left, hidden = (
        view.totals - given[:-1].reshape(view.values.shape),
        -seen[:-1].reshape(view.values.shape),
    )
    hidden += math.prod(along(each.sizes, each.mode, left.ndim) for each in view.aggregations)
    hidden[np.isnan(left)] = 0
    left[hidden == 0] = 0
    if hidden.sum() < 20 or (level := float(left.sum() / hidden.sum())) > 0.5 * values.mean():
        return None
    means = values
    if spanned := tuple(axis for axis in range(left.ndim) if axis not in holdout.axes):
        unit = np.unique(_units(problem, observed.coords(), holdout.axes), return_inverse=True)[1]
        means = np.bincount(unit, values) / np.bincount(unit)
        left, hidden = left.sum(spanned), hidden.sum(spanned)
    small = left <= 1.05 * means[means > 0].min() * hidden
    return max(level, 0.0) if small[hidden > 0].mean() > 0.9 + 0.09 * (not spanned) else None
