"""An estimate gathered into plain arrays, for a selection small enough to hold."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mtc.core.blocks import split
from mtc.core.cells import Selection
from mtc.core.estimate import Block, Estimate
from mtc.core.problem import take_dense


@dataclass(frozen=True, eq=False)
class Dense:
    """Its blocks come in the order of their labels, whatever order the method's came in."""

    arrays: tuple[np.ndarray, ...]  # the values, then lower and upper if there are intervals

    @property
    def shape(self) -> tuple[int, ...]:
        return self.arrays[0].shape

    def block(self, selection: Selection) -> Block:
        return Block(selection, *(take_dense(array, selection) for array in self.arrays))

    def blocks(self) -> Iterator[Block]:
        return (self.block(selection) for selection in split(self.shape))


def gather(estimate: Estimate, selection: Selection) -> Dense:
    """The estimate on an ascending selection, in one pass."""
    shape = tuple(map(len, selection))
    if shape == tuple(estimate.shape):
        placed = ((block.selection, block) for block in estimate.blocks())
    else:
        placed = ((part, estimate.block(_within(selection, part))) for part in split(shape))
    arrays: tuple[np.ndarray, ...] = ()
    for place, block in placed:
        pieces = [each for each in (block.values, block.lower, block.upper) if each is not None]
        arrays = arrays or tuple(np.empty(shape) for _ in pieces)
        for array, piece in zip(arrays, pieces, strict=True):
            array[np.ix_(*place)] = piece
    return Dense(arrays)


def _within(selection: Selection, part: Selection) -> Selection:
    return tuple(rows[positions] for rows, positions in zip(selection, part, strict=True))
