"""How far to follow each indicator: the exponents β in μ ∝ Π indicator^β.

The totals and the observed cells are regressed on the indicators, in logarithms, along each mode
that the totals leave to be split. Along time their changes are, as in Fernández (REStat 63, 1981).
The simplest β that fits is taken: proportion, no use, or else the estimate. Held-out cells may
then choose another. A signed table has the same on the plain scale.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mtc.core.cells import Cells, everything
from mtc.core.problem import Indicator, Problem, find_time_axis
from mtc.core.ranges import ANYTHING
from mtc.methods.auto.expectation import Expectation
from mtc.methods.auto.model import Hints
from mtc.methods.auto.sampling import smaller_selection
from mtc.methods.auto.validation import Validation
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
PRECISE = 16.0  # the precision of β along one mode, without which that mode cannot overrule others
NEARLY_ZERO = 1e-9  # of an indicator's mean: totals that need its zeros can still lift them


def _followable(
    indicator: Indicator, problem: Problem, signed: bool, zeros: bool = False
) -> Indicator:
    """With a mean size of one and, unless `signed`, above zero: barely so, if its `zeros` stay."""
    values = filled(indicator, problem.modes).values.astype(np.float64)
    if not signed and values.min() <= 0:
        if values.min() < 0:
            values = values - values.min() + values.std()
        elif zeros:
            values = values + NEARLY_ZERO * values.mean()
        else:
            values = values + 0.5 * min(values[values > 0].min(initial=np.inf), 1.0)
    scaled = Indicator(indicator.name, values / (np.abs(values).mean() or 1), indicator.keys)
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


class Lines(NamedTuple):
    """Figures that are compared within lines along one mode."""

    totals: Array
    sizes: Array  # the cells in each
    regressors: Array  # indicators x figures: their means over those cells
    line: Array
    label: Array  # along the mode


def _tables(problem: Problem) -> Iterator[tuple[Array, Array, Array, Array, tuple[int, ...]]]:
    """Of the observed cells and each view: totals, sizes, regressors, coordinates and shape."""
    observed, coords = problem.observed, problem.observed.coords().astype(np.int64)
    regressors = np.array([each.at(observed) for each in problem.indicators])
    values = observed.values if problem.support.signed else np.abs(observed.values)
    yield values.astype(float), np.ones(len(observed)), regressors, coords, problem.shape
    if not problem.views:
        return
    keys = np.arange(observed.size) if problem.keys is None else problem.keys
    cells = Cells(problem.shape, keys, np.ones(len(keys)))
    terms = [cells, *(replace(cells, values=each.at(cells)) for each in problem.indicators)]
    for view in problem.views:
        sizes, *sums = (view.tally(each).reshape(view.values.shape) for each in terms)
        kept = np.nonzero(~np.isnan(view.values) & (sizes > 0) & (not view.is_balance))
        regressors = np.array([each[kept] for each in sums]) / sizes[kept]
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


def _evidence(problem: Problem) -> dict[int, tuple[Array, Array]]:
    """Along each mode that matters: the precision P of β, and P times its estimate."""
    count, signed = len(problem.indicators), problem.support.signed
    # Cells tell of every mode. Totals alone are only split along those that they group.
    split = {each.mode for each in problem.aggregations if not len(problem.observed)}
    found = {}
    for axis in split or range(len(problem.modes)):
        precision, pull = np.zeros((count, count)), np.zeros(count)
        for lines in _lines(problem, axis):
            own = _regression(*_linearised(lines, signed), lines.label, 0.0 if signed else UNLIKE)
            precision, pull = precision + own[0], pull + own[1]
        found[axis] = precision, pull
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


def _with_middles(problem: Problem, hints: Hints) -> Problem:
    """Published cells alone would be the large ones, and give too flat a slope."""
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


def _simplest(precision: Array, pull: Array, alike: Array) -> Array:
    """`alike` are the exponents if nothing shows otherwise: zeros, in a signed table."""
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
    """Those that vary along the same modes say the same thing, and share. Others multiply."""
    modes = [
        each.keys is None and tuple(size > 1 for size in each.values.shape) for each in indicators
    ]
    return np.array([1 / modes.count(own) for own in modes])


def _within_strata(evidence: dict[int, tuple[Array, Array]]) -> dict[int, tuple[Array, Array]]:
    """Without the modes along which the cells run against the indicator, if others remain.

    Deaths fall as the population of an age group rises. That shows that age has an effect of its
    own, and nothing of whether population helps within each age.
    """
    agreeing = {axis: (p, pull) for axis, (p, pull) in evidence.items() if pull.max() >= 0}
    return agreeing if any(np.trace(p) > 1 for p, _ in agreeing.values()) else evidence


def _expecting(old: Validation, indicators: tuple[Indicator, ...], exponents: Array) -> Validation:
    problem, signed = old.guided, old.expectation.signed
    own = Expectation(old.expectation.level, signed, indicators, tuple(map(float, exponents)))
    where: Any = everything(problem.shape)
    if not problem.views and len(problem.observed):  # the level is theirs alone
        where = problem.observed
    elif (keys := problem.keys) is not None and problem.is_sparse:
        where = Cells(problem.shape, keys, keys)
    if (weight := own.weight(where)) is not None:
        mean = float(weight.mean(dtype=np.float64))
        own = replace(own, level=own.level - mean if signed else own.level / mean)
    pairs = zip(problem.indicators, exponents, strict=True)
    zeros = [
        each for each, power in pairs if power > 0 and not signed and _keeps_zeros(each, problem)
    ]
    return replace(old, expectation=own, hints=old.hints._replace(zeros=zeros))


def follow_indicators(validation: Validation) -> tuple[Validation, dict[str, str]]:
    """The validation with indicators in its expectation, and in words how each is followed."""
    problem, signed = validation.guided, validation.expectation.signed
    if not problem.indicators:
        return validation, {}
    part = replace(
        problem,
        indicators=tuple(_followable(each, problem, signed) for each in problem.indicators),
        inherited=replace(problem.support, signed=signed),
    )
    part = part.take(smaller_selection(part, MOST_CELLS, validation.rng))
    if part.keys is None and part.size <= MOST_CELLS:
        part = part.in_dense_form()
    evidence, alike = (
        _evidence(_with_middles(part, validation.hints)),
        _alike(problem.indicators) * (not signed),
    )
    evidence = evidence if signed else _within_strata(evidence)
    precision, pull = (np.sum(each, axis=0) for each in zip(*evidence.values(), strict=True))
    overall, judged = _simplest(precision, pull, alike), len(problem.observed) >= FEWEST_HELD_OUT
    # What an indicator adds to the totals is an interaction of modes, so it must hold along each.
    # But a published series has a path of its own in time.
    time = find_time_axis(problem.modes) if judged else None
    told = [
        _simplest(*own, alike)
        for axis, own in evidence.items()
        if np.trace(own[0]) > PRECISE * (not signed) and axis != time
    ]
    indicators = tuple(
        _followable(e, problem, signed, _keeps_zeros(e, problem)) for e in problem.indicators
    )
    best = _expecting(validation, indicators, min([overall, *told], key=lambda e: np.abs(e).sum()))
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
