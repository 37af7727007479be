"""Plausible whole tables: draw each cell's error, then meet the totals and ranges again."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from mtc.core.estimate import Block, Blockwise
from mtc.core.problem import Problem
from mtc.core.ranges import ANYTHING, Bounds, Range
from mtc.methods.reconciliation.conditioning import (
    EXACT,
    Conditioned,
    made_whole,
    move,
    prove,
)
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.uncertainty.correlation import Scores, Shared
from mtc.methods.uncertainty.quantiles import SCORES, Beta, ErrorTable
from mtc.runtime.threads import parallel_stream

Array = np.ndarray
ENOUGH_BLOCKS = 24
LEAST_FREEDOM = 0.1  # below this a cell's error is all but set by those of the others in its totals


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """With each cell's estimate and spread, all that plausible tables are drawn from."""

    problem: Problem  # with the views that the table meets, and no others
    shared: Shared = field(default_factory=dict)
    table: ErrorTable | None = None  # of the cells that have no range
    assumed: Range = ANYTHING  # where those cells appear to lie
    whole: bool = False
    measured: bool = True  # otherwise the spreads are a guess, and intervals are proven bounds


def likely_bounds(values: Array, proven: Bounds, unranged: Array, assumed: Range) -> Bounds:
    """The proven bounds, cut to the `assumed` range wherever the estimate lies well within it."""
    inside = unranged & (values >= assumed[0]) & (values <= assumed[1])
    if assumed == ANYTHING or not inside.any():
        return proven
    return Bounds(*(np.where(inside, end.clip(*assumed), end) for end in proven))


class Sampler:
    """Draws for one block. It keeps what all of them share."""

    def __init__(self, uncertainty: Uncertainty, estimates: Block) -> None:
        assert estimates.spread is not None
        self.uncertainty, self.estimates = uncertainty, estimates
        self.block = block = Constraints(uncertainty.problem, estimates.selection)
        self.mean = estimates.values.ravel()[block.cells].astype(np.float64)
        self.spread = estimates.spread.ravel()[block.cells].astype(np.float64)
        self.proven = prove(block)
        own = self.proven.at(slice(len(block.cells)))
        astray = (self.mean < own.low) | (self.mean > own.high)  # the totals there conflict
        own.low[astray], own.high[astray] = block.bounds().at(np.flatnonzero(astray))
        own.low[self.spread == 0] = own.high[self.spread == 0] = self.mean[self.spread == 0]
        self.bounds = likely_bounds(self.mean, own, ~block.ranged, uncertainty.assumed)
        # The totals will narrow the errors again, so they are drawn as wide as they were before.
        self.variance = self.spread**2
        for _ in range(3):
            self.variance = self.spread**2 / np.maximum(block.freedom(self.variance), LEAST_FREEDOM)
        self.widening = np.sqrt(self.variance) / np.maximum(self.spread, 1e-100)
        self.lawful = block.ranged | (uncertainty.table is None)
        wider = (self.spread * self.widening)[self.lawful]
        self.beta = Beta(self.mean[self.lawful], wider, self.bounds.at(self.lawful))
        if uncertainty.table is not None:
            self.bins = uncertainty.table.bins(self.mean, self.spread)

    def open_cells(self, scores: Scores, tolerance: float = EXACT, whole: bool = False) -> Array:
        block, table = self.block, self.uncertainty.table
        normal = scores.on(block.selection, block.cells).clip(SCORES[0], SCORES[-1])
        drawn = self.mean.copy()
        if table is not None:
            drawn += self.spread * self.widening * table.at(self.bins, normal)
        if self.lawful.any():
            drawn[self.lawful] = self.beta.quantiles(normal[self.lawful])
        values = move(block, drawn, self.proven, self.variance, tolerance, self.mean)[0]
        if whole:
            return made_whole(block, Conditioned(values, self.proven))
        return values[: len(drawn)]

    def draw(self, scores: Scores) -> Block:
        values = self.estimates.values.astype(np.float64)
        values.ravel()[self.block.cells] = self.open_cells(scores, whole=self.uncertainty.whole)
        return self.estimates._replace(values=values)


def draw_blocks(
    uncertainty: Uncertainty, table: Blockwise, blocks: Sequence[int], seed: Sequence[int]
) -> Iterator[Block]:
    """Some blocks of the plausible table that `seed` stands for."""
    scores = Scores(table.shape, uncertainty.shared, seed)
    return parallel_stream(
        lambda index: Sampler(uncertainty, table.read(index)).draw(scores), blocks
    )


def some_drawn_blocks(uncertainty: Uncertainty, table: Blockwise) -> Iterator[Block]:
    """Enough of one plausible table to measure errors against."""
    count = len(table.selections)
    return draw_blocks(uncertainty, table, range(0, count, count // ENOUGH_BLOCKS + 1), (0,))
