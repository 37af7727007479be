"""Plausible tables of a restated problem: its working table is drawn, and put in its terms."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mtc.core.estimate import Block, Blockwise, Listed
from mtc.core.ranges import Bounds
from mtc.methods.reconciliation.conditioning import EXACT
from mtc.methods.restating.choice import restatement_of
from mtc.methods.uncertainty.correlation import Scores
from mtc.methods.uncertainty.draws import Sampler, Uncertainty, draw_blocks

Array = np.ndarray
ENOUGH_BLOCKS = 24


class RestatedSampler(Sampler):
    def __init__(self, uncertainty: Uncertainty, estimates: Block) -> None:
        working, problem = uncertainty.working, uncertainty.problem
        assert working is not None and estimates.spread is not None
        self.uncertainty, self.estimates = uncertainty, estimates
        self.places = np.flatnonzero(estimates.spread > 0)
        self.mean, self.spread = estimates.values[self.places], estimates.spread[self.places]
        most = problem.denominator and problem.denominator.per or np.inf
        ends = -np.inf if problem.support.signed else 0.0, most
        self.proven = Bounds(*(np.full(len(self.places), end) for end in ends))
        inner = sampler_of(working.uncertainty, working.estimate.cells.block, working.estimate.keys)
        self.drawn = restatement_of(problem).drawing(inner)

    def open_cells(self, scores: Scores, tolerance: float = EXACT, whole: bool = False) -> Array:
        return self.drawn(scores, tolerance)[self.places]


def sampler_of(uncertainty: Uncertainty, estimates: Block, keys: Array) -> Sampler:
    """For flat `estimates`, which lie at `keys`."""
    if uncertainty.working is None:
        return Sampler(uncertainty, estimates, keys)
    return RestatedSampler(uncertainty, estimates)


def draw_listed(uncertainty: Uncertainty, table: Listed, seed: Sequence[int]) -> Listed:
    scores = Scores(table.shape, uncertainty.shared, seed)
    drawn = sampler_of(uncertainty, table.cells.block, table.keys).draw(scores)
    return replace(table, cells=replace(table.cells, values=drawn.values))


def some_drawn_blocks(uncertainty: Uncertainty, table: Blockwise | Listed) -> Iterator[Block]:
    """Enough of one plausible table to measure errors against."""
    if isinstance(table, Listed):
        return itertools.islice(draw_listed(uncertainty, table, (0,)).blocks(), ENOUGH_BLOCKS)
    count = len(table.selections)
    return draw_blocks(uncertainty, table, range(0, count, count // ENOUGH_BLOCKS + 1), (0,))
