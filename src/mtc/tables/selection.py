"""Choosing cells, and sums of them, by the user's own labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mtc.core.cells import Selection
from mtc.core.problem import Mode, Problem, find_time_axis
from mtc.runtime.errors import InputError, unknown_name
from mtc.tables.problem.labels import positions_among
from mtc.tables.reading.calendar import show
from mtc.tables.reading.dates import span
from mtc.tables.reading.options import as_tuple, check_counts
from mtc.tables.reading.parts import spelt_parts
from mtc.tables.reading.table import Column, Table, header_key


def summing(
    problem: Problem, by: Sequence[str]
) -> tuple[list[Mode], list[sparse.csr_array], list[str]]:
    """The labels that sums keep, each mode's matrix (sums x labels), and `by` as it is spelt."""
    every = (*problem.levels, *problem.aggregations)
    groupings = [each for each in every if each.known and not each.is_balance]
    named: list[Any] = [*groupings, *problem.modes]
    choices = {header_key(each.name): each for each in named}
    kept: dict[int, Any] = {}
    order: list[str] = []
    for name in by:
        if (each := choices.get(header_key(name))) is None:
            raise unknown_name("column to sum by", name, [c.name for c in choices.values()][::-1])
        axis = problem.modes.index(each) if isinstance(each, Mode) else each.mode
        parts = [part.name for part in problem.modes[axis].parts]
        order += parts if isinstance(each, Mode) and parts else [each.name]
        if axis in kept and {kept[axis].name, each.name} == set(parts):
            each = problem.modes[axis]
        elif axis in kept:
            raise InputError(
                f"'{kept[axis].name}' and '{each.name}' both divide '{problem.modes[axis].name}'. "
                "Sum by one of them."
            )
        kept[axis] = each
    modes, matrices = [], []
    for axis, size in enumerate(problem.shape):
        if (each := kept.get(axis)) is None:
            matrices.append(sparse.csr_array(np.ones((1, size))))
        elif isinstance(each, Mode):
            modes.append(each)
            matrices.append(sparse.eye_array(size, format="csr"))
        else:
            modes.append(Mode(each.name, each.labels))
            matrices.append(each.matrix.astype(np.float64))
    time = find_time_axis(problem.modes)
    if problem.cumulative and time is not None:  # a stretch of running totals comes to its last
        entries = matrices[time].tocoo()
        last = pd.Series(entries.col).groupby(entries.row).max()
        matrices[time] = sparse.csr_array((np.ones(len(last)), (last.index, last)), entries.shape)
    return modes, matrices, order


def select(modes: Sequence[Mode], wanted: Mapping[str, Any]) -> Selection:
    """Positions for a label, a list of labels or an inclusive slice of labels in each mode.

    As in pandas, a year, a month or a day stands for every step within it.
    """
    selection = [np.arange(len(mode)) for mode in modes]
    axes = {header_key(mode.name): axis for axis, mode in enumerate(modes)}
    parts = {
        header_key(part.name): (axis, Mode(part.name, texts), codes)
        for axis, mode in enumerate(modes)
        for part, texts, codes in spelt_parts(mode)
    }
    for name, labels in wanted.items():
        if header_key(name) in parts:
            whole, part, codes = parts[header_key(name)]
            chosen = np.isin(codes[selection[whole]], select([part], {name: labels})[0])
            if not chosen.any():
                raise InputError(f"The selection leaves no step of time with that '{part.name}'.")
            selection[whole] = selection[whole][chosen]
            continue
        if (axis := axes.get(header_key(name))) is None:
            names = [each.name for mode in modes for each in mode.parts or [mode]]
            raise unknown_name("column", name, names)
        mode = modes[axis]
        if isinstance(labels, slice):
            if labels.step is not None:
                check_counts(1, step=labels.step)
            first = 0 if labels.start is None else _bound(mode, labels.start, "left")
            last = len(mode) if labels.stop is None else _bound(mode, labels.stop, "right")
            selection[axis] = np.arange(first, last, labels.step)
        elif listed := as_tuple(labels):
            selection[axis] = np.unique(_find(mode, listed))
        if not len(selection[axis]) or not (isinstance(labels, slice) or listed):
            raise InputError(
                f"The selection leaves no label of '{mode.name}', which runs from "
                f"{show(mode.labels[0])} to {show(mode.labels[-1])}."
            )
    return tuple(selection)


def _column(name: str, labels: Any) -> Column:
    return Column.of(Table("the selection", pd.DataFrame({name: labels})), name)


def _find(mode: Mode, labels: Sequence[Any]) -> np.ndarray:
    if mode.labels.dtype.kind == "M":
        runs = [np.arange(*(_bound(mode, x, side) for side in ("left", "right"))) for x in labels]
        for label, run in zip(labels, runs, strict=True):
            if not len(run):
                raise unknown_name(mode.name, label, map(show, mode.labels))
        return np.concatenate(runs)
    wanted = _column(mode.name, list(labels))
    if ((positions := positions_among(mode.labels, wanted)) < 0).any():
        raise unknown_name(mode.name, wanted.texts[positions.argmin()], map(show, mode.labels))
    return positions


def _bound(mode: Mode, label: Any, side: Any) -> int:
    """Where a slice starts or stops. Dates and numbers need not be labels themselves."""
    if mode.labels.dtype.kind == "M":
        moment = span(_column(mode.name, [label]))[0 if side == "left" else 1]
        return int(np.searchsorted(mode.labels.astype(moment.dtype), moment))
    if mode.labels.dtype.kind in "if" and isinstance(label, int | float | np.number):
        return int(np.searchsorted(mode.labels, label, side))
    return int(_find(mode, [label])[0]) + (side == "right")
