"""Step 1, a cell's share: what its totals and its indicators expect of it, whatever is observed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mtc.core.cells import Cells, Selection
from mtc.core.problem import Indicator, Problem
from mtc.core.views import take_broadcast
from mtc.methods.auto.disaggregation import from_totals, split_totals
from mtc.methods.auto.grid import Grid
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.reconcile import blocks_of
from mtc.runtime.threads import parallel_stream

Array = np.ndarray
MOST_UNITS = 30.0  # times the mean weight, or that many times fewer: no law is known beyond


class Shares(NamedTuple):
    """Each cell's share of its totals, in a block: dense, or flat if the problem is sparse."""

    smooth: Array  # by one view
    raked: Array  # by all

    def swing(self, signed: bool) -> Array:
        """How far the totals move each cell from its smooth course."""
        swing = self.raked - self.smooth
        return swing if signed else swing / (self.raked + self.smooth + np.float32(1e-30))


@dataclass(frozen=True, eq=False)
class Expectation:
    """The rule that gives each cell its share, from a level and the indicators.

    Sparse totals are left to the conditioning, so there a share is the indicators' alone.
    """

    level: float  # the rate of a cell that no total counts
    signed: bool = False  # indicators and effects add
    indicators: tuple[Indicator, ...] = ()
    exponents: tuple[float, ...] = ()  # for a signed table, coefficients

    def weight(self, where: Selection | Cells) -> Array | None:
        """Π indicator ^ exponent: at some cells, or shaped to broadcast over a block."""
        weight = None
        for indicator, exponent in zip(self.indicators, self.exponents, strict=True):
            if exponent:
                term = (
                    indicator.at(where)
                    if isinstance(where, Cells)
                    else take_broadcast(indicator.values, where)
                )
                term = (term * exponent if self.signed else term**exponent).astype(np.float32)
                weight = term if weight is None else weight + term if self.signed else weight * term
        return weight

    def units(self, where: Selection | Cells) -> Array | None:
        """The weight of each cell, flat, as a measure of how many like units it adds up."""
        if self.signed or (weight := self.weight(where)) is None:
            return None
        shape = len(where) if isinstance(where, Cells) else tuple(map(len, where))
        return np.broadcast_to(weight.clip(1 / MOST_UNITS, MOST_UNITS), shape).ravel()

    def at(self, cells: Cells) -> Array:
        """The cells' shares by the level and the indicators, with no regard to totals."""
        level, weight = np.full(len(cells), self.level, np.float32), self.weight(cells)
        return level if weight is None else level + weight if self.signed else level * weight

    def shares(self, block: Constraints) -> Shares:
        if block.problem.is_sparse:
            cells = Grid(block, block.shape).listed
            assert cells is not None
            return Shares(share := self.at(cells), share)
        if block.support.signed and not self.signed:
            block = block.unsigned()
        smooth = split_totals(block, self.weight(block.selection), self.level, smooth=True)
        return Shares(smooth, from_totals(block, smooth))

    def of_cells(self, problem: Problem, cells: Cells) -> Shares:
        if problem.is_sparse:
            return Shares(share := self.at(cells), share)
        cell_shares = Shares(*np.zeros((2, len(cells)), np.float32))

        def expect(selection: Selection) -> None:
            positions, keys = cells.locate(selection)
            for column, share in zip(
                cell_shares,
                self.shares(Constraints(blind, selection)) if len(keys) else (),
                strict=False,
            ):
                column[positions] = share.ravel().take(keys)

        # Ranges that leave a cell no room are told from observed cells, so those stay.
        blind = problem if problem.ranges else problem.changed(observed=Cells.empty(cells.shape))
        list(parallel_stream(expect, series_blocks(problem)))
        return cell_shares


def series_blocks(problem: Problem, cells: int = 0) -> list[Selection]:
    """Blocks that span every ordered mode, along which cells borrow from their neighbours."""
    return blocks_of(
        problem, [axis for axis, mode in enumerate(problem.modes) if mode.ordered], cells
    )


def typical_size(values: Array) -> float:
    """The magnitude of the cells that hold most of the total."""
    squares = float(np.einsum("i,i->", values, values, dtype=np.float64))
    return squares / float(np.abs(values).sum(dtype=np.float64)) if squares > 1e-50 else 1.0
