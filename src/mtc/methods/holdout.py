"""Setting observed cells aside in the way that the real gaps look."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from mtc.core.problem import Problem, find_time_axis

FOLDS = 8
LONG_RUN = 5  # times one over the share observed; scattered gaps have a typical run under twice it
MOST_CELLS = 500_000  # observed, that are looked at for runs


@dataclass(frozen=True, eq=False)
class Holdout:
    """Two independent divisions of the observed cells into `FOLDS`, by whole units.

    `folds` are held out in turn. The `inner` ones judge the choices that are made along the way.
    """

    unit: str  # in words
    axes: tuple[int, ...]  # a unit has one label on each of these, and spans the others
    folds: np.ndarray
    inner: np.ndarray
    tested: tuple[int, ...] = tuple(range(FOLDS))  # the folds that are missing as the gaps are
    too_short: bool = False  # even those are shorter than the gaps
    is_stretch: bool = False  # a fold is made of stretches of time, as long as the gaps
    run: tuple[int, int] | None = None  # a mode of `axes`, and the steps of it that a unit spans

    @property
    def by_cell(self) -> bool:
        return self.unit == "cells"

    def in_pairs(self) -> "Holdout":
        """With half as many folds to hold out, each twice as large."""
        if len(self.tested) < FOLDS or self.is_stretch:
            return self
        return replace(self, folds=self.folds // 2, tested=tuple(range(FOLDS // 2)))

    def units(self, problem: Problem, coords: np.ndarray) -> np.ndarray:
        return _units(problem, _in_runs(coords, self.run), self.axes)


def _in_runs(coords: np.ndarray, run: tuple[int, int] | None) -> np.ndarray:
    if run is not None:
        coords = coords.copy()
        coords[run[0]] //= run[1]
    return coords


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


def _gap_run(
    problem: Problem, coords: np.ndarray, named: tuple[int, ...]
) -> tuple[int, int] | None:
    """Time and a gap's typical length, if series lack far longer runs than chance would leave."""
    time = find_time_axis(problem.modes)
    if time is None or time not in named or len(named) == 1:
        return None
    steps, others = problem.shape[time], tuple(axis for axis in named if axis != time)
    series = _units(problem, coords, others)
    if len(series) > MOST_CELLS:
        stride = 2 * (len(series) // MOST_CELLS) + 1
        kept = series % stride == series[0] % stride
        series, coords = series[kept], coords[:, kept]
    keys = np.sort(series * steps + coords[time])
    series, step = np.divmod(keys[np.diff(keys, prepend=-1) > 0], steps)
    first = np.diff(series, prepend=-1) != 0
    before = np.where(first, step, np.diff(step, prepend=0) - 1)
    gaps = np.sort(np.append(before, steps - 1 - step[np.roll(first, -1)]))
    if not gaps.any():
        return None
    typical = gaps[np.searchsorted(np.cumsum(gaps), gaps.sum() / 2)]  # of a hidden cell's gap
    if typical * len(step) < LONG_RUN * (len(step) + gaps.sum()):
        return None
    return time, int(min(typical, max(steps // 2, 1)))


def choose_holdout(problem: Problem, rng: np.random.Generator) -> Holdout:
    """The largest unit that is missing whole: a slice, a series, a run in time, or else a cell."""
    axes = range(len(problem.modes))
    sizes = range(1, len(axes))
    options = [named for size in sizes for named in itertools.combinations(axes, size)]
    options.sort(key=lambda named: math.prod(problem.shape[axis] for axis in named))
    coords, count = problem.observed.coords(), len(problem.observed)
    named = next((n for n in options if count and _missing_whole(problem, coords, n)), None)
    if count and (run := _gap_run(problem, coords, named or tuple(axes))):
        named = named or tuple(axes)
        unit = np.unique(_units(problem, _in_runs(coords, run), named), return_inverse=True)[1]
        folds, inner = (rng.permutation(unit.max() + 1) % FOLDS for _ in range(2))
        folds, inner = (each.astype(np.uint8)[unit] for each in (folds, inner))
        return Holdout(f"runs of about {run[1]} steps", named, folds, inner, run=run)
    if named is None:
        return Holdout("cells", tuple(axes), *rng.integers(FOLDS, size=(2, count), dtype=np.uint8))
    distinct, unit = np.unique(_units(problem, coords, named), return_inverse=True)
    folds, inner = (rng.permutation(len(distinct)).astype(np.int64) % FOLDS for _ in range(2))
    words = "whole " + " x ".join(problem.modes[axis].name for axis in named)
    if len(named) > 1 or not problem.modes[named[0]].ordered:
        return Holdout(words, named, folds.astype(np.uint8)[unit], inner.astype(np.uint8)[unit])
    # Stretches as long as the longest gap. One at an end has neighbours on one side only.
    gaps = np.diff(distinct, prepend=-1, append=problem.shape[named[0]]) - 1
    longest = max(gaps.max() // np.median(gaps[1:-1] + 1), 1)  # counted in steps that are known
    length = int(min(longest, len(distinct) // 2))
    at_end = gaps.argmax() in (0, len(gaps) - 1)
    stretch = np.arange(len(distinct))[:: 1 if gaps.argmax() == 0 else -1] // length
    folds = (stretch % FOLDS).astype(np.uint8)
    if at_end:
        folds = np.minimum(stretch, FOLDS - 1).astype(np.uint8)
    tested = (0,) if at_end else Holdout.tested
    inner = (stretch % FOLDS).astype(np.uint8)
    too_short = bool(longest > 1.5 * length)
    return Holdout(words, named, folds[unit], inner[unit], tested, too_short, is_stretch=True)
