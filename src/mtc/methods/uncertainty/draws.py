"""Plausible whole tables: draw each cell's error, then meet the totals and ranges again."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from mtc.core.cells import everything
from mtc.core.estimate import Block, Blockwise, Listed
from mtc.core.problem import Problem
from mtc.core.ranges import ANYTHING, Bounds, Range
from mtc.methods.reconciliation.conditioning import EXACT, move
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.proofs import prove
from mtc.methods.reconciliation.whole import made_whole
from mtc.methods.uncertainty.correlation import Scores, Shared
from mtc.methods.uncertainty.quantiles import SCORES, Beta, ErrorTable
from mtc.runtime.threads import parallel_stream

Array = np.ndarray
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
    working: "Working | None" = None  # which is drawn instead, if `problem` was restated


@dataclass(frozen=True, eq=False)
class Working:
    """The table that a method completed, where that was in other terms than the user's."""

    estimate: Listed
    uncertainty: Uncertainty


def likely_bounds(values: Array, proven: Bounds, unranged: Array, assumed: Range) -> Bounds:
    """The proven bounds, cut to the `assumed` range wherever the estimate lies well within it."""
    inside = unranged & (values >= assumed[0]) & (values <= assumed[1])
    if assumed == ANYTHING or not inside.any():
        return proven
    return Bounds(*(np.where(inside, end.clip(*assumed), end) for end in proven))


class Sampler:
    """Draws for one block, whose `estimates` are dense, or are flat and lie at `keys`."""

    def __init__(
        self, uncertainty: Uncertainty, estimates: Block, keys: Array | None = None
    ) -> None:
        assert estimates.spread is not None
        self.uncertainty, self.estimates = uncertainty, estimates
        selection = estimates.selection or everything(uncertainty.problem.shape)
        self.block = block = Constraints(uncertainty.problem, selection)
        self.places = block.cells if keys is None else np.searchsorted(keys, block.cells)
        self.mean = estimates.values.ravel()[self.places].astype(np.float64)
        self.spread = estimates.spread.ravel()[self.places].astype(np.float64)
        self.proven = prove(block).variables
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
        return self.variables(scores, tolerance, whole)[: len(self.mean)]

    def variables(self, scores: Scores, tolerance: float, whole: bool) -> Array:
        block, table = self.block, self.uncertainty.table
        normal = scores.on(block.selection, block.cells).clip(SCORES[0], SCORES[-1])
        drawn = self.mean.copy()
        if table is not None:
            drawn += self.spread * self.widening * table.at(self.bins, normal)
        if self.lawful.any():
            drawn[self.lawful] = self.beta.quantiles(normal[self.lawful])
        if block.errors.any():  # each figure might as well have been another
            normal = np.random.default_rng([*scores.seed, 2]).standard_normal(len(block.errors))
            block = block.around(self.mean, normal * block.errors)
        values = move(block, drawn, self.proven, self.variance, tolerance, self.mean)[0]
        if whole:
            values = made_whole(block, values, self.proven)[0]
        return values

    def draw(self, scores: Scores, tolerance: float = EXACT) -> Block:
        values = self.estimates.values.astype(np.float64)
        whole = self.uncertainty.whole and tolerance == EXACT
        values.ravel()[self.places] = self.open_cells(scores, tolerance, whole)
        return self.estimates._replace(values=values)


def draw_blocks(
    uncertainty: Uncertainty, table: Blockwise, blocks: Sequence[int], seed: Sequence[int]
) -> Iterator[Block]:
    """Some blocks of the plausible table that `seed` stands for."""
    scores = Scores(table.shape, uncertainty.shared, seed)
    return parallel_stream(
        lambda index: Sampler(uncertainty, table.read(index)).draw(scores), blocks
    )
