"""Completing NumPy arrays."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mtc.api import complete_problem
from mtc.core.cells import Cells
from mtc.core.problem import Indicator, Mode, Problem
from mtc.core.ranges import ANYTHING, Bounds, Ranges, as_range
from mtc.core.views import Aggregation, View
from mtc.methods.contract import Options
from mtc.result import Result
from mtc.runtime.errors import InputError
from mtc.tables.reading.negatives import odd_negatives
from mtc.tables.reading.table import warn

ArrayView = tuple[ArrayLike, Mapping[int, ArrayLike | None]]


def complete_array(
    observed: ArrayLike,
    views: Sequence[ArrayView] = (),
    *,
    ordered: Sequence[int] = (),
    method: str = "auto",
    withheld: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    indicator: ArrayLike | list[np.ndarray] | None = None,
    show_progress: bool = False,
    **options: Any,
) -> Result:
    """Estimate the unknown cells of an array from its known ones and from coarse views.

    Args:
        observed: The fine array, NaN (or masked) where unknown.
        views: Pairs `(totals, {axis: map})`. `totals` has every axis of `observed`, those in the
            dict summed within groups, and NaN for a blank. A map gives each position's group,
            counted from 0 (-1 for none), or is None when unknown.
        ordered: Axes whose order means something, such as time.
        method: As for `complete`.
        withheld: `(low, high)` of the unknown cells: numbers, or arrays that broadcast over
            `observed`. None or NaN is an open end.
        indicator: An array that the cells are expected to follow, or a list of arrays. It has
            every axis of `observed`, of length one where it does not vary.
        show_progress: Draw a progress bar.
        **options: As for `complete`: `whole`, `level`, `rank`, `random_state` and the rest.
    """
    settings = Options.parse(options)
    array = _numbers(observed, "The observed array")
    in_order = {_axis(axis, array.ndim, "'ordered'") for axis in np.ravel(ordered).tolist()}
    modes = tuple(
        Mode(f"axis{axis}", np.arange(size), axis in in_order)
        for axis, size in enumerate(array.shape)
    )
    coarse = tuple(_view(f"view{i}", view, array.shape) for i, view in enumerate(views))
    ranges = None if withheld is None else _ranges(withheld, array)
    cells, guides = Cells.from_dense(array), _indicators(indicator, array.shape)
    if odd := odd_negatives(cells.values):
        warn(
            f"{cells.values.min():.15g} in the observed array {odd[0]} If it stands for an unknown "
            "value, write NaN. As it is, estimates may be negative too."
        )
    problem = Problem(modes, cells, coarse, ranges, guides, withheld=ranges is not None)
    if ranges is None and not len(cells) and all(np.isnan(view.values).all() for view in coarse):
        raise InputError("Every cell is NaN and there are no totals: nothing is known.")
    return complete_problem(problem, "value", method, settings, show_progress)


def _numbers(given: ArrayLike, what: str) -> np.ndarray:
    try:
        array: Any = np.ma.asarray(given)
    except ValueError as error:
        raise InputError(f"{what} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf" or not array.ndim or not array.size:
        raise InputError(
            f"{what} must hold real numbers on one or more axes, none of them empty, not "
            f"{array.dtype} of shape {array.shape}."
        )
    precision = np.float32 if array.dtype == np.float32 else np.float64
    values = np.ascontiguousarray(array.astype(precision, copy=False).filled(np.nan))
    if (infinite := np.isinf(values)).any():
        cell = tuple(map(int, np.unravel_index(infinite.argmax(), values.shape)))
        raise InputError(f"{what} is infinite at {cell}. Write NaN for an unknown value.")
    return values


def _ranges(withheld: Any, array: np.ndarray) -> Ranges:
    pair = isinstance(withheld, tuple | list) and len(withheld) == 2
    if not pair or not any(map(np.ndim, withheld)):
        return Ranges.alike(array.shape, as_range(withheld, "'withheld'"))
    unknown, ends = np.isnan(array), []
    for given, open_end in zip(withheld, ANYTHING, strict=True):
        try:
            end = np.ma.asarray(np.nan if given is None else given, np.float64).filled(np.nan)
            end = np.broadcast_to(end, array.shape)[unknown]
        except (TypeError, ValueError):
            raise InputError(
                f"Each end of 'withheld' must be a number, or numbers of shape {array.shape}."
            ) from None
        ends.append(np.where(np.isnan(end), open_end, end))
    keys, (low, high) = np.flatnonzero(unknown), ends
    if (empty := (low > high) | (low == np.inf) | (high == -np.inf)).any():
        cell = tuple(map(int, np.unravel_index(keys[empty.argmax()], array.shape)))
        raise InputError(f"'withheld' leaves no value at {cell}. Give the lower end first.")
    return Ranges.of(array.shape, keys, Bounds(low, high), ANYTHING)


def _indicators(given: Any, shape: tuple[int, ...]) -> tuple[Indicator, ...]:
    if given is None:
        return ()
    several = isinstance(given, list | tuple) and all(np.ndim(x) == len(shape) for x in given)
    named = {f"indicator{i}": x for i, x in enumerate(given)} if several else {"indicator": given}
    found = []
    for name, each in named.items():
        values = _numbers(each, f"'{name}'").astype(np.float64)
        # NumPy would align a shorter array with the last axes, which is seldom what was meant.
        if values.ndim != len(shape) or any(
            own not in (1, size) for own, size in zip(values.shape, shape, strict=True)
        ):
            raise InputError(
                f"'{name}' has shape {values.shape}, and the table {shape}. Give it every axis, "
                "of length one where it does not vary, as population[:, None] does."
            )
        found.append(Indicator(name, values))
    return tuple(found)


def _axis(axis: Any, ndim: int, where: str) -> int:
    if not (isinstance(axis, Integral) and -ndim <= int(axis) < ndim):
        raise InputError(f"{where} names axis {axis!r}, but the axes are 0 to {ndim - 1}.")
    return int(axis) % ndim


def _view(name: str, view: ArrayView, shape: tuple[int, ...]) -> View:
    ndim = len(shape)
    if not (isinstance(view, tuple | list) and len(view) == 2 and isinstance(view[1], Mapping)):
        raise InputError(f"'{name}' must be a pair (totals, {{axis: map or None}}), in a list.")
    totals = _numbers(view[0], f"'{name}'")
    if totals.ndim != ndim or not view[1]:
        raise InputError(
            f"'{name}' must have all {ndim} axes and name those it groups. Keep an axis that is "
            "summed out, as keepdims=True does."
        )
    aggregations = []
    for given_axis, given in view[1].items():
        axis = _axis(given_axis, ndim, f"'{name}'")
        if given is None and totals.shape[axis] == 1:  # one group leaves nothing unknown
            given = np.zeros(shape[axis], int)
        groups = None if given is None else np.asarray(given)
        if groups is not None and groups.dtype.kind not in "iu":
            raise InputError(
                f"The map of axis {axis} in '{name}' must list each position's group as a whole "
                "number. For a 0/1 matrix P, pass P.argmax(axis=0)."
            )
        labels = np.arange(totals.shape[axis])
        groups = None if groups is None else groups.astype(np.int64)
        aggregations.append(Aggregation(f"{name}_axis{axis}", axis, labels, groups))
    return View(name, tuple(sorted(aggregations, key=lambda each: each.mode)), totals.copy())
