"""What a method is told: modes, observed cells and coarse views."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mtc.core.cells import Cells, Selection
from mtc.core.published import Published
from mtc.core.ranges import Ranges
from mtc.core.support import Support, support_of
from mtc.core.totals import Conflict, Totals
from mtc.core.views import Aggregation, View, distinct_aggregations, take_broadcast
from mtc.runtime.errors import InputError
from mtc.runtime.limits import MAX_CELLS, MAX_KEY, MAX_MODE_SIZE, MAX_VALUE


@dataclass(frozen=True, eq=False)
class Part:
    """A column that spells a part of a mode's dates: their `unit`, such as the year or the month.

    A week's unit is its first day, Mon or Sun.
    """

    name: str
    unit: str
    labels: np.ndarray
    numbers: np.ndarray  # of each label: the calendar's, or the year in which a fiscal one begins
    place: int  # among the table's columns of labels
    year_starts: int = 1


@dataclass(frozen=True, eq=False)
class Mode:
    """An axis of the fine tensor. Labels are text (object dtype), numbers or datetime64.

    Methods take neighbouring labels of an ordered mode to be one step apart.
    """

    name: str
    labels: np.ndarray
    ordered: bool = False
    parts: tuple[Part, ...] = ()  # the user's columns, if she has the year in one of its own
    open_bands: np.ndarray | None = None  # if its labels are intervals: those with no width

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

    def rank(axis: int) -> tuple[bool, bool, int]:
        return modes[axis].labels.dtype.kind == "M", modes[axis].open_bands is None, axis

    return max(ordered, key=rank, default=None)


def time_axis(modes: Sequence[Mode], purpose: str) -> int:
    if (axis := find_time_axis(modes)) is None:
        names = ", ".join(str(mode.name) for mode in modes)
        raise InputError(
            f"{purpose} needs a date column or an ordered one, and none of {names} is. "
            "Name the time column under 'ordered'."
        )
    return axis


def take_modes(modes: Sequence[Mode], selection: Selection) -> tuple[Mode, ...]:
    pairs = zip(modes, selection, strict=True)
    return tuple(
        replace(
            m,
            labels=m.labels[rows],
            open_bands=None if m.open_bands is None else m.open_bands[rows],
        )
        for m, rows in pairs
    )


def check_size(modes: Sequence[Mode], listed: bool = False) -> None:
    """Refuse a tensor beyond the stated limits, naming its longest mode."""
    longest, most = max(modes, key=len), MAX_KEY if listed else MAX_CELLS
    if len(longest) > MAX_MODE_SIZE or math.prod(map(len, modes)) > most:
        shape = " x ".join(f"{len(mode):,} {mode.name}" for mode in modes)
        raise InputError(
            f"The table would have {shape}; the limits are {MAX_MODE_SIZE:,} labels a column and "
            f"{most:.0e} cells. If '{longest.name}' is an identifier, drop that column."
        )


@dataclass(frozen=True, eq=False)
class Indicator:
    """Figures that the cells are expected to follow, such as populations. NaN is a blank.

    `values` has an axis for each mode, of length one where it does not vary; or it has an
    entry for each cell at `keys`. `absent` says which blanks had no row in its table.
    An `exposure` is followed in proportion whatever the data say.
    """

    name: str
    values: np.ndarray
    keys: np.ndarray | None = None
    absent: np.ndarray | None = None
    exposure: bool = False

    def take(self, selection: Selection, shape: tuple[int, ...] = ()) -> "Indicator":
        """`shape` is that of the whole table, which only one with `keys` needs."""
        arrays = self.values, self.absent
        if self.keys is None:
            values, absent = (None if a is None else take_broadcast(a, selection) for a in arrays)
            return replace(self, values=values, absent=absent)  # type: ignore[arg-type]
        positions, keys = Cells(shape, self.keys, self.values).locate(selection)
        absent = None if self.absent is None else self.absent[positions]
        return replace(self, values=self.values[positions], keys=keys, absent=absent)

    def at(self, cells: Cells) -> np.ndarray:
        if self.keys is not None:
            found = Cells(cells.shape, self.keys, self.values).find(cells.keys)
            return np.where(found < 0, np.nan, self.values[found])
        index = tuple(cells.coord(a) if n > 1 else 0 for a, n in enumerate(self.values.shape))
        return np.broadcast_to(self.values[index], len(cells))

    def dense(self, shape: tuple[int, ...]) -> "Indicator":
        if self.keys is None:
            return self
        values = Cells(shape, self.keys, self.values).to_dense(np.nan)
        return replace(self, values=values, keys=None, absent=None)


@dataclass(frozen=True, eq=False)
class Denominator:
    """What each figure is a part of. With `per`, the figures are rates for so many of it."""

    cells: Indicator
    per: float = 0.0
    totals: np.ndarray | None = None  # of the sparse totals, where their rows state one


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything a method may see. A cell that `observed` does not list is unknown.

    `ranges` bounds the unknown cells. `rounding` is the step to which every published figure was
    rounded. `withheld` says that unknown cells were marked as kept back, not just left blank.
    `notes` tell the user how her tables were read.

    `totals` are those that are held sparse, and `views` those that are held dense. If `listed`, a
    cell that neither `observed` nor `ranges` lists does not exist.
    """

    modes: tuple[Mode, ...]
    observed: Cells
    views: tuple[View, ...] = ()
    ranges: Ranges | None = None
    indicators: tuple[Indicator, ...] = ()
    rounding: float = 0.0
    withheld: bool = False
    notes: tuple[str, ...] = ()
    inherited: Support | None = None  # of the larger table that this is a part of
    totals: Totals | None = None
    listed: bool = False
    levels: tuple[Aggregation, ...] = ()  # further groupings, such as the tiers of subtotals
    unavailable: np.ndarray | None = None  # keys of cells that are marked unknown, not withheld
    inapplicable: np.ndarray | None = None  # keys of cells that cannot exist
    trusted: tuple[str, ...] = ()  # the tables of totals that are met where others disagree
    conflicts: tuple[Conflict, ...] = ()  # that the published figures show by themselves
    published: Published | None = None  # the rows of the user's table
    errors: Cells | None = None  # the standard errors of those observed cells that have one
    denominator: Denominator | None = None
    ceiling: Indicator | None = None  # no cell exceeds it. Unlike a range, it is no evidence
    cumulative: bool = False  # every figure is a running total along time
    sketches: tuple[dict[str, Any], ...] = ()  # of how each table was read, as JSON values
    cautions: tuple[str, ...] = ()  # the warnings that reading gave

    def __post_init__(self) -> None:
        if not self.modes:
            raise InputError("A table needs a column of labels, such as places or dates.")
        check_size(self.modes, self.listed)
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
        # A view whose values lie in shards is only an outline here.
        if view.values.shape not in (tuple(expected), (0,)):
            raise InputError(
                f"View '{view.name}' has shape {view.values.shape}, but its modes and groups "
                f"give {tuple(expected)}. Check which mode it groups."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(mode) for mode in self.modes)

    @cached_property
    def keys(self) -> np.ndarray | None:
        """Of the cells that may be other than zero, unless any may."""
        if self.ranges is None or self.ranges.rest != (0, 0):
            return None
        keys = np.append(self.observed.keys, self.ranges.low.keys)
        keys.sort(kind="stable")
        return keys[np.diff(keys, prepend=-1) > 0]

    @property
    def is_sparse(self) -> bool:
        """Such a problem is solved in one piece, over the cells that exist."""
        return self.listed or self.totals is not None or self.is_restated

    @property
    def is_uncertain(self) -> bool:
        """Whether some figures have standard errors."""
        sparse = self.totals is not None and bool(self.totals.errors.any())
        return sparse or self.errors is not None or any(v.errors is not None for v in self.views)

    @property
    def is_restated(self) -> bool:
        """Such a problem is put in plainer terms before a method sees it."""
        return self.cumulative or self.denominator is not None or self.is_uncertain

    @property
    def size(self) -> int:
        """The cells that exist."""
        return len(self.keys) if self.listed and self.keys is not None else self.observed.size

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
        if tuple(map(len, selection)) == self.shape:
            return self
        assert self.totals is None, "sparse totals are not cut along modes"

        def inside(keys: np.ndarray | None) -> np.ndarray | None:
            return None if keys is None else Cells(self.shape, keys, keys).locate(selection)[1]

        return self.changed(
            published=None,
            sketches=(),
            levels=tuple(each.take(selection[each.mode]) for each in self.levels),
            unavailable=inside(self.unavailable),
            inapplicable=inside(self.inapplicable),
            modes=take_modes(self.modes, selection),
            observed=self.observed.take(selection),
            views=tuple(view.take(selection) for view in self.views),
            ranges=None if self.ranges is None else self.ranges.take(selection),
            indicators=tuple(each.take(selection, self.shape) for each in self.indicators),
            ceiling=self.ceiling and self.ceiling.take(selection, self.shape),
        )

    def changed(self, **changes: Any) -> "Problem":
        """With other cells or views, but still a table of the same kind of values."""
        return replace(self, inherited=self.support, **changes)

    def in_dense_form(self) -> "Problem":
        """With all its totals as views, as the factor methods and their shards take them."""
        if not self.is_sparse and all(each.keys is None for each in self.indicators):
            return self
        check_size(self.modes)
        views = () if self.totals is None else self.totals.as_views(self.shape)
        indicators = tuple(each.dense(self.shape) for each in self.indicators)
        return self.changed(views=(*self.views, *views), totals=None, indicators=indicators)

    def with_known_maps(self) -> "Problem":
        """Without the views whose maps are unknown."""
        return self.changed(views=tuple(view for view in self.views if view.known))

    @cached_property
    def support(self) -> "Support":
        if self.inherited is not None:
            return self.inherited
        tables = [self.observed.values, *(v.values.ravel() for v in self.views if not v.mean)]
        means = [view.values.ravel() for view in self.views if view.mean]
        for ranges in filter(None, [self.ranges, *(view.ranges for view in self.views)]):
            tables.append(ranges.ends)
        if self.totals is not None:
            tables.append(self.totals.low[self.totals.low == self.totals.high])
        return support_of(tables, means)
