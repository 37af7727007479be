"""What the observed cells say about a map: a label rises and falls with its group."""

from dataclasses import replace

import numpy as np

from mtc.core.cells import Cells
from mtc.core.estimate import gram_product, khatri_rao
from mtc.core.problem import Problem
from mtc.core.views import Aggregation, View
from mtc.methods.maps.equations import Equations, normalised

MOST_CELLS = 500_000
TEMPER = 0.3  # the cells of one label are far from independent


def _view_with(problem: Problem, unknown: Aggregation) -> View | None:
    """The finest view in which this is the only unknown map."""
    views = [
        v
        for v in problem.views
        if [a.name for a in v.aggregations if not a.known] == [unknown.name]
    ]
    return max(views, key=lambda view: view.values.size, default=None)


def log_likeness(problem: Problem, unknown: Aggregation, observed: Cells) -> np.ndarray:
    """Labels x groups: how well a multiple of the group's totals fits the label's cells."""
    size = problem.shape[unknown.mode]
    errors = np.zeros((size, len(unknown)))
    if (view := _view_with(problem, unknown)) is None or not len(observed):
        return errors
    observed = observed.where(slice(None, None, len(observed) // MOST_CELLS + 1))
    coords = [observed.coord(axis) for axis in range(len(problem.modes))]
    labels, coords[unknown.mode] = coords[unknown.mode], np.zeros(len(observed), np.int64)
    others = tuple(each for each in view.aggregations if each.known)
    keys = replace(view, aggregations=others).keys_of(coords)
    stride = int(np.prod(view.values.shape[unknown.mode + 1 :]))
    values, flat = _root(observed.values), view.totals.ravel()
    for group in range(len(unknown)):
        totals = _root(flat[keys + group * stride * (keys >= 0)])
        usable = (keys >= 0) & ~np.isnan(totals)
        pairs = (values * values, values * totals, totals * totals, np.ones(len(values)))
        own, crossed, norm, count = (
            np.bincount(labels[usable], each[usable], size) for each in pairs
        )
        errors[:, group] = (own * 1.001 - crossed**2 / (norm + 1e-100) + 1e-100) / (own + 1e-100)
    return -0.5 * TEMPER * np.maximum(count - 1, 0)[:, None] * np.log(errors)


def _root(values: np.ndarray) -> np.ndarray:
    """Square roots even out the noise of small and large counts."""
    return np.sign(values) * np.sqrt(np.abs(values), dtype=np.float64)


def against_model(
    problem: Problem, unknown: Aggregation, factors: tuple[np.ndarray, ...]
) -> tuple[View, Equations] | None:
    """Equations between a view and a CP model of the observed cells, in the model's components."""
    if (view := _view_with(problem, unknown)) is None or np.isnan(view.values).any():
        return None
    bases = [
        factor if (each := view.aggregation(axis)) is None else each.sum(factor, 0)
        for axis, factor in enumerate(factors)
        if axis != unknown.mode
    ]
    design = khatri_rao(bases)
    coarse = np.moveaxis(view.totals, unknown.mode, 0).reshape(len(unknown), -1) @ design
    return view, normalised(factors[unknown.mode] @ gram_product(bases, bases), coarse, False)
