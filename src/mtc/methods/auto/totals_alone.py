"""The spread of estimates that rest on totals alone, measured one level up.

A view stands in for the fine table, and is estimated from its own sums: neighbouring groups
against their sum, and periods against pairs of periods. The errors made there give the variance
law.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mtc.core.cells import Cells, everything
from mtc.core.problem import Indicator, Mode, Problem, find_time_axis
from mtc.core.views import Aggregation, View
from mtc.methods.auto.expectation import Expectation
from mtc.methods.auto.family import Family
from mtc.methods.auto.model import Model
from mtc.methods.auto.sampling import smaller_selection
from mtc.methods.indicators import of_closed_bands
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.splitting import mean_cell
from mtc.methods.uncertainty.correlation import estimate_shared

Array = np.ndarray
MOST_CELLS = 300_000  # of a view, to try this on
MOST_VIEWS = 3
MOST_DENSE = 10_000_000  # cells of a sparse table, in dense form
FITTING_ROUNDS = 10
PRIOR_ERRORS = 10  # imagined for each label, which shrink its factor towards one
FEWEST_ERRORS = 12
MERGED = 4  # groups that are summed; periods go in pairs
LEAST_FREEDOM = 0.05  # a cell that its totals all but fix says nothing of the law


def _merged(mode: Mode, axis: int, size: int) -> Aggregation:
    groups = np.minimum(np.arange(len(mode)) // size, max(len(mode) // size - 1, 0))
    return Aggregation(f"merged {axis}", axis, np.unique(groups), groups)


class Rehearsal(NamedTuple):
    """Estimates of a view's totals from their own sums."""

    mean: Array
    errors: Array
    freedom: Array
    coords: Array
    stood_in: bool  # one mode was split in place of another


def _groupings(
    problem: Problem, view: View, modes: tuple[Mode, ...]
) -> tuple[list[Aggregation], bool]:
    """Groupings of a view that mimic the real ones, and whether one mode stands in for another.

    There is one for each mode that the real views split, or none at all.
    """
    split = {
        grouping.mode: grouping
        for grouping in problem.aggregations
        if grouping.sizes.max(initial=0) > 1 and not grouping.is_balance
    }
    spare = [axis for axis, mode in enumerate(modes) if axis not in split and len(mode) > 1]
    groupings, stood_in = [], False
    for axis, grouping in split.items():
        if view.aggregation(axis) is None:
            groupings.append(grouping)
        elif len(modes[axis]) > 1:
            groupings.append(_merged(modes[axis], axis, 2 if modes[axis].ordered else MERGED))
        elif spare and len(split) > 1:  # this view sums that mode out entirely
            other, stood_in = spare.pop(), True
            groupings.append(_merged(modes[other], other, len(modes[other])))
        else:
            return [], False
    return groupings, stood_in


def _summed_weights(problem: Problem, view: View, expectation: Expectation) -> Expectation:
    """The expectation one level up: indicators, or cell counts, summed to the view's totals."""
    signed, weight = expectation.signed, expectation.weight(everything(problem.shape))
    if weight is None and signed:
        return expectation
    weight = np.ones([1] * len(problem.shape), np.float32) if weight is None else weight
    for grouping in view.aggregations:
        shape = [
            *weight.shape[: grouping.mode],
            problem.shape[grouping.mode],
            *weight.shape[grouping.mode + 1 :],
        ]
        weight = grouping.sum(np.broadcast_to(weight, shape), grouping.mode)
    indicator = Indicator("", weight if signed else np.maximum(weight, 1e-20))
    return Expectation(expectation.level, signed, (indicator,), (1.0,))


def _rehearse(
    problem: Problem, view: View, expectation: Expectation, rng: np.random.Generator
) -> Rehearsal | None:
    truth = of_closed_bands(view, problem.modes).totals
    modes = tuple(
        Mode(m.name, np.arange(n), m.ordered)
        for m, n in zip(problem.modes, truth.shape, strict=True)
    )
    groupings, stood_in = _groupings(problem, view, modes)
    if not groupings:
        return None
    views = tuple(View(each.name, (each,), each.sum(truth, each.mode)) for each in groupings)
    coarse = Problem(modes, Cells.empty(truth.shape), views, inherited=problem.support)
    block = Constraints(coarse, smaller_selection(coarse, MOST_CELLS, rng))
    mean = (
        _summed_weights(problem, view, expectation)
        .shares(block)
        .raked.ravel()[block.cells]
        .astype(float)
    )
    errors = truth[np.ix_(*block.selection)].ravel()[block.cells] - mean
    freedom = block.freedom(np.ones(len(mean)) if problem.support.signed else mean)
    kept = np.isfinite(errors) & (freedom > LEAST_FREEDOM) & block.keys.all(0)
    if kept.sum() < FEWEST_ERRORS:
        return None
    within = zip(block.selection, np.unravel_index(block.cells[kept], block.shape), strict=True)
    coords = np.array([rows[positions] for rows, positions in within])
    return Rehearsal(mean[kept], errors[kept], freedom[kept], coords, stood_in)


def law_from_totals(problem: Problem, model: Model, rng: np.random.Generator) -> Model | None:
    """The model with a variance law measured on the views. None if no view has enough groups."""
    if problem.is_sparse and problem.observed.size > MOST_DENSE:
        return None
    problem, expectation = problem.in_dense_form(), model.expectation
    expectation = replace(
        expectation, indicators=tuple(e.dense(problem.shape) for e in expectation.indicators)
    )
    views = sorted(
        (v for v in problem.views if not (v.is_balance or v.overlaps)),
        key=lambda view: -view.values.size,
    )
    rehearsals = [
        each for view in views[:MOST_VIEWS] if (each := _rehearse(problem, view, expectation, rng))
    ]
    if not rehearsals:
        return None
    split = {each.mode for each in problem.aggregations}
    kinds = [
        size if axis not in split and not any(each.stood_in for each in rehearsals) else 1
        for axis, size in enumerate(problem.shape)
    ]
    if (time := find_time_axis(problem.modes)) is not None:
        kinds[time] = 1
    # Cells are smaller than the totals that were tried, and how the variance divides between a and
    # b matters more there than those can show. So the law is averaged with one that has no b.
    shapes = (True,) if all(each.stood_in for each in rehearsals) else (True, False)
    fits = [_fit(each, kinds, model.family, bend) for each in rehearsals for bend in shapes]
    laws, factors = zip(*fits, strict=True)
    linear = np.mean([law.linear * factor for law, factor in fits], 0)
    quadratic = float(np.mean([each.quadratic for each in laws]))
    law = replace(model.family, linear=float(linear.mean()), quadratic=quadratic)
    dispersion = linear / (linear.mean() or 1)
    if all(each.stood_in for each in rehearsals):
        # Such a mode often differs by its nature, as sexes do, which overstates the variance.
        law = min(laws, key=lambda each: each.variance(np.array(2 * abs(mean_cell(problem)))))
        law, dispersion = (
            replace(law, linear=max(law.linear, float(problem.support.counts))),
            factors[0],
        )
    mean, errors, freedom, coords, _ = max(rehearsals, key=lambda each: len(each.mean))
    factor = dispersion[tuple(coords % np.array(kinds)[:, None])]
    variance = law.variance(mean) + (factor - 1) * law.linear * law.gain(mean)
    shared = estimate_shared(errors, np.sqrt(variance * freedom), coords, np.zeros(len(mean)))
    return replace(
        model, family=law, memory=None, shared=shared, dispersion=Indicator("", dispersion)
    )


def _fit(
    rehearsal: Rehearsal, kinds: list[int], family: Family, quadratic: bool
) -> tuple[Family, Array]:
    """a and b by least squares on the squared errors, each weighted as it varies.

    a has a factor for each label of the modes that are not split: groceries are bought many at a
    time and petrol once, which would otherwise pass for an effect of size.
    """
    from scipy.optimize import nnls

    mean, squares = rehearsal.mean, rehearsal.errors**2
    kind = np.ravel_multi_index(tuple(rehearsal.coords), kinds, mode="wrap")
    terms = np.array([family.gain(mean), quadratic * mean**2]) * rehearsal.freedom
    factors, law = np.ones(math.prod(kinds)), np.array([squares.sum() / terms[0].sum(), 0])
    for _ in range(FITTING_ROUNDS):
        if len(factors) > 1:
            linear = law[0] * terms[0] + 1e-100
            # Each error's share that is not b's, as in EM for variance components.
            linear_squares = (
                squares * linear * factors[kind] / (linear * factors[kind] + law[1] * terms[1])
            )
            measured, expected = (
                np.bincount(kind, each, len(factors)) for each in (linear_squares, linear)
            )
            prior = (
                PRIOR_ERRORS * expected / np.bincount(kind, minlength=len(factors)).clip(1) + 1e-100
            )
            factors = (measured + prior) / (expected + prior)
        design = np.column_stack([terms[0] * factors[kind], terms[1]])
        variance = design @ law
        weight = 1 / (variance + 0.2 * np.median(variance) + 1e-100)
        units = np.linalg.norm(design * weight[:, None], axis=0) + 1e-100
        law = nnls(design * weight[:, None] / units, squares * weight)[0] / units
    return replace(family, linear=float(law[0]), quadratic=float(law[1])), factors.reshape(kinds)
