"""What each cell rests on, for an estimate that does not say so itself."""

import numpy as np

from mtc.core.blocks import split
from mtc.core.cells import Selection
from mtc.core.estimate import Basis, Block
from mtc.core.keys import flat_keys
from mtc.core.problem import Problem


def basis_of(problem: Problem, selection: Selection) -> np.ndarray:
    """No cell counts as determined: such an estimate does not give one its determined value."""
    shape = tuple(map(len, selection))
    counted = np.zeros(shape, bool)
    for view in problem.views:
        if view.known:
            own = view.take(selection)
            counted |= own.spread(~np.isnan(own.values), False)
        else:  # whichever total it is in
            counted[...] = True
    if problem.ranges is not None:
        counted |= problem.ranges.at(flat_keys(problem.shape, selection)).bounded.reshape(shape)
    basis = np.where(counted, Basis.ESTIMATED, Basis.EXTRAPOLATED).astype(np.uint8)
    basis.ravel()[problem.observed.locate(selection)[1]] = Basis.GIVEN
    return basis


def annotated(problem: Problem, block: Block) -> Block:
    """With the given cells exactly as they were given, and with every cell's basis."""
    if block.basis is not None:
        return block
    given = problem.observed.take(block.selection)
    block = block.map(block.selection, lambda array: array.astype(np.float64, order="C"))
    for array in filter(lambda each: each is not None, block[1:4]):
        array.ravel()[given.keys] = given.values  # type: ignore[union-attr]
    return block._replace(basis=basis_of(problem, block.selection))


def count_basis(problem: Problem) -> dict[str, int]:
    counts = np.zeros(len(Basis), np.int64)
    complete = (
        not view.known
        or not np.isnan(view.values).any()
        and all(a.groups.min() >= 0 for a in view.aggregations)  # type: ignore[union-attr]
        for view in problem.views
    )
    if any(complete):
        counts[Basis.GIVEN] = len(problem.observed)
        counts[Basis.ESTIMATED] = problem.observed.size - len(problem.observed)
    else:
        for selection in split(problem.shape):
            counts += np.bincount(basis_of(problem, selection).ravel(), minlength=len(Basis))
    return {basis.name.lower(): int(counts[basis]) for basis in Basis}
