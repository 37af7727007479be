"""The cells of one block as flat arrays, and the series in time that they form."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mtc.core.cells import Cells
from mtc.core.keys import flat_keys
from mtc.core.problem import find_time_axis
from mtc.methods.reconciliation.constraints import Constraints

Array = np.ndarray


class Series(NamedTuple):
    """Some cells, series after series. A series goes by the flat position of its first step."""

    keys: Array  # by series
    starts: Array
    order: Array  # the cells
    steps: Array  # in that order

    @classmethod
    def of(cls, cells: Cells, time: int | None) -> "Series":
        """With no time, each cell is a series."""
        steps = np.zeros(len(cells), np.int64) if time is None else cells.coord(time)
        keys = cells.keys - steps * math.prod(cells.shape[(time or 0) + 1 :])
        order = np.argsort(keys, kind="stable")
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1))
        starts = starts if len(keys) else np.zeros(1, np.int64)
        return cls(keys[order[starts[:-1]]], starts, order, steps[order])

    @property
    def numbers(self) -> Array:
        """Each cell's series."""
        numbers = np.empty(len(self.order), np.int32)
        numbers[self.order] = np.arange(len(self.keys), dtype=np.int32).repeat(np.diff(self.starts))
        return numbers


class Grid:
    """Every cell of a block that exists. `given` and `open` are positions among them."""

    def __init__(self, block: Constraints, shape: tuple[int, ...]) -> None:
        """`shape` is that of the whole table."""
        self.block, self.shape, self.time = block, shape, find_time_axis(block.problem.modes)
        self.given, self.open, self.listed = block.observed.keys, block.cells, None
        if block.problem.is_sparse:
            keys = np.arange(block.size) if block.existing is None else block.existing
            self.listed = Cells(shape, keys, keys)
            self.given, self.open = keys.searchsorted(self.given), keys.searchsorted(self.open)

    def in_table(self, positions: Array) -> Cells:
        """Some of its cells, as cells of the whole table."""
        if self.listed is not None:
            return self.listed.where(positions)
        keys = flat_keys(self.shape, self.block.selection)[positions]
        return Cells(self.shape, keys, keys)

    @cached_property
    def series(self) -> Series:
        if self.listed is not None:
            return Series.of(self.listed, self.time)
        selection, time, size = self.block.selection, self.time, self.block.size
        if time is None:
            return Series.of(self.in_table(np.arange(size)), None)
        first = flat_keys(self.shape, [*selection[:time], np.zeros(1, int), *selection[time + 1 :]])
        order = np.moveaxis(np.arange(size).reshape(self.block.shape), time, -1).ravel()
        starts = np.arange(len(first) + 1) * len(selection[time])
        return Series(first, starts, order, np.tile(selection[time], len(first)))

    @cached_property
    def numbers(self) -> Array:
        return self.series.numbers

    def by_series(self, positions: Array, values: Array | None = None) -> Array:
        """Each series' sum of the `values` of some cells, or their count."""
        return np.bincount(self.numbers[positions], values, len(self.series.keys))

    def distances(self) -> Array:
        """From each open cell to the nearest published one of its series, in cells; 0 with none."""
        series, is_given = self.series, np.zeros(len(self.numbers), bool)
        is_given[self.given] = True
        ranks, given = np.arange(len(is_given)), is_given[series.order]
        before = np.maximum.accumulate(np.where(given, ranks, -1))
        after = np.minimum.accumulate(np.where(given, ranks, len(ranks))[::-1])[::-1]
        numbers, distances = self.numbers[series.order], np.empty(len(ranks))
        distances[series.order] = np.minimum(
            np.where(before >= series.starts[numbers], ranks - before, np.inf),
            np.where(after < series.starts[numbers + 1], after - ranks, np.inf),
        )
        return np.nan_to_num(distances[self.open], posinf=0)
