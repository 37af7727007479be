"""Step 1, the expectation of a cell:

μ = (its share of the totals, by its indicators) x Π over margins (1 + δ z)
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mtc.core.cells import Cells, Selection
from mtc.core.problem import Indicator, Problem
from mtc.core.views import take_broadcast
from mtc.methods.auto.disaggregation import from_totals, split_totals
from mtc.methods.auto.effects import Effect, Evidence, changed, swing_of
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.reconcile import blocks_of
from mtc.runtime.threads import parallel_stream

Array = np.ndarray


class Shares(NamedTuple):
    """What the totals and the indicators expect of a block, dense, whatever is observed."""

    smooth: Array  # by one view
    raked: Array  # by all


@dataclass(frozen=True, eq=False)
class Expectation:
    level: float  # the rate of a cell that no total counts
    indicators: tuple[Indicator, ...] = ()
    exponents: tuple[float, ...] = ()  # for a signed table, coefficients
    effects: Sequence[Effect] = ()

    def weight(self, selection: Selection, signed: bool) -> Array | None:
        """Π indicator ^ exponent, shaped to broadcast over a block."""
        weight = None
        for indicator, exponent in zip(self.indicators, self.exponents, strict=True):
            if exponent:
                own = take_broadcast(indicator.values, selection)
                own = (own * exponent if signed else own**exponent).astype(np.float32)
                weight = own if weight is None else weight + own if signed else weight * own
        return weight

    def shares(self, block: Constraints) -> Shares:
        weight = self.weight(block.selection, block.support.signed)
        smooth = split_totals(block, weight, self.level, smooth=True)
        return Shares(smooth, from_totals(block, smooth))

    def on(self, block: Constraints, shares: Shares) -> Array:
        """μ, dense."""
        signed, mean = block.support.signed, shares.raked
        sloped = any(effect.margin.sloped for effect in self.effects)
        swing = swing_of(shares.raked, shares.smooth, signed) if sloped else mean
        for effect in self.effects:
            change = effect.on(block.selection)
            mean = changed(mean, change * swing if effect.margin.sloped else change, signed)
        return mean

    def evidence(self, problem: Problem, cells: Cells, folds: Array) -> Evidence:
        """Some cells of `problem`, beside what its totals expect of them."""
        expected, swing = np.zeros((2, len(cells)), np.float32)
        signed = problem.support.signed

        def expect(selection: Selection) -> None:
            positions, keys = cells.locate(selection)
            if len(keys):
                shares = self.shares(Constraints(blind, selection))
                smooth, raked = (each.ravel().take(keys) for each in shares)
                expected[positions], swing[positions] = raked, swing_of(raked, smooth, signed)

        # Ranges that leave a cell no room are told from observed cells, so those stay.
        blind = problem if problem.ranges else problem.changed(observed=Cells.empty(cells.shape))
        list(parallel_stream(expect, series_blocks(problem)))
        values = cells.values.astype(np.float32, copy=False)
        return Evidence(cells.coords(), values, expected, swing, folds, signed)

    def with_effects(self, effects: Sequence[Effect]) -> "Expectation":
        return replace(self, effects=effects)


def series_blocks(problem: Problem, cells: int = 0) -> list[Selection]:
    """Blocks that span every ordered mode, along which cells borrow from their neighbours."""
    return blocks_of(
        problem, [axis for axis, mode in enumerate(problem.modes) if mode.ordered], cells
    )
