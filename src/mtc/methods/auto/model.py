"""The fitted model, and what it says of a block's open cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mtc.core.cells import Cells
from mtc.core.problem import Indicator
from mtc.core.ranges import ANYTHING, Bounds, Range, Ranges
from mtc.methods.auto.effects import Effect
from mtc.methods.auto.expectation import Expectation, Shares
from mtc.methods.auto.family import Cut, Family
from mtc.methods.auto.grid import Grid
from mtc.methods.auto.paths import Memory
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.uncertainty.correlation import Shared

Array = np.ndarray


class Hints(NamedTuple):
    """What is likely of the hidden cells, but proves nothing."""

    ranges: Ranges | None = None  # that were guessed, or that the totals refute for some cells
    outside: float = 0.01  # the chance that a cell above its range is hidden all the same
    usual: Range = ANYTHING  # of the published cells: a range that covers it tells nothing
    negative: Sequence[Array] = ()  # by mode, the labels that have one of a few negative cells
    zeros: Sequence[Indicator] = ()  # whose zeros no published cell contradicts

    def telling(self, bounds: Bounds) -> Array:
        return ((bounds.low > self.usual[0]) | (bounds.high < self.usual[1])) & bounds.bounded

    def ranged(self, block: Constraints) -> Array:
        """The open cells whose declared range tells something."""
        return (
            block.ranged & self.telling(block.declared(block.cells))
            if block.ranged.any()
            else block.ranged
        )

    def range_of(self, grid: Grid) -> Bounds | None:
        """The hinted range of each open cell."""
        return None if self.ranges is None else self.ranges.at(grid.in_table(grid.open).keys)


@dataclass(frozen=True, eq=False)
class Model:
    shape: tuple[int, ...]
    expectation: Expectation
    family: Family
    hints: Hints = Hints()
    effects: Sequence[Effect] = ()
    levels: Cells | None = None  # each series' δ, by its key
    memory: Memory | None = None
    size: float = 1.0  # of a typical series
    shared: Shared | None = None
    dispersion: Indicator | None = None  # factors of the variance, where only totals show it
    by_units: Memory | None = None  # with κ fitted: for intervals, as it would harm the estimates

    def mean(self, grid: Grid, shares: Shares) -> tuple[Array, Array]:
        """For every cell: μ but for its series' level, and the variance of the effects in it.

        Where series have paths, only the steady effects count towards that.
        """
        mean, doubt = shares.raked, np.zeros([1] * shares.raked.ndim, np.float32)
        coords = None if grid.listed is None else grid.listed.coords()
        sloped = any(effect.sloped for effect in self.effects)
        swing = shares.swing(self.family.additive) if sloped else mean
        for effect in self.effects:
            assert effect.margin is not None
            tables = [effect.table] + [effect.doubt] * (
                effect.margin.steady or self.memory is None and not effect.margin.sloped
            )
            if coords is None:
                change, *doubts = (effect.on(grid.block.selection, table) for table in tables)
            else:
                classes = effect.margin.classes(coords)
                change, *doubts = (table.take(classes) for table in tables)
            mean = self.family.changed(mean, change * swing if effect.margin.sloped else change)
            doubt = doubt + doubts[0] if doubts else doubt
        return mean.ravel(), np.broadcast_to(doubt, mean.shape).ravel()

    def level_of(self, series: Array) -> Array:
        if self.levels is None or not len(self.levels):
            return np.zeros(len(series), np.float32)
        positions = self.levels.find(series)
        return np.where(positions < 0, 0, self.levels.values[positions])

    def cut(self, mean: Array, variance: Array, declared: Bounds, hinted: Bounds | None) -> Cut:
        """The law within the `declared` ranges, and mostly within the `hinted` ones.

        `chance` is that of lying outside those.
        """
        moments = Cut(mean.copy(), variance.copy(), np.zeros(len(mean)))
        least = -np.inf if self.family.additive else 0
        bounded = np.flatnonzero((declared.high < np.inf) | (declared.low > least))
        ends = Bounds(np.maximum(declared.low[bounded], least), declared.high[bounded].clip(least))
        moments.mean[bounded], moments.variance[bounded], _ = self.family.cut(
            mean[bounded], variance[bounded], ends
        )
        if hinted is None:
            return moments
        bounded = np.flatnonzero(hinted.bounded)
        mean, variance = mean[bounded], variance[bounded]
        ends = Bounds(np.maximum(hinted.low[bounded], least), hinted.high[bounded])
        inside = self.family.cut(mean, variance, ends, strays=0.0)
        above = self.family.cut(
            mean, variance, Bounds(ends.high + self.family.whole, np.full(len(bounded), np.inf))
        )
        outside = self.hints.outside * above.chance
        moments.chance[bounded] = outside = outside / (outside + inside.chance + 1e-300)
        shift = above.mean - inside.mean
        moments.mean[bounded] = inside.mean + outside * shift
        moments.variance[bounded] = inside.variance + outside * (
            above.variance - inside.variance + (1 - outside) * shift**2
        )
        return moments
