"""The filled table as a page shows it: a row for each series, and no more than fit in a browser."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtc.core.cells import everything
from mtc.core.estimate import Basis
from mtc.core.problem import Problem, find_time_axis
from mtc.core.published import Published
from mtc.methods.basis import annotated
from mtc.methods.contract import Fit
from mtc.report.excerpt import stored_parts
from mtc.report.names import heading, spelt_labels, with_code
from mtc.report.records import Record
from mtc.report.wording import rounded
from mtc.tables.published import ADDED, filled_table

Array = np.ndarray
MOST_ROWS, MOST_FIGURES = 2000, 12_000  # a page of about 1 MB, which a filter keeps up with
STEPS_ACROSS, LABELS_ACROSS = 30, 8  # the most of time, and of another mode, that go across


class Shown(NamedTuple):
    """Some figures. On each mode, `codes` point into `labels`."""

    labels: Sequence[Array]
    codes: Array  # modes x figures
    numbers: Array  # estimate, lower and upper x figures
    basis: Sequence[str]  # empty for a figure that stays blank
    is_total: Array
    marks: Sequence[str]  # what was published in a gap


def grid(problem: Problem, fit: Fit) -> Record:
    if problem.listed and problem.published is not None:
        shown, across, size = _of_rows(problem, fit, problem.published)
        choice = "the rows with the largest filled figures, then the first of the others"
    else:
        (shown, across), size = _of_cells(problem, fit), math.prod(problem.shape)
        choice = "those of the first labels"
    down = [axis for axis in range(len(problem.modes)) if axis != across]
    places = np.zeros(len(shown.basis), int) if across is None else shown.codes[across]
    columns, places = np.unique(places, return_inverse=True)

    def label(axis: int, code: int) -> str:
        return with_code(problem, problem.modes[axis].name, shown.labels[axis][code])

    rows: dict[tuple[int, ...], Record] = {}
    for index, key in enumerate(map(tuple, shown.codes[down].T.tolist())):
        if key not in rows:
            labels = [label(axis, code) for axis, code in zip(down, key, strict=True)]
            rows[key] = {"labels": labels, "cells": [None] * len(columns)}
        rows[key]["cells"][places[index]] = _cell(shown, index)
    return {
        "down": [heading(problem, problem.modes[axis].name) for axis in down],
        "across": None if across is None else heading(problem, problem.modes[across].name),
        "columns": [] if across is None else [label(across, code) for code in columns],
        "rows": list(rows.values()),
        "shown": len(shown.basis),
        "size": size,
        "choice": choice,
    }


def _cell(shown: Shown, index: int) -> Record:
    (estimate, lower, upper), basis = shown.numbers[:, index].tolist(), shown.basis[index]
    cell = {"kind": basis or "blank", "total": bool(shown.is_total[index])}
    if basis == Basis.GIVEN.word:
        return cell | {"text": f"{estimate:,.15g}"}
    if not basis or basis == Basis.NOT_APPLICABLE.word:
        return cell | {"text": shown.marks[index]}
    if basis == Basis.DETERMINED.word:
        return cell | {"text": rounded(estimate, 7), "mark": shown.marks[index]}
    cell |= {"text": rounded(estimate), "mark": shown.marks[index]}
    return cell if math.isnan(lower) else cell | {"interval": _interval(lower, upper)}


def _interval(lower: float, upper: float) -> str:
    if math.isinf(lower):
        return "no limit" if math.isinf(upper) else f"at most {rounded(upper)}"
    ends = rounded(lower), "" if math.isinf(upper) else rounded(upper)
    return " to ".join(ends) if ends[1] else f"at least {ends[0]}"


def _across(problem: Problem, sizes: Sequence[int]) -> tuple[int | None, int]:
    """The mode whose labels head the columns, and how many rows there is then room for."""
    time = find_time_axis(problem.modes)
    fitting = [axis for axis, size in enumerate(sizes) if 1 < size <= LABELS_ACROSS]
    if time is not None and 1 < sizes[time] <= STEPS_ACROSS:
        fitting.append(time)
    if len(sizes) < 2 or not fitting:
        return None, MOST_ROWS
    return fitting[-1], min(MOST_ROWS, MOST_FIGURES // sizes[fitting[-1]])


def _of_cells(problem: Problem, fit: Fit) -> tuple[Shown, int | None]:
    across, room = _across(problem, problem.shape)
    selection = everything(problem.shape)
    if math.prod(problem.shape) > MOST_FIGURES:  # so that one block or shard is read
        selection = stored_parts(fit.estimate, selection)[0]
    kept = list(selection)
    for axis in (each for each in reversed(range(len(kept))) if each != across):
        kept[axis] = kept[axis][:room]
        room //= len(kept[axis])
    block = annotated(problem, fit.estimate.block(tuple(kept))).map((), np.ravel)
    assert block.basis is not None
    blank = np.full(len(block.values), np.nan)
    shown = Shown(
        list(map(spelt_labels, problem.modes)),
        np.array([each.ravel() for each in np.meshgrid(*kept, indexing="ij")]),
        np.array([blank if each is None else each for each in block[1:4]]),
        [Basis(each).word for each in block.basis.tolist()],
        np.zeros(len(blank), bool),
        [""] * len(blank),
    )
    return shown, across


def _of_rows(problem: Problem, fit: Fit, table: Published) -> tuple[Shown, int | None, int]:
    labels, codes = _labels(problem, table)
    across, room = _across(problem, [len(pd.unique(each)) for each in labels])
    filled = filled_table(problem, fit)
    estimate, lower, upper, basis, _ = (filled[name] for name in filled.columns[-len(ADDED) :])
    series = np.zeros(len(table), np.int64)
    for axis in (each for each in range(len(labels)) if each != across):
        series = series * len(labels[axis]) + codes[axis]
    labelled = (codes >= 0).all(0)
    gaps = np.flatnonzero(labelled & table.gaps)
    sizes = -np.nan_to_num(np.abs(estimate.to_numpy()[gaps]))
    largest = np.argpartition(sizes, min(MOST_FIGURES, len(gaps)) - 1)[:MOST_FIGURES]
    largest = gaps[largest[np.argsort(sizes[largest], kind="stable")]]
    wanted = pd.unique(series[np.append(largest, np.flatnonzero(labelled)[:MOST_FIGURES])])[:room]
    rows = np.flatnonzero(labelled & pd.Series(series).isin(wanted).to_numpy())
    shown = Shown(
        labels,
        codes[:, rows],
        np.array([each.to_numpy()[rows] for each in (estimate, lower, upper)]),
        basis.iloc[rows].fillna("").tolist(),
        table.totals[rows] >= 0,
        _marks(table, rows),
    )
    return shown, across, int(np.count_nonzero((table.keys >= 0) | (table.totals >= 0)))


def _marks(table: Published, rows: Array) -> list[str]:
    """A number in a gap only holds the place of a figure that a flag withholds."""
    cells = table.records[table.value].iloc[rows].astype("str").fillna("").str.strip()
    return cells.mask(cells.str.fullmatch(r"0+([.,]0*)?"), "").tolist()


def _labels(problem: Problem, table: Published) -> tuple[list[Array], Array]:
    """Each mode's labels, those of totals among them, and each row's place there, or -1."""
    labels = list(map(spelt_labels, problem.modes))
    codes = np.full((len(labels), len(table)), -1, np.int32)
    cells, totals = table.keys >= 0, table.totals >= 0
    codes[:, cells] = np.unravel_index(table.keys[cells], problem.shape)
    if problem.totals is not None and totals.any():
        listing = problem.totals.listings[0]
        codes[:, totals] = listing.codes[:, table.totals[totals]]
        labels = [
            np.append(own, every[len(own) :]) if mode.parts else every
            for mode, own, every in zip(problem.modes, labels, listing.labels, strict=True)
        ]
        for axis, own in enumerate(labels):  # a label may be a total here and a cell there
            _, first, same = np.unique(own.astype(str), return_index=True, return_inverse=True)
            codes[axis] = np.append(first[same], -1)[codes[axis]]
    return labels, codes
