"""How far to follow each indicator: the exponents β in μ ∝ Π indicator^β.

The totals and the observed cells are regressed on the indicators, in logarithms, along each mode
that the totals leave to be split. Along time their changes are, as in Fernández (REStat 63, 1981).
The simplest β that fits is taken: proportion, no use, or else the estimate. Held-out cells may
then choose another. A signed table has the same on the plain scale.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from mtc.core.cells import Cells, everything
from mtc.core.problem import Indicator, Problem, find_time_axis
from mtc.core.ranges import ANYTHING
from mtc.methods.auto.expectation import Expectation
from mtc.methods.auto.logistic import on_logit_scale
from mtc.methods.auto.model import Hints
from mtc.methods.auto.regression import evidence_along_modes
from mtc.methods.auto.sampling import smaller_selection
from mtc.methods.auto.validation import Validation
from mtc.methods.indicators import filled
from mtc.runtime.errors import DataWarning

Array = np.ndarray
MOST_CELLS = 2_000_000  # of a table, that the regression looks at
# Prices in χ², against following all indicators alike: one alone, none, and each free exponent.
# By chance an unrelated indicator gets an exponent about once in a hundred tables.
ONE_PRICE, NONE_PRICE, FREE_PRICE = 1.0, 1.5, 8.0
FEWEST_HELD_OUT = 30
SCALES = (1.0, 0.5, 0.0)  # of the estimate over all modes, that held-out cells choose among
SWITCH_GAIN = 0.99
PRECISE = 16.0  # the precision of β along one mode, without which that mode cannot overrule others
NEARLY_ZERO = 1e-9  # of an indicator's mean: totals that need its zeros can still lift them


def _followable(
    indicator: Indicator, problem: Problem, signed: bool, zeros: bool = False
) -> Indicator:
    """The indicator scaled to a mean size of one and, unless `signed`, lifted above zero.

    If its `zeros` are to stay, they are barely lifted.
    """
    values = filled(indicator, problem.modes).values.astype(np.float64)
    if not signed and values.min() <= 0:
        if values.min() < 0:
            values = values - values.min() + values.std()
        elif zeros:
            values = values + NEARLY_ZERO * values.mean()
        else:
            values = values + 0.5 * min(values[values > 0].min(initial=np.inf), 1.0)
    scaled = replace(indicator, values=values / (np.abs(values).mean() or 1), absent=None)
    if indicator.keys is None or problem.is_sparse:
        return scaled
    return replace(
        scaled, values=np.nan_to_num(scaled.dense(problem.shape).values, nan=NEARLY_ZERO), keys=None
    )


def _keeps_zeros(indicator: Indicator, problem: Problem) -> bool:
    """Whether it has zeros, and every published cell at one is zero too."""
    if np.nanmin(indicator.values) != 0 or not np.nanmax(indicator.values):
        return False
    return not problem.observed.values[indicator.at(problem.observed) == 0].any()


def _with_middles(problem: Problem, hints: Hints) -> Problem:
    """The problem, as if each cell in a closed range had been observed at its middle.

    Published cells alone would be the large ones, and give too flat a slope.
    """
    if problem.ranges is None:
        return problem
    observed, hidden = problem.observed, problem.ranges.low.keys
    if problem.ranges.rest not in (ANYTHING, (0, 0)) and not problem.listed:
        hidden = np.setdiff1d(np.arange(observed.size), observed.keys)
    low, high = ends = problem.ranges.at(hidden)
    low = low if problem.support.signed else low.clip(0)
    closed = np.isfinite(low) & np.isfinite(high) & (low < high) & hints.telling(ends)
    order = np.argsort(keys := np.append(observed.keys, hidden[closed]))
    values = np.append(observed.values, (low[closed] + high[closed]) / 2)
    return problem.changed(observed=Cells(problem.shape, keys[order], values[order]))


def _simplest(precision: Array, pull: Array, alike: Array) -> Array:
    """The exponents of least χ² plus price.

    `alike` are the default ones: zeros, in a signed table.
    """
    count, signed = len(pull), not alike.any()
    prior = 1e-9 * np.trace(precision) + 1e-100 if signed else 1.0
    free = np.linalg.solve(precision + prior * np.eye(count), pull + prior * alike)
    priced = [(alike, 0.0), (0 * alike, NONE_PRICE), (free, FREE_PRICE * count)]
    priced += [(each, ONE_PRICE) for each in np.eye(count) if not signed]
    free[np.abs(free) < 0.02 * np.abs(free).max()] = 0
    return min(
        priced, key=lambda each: each[0] @ precision @ each[0] - 2 * each[0] @ pull + each[1]
    )[0]


def _alike(indicators: Sequence[Indicator]) -> Array:
    """The exponents to assume where the data show nothing.

    Indicators that vary along the same modes say the same thing, so theirs sum to one. Others
    multiply.
    """
    modes = [
        each.keys is None and tuple(size > 1 for size in each.values.shape) for each in indicators
    ]
    return np.array([1 / modes.count(varying) for varying in modes])


def _within_strata(evidence: dict[int, tuple[Array, Array]]) -> dict[int, tuple[Array, Array]]:
    """The evidence less the modes along which cells run against the indicator, if others remain.

    Deaths fall as the population of an age group rises. That shows that age has an effect of its
    own, and nothing of whether population helps within each age.
    """
    agreeing = {axis: (p, pull) for axis, (p, pull) in evidence.items() if pull.max() >= 0}
    return agreeing if any(np.trace(p) > 1 for p, _ in agreeing.values()) else evidence


def _expecting(old: Validation, indicators: tuple[Indicator, ...], exponents: Array) -> Validation:
    """The validation with these indicators in its expectation. `exponents` omits exposures."""
    problem, signed, tested = old.guided, old.expectation.signed, iter(exponents)
    exponents = np.array([1.0 * (not signed) if e.exposure else next(tested) for e in indicators])
    expectation = Expectation(
        old.expectation.level, signed, indicators, tuple(map(float, exponents))
    )
    where: Any = everything(problem.shape)
    if not problem.views and len(problem.observed):  # only the observed cells set the level
        where = problem.observed
    elif (keys := problem.keys) is not None and problem.is_sparse:
        where = Cells(problem.shape, keys, keys)
    if (weight := expectation.weight(where)) is not None:
        mean = float(weight.mean(dtype=np.float64))
        expectation = replace(
            expectation, level=expectation.level - mean if signed else expectation.level / mean
        )
    pairs = zip(problem.indicators, exponents, strict=True)
    zeros = [
        each for each, power in pairs if power > 0 and not signed and _keeps_zeros(each, problem)
    ]
    return replace(old, expectation=expectation, hints=old.hints._replace(zeros=zeros))


def _question_signs(problem: Problem) -> None:
    for indicator in (
        problem.indicators if not (problem.support.signed or len(problem.observed)) else ()
    ):
        if (
            indicator.values.shape == problem.shape
            and len(problem.shape) > 1
            and np.nanmin(indicator.values) < 0
        ):
            warnings.warn(
                f"'{indicator.name}' has negative entries, but no total has, so no cell is "
                "allowed one. If it is a seed whose signs the cells keep, use method='raking'.",
                DataWarning,
                stacklevel=2,
            )


def follow_indicators(validation: Validation) -> tuple[Validation, dict[str, str]]:
    """The validation with indicators in its expectation, and in words how each is followed."""
    if not validation.guided.indicators:
        return validation, {}
    _question_signs(validation.guided)
    indicators, logistic = on_logit_scale(_with_middles(validation.guided, validation.hints))
    problem, signed = (
        validation.guided.changed(indicators=indicators),
        validation.expectation.signed,
    )
    validation = replace(validation, guided=problem)
    indicators = tuple(
        _followable(e, problem, signed, _keeps_zeros(e, problem)) for e in indicators
    )
    free = [each for each in problem.indicators if not each.exposure]
    fixed = {e.name: "followed in proportion" for e in indicators if e.exposure and not signed}
    if not free:
        return _expecting(validation, indicators, np.empty(0)), fixed | logistic
    part = replace(
        problem,
        indicators=tuple(_followable(each, problem, signed) for each in problem.indicators),
        inherited=replace(problem.support, signed=signed),
    )
    part = part.take(smaller_selection(part, MOST_CELLS, validation.rng))
    if part.keys is None and part.size <= MOST_CELLS:
        part = part.in_dense_form()
    evidence, alike = (
        evidence_along_modes(_with_middles(part, validation.hints)),
        _alike(free) * (not signed),
    )
    evidence = evidence if signed else _within_strata(evidence)
    precision, pull = (np.sum(each, axis=0) for each in zip(*evidence.values(), strict=True))
    overall, judged = _simplest(precision, pull, alike), len(problem.observed) >= FEWEST_HELD_OUT
    # What an indicator adds to the totals is an interaction of modes, so it must hold along each.
    # But a published series has a path of its own in time.
    time = find_time_axis(problem.modes) if judged else None
    by_mode = [
        _simplest(*axis_evidence, alike)
        for axis, axis_evidence in evidence.items()
        if np.trace(axis_evidence[0]) > PRECISE * (not signed) and axis != time
    ]
    best = _expecting(
        validation, indicators, min([overall, *by_mode], key=lambda e: np.abs(e).sum())
    )
    if (
        judged
        and overall.any()
        and not problem.withheld
        and not (problem.ranges and problem.ranges.bounded)
    ):

        @cache
        def error(each: Validation) -> float:
            values, estimates = problem.observed.values[each.judging], each.quick_estimates()
            if not signed:  # square roots even out the noise of small and large cells
                values, estimates = np.sqrt(np.abs(values)), np.sqrt(estimates.clip(0))
            return float(np.sum((values - estimates) ** 2, dtype=np.float64))

        for scale in SCALES:
            trial = _expecting(validation, indicators, scale * overall)
            differs = trial.expectation.exponents != best.expectation.exponents
            if differs and error(trial) < SWITCH_GAIN * error(best):
                best = trial
    tested = np.diag(precision) > (0 if signed else 1)
    pairs = zip(indicators, best.expectation.exponents, strict=True)
    words = map(
        _in_words,
        (power for each, power in pairs if not each.exposure),
        tested,
        [signed] * len(tested),
    )
    return best, fixed | {each.name: text for each, text in zip(free, words, strict=True)}


def _in_words(exponent: float, tested: bool, signed: bool) -> str:
    if not exponent:
        return "not followed, as " + (
            "the data show no use in it" if tested else "nothing shows how"
        )
    how = "in proportion" if exponent == 1 else f"to the power {exponent:.2f}"
    if signed:
        return "followed by a regression"
    return f"followed {how}, " + (
        "as the data suggest" if tested else "which the data could not test"
    )
