"""How far to follow each indicator: the exponents β in μ ∝ Π indicator^β.

The totals and the observed cells are regressed on the indicators, in logarithms, along each mode
that the totals leave to be split. Along time their changes are, as in Fernández (REStat 63, 1981).
The simplest β that fits is taken: proportion, no use, or else the estimate. Held-out cells may
then choose another. A signed table has the same on the plain scale.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mtc.core.cells import Cells, everything
from mtc.core.problem import Indicator, Problem, find_time_axis
from mtc.methods.auto.expectation import Expectation
from mtc.methods.auto.validation import Validation, smaller_selection
from mtc.methods.indicators import filled

Array = np.ndarray
MOST_CELLS = 2_000_000  # of a table, that the regression looks at
UNLIKE = 0.05  # how far β may differ between one mode or level and another, however many data
# Prices in χ², against following all indicators alike: one alone, none, and each free exponent.
# By chance an unrelated indicator gets an exponent about once in a hundred tables.
ONE_PRICE, NONE_PRICE, FREE_PRICE = 1.0, 1.5, 8.0
REGRESSION_STEPS = 8
COUNTING_NOISE = 10  # times the median figure: beyond this, errors are taken to be proportional
FEWEST_HELD_OUT = 30
SCALES = (1.0, 0.5, 0.0)  # of the estimate over all modes, that held-out cells choose among
SWITCH_GAIN = 0.99


def _followable(indicator: Indicator, problem: Problem) -> Indicator:
    """With a mean size of one and, unless the table is signed, above zero."""
    values = filled(indicator, problem.modes).values.astype(np.float64)
    if not problem.support.signed and values.min() <= 0:
        if values.min() < 0:
            values = values - values.min() + values.std()
        else:  # a zero last year is no proof of a zero this year
            values = values + 0.5 * min(values[values > 0].min(initial=np.inf), 1.0)
    return Indicator(indicator.name, values / (np.abs(values).mean() or 1))


class Lines(NamedTuple):
    """Figures that are compared within lines along one mode."""

    totals: Array
    sizes: Array  # the cells in each
    regressors: Array  # indicators x figures: their means over those cells
    line: Array
    label: Array  # along the mode


def _tables(problem: Problem) -> Iterator[tuple[Array, Array, Array, Array, tuple[int, ...]]]:
    """Of the observed cells and each view: totals, sizes, regressors, coordinates and shape."""
    dense = [np.broadcast_to(each.values, problem.shape) for each in problem.indicators]
    observed, coords = problem.observed, problem.observed.coords().astype(np.int64)
    regressors = np.array([each[tuple(coords)] for each in dense])
    yield observed.values.astype(float), np.ones(len(observed)), regressors, coords, problem.shape
    for view in problem.views:
        sizes = view.add_up(np.ones(problem.shape))
        kept = np.nonzero(~np.isnan(view.values) & (sizes > 0) & (not view.is_balance))
        regressors = np.array([view.add_up(each)[kept] for each in dense]) / sizes[kept]
        yield (
            view.totals[kept].astype(float),
            sizes[kept],
            regressors,
            np.array(kept),
            view.values.shape,
        )


def _lines(problem: Problem, axis: int) -> Iterator[Lines]:
    """Along time, a view's lines are pairs of neighbouring periods."""
    for index, (totals, sizes, regressors, coords, shape) in enumerate(_tables(problem)):
        if not totals.any():
            continue
        starts = np.ravel_multi_index(tuple(coords), shape) - coords[axis] * math.prod(
            shape[axis + 1 :]
        )
        line, label, which = (
            np.unique(starts, return_inverse=True)[1],
            coords[axis],
            np.arange(len(totals)),
        )
        if index and axis == find_time_axis(problem.modes):
            order = np.lexsort([label, line])
            before, after = (each[np.diff(line[order]) == 0] for each in (order[:-1], order[1:]))
            which, line, label = (
                np.append(before, after),
                np.tile(np.arange(len(after)), 2),
                np.tile(label[after], 2),
            )
        if totals[which].any():
            yield Lines(totals[which], sizes[which], regressors[:, which], line, label)


def _evidence(problem: Problem) -> list[tuple[Array, Array]]:
    """Along each mode that matters: the precision P of β, and P times its estimate."""
    count, signed = len(problem.indicators), problem.support.signed
    # Cells tell of every mode. Totals alone are only split along those that they group.
    split = {each.mode for each in problem.aggregations if not len(problem.observed)}
    found = []
    for axis in split or range(len(problem.modes)):
        precision, pull = np.zeros((count, count)), np.zeros(count)
        for lines in _lines(problem, axis):
            own = _regression(*_linearised(lines, signed), lines.label, 0.0 if signed else UNLIKE)
            precision, pull = precision + own[0], pull + own[1]
        found.append((precision, pull))
    return found


def _linearised(lines: Lines, signed: bool) -> tuple[Array, Array]:
    """The response above the regressors, each less its line's mean, and their weights.

    They are those of the last step of a quasi-Poisson regression (McCullagh and Nelder, 1989).
    """

    def centred(columns: Array, weights: Array) -> Array:
        sums = np.array([np.bincount(lines.line, weights * each) for each in columns])
        return columns - (sums / (np.bincount(lines.line, weights) + 1e-300))[:, lines.line]

    if signed:
        weights = np.ones(len(lines.line))
        return centred(np.vstack([lines.totals / lines.sizes, lines.regressors]), weights), weights
    logs = centred(np.log(lines.regressors), np.ones(len(lines.line)))
    exponents, typical = np.zeros(len(logs)), np.median(lines.totals[lines.totals > 0])
    for _ in range(REGRESSION_STEPS):
        mean = lines.sizes * np.exp((exponents @ logs).clip(-50, 50))
        mean *= (np.bincount(lines.line, lines.totals) / np.bincount(lines.line, mean))[lines.line]
        weights = mean / (1 + mean / (COUNTING_NOISE * typical)) + 1e-100
        columns = centred(
            np.vstack([exponents @ logs + lines.totals / (mean + 1e-100) - 1, logs]), weights
        )
        products = (columns[1:] * weights) @ columns.T
        step = np.linalg.pinv(products[:, 1:], 1e-10) @ products[:, 0] - exponents
        exponents = exponents + step / max(1, np.abs(step).max())
    return columns, weights


def _with_middles(problem: Problem) -> Problem:
    """Published cells alone would be the large ones, and give too flat a slope."""
    if problem.ranges is None:
        return problem
    values = problem.observed.to_dense(np.nan).astype(np.float64)
    hidden = np.flatnonzero(np.isnan(values))
    low, high = problem.ranges.at(hidden)
    low = low if problem.support.signed else low.clip(0)
    closed = np.isfinite(low) & np.isfinite(high) & (low < high)
    values.ravel()[hidden[closed]] = (low[closed] + high[closed]) / 2
    return problem.changed(observed=Cells.from_dense(values))


def _regression(
    columns: Array, weights: Array, labels: Array, unlike: float
) -> tuple[Array, Array]:
    """Weighted least squares, with errors that go together within a label (Liang and Zeger,
    1986)."""
    response, design = columns[0], np.where(np.abs(columns[1:]) > 1e-9, columns[1:], 0)
    clusters = len(np.unique(labels[design.any(0) & (weights > 1e-50)]))
    gram = (design * weights) @ design.T
    if (spare := clusters - len(design) - 1) < 1:
        return 0 * gram, np.zeros(len(gram))
    estimate = np.linalg.pinv(gram, 1e-10) @ (design * weights) @ response
    residuals = weights * (response - estimate @ design)
    scores = np.array([np.bincount(labels, each * residuals) for each in design])
    # Few clusters understate the noise, so it is taken to be no less than independent errors give.
    plain = gram * np.mean((residuals**2 / weights)[weights > 1e-50]) * clusters / spare
    noise = scores @ scores.T * (clusters / spare) ** 2
    noise = noise if np.trace(noise) > np.trace(plain) else plain
    noise += gram @ gram * (unlike**2 + 1e-12 * (estimate @ estimate))
    precision = gram @ np.linalg.pinv(noise, 1e-14, hermitian=True) @ gram
    return precision, precision @ estimate


def _simplest(precision: Array, pull: Array, signed: bool) -> Array:
    count = len(pull)
    alike = np.full(count, 0 if signed else 1 / count)
    prior = 1e-9 * np.trace(precision) + 1e-100 if signed else 1.0
    free = np.linalg.solve(precision + prior * np.eye(count), pull + prior * alike)
    priced = [(alike, 0.0), (0 * alike, NONE_PRICE), (free, FREE_PRICE * count)]
    priced += [(each, ONE_PRICE) for each in np.eye(count) if not signed]
    free[np.abs(free) < 0.02 * np.abs(free).max()] = 0
    return min(
        priced, key=lambda each: each[0] @ precision @ each[0] - 2 * each[0] @ pull + each[1]
    )[0]


def _expecting(old: Validation, indicators: tuple[Indicator, ...], exponents: Array) -> Validation:
    problem = old.guided
    own = Expectation(old.expectation.level, indicators, tuple(map(float, exponents)))
    if (weight := own.weight(everything(problem.shape), problem.support.signed)) is not None:
        if not problem.views and len(problem.observed):  # the level is theirs alone
            weight = np.broadcast_to(weight, problem.shape)[tuple(problem.observed.coords())]
        mean = float(weight.mean(dtype=np.float64))
        own = replace(own, level=own.level - mean if problem.support.signed else own.level / mean)
    return Validation(old.problem, problem, old.doubtful, old.holdout, own, old.rng)


def follow_indicators(validation: Validation) -> tuple[Validation, dict[str, str]]:
    """The validation with indicators in its expectation, and in words how each is followed."""
    problem, signed = validation.guided, validation.signed
    if not problem.indicators:
        return validation, {}
    indicators = tuple(_followable(each, problem) for each in problem.indicators)
    part = problem.changed(indicators=indicators)
    part = part.take(smaller_selection(part, MOST_CELLS, validation.rng))
    evidence = _evidence(_with_middles(part))
    precision, pull = (np.sum(each, axis=0) for each in zip(*evidence, strict=True))
    overall = _simplest(precision, pull, signed)
    # What an indicator adds to the totals is an interaction of modes, so it must hold along each.
    told = [_simplest(*each, signed) for each in evidence if np.trace(each[0]) > (not signed)]
    exponents = min([overall, *told], key=lambda each: np.abs(each).sum())
    best = _expecting(validation, indicators, exponents)
    if len(problem.observed) >= FEWEST_HELD_OUT and overall.any() and problem.ranges is None:

        def error(each: Validation) -> float:
            values = each.evidence.values
            estimates = values - each.quick_errors()
            if not signed:  # square roots even out the noise of small and large cells
                values, estimates = np.sqrt(values), np.sqrt(estimates.clip(0))
            return float(np.sum((values - estimates) ** 2, dtype=np.float64))

        for scale in SCALES:
            trial = _expecting(validation, indicators, scale * overall)
            if trial.expectation.exponents != best.expectation.exponents and error(
                trial
            ) < SWITCH_GAIN * error(best):
                best = trial
    tested = np.diag(precision) > (0 if signed else 1)
    words = map(_in_words, best.expectation.exponents, tested, [signed] * len(tested))
    return best, {each.name: text for each, text in zip(indicators, words, strict=True)}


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
