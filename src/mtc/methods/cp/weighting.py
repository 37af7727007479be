"""The weights of `mtc-exact`: each cell or total counts as one over its assumed variance."""

import numpy as np

from mtc.methods.cp.system import Factors, System

AVERAGE_CELLS = 2  # imagined in each row, so that one that is barely seen counts as average
LEAST_SIZE = 0.01  # of a row of zeros, which would otherwise weigh without limit


def row_sizes(system: System, aspect: int) -> np.ndarray:
    """Each row's typical magnitude, relative to its aspect's, by every table that has the row."""
    each = system.aspects[aspect]
    found = expected = np.zeros(each.size)
    if not each.ordered:
        for term in system.terms_with(aspect):
            cells, _, mass = system.slabs[term][each.mode].T
            found, expected = found + mass, expected + cells * mass.sum() / max(cells.sum(), 1)
    unseen = AVERAGE_CELLS * system.level + LEAST_SIZE * expected
    return (found + unseen) / (expected + unseen)


def row_scales(system: System, sizes: Factors, power: float) -> Factors:
    """One over the noise of each row, if a cell's variance is its size to the `power`.

    A group's variance is the sum of its members'.
    """
    variances = [size**power for size in sizes[: system.n_modes]]
    for each, size in zip(system.aspects[system.n_modes :], sizes[system.n_modes :], strict=True):
        fine = variances[each.mode]
        if each.matrix is not None:
            variances.append(np.maximum(each.matrix @ fine, fine.min()))
        elif each.mean:
            variances.append(np.full(each.size, fine.sum() / len(fine) ** 2 * each.size))
        else:
            variances.append(size**power * fine.sum() / (size**power).sum())
    return [variance**-0.5 for variance in variances]
