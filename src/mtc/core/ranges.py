"""What is known of a cell or a total short of its value: the range that it lies in."""

import math
import re
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mtc.core.cells import Cells, Selection
from mtc.runtime.errors import InputError

NUMBER = r"-?\d+(?:\.\d+)?"
Range = tuple[float, float]
ANYTHING: Range = (-math.inf, math.inf)


def as_range(given: Any, what: str) -> Range:
    """From a pair of numbers, None being an open end, from one number, or from text: 1-9."""
    ends = given
    if isinstance(given, str):
        found = re.fullmatch(rf"\s*({NUMBER})?\s*(?:-|–|to|\.\.)\s*({NUMBER})?\s*", given)
        ends = found.groups() if found else (given, given)
    elif isinstance(given, Real):
        ends = given, given
    try:
        low, high = (
            side * math.inf if end is None else float(end)
            for end, side in zip(ends, (-1, 1), strict=True)
        )
    except (TypeError, ValueError):
        low = high = math.nan
    if not low <= high or low == math.inf or high == -math.inf:
        raise InputError(
            f"{what} must be a range, its lower end first, such as 1-9 or (1, 9), not {given!r}."
        )
    return low, high


class Bounds(NamedTuple):
    """Both ends of each of some figures, ends included.

    They are equal for a published figure, and infinite where nothing is known.
    """

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Bounds":
        """From figures in which NaN is a blank."""
        blank = np.isnan(values)
        if not blank.any():
            return cls(values, values)
        return cls(np.where(blank, -np.inf, values), np.where(blank, np.inf, values))

    @property
    def values(self) -> np.ndarray:
        """NaN unless the figure is known exactly."""
        if self.low is self.high:
            return self.low
        return np.where(self.low == self.high, self.low, np.nan)

    @property
    def bounded(self) -> np.ndarray:
        return np.isfinite(self.low) | np.isfinite(self.high)

    def at(self, which: np.ndarray | slice) -> "Bounds":
        low = self.low[which]
        return Bounds(low, low if self.low is self.high else self.high[which])


@dataclass(frozen=True, eq=False)
class Ranges:
    """Where a table's unknown entries lie: those listed in their own range, the rest in `rest`."""

    low: Cells
    high: Cells  # the same keys
    rest: Range = ANYTHING

    @classmethod
    def of(cls, shape: tuple[int, ...], keys: np.ndarray, own: Bounds, rest: Range) -> "Ranges":
        return cls(Cells(shape, keys, own.low), Cells(shape, keys, own.high), rest)

    @classmethod
    def alike(cls, shape: tuple[int, ...], rest: Range) -> "Ranges":
        return cls.of(shape, np.empty(0, np.int64), Bounds(np.empty(0), np.empty(0)), rest)

    def take(self, selection: Selection) -> "Ranges":
        positions, keys = self.low.locate(selection)
        own = Bounds(self.low.values, self.high.values).at(positions)
        return Ranges.of(tuple(map(len, selection)), keys, own, self.rest)

    def at(self, keys: np.ndarray) -> Bounds:
        """The bounds at flat positions."""
        bounds = Bounds(*(np.full(len(keys), end, np.float64) for end in self.rest))
        position = self.low.find(keys)
        listed = position >= 0
        bounds.low[listed] = self.low.values[position[listed]]
        bounds.high[listed] = self.high.values[position[listed]]
        return bounds

    @property
    def bounded(self) -> bool:
        """Whether any entry has a range that says something, and leaves it room."""
        own = Bounds(self.low.values, self.high.values)
        return self.rest not in (ANYTHING, (0, 0)) or bool(
            (own.bounded & (own.low < own.high)).any()
        )

    @property
    def ends(self) -> np.ndarray:
        """Every finite end of a range."""
        ends = np.concatenate([self.low.values, self.high.values, self.rest])
        return ends[np.isfinite(ends)]
