"""Margins: the coarsenings of a table, such as county x weekday, that may each have an effect."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mtc.core.problem import Problem, find_time_axis
from mtc.runtime.compiling import compiled

Array = np.ndarray
STRETCHES = (4, 16, 64, 512)  # runs of steps, through which effects drift along an ordered mode
MOST_MARGINS = 96  # the simplest; many modes would give thousands
MOST_CLASSES = 3_000_000  # of a margin, for memory
CLASSES_A_CELL = 8  # a margin finer than this has almost no class with two cells
FEWEST_SERIES = 8  # that share a course in time: with fewer, it is each one's own path


class Margin(NamedTuple):
    codes: tuple[Array, ...]  # for each mode, every label's class
    sloped: bool = False
    steady: bool = True  # it moves all of a series alike
    private: bool = False  # few series share a class, so it could stand in for their levels

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(each.max()) + 1 for each in self.codes)

    def classes(self, coords: Array) -> Array:
        shape = self.shape
        axes = np.array([axis for axis, size in enumerate(shape) if size > 1], np.int64)
        strided = [each * math.prod(shape[axis + 1 :]) for axis, each in enumerate(self.codes)]
        offsets = np.cumsum([0, *map(len, self.codes)])
        return _classes(coords, axes, np.concatenate(strided).astype(np.uint32), offsets)


@compiled
def _classes(coords: Array, axes: Array, lookup: Array, offsets: Array) -> Array:
    classes = np.zeros(coords.shape[1], np.uint32)
    for axis in axes:
        axis_lookup = lookup[offsets[axis] :]
        for cell in range(len(classes)):
            classes[cell] += axis_lookup[coords[axis, cell]]
    return classes


def _codings(problem: Problem, axis: int, drifting: bool) -> Iterator[Array]:
    mode = problem.modes[axis]
    labels = np.arange(len(mode))
    yield labels * 0
    if len(mode) > 1:
        yield labels
    if mode.ordered:
        yield from (labels % period for period in periods(problem, axis))
        yield from (labels // width for width in STRETCHES * drifting if width < len(mode))
    else:
        for grouping in (*problem.aggregations, *problem.levels):
            if (
                grouping.mode == axis
                and grouping.groups is not None
                and 1 < len(grouping) < len(mode)
            ):
                yield grouping.groups + 1


def periods(problem: Problem, axis: int) -> list[int]:
    """The calendar's rhythms, and the usual length of each grouping of the steps."""
    lengths = [
        round(np.median(each.sizes) - 0.01)
        for each in (*problem.aggregations, *problem.levels)
        if each.mode == axis and each.known
    ]
    all_periods = {*problem.modes[axis].periods, *lengths}
    return sorted(period for period in all_periods if 1 < period <= len(problem.modes[axis]) / 2)


def candidate_margins(problem: Problem, n_cells: int, steps: Array, censored: bool) -> list[Margin]:
    """The margins to try, from coarse to fine.

    Left out are those too fine for `n_cells` cells, and those that a series' own level and path
    stand for. `steps` are those at which anything is known. Ranges show a series' drift better by
    stretches than by a path, so a `censored` table has both.
    """
    time, axes = find_time_axis(problem.modes), range(len(problem.modes))
    most = min(problem.observed.size // 2, CLASSES_A_CELL * n_cells, MOST_CLASSES)
    every = itertools.islice(
        itertools.product(
            *(_codings(problem, axis, censored or not problem.is_sparse) for axis in axes)
        ),
        5000,
    )
    sized = [(math.prod(Margin(codes).shape), codes) for codes in every]
    kept = [codes for size, codes in sorted(sized, key=lambda pair: pair[0]) if 1 < size <= most]
    margins = [Margin(tuple(np.zeros(size, np.int64) for size in problem.shape))]
    for codes in sorted(kept, key=lambda codes: sum(each.any() for each in codes))[:MOST_MARGINS]:
        shape, steady = Margin(codes).shape, time is None or not codes[time].any()
        sharing = math.prod(problem.shape[axis] / shape[axis] for axis in axes if axis != time)
        is_rhythm = time is not None and (np.diff(codes[time]) < 0).any()
        private = time is not None and sharing < (1.01 if steady else FEWEST_SERIES)
        if is_rhythm and 2 * len(np.unique(codes[time][steps])) <= shape[time]:  # type: ignore[index]
            continue
        if is_rhythm or not private or (censored and not steady and shape[time] < len(codes[time])):  # type: ignore[index]
            margins.append(Margin(codes, steady=steady, private=private))
        ordered = any(problem.modes[axis].ordered and codes[axis].any() for axis in axes)
        if problem.views and not (problem.is_sparse or ordered):
            margins.append(Margin(codes, sloped=True, steady=False))
    # A slope is harder to tell than a level, so it is ordered as if it had thrice the classes.
    return sorted(margins, key=lambda each: math.prod(each.shape) * (1 + 2 * each.sloped))
