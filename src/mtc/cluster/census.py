"""What the client is told of the cells and the totals that lie in shards."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mtc.core.cells import Cells, Selection
from mtc.core.problem import Indicator, Problem
from mtc.core.ranges import ANYTHING, Bounds, Ranges
from mtc.core.shards import outline


def _tells(low: Any, high: Any) -> np.ndarray:
    """Whether a range is a published one: it says something, and leaves some room."""
    return Bounds(low, high).bounded & (low < high)


@dataclass(frozen=True)
class Tally:
    """Of one view."""

    published: int
    blank: int
    unlisted: bool
    noisy: bool


@dataclass(frozen=True)
class Census:
    given: int
    views: tuple[Tally, ...]
    indicators: tuple[str, ...]  # those that are not blank throughout
    digest: int  # of the figures
    example: tuple[tuple[int, ...], float, float] | None  # a cell with a range of its own

    @classmethod
    def of(cls, problem: Problem, selection: Selection) -> "Census":
        """Of the part of a table on `selection`."""
        views, digest, example = [], 0, None
        for view in problem.views:
            blank = int(np.isnan(view.values).sum())
            doubts = view.unlisted is not None, view.noise is not None
            views.append(Tally(view.values.size - blank, blank, *doubts))
        cells, ranges = problem.observed, problem.ranges
        for array in (cells.keys, cells.values, *(view.values for view in problem.views)):
            digest = zlib.crc32(np.ascontiguousarray(array).data, digest)
        if ranges is not None and len(ranges.low):
            low, high = ranges.low.values, ranges.high.values
            first = _tells(low, high).argmax()
            own = np.unravel_index(ranges.low.keys[first], problem.shape)
            cell = tuple(int(rows[at]) for rows, at in zip(selection, own, strict=True))
            example = cell, float(low[first]), float(high[first])
        names = tuple(each.name for each in problem.indicators if not np.isnan(each.values).all())
        return cls(len(cells), tuple(views), names, digest, example)

    @classmethod
    def joined(cls, parts: Sequence["Census"]) -> "Census":
        views = tuple(
            Tally(
                sum(each.published for each in own),
                sum(each.blank for each in own),
                any(each.unlisted for each in own),
                any(each.noisy for each in own),
            )
            for own in zip(*(each.views for each in parts), strict=True)
        )
        examples = (each.example for each in parts if each.example)
        return cls(
            sum(each.given for each in parts),
            views,
            tuple(dict.fromkeys(name for each in parts for name in each.indicators)),
            zlib.crc32(np.array([each.digest for each in parts], np.int64).data),
            max(examples, key=lambda each: bool(_tells(*each[1:])), default=None),
        )

    def outline(self, problem: Problem) -> Problem:
        """The labels and the maps, with just a trace of all else: enough for a summary."""
        shape, trace = problem.shape, np.zeros([1] * len(problem.shape))
        views = tuple(
            replace(
                view, unlisted=trace if own.unlisted else None, noise=trace if own.noisy else None
            )
            for view, own in zip(outline(problem.views), self.views, strict=True)
        )
        ranges = problem.ranges and Ranges.alike(shape, problem.ranges.rest)
        if self.example:  # then the common range is not every cell's, and is left out
            cell, low, high = self.example
            keys = np.array([np.ravel_multi_index(cell, shape)])
            ranges = Ranges.of(shape, keys, Bounds(np.array([low]), np.array([high])), ANYTHING)
        indicators = tuple(Indicator(name, trace * np.nan) for name in self.indicators)
        return problem.changed(
            observed=Cells.empty(shape), views=views, ranges=ranges, indicators=indicators
        )
