"""What each cell rests on, for an estimate that does not say so itself."""

import numpy as np

from mtc.core.blocks import split
from mtc.core.cells import Cells, Selection
from mtc.core.estimate import Basis, Block, Estimate, Listed
from mtc.core.keys import flat_keys
from mtc.core.problem import Problem
from mtc.methods.contract import Fit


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
    if problem.totals is not None:
        keys = problem.totals.keys
        counted.ravel()[Cells(problem.shape, keys, keys).locate(selection)[1]] = True
    basis = np.where(counted, Basis.ESTIMATED, Basis.EXTRAPOLATED).astype(np.uint8)
    basis.ravel()[problem.observed.locate(selection)[1]] = Basis.GIVEN
    return basis


def annotated(problem: Problem, block: Block) -> Block:
    """With the given cells exactly as they were given, and with every cell's basis."""
    if block.basis is None:
        block = _with_given(problem, block)
    if (keys := problem.inapplicable) is None:
        return block
    assert block.basis is not None
    block = block.map(block.selection, lambda array: np.array(array, order="C"))
    void = Cells(problem.shape, keys, keys).locate(block.selection)[1]
    for array in filter(lambda each: each is not None, block[1:]):
        array.ravel()[void] = Basis.NOT_APPLICABLE * (array is block.basis)  # type: ignore[union-attr]
    return block


def _with_given(problem: Problem, block: Block) -> Block:
    given = problem.observed.take(block.selection)
    block = block.map(block.selection, lambda array: array.astype(np.float64, order="C"))
    for array in filter(lambda each: each is not None, block[1:4]):
        array.ravel()[given.keys] = given.values  # type: ignore[union-attr]
    return block._replace(basis=basis_of(problem, block.selection))


def at_keys(problem: Problem, estimate: Estimate, keys: np.ndarray) -> Block:
    """Flat: the `annotated` cells at some flat positions, which exist and are distinct."""
    if isinstance(estimate, Listed):
        found = estimate.at(keys)
        if problem.inapplicable is not None and found.basis is not None:
            found.basis[np.isin(keys, problem.inapplicable)] = Basis.NOT_APPLICABLE
        return found
    order = np.argsort(keys)
    wanted, whole = Cells(problem.shape, keys[order], order), None
    for block in estimate.blocks():
        positions, own = wanted.locate(block.selection)
        if len(own) or whole is None:
            block = annotated(problem, block)
            whole = whole or block.map((), lambda array: np.empty(len(keys), array.dtype))
            for column, part in zip(whole[1:], block[1:], strict=True):
                if column is not None and part is not None:
                    column[order[positions]] = part.ravel()[own]
    assert whole is not None
    return whole


def totals_of(problem: Problem, fit: Fit) -> Block:
    """The sparse totals, added up from the cells if the method did not say."""
    if fit.totals is not None:
        return fit.totals.block
    totals = problem.totals
    assert totals is not None
    equations = totals.equations(problem.observed.find(totals.keys) >= 0)
    cells = at_keys(problem, fit.estimate, totals.keys).values
    values = equations.sums @ np.append(cells, np.nan_to_num(equations.extras.usual))
    values = np.where(totals.defined | totals.exact, values + equations.offsets, np.nan)
    return Block((), values, basis=np.where(totals.exact, Basis.GIVEN, Basis.ESTIMATED))


def count_basis(problem: Problem) -> dict[str, int]:
    counts = np.zeros(len(Basis), np.int64)
    complete = (
        not view.known
        or not np.isnan(view.values).any()
        and all(a.groups.min() >= 0 for a in view.aggregations)  # type: ignore[union-attr]
        for view in problem.views
    )
    if problem.is_sparse or any(complete):
        counts[Basis.GIVEN] = len(problem.observed)
        counts[Basis.ESTIMATED] = problem.size - len(problem.observed)
    else:
        for selection in split(problem.shape):
            counts += np.bincount(basis_of(problem, selection).ravel(), minlength=len(Basis))
    return Basis.counted(counts)
