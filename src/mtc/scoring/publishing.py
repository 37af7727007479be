"""A known table and its totals, as an office would publish them under a mask."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from mtc.core.cells import Cells, everything
from mtc.core.problem import Problem
from mtc.core.tensor import Tensor
from mtc.core.views import View
from mtc.runtime.limits import require_memory
from mtc.scoring.disclosure import PERTURBATIONS, declared_step, with_complements
from mtc.scoring.masks import WITHHOLDING, Mask, observe, told_ranges

BYTES_A_CELL = 60  # for each view, in the sums that complements protect
PERTURBING = 0x6E6F6973  # keeps this stream of random numbers apart from the mask's own


def publish(truth: Tensor, views: Sequence[View], mask: Mask) -> Problem:
    """What the methods are told. `views` are exact sums of `truth`, by known maps."""
    observed = observe(truth, mask)
    if mask.complements:
        observed, views = _with_complements(truth, observed, views)
    ranges = told_ranges(truth, mask, observed) if mask.declare_range else None
    step = 0.0
    if mask.perturbation is not None:
        perturb = PERTURBATIONS[mask.perturbation]
        rng = np.random.default_rng([mask.seed, PERTURBING])

        def moved(values: np.ndarray) -> np.ndarray:
            return perturb(values, mask.base, rng).astype(values.dtype)

        observed = replace(observed, values=moved(observed.values))
        views = [replace(view, values=moved(view.values)) for view in views]
        step = declared_step(mask.perturbation, mask.base) if mask.declare_rounding else 0.0
    marked = mask.kind in WITHHOLDING
    return Problem(truth.modes, observed, tuple(views), ranges, truth.indicators, step, marked)


def _with_complements(
    truth: Tensor, observed: Cells, views: Sequence[View]
) -> tuple[Cells, Sequence[View]]:
    """A total is itself left blank if it has no other cell to lose."""
    if not views:
        return observed, views
    size = observed.size
    require_memory(BYTES_A_CELL * len(views) * size, "Choosing complements", "Use a smaller table.")
    values = np.concatenate(
        [truth.block(everything(truth.shape)).ravel(), *(view.values.ravel() for view in views)]
    )
    hidden = np.isnan(values)
    hidden[:size] = True
    hidden[observed.keys] = False
    parts = sparse.vstack([_counting(view, truth.shape) for view in views])
    sums = sparse.hstack([parts, sparse.eye_array(parts.shape[0])], "csr")
    hidden = with_complements(values, hidden, sums[np.flatnonzero(~hidden[size:])])
    blanks = np.split(hidden[size:], np.cumsum([view.values.size for view in views])[:-1])
    return observed.where(~hidden[observed.keys]), [
        replace(view, values=np.where(blank.reshape(view.values.shape), np.nan, view.values))
        for view, blank in zip(views, blanks, strict=True)
    ]


def _counting(view: View, shape: tuple[int, ...]) -> sparse.csr_array:
    """The view's totals x cells."""
    matrix = sparse.csr_array([[1.0]])
    for axis, size in enumerate(shape):
        grouping = view.aggregation(axis)
        along = sparse.eye_array(size) if grouping is None else grouping.matrix
        matrix = sparse.kron(matrix, along, "csr")
    return matrix
