"""The few series of a completed table that are least certain, as a small JSON record."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mtc.core.blocks import BLOCK_CELLS, split
from mtc.core.cells import Cells, Selection
from mtc.core.estimate import Basis, Block, Estimate, Listed
from mtc.core.keys import flat_keys
from mtc.core.problem import Problem, find_time_axis, take_modes
from mtc.core.ranges import Bounds
from mtc.methods.basis import annotated, at_keys
from mtc.methods.contract import Fit
from mtc.report.names import in_title, name_of, spelt_labels
from mtc.report.records import Record, plain
from mtc.runtime.errors import InputError
from mtc.storage.stitched import Stitched
from mtc.tables.totals.discrepancy import short_name

SERIES = 6  # three rows of two panels fit a screen
MOST_STEPS = 120  # of an ordered series: with more, neighbouring intervals run together
MOST_LABELS = 14  # of an unordered one, in which each has a line of text
FEWEST_GIVEN = 4  # of those lines are kept for given cells, to compare with
# Reading is bounded, so that a table of any size is drawn in seconds.
SEARCHED_BLOCKS, SEARCHED_SHARDS = 8, 2
SERIES_BLOCKS = 8  # blocks or shards that one series may cross
RANKED_CELLS = 100_000  # the least certain of listed cells, among which series are chosen
MOST_INDICATORS = 2
BETWEEN_LABELS = " · "  # names have commas of their own
OPEN_ENDED = 3  # the `kind` of doubt above those of given, determined and estimated cells


class Doubt(NamedTuple):
    """How uncertain a cell is. Doubts compare by `kind` first, then by `size`."""

    kind: int
    size: float
    cell: tuple[int, ...]


def excerpt(problem: Problem, fit: Fit, selection: Selection) -> Record:
    """The series that hold the least certain cells of a selection. An open end is None."""
    axis = _series_axis(problem, selection)
    doubts: dict[tuple[int, ...], Doubt] = {}
    searched, has_intervals = 0, False
    for block in _some_blocks(problem, fit.estimate, selection):
        searched, has_intervals = searched + block.values.size, block.lower is not None
        for doubt in _greatest_doubts(block, axis):
            series = doubt.cell[:axis] + doubt.cell[axis + 1 :]
            doubts[series] = max(doubt, doubts.get(series, doubt))
    chosen = sorted(doubts.values(), key=lambda doubt: (-doubt.kind, -doubt.size))[:SERIES]
    chosen = [doubt for doubt in chosen if doubt.kind] or chosen
    mode = problem.modes[axis]
    return plain(
        {
            "along": mode.name,
            "ordered": mode.ordered,
            "dates": mode.labels.dtype.kind == "M",
            "brought_down": mode.ordered and any(a.mode == axis for a in problem.aggregations),
            "has_intervals": has_intervals,
            "level": fit.diagnostics.get("level"),
            "cells": math.prod(map(len, selection)),
            "searched": math.prod(map(len, selection))
            if isinstance(fit.estimate, Listed)
            else searched,
            "series": [_series(problem, fit.estimate, selection, axis, d.cell) for d in chosen],
        }
    )


def _series_axis(problem: Problem, selection: Selection) -> int:
    """Time, unless one step of it is selected. Failing that, the mode with the most labels."""
    modes = take_modes(problem.modes, selection)
    time = find_time_axis(modes)
    if time is not None and len(modes[time]) > 1:
        return time
    return max(range(len(modes)), key=lambda axis: len(modes[axis]))


def stored_parts(estimate: Estimate, selection: Selection) -> list[Selection]:
    """A selection, cut into the parts that the estimate reads at once."""
    if isinstance(estimate, Listed):
        return [selection]
    wanted = [
        np.isin(np.arange(n), rows) for n, rows in zip(estimate.shape, selection, strict=True)
    ]
    stored = getattr(estimate, "selections", None) or split(estimate.shape)
    parts = (tuple(r[flags[r]] for r, flags in zip(own, wanted, strict=True)) for own in stored)
    return [part for part in parts if all(map(len, part))]


def _spread_out(parts: Sequence[Selection], most: int) -> list[Selection]:
    return [parts[i] for i in np.linspace(0, len(parts) - 1, min(most, len(parts))).astype(int)]


def _some_blocks(
    problem: Problem, estimate: Estimate, selection: Selection, most: int = SEARCHED_BLOCKS
) -> Iterator[Block]:
    if isinstance(estimate, Listed):
        yield from _least_certain_lines(problem, estimate, selection)
        return
    parts = stored_parts(estimate, selection)
    if not isinstance(estimate, Stitched):
        yield from (annotated(problem, estimate.block(each)) for each in _spread_out(parts, most))
        return
    small = math.prod(estimate.shape) <= most * BLOCK_CELLS
    chosen = parts if small else _spread_out(parts, SEARCHED_SHARDS)
    for each in chosen:
        for shard in estimate.parts(each):
            own = shard.problem, shard.fit.estimate, shard.inside(each)
            yield from map(shard.placed, _some_blocks(*own, max(most // len(chosen), 1)))


def _least_certain_lines(problem: Problem, table: Listed, selection: Selection) -> Iterator[Block]:
    axis, cells = _series_axis(problem, selection), Cells(table.shape, table.keys, table.keys)
    coords = cells.coords()
    inside = np.flatnonzero(
        np.all([np.isin(*pair) for pair in zip(coords, selection, strict=True)], 0)
    )
    if not len(inside):
        raise InputError("The table lists no cell with those labels. Select others.")
    kind, size = _doubt_of(at_keys(problem, table, table.keys[inside]))
    if len(inside) > RANKED_CELLS:  # sorting millions would take seconds
        top = np.argpartition(-kind - size / (2 * size.max() or 1), RANKED_CELLS)[:RANKED_CELLS]
        inside, kind, size = inside[top], kind[top], size[top]
    ranked = inside[np.lexsort((-size, -kind))]
    series = table.keys[ranked] - cells.coord(axis)[ranked] * math.prod(table.shape[axis + 1 :])
    for cell in ranked[np.sort(np.unique(series, return_index=True)[1])[:SERIES]]:
        line = [np.array([label]) for label in coords[:, cell].tolist()]
        line[axis] = _listed_steps(table, line, axis, selection[axis])
        yield annotated(problem, table.block(tuple(line)))


def _listed_steps(
    table: Listed, line: Sequence[np.ndarray], axis: int, steps: np.ndarray
) -> np.ndarray:
    keys = flat_keys(table.shape, [*line[:axis], steps, *line[axis + 1 :]])
    return steps[Cells(table.shape, table.keys, table.keys).find(keys) >= 0]


def _doubt_of(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's kind and size of doubt: its interval's width, or failing that its own size."""
    assert block.basis is not None
    kind, size = np.minimum(block.basis, Basis.ESTIMATED).astype(np.int8), np.abs(block.values)
    kind[block.basis == Basis.NOT_APPLICABLE] = Basis.GIVEN
    if block.lower is not None and block.upper is not None:
        width, uncertain = block.upper - block.lower, kind == Basis.ESTIMATED
        size = np.where(uncertain & np.isfinite(width), width, size)
        kind[uncertain & np.isinf(width)] = OPEN_ENDED
    return kind, np.nan_to_num(size)


def _greatest_doubts(block: Block, axis: int) -> Iterator[Doubt]:
    """The greatest of each series, for the block's few least certain series."""
    kind, size = _doubt_of(block)
    steps = np.where(kind == kind.max(axis, keepdims=True), size, -1).argmax(axis, keepdims=True)
    kinds, sizes = (np.take_along_axis(each, steps, axis).ravel() for each in (kind, size))
    for series in np.lexsort((-sizes, -kinds))[:SERIES]:
        place = list(np.unravel_index(series, steps.shape))
        place[axis] = steps.flat[series]
        cell = tuple(int(rows[i]) for rows, i in zip(block.selection, place, strict=True))
        yield Doubt(int(kinds[series]), float(sizes[series]), cell)


def _series(
    problem: Problem, estimate: Estimate, selection: Selection, axis: int, cell: tuple[int, ...]
) -> Record:
    """The part of a series that lies around its least certain cell."""

    def line(steps: np.ndarray) -> Selection:
        return tuple(steps if mode == axis else np.array([i]) for mode, i in enumerate(cell))

    mode, centre = problem.modes[axis], cell[axis]
    steps = selection[axis]
    if isinstance(estimate, Listed):
        steps = _listed_steps(estimate, line(steps), axis, steps)
    if mode.ordered:
        steps = np.sort(steps[np.argsort(np.abs(steps - centre), kind="stable")[:MOST_STEPS]])
    runs = [part[axis] for part in stored_parts(estimate, line(steps))]
    runs.sort(key=lambda run: np.abs(run - centre).min())
    steps = np.sort(np.concatenate(runs[:SERIES_BLOCKS]))
    block = annotated(problem, estimate.block(line(steps))).map((), np.ravel)
    if not mode.ordered:
        kept = _comparable(block, int(np.searchsorted(steps, centre)))
        steps, block = steps[kept], block.map((), lambda array: array[kept])
    others = [
        in_title(problem, each.name, spelt_labels(each)[i])
        for other, (each, i) in enumerate(zip(problem.modes, cell, strict=True))
        if other != axis
    ]
    published = _published(problem, line(steps), block)
    return {
        "label": BETWEEN_LABELS.join(others),
        "steps": [name_of(problem, mode.name, label) for label in mode.labels[steps]],
        "out_of": len(selection[axis]),
        "values": block.values,
        "basis": block.basis,
        "lower": block.lower,
        "upper": block.upper,
        "low": published.low,
        "high": published.high,
        "indicators": _indicators(problem, line(steps), block.values) if mode.ordered else {},
        "periods": _periods(problem, line(steps), axis) if mode.ordered else [],
    }


def _indicators(problem: Problem, line: Selection, values: np.ndarray) -> dict[str, np.ndarray]:
    """Those that vary along a series, each scaled to the same sum."""
    keys, found = flat_keys(problem.shape, line), {}
    for indicator in (each for each in problem.indicators if not each.exposure):
        own = indicator.at(Cells(problem.shape, keys, keys)).astype(np.float64)
        known = np.isfinite(own) & np.isfinite(values)
        if known.any() and np.ptp(own[known]) and own[known].sum() * values[known].sum() > 0:
            found[short_name(indicator.name)] = own * values[known].sum() / own[known].sum()
    return dict(list(found.items())[:MOST_INDICATORS])


def _periods(problem: Problem, line: Selection, axis: int) -> list[tuple[int, int, float]]:
    """The first and last step of each published total of this series alone, and its mean."""
    for view in problem.views:
        grouping = view.aggregation(axis)
        if grouping is None or len(view.aggregations) > 1 or not view.values.size:
            continue
        if grouping.groups is None or view.is_balance or view.overlaps:
            continue
        figures = view.values[tuple(slice(None) if n == axis else i[0] for n, i in enumerate(line))]
        weights = grouping.matrix.sum(1)
        means = figures if view.mean else figures / np.where(weights > 0, weights, np.nan)
        groups = grouping.groups[line[axis]]
        runs = np.split(np.arange(len(groups)), np.flatnonzero(np.diff(groups)) + 1)
        return [
            (run[0], run[-1], means[group])
            for run in runs
            if len(run) > 1 and (group := groups[run[0]]) >= 0 and np.isfinite(means[group])
        ]
    return []


def _comparable(line: Block, centre: int) -> np.ndarray:
    """The least certain cells, and the given ones that are nearest to them in size."""
    kind, size = _doubt_of(line)
    hidden = np.lexsort((np.arange(len(kind)) != centre, -size, -kind))[: np.count_nonzero(kind)]
    given = np.flatnonzero(kind == Basis.GIVEN)
    distance = np.abs(line.values[given] - line.values[centre])
    given = given[np.lexsort((given != centre, distance))]
    hidden = hidden[: MOST_LABELS - min(len(given), FEWEST_GIVEN)]
    return np.sort(np.concatenate([hidden, given])[:MOST_LABELS])


def _published(problem: Problem, selection: Selection, line: Block) -> Bounds:
    """The range that each hidden cell was published with."""
    low, high = (np.full(len(line.values), end) for end in (-np.inf, np.inf))
    if problem.ranges is not None:
        own = problem.ranges.at(flat_keys(problem.shape, selection))
        ranged = own.bounded & (line.basis != Basis.GIVEN)
        least = -np.inf if problem.support.signed else 0
        low[ranged], high[ranged] = np.maximum(own.low[ranged], least), own.high[ranged]
    return Bounds(low, high)
