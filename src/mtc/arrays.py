"""Completing NumPy arrays."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mtc.api import complete_problem
from mtc.core.cells import Cells
from mtc.core.problem import Mode, Problem
from mtc.core.views import Aggregation, View
from mtc.methods.contract import Options
from mtc.result import Result
from mtc.runtime.errors import InputError

ArrayView = tuple[ArrayLike, Mapping[int, ArrayLike | None]]


def complete_array(
    observed: ArrayLike,
    views: Sequence[ArrayView] = (),
    *,
    ordered: Sequence[int] = (),
    method: str = "auto",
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
        show_progress: Draw a progress bar.
        **options: As for `complete`: `rank`, `max_iter`, `tol`, `random_state` and the rest.
    """
    settings = Options.parse(options)
    array = _numbers(observed, "The observed array")
    in_order = {_axis(axis, array.ndim, "'ordered'") for axis in np.ravel(ordered).tolist()}
    modes = tuple(
        Mode(f"axis{axis}", np.arange(size), axis in in_order)
        for axis, size in enumerate(array.shape)
    )
    coarse = tuple(_view(f"view{i}", view, array.shape) for i, view in enumerate(views))
    problem = Problem(modes, Cells.from_dense(array), coarse)
    if not len(problem.observed) and all(np.isnan(view.values).all() for view in coarse):
        raise InputError("Every cell is NaN and there are no totals: nothing is known.")
    return complete_problem(problem, "value", method, settings, show_progress)


def _numbers(given: ArrayLike, what: str) -> np.ndarray:
    try:
        array: Any = np.ma.asarray(given)
    except ValueError as error:
        raise InputError(f"{what} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf" or array.ndim < 2 or not array.size:
        raise InputError(
            f"{what} must hold real numbers on two or more axes, none of them empty, not "
            f"{array.dtype} of shape {array.shape}."
        )
    precision = np.float32 if array.dtype == np.float32 else np.float64
    values = np.ascontiguousarray(array.astype(precision, copy=False).filled(np.nan))
    if (infinite := np.isinf(values)).any():
        cell = tuple(map(int, np.unravel_index(infinite.argmax(), values.shape)))
        raise InputError(f"{what} is infinite at {cell}. Write NaN for an unknown value.")
    return values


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
