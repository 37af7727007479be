"""What a method is told: modes, observed cells and coarse views."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mtc.core.cells import Cells, Selection
from mtc.runtime.errors import InputError
from mtc.runtime.limits import MAX_CELLS, MAX_MODE_SIZE, MAX_VALUE


@dataclass(frozen=True, eq=False)
class Mode:
    """An axis of the fine tensor. Labels are text (object dtype), numbers or datetime64.

    Methods take neighbouring labels of an ordered mode to be one step apart.
    """

    name: str
    labels: np.ndarray
    ordered: bool = False

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def periods(self) -> tuple[int, ...]:
        """Calendar rhythms, in steps, that this mode is long enough to show twice."""
        if self.labels.dtype.kind != "M" or len(self) < 2:
            return ()
        hours = float(np.median(np.diff(self.labels.astype("M8[s]")).astype(float))) / 3600
        cycles = (round(length / hours) for length in (24, 7 * 24, 365.25 * 24))
        return tuple(steps for steps in cycles if 2 < steps <= len(self) / 2)


def find_time_axis(modes: Sequence[Mode]) -> int | None:
    """Time is the last mode of dates, or else the last ordered mode."""
    ordered = [axis for axis, mode in enumerate(modes) if mode.ordered]
    return max(ordered, key=lambda axis: (modes[axis].labels.dtype.kind == "M", axis), default=None)


def time_axis(modes: Sequence[Mode], purpose: str) -> int:
    if (axis := find_time_axis(modes)) is None:
        names = ", ".join(str(mode.name) for mode in modes)
        raise InputError(
            f"{purpose} needs a date column or an ordered one, and none of {names} is. "
            "Name the time column under 'ordered'."
        )
    return axis


@dataclass(frozen=True, eq=False)
class Aggregation:
    """A grouping of one mode's labels, such as counties into states.

    `groups` is the map: each fine label's position in `labels`, or -1 for a label that no group
    counts. It is None when the map is unknown. A mode summed out entirely has one group.
    """

    name: str
    mode: int
    labels: np.ndarray
    groups: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def known(self) -> bool:
        return self.groups is not None

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The 0/1 aggregation matrix P, groups by fine labels."""
        assert self.groups is not None
        members = np.flatnonzero(self.groups >= 0)
        ones = np.ones(len(members), np.float32)
        shape = (len(self), len(self.groups))
        return sparse.csr_array((ones, (self.groups[members], members)), shape=shape)

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.matrix.indptr)

    def sum(self, array: np.ndarray, axis: int) -> np.ndarray:
        """Sum `array` within groups along `axis`."""
        front = np.moveaxis(array, axis, 0)
        summed = self.matrix @ front.reshape(len(front), math.prod(front.shape[1:]))
        return np.moveaxis(summed.reshape(len(self), *front.shape[1:]), 0, axis)


def along(vector: np.ndarray, axis: int, ndim: int) -> np.ndarray:
    """`vector` shaped to broadcast along one axis."""
    return vector.reshape([-1 if other == axis else 1 for other in range(ndim)])


@dataclass(frozen=True, eq=False)
class View:
    """A coarse table: dense, with an axis for each mode in order, and NaN for a blank."""

    name: str
    aggregations: tuple[Aggregation, ...]
    values: np.ndarray
    mean: bool = False

    @property
    def known(self) -> bool:
        return all(aggregation.known for aggregation in self.aggregations)

    def aggregation(self, mode: int) -> Aggregation | None:
        return next((each for each in self.aggregations if each.mode == mode), None)

    @cached_property
    def totals(self) -> np.ndarray:
        """The values, with means turned into sums along every known map."""
        totals = self.values
        for each in self.aggregations:
            if self.mean and each.known:
                totals = totals * along(each.sizes.astype(totals.dtype), each.mode, totals.ndim)
        return totals

    def keys_of(self, coords: Sequence[np.ndarray]) -> np.ndarray:
        """The flat position of the total that counts each fine cell, or -1. Needs known maps."""
        keys: np.ndarray = np.zeros((), np.int64)
        outside: np.ndarray = np.zeros((), bool)
        for mode, coord in enumerate(coords):
            if (aggregation := self.aggregation(mode)) is not None:
                assert aggregation.groups is not None
                coord = aggregation.groups[coord]
                outside = outside | (coord < 0)
            keys = keys * self.values.shape[mode] + coord
        return np.where(outside, -1, keys) if outside.any() else keys

    def rows(self, selection: Selection) -> Selection:
        """The rows of this view that count a selection of fine labels."""
        rows = list(selection)
        for each in self.aggregations:
            if each.groups is None:
                rows[each.mode] = np.arange(len(each))
            else:
                rows[each.mode] = np.setdiff1d(each.groups[selection[each.mode]], [-1])
        return tuple(rows)

    def take(self, selection: Selection, rows: Selection | None = None) -> "View":
        """This view of the sub-tensor on `selection`, which must hold whole groups."""
        rows = self.rows(selection) if rows is None else rows
        values = take_dense(self.values, rows)
        return View(self.name, self.regrouped(selection, rows), values, self.mean)

    def regrouped(self, selection: Selection, rows: Selection) -> tuple[Aggregation, ...]:
        """The aggregations between a selection of fine labels and some rows of this view."""
        aggregations = []
        for each in self.aggregations:
            groups = None
            if each.groups is not None:
                renumbered = np.full(len(each) + 1, -1)
                renumbered[rows[each.mode]] = np.arange(len(rows[each.mode]))
                groups = renumbered[each.groups[selection[each.mode]]]
            aggregations.append(replace(each, labels=each.labels[rows[each.mode]], groups=groups))
        return tuple(aggregations)


def distinct_aggregations(views: Sequence[View]) -> tuple[Aggregation, ...]:
    """Views share an aggregation by giving it the same name."""
    return tuple({each.name: each for view in views for each in view.aggregations}.values())


def take_dense(array: np.ndarray, selection: Selection) -> np.ndarray:
    """`array` on an ascending selection, without copying along the axes kept whole."""
    for axis, rows in enumerate(selection):
        if len(rows) and rows[-1] - rows[0] + 1 == len(rows):
            array = array[(slice(None),) * axis + (slice(rows[0], rows[-1] + 1),)]
    for axis, rows in enumerate(selection):
        if len(rows) != array.shape[axis]:
            array = array[(slice(None),) * axis + (rows,)]
    return array


def take_modes(modes: Sequence[Mode], selection: Selection) -> tuple[Mode, ...]:
    pairs = zip(modes, selection, strict=True)
    return tuple(replace(mode, labels=mode.labels[rows]) for mode, rows in pairs)


def check_size(modes: Sequence[Mode]) -> None:
    """Refuse a tensor beyond the stated limits, naming its longest mode."""
    longest = max(modes, key=len)
    if len(longest) > MAX_MODE_SIZE or math.prod(map(len, modes)) > MAX_CELLS:
        shape = " x ".join(f"{len(mode):,} {mode.name}" for mode in modes)
        raise InputError(
            f"The table would have {shape}; the limits are {MAX_MODE_SIZE:,} labels a column and "
            f"{MAX_CELLS:.0e} cells. If '{longest.name}' is an identifier, drop that column."
        )


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything a method may see. A cell that `observed` does not list is unknown."""

    modes: tuple[Mode, ...]
    observed: Cells
    views: tuple[View, ...] = ()

    def __post_init__(self) -> None:
        check_size(self.modes)
        if len(self.modes) < 2:
            raise InputError("A table needs at least two label columns, such as place and date.")
        if self.observed.shape != self.shape:
            raise InputError(
                f"The observed cells have shape {self.observed.shape}, the modes {self.shape}."
            )
        for view in self.views:
            self._check(view)

    def check_values(self) -> None:
        """Refuse values too large for the kernels. It reads every one, so fits call it once."""
        tables = {"the observed cells": self.observed.values}
        for name, values in (tables | {f"'{v.name}'": v.values for v in self.views}).items():
            extremes = (f.reduce(values, axis=None, initial=0) for f in (np.fmin, np.fmax))
            if (largest := max(map(abs, extremes))) > MAX_VALUE:
                raise InputError(
                    f"A value of size {largest:.3g} in {name} is beyond the limit of "
                    f"{MAX_VALUE:.0e}. Give all tables in larger units."
                )

    def _check(self, view: View) -> None:
        expected = list(self.shape)
        if len({each.mode for each in view.aggregations}) < len(view.aggregations):
            raise InputError(f"View '{view.name}' groups one mode twice. Make it two views.")
        for each in view.aggregations:
            expected[each.mode] = len(each)
            mode = self.modes[each.mode]
            if each.groups is not None and (
                each.groups.shape != (len(mode),)
                or not np.all((each.groups >= -1) & (each.groups < len(each)))
            ):
                raise InputError(
                    f"The map '{each.name}' does not fit view '{view.name}': it must put each of "
                    f"the {len(mode)} labels of '{mode.name}' in one of {len(each)} groups."
                )
        if view.values.shape != tuple(expected):
            raise InputError(
                f"View '{view.name}' has shape {view.values.shape}, but its modes and groups "
                f"give {tuple(expected)}. Check which mode it groups."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(mode) for mode in self.modes)

    @property
    def aggregations(self) -> tuple[Aggregation, ...]:
        return distinct_aggregations(self.views)

    def with_maps(self, maps: Mapping[str, np.ndarray | None]) -> "Problem":
        """The same problem with the named maps set, or made unknown by None."""
        changed = {
            each.name: replace(each, groups=maps[each.name]) if each.name in maps else each
            for each in self.aggregations
        }
        views = (
            replace(view, aggregations=tuple(changed[each.name] for each in view.aggregations))
            for view in self.views
        )
        return replace(self, views=tuple(views))

    def take(self, selection: Selection) -> "Problem":
        """The sub-problem on an ascending selection that holds whole groups."""
        views = tuple(view.take(selection) for view in self.views)
        return Problem(take_modes(self.modes, selection), self.observed.take(selection), views)
