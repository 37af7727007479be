"""Fitting how series remember, and how their cells' errors go together."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mtc.methods.auto.effects import Effect
from mtc.methods.auto.family import FITTED_CELLS, LEAST_FACTOR, Family
from mtc.methods.auto.grid import Series
from mtc.methods.auto.known import Known
from mtc.methods.auto.model import Model
from mtc.methods.auto.paths import Memory, fit_memory
from mtc.methods.auto.posterior import sites_of
from mtc.methods.uncertainty.correlation import Shared, capped

Array = np.ndarray
LEAST_EXPOSURE = 0.05  # of a cell in a range; a vaguer one is left out
LONGEST = 3  # times the series: a path that lasted longer would be a second level
FREEDOM = 2.0  # four degrees of freedom, the fewest
NORMAL = 1e4  # as many as make Student's t a normal law
# The share of the variance that is at first taken for noise. Figures that are never a step apart
# cannot show any, and a gap's ends would then jump away from them for no reason.
NOISE, UNSEEN_NOISE = 0.05, 0.001
# Standard deviations of the priors on the fields of `Memory`. Where much is known only by its
# range, the variances stay those of the family.
LEEWAY = np.array([2, 2.5, 2, 0.4, 2.5, 2, 0.3, 1.0, 1.0])
CENSORED_LEEWAY = np.array([0.3, 2, 1.5, 0.01, 0.03, 0.03, 0.01, 0.01, 0.01])
# The doubt about effects can take all of the family's b. Counts still vary as Poisson's do, but
# amounts would be too sure for any totals to be met.
LEAST_B = {True: 1e-6, False: 0.01}


def with_memory(known: Known, model: Model, mean: Array, levels: Effect) -> Model:
    """The model with its memory fitted. `mean` is μ of each known cell, with its series' level."""
    family, evidence, usable = model.family, known.evidence, known.informative
    usable &= evidence.exposure > LEAST_EXPOSURE
    chance = np.random.default_rng(0).random(len(levels.table))
    chosen = chance <= max(FITTED_CELLS / max(usable.sum(), 1), chance.min())
    if not len(cells := np.flatnonzero(usable & chosen[evidence.series])):
        return model
    mean, level = mean[cells].astype(np.float64), levels.table[evidence.series[cells]]
    plain = mean - level if family.additive else mean / np.maximum(1 + level, LEAST_FACTOR)
    series = Series.of(known.cells.where(cells), known.time)
    size, link = float(np.median(np.abs(mean))) or 1.0, family.link(mean)
    values = (known.alone if known.parts else evidence.values)[cells]
    units = model.expectation.units(known.cells.where(cells))
    sites = sites_of(family, series, np.arange(len(cells)), values, plain, link, size, units)
    exposure = evidence.exposure[cells][series.order].astype(np.float64)
    vagueness = (family.variance(mean) / link.unit**2)[series.order] * (1 / exposure - 1)
    sites = sites._replace(z=sites.z / exposure, vagueness=vagueness)

    spread = (
        1 / (levels.shrinkage or math.inf) if evidence.folds is None else float(levels.table.var())
    )
    spread = spread / link.unit[0] ** 2 if family.additive else math.log1p(spread)
    spread, steps = (
        max(spread, 1e-3 if known.is_censored else 1e-2),
        known.problem.shape[known.time or 0],
    )
    if known.is_censored:
        variance = 1.0 if family.additive else max(family.quadratic, LEAST_B[family.whole])
        counting = family.linear * (1e-3 if family.additive else 1)
        first, leeway = (
            Memory(variance, 0.5, steps / 4, 0.0, counting, spread, 0.0, NORMAL),
            CENSORED_LEEWAY,
        )
    else:
        variance = max(float(np.mean(sites.z**2)), 1e-6)
        apart = np.diff(sites.steps)[np.diff(series.numbers[series.order]) == 0]
        noise = UNSEEN_NOISE if len(apart) and apart.min() > 1 else NOISE
        counting = 2 * noise * min(family.linear, variance / float(np.median(sites.counting)))
        first, leeway = (
            Memory(2 * variance, 1 - noise, steps, 0.0, counting, spread, 0.0, FREEDOM),
            LEEWAY,
        )
    settings = first, leeway, LONGEST * steps, family.additive
    memory = fit_memory(sites._replace(units=np.inf), *settings)
    # Series of few units are seldom published, and vary more than those that are.
    by_units = None if units is None or known.is_censored else fit_memory(sites, *settings)
    return replace(model, memory=memory, size=size, by_units=by_units)


def shared_errors(known: Known, family: Family, mean: Array, effects: Sequence[Effect]) -> Shared:
    """The share of the error variance that cells have in common, by set of modes.

    The doubt about an effect is an error that all cells of its class share.
    """
    problem, evidence = known.problem, known.evidence
    cells = np.flatnonzero(~evidence.published) if known.parts else np.arange(len(mean))
    cells = cells[:: len(cells) // FITTED_CELLS + 1]
    mean, shared = mean[cells], dict[tuple[int, ...], float]()
    variance = family.variance(mean, known.doubt(effects, cells))
    scale = family.gain(mean) ** 2 / variance
    weights = np.sqrt(
        variance * (1.001 - evidence.exposure[cells] * known.bounds.at(cells).bounded)
    )
    for effect in (effect for effect in effects if not effect.sloped):
        series = [1 if axis == known.time else size for axis, size in enumerate(problem.shape)]
        modes = tuple(
            axis
            for axis, size in enumerate(effect.margin.shape if effect.margin else series)
            if size > 1 and not (problem.modes[axis].ordered and size < problem.shape[axis])
        )
        share = np.average(known.doubt([effect], cells) * scale, weights=weights)
        shared[modes] = shared.get(modes, 0) + float(share)
    return capped(shared)
