"""What the totals and the observed cells say of the indicators' exponents β, along each mode."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mtc.core.cells import Cells
from mtc.core.problem import Problem, find_time_axis

Array = np.ndarray
COUNTING_NOISE = 10  # times the median figure: beyond this, errors are taken to be proportional
REGRESSION_STEPS = 8
UNLIKE = 0.05  # how far β may differ between one mode or level and another, however many data


class Lines(NamedTuple):
    """Figures that are compared within lines along one mode."""

    totals: Array
    sizes: Array  # the cells in each, or their exposure
    regressors: Array  # indicators x figures: their means over those cells
    line: Array
    label: Array  # along the mode


def _tables(problem: Problem) -> Iterator[tuple[Array, Array, Array, Array, tuple[int, ...]]]:
    """Totals, sizes, regressors, coordinates and shape: of the observed cells, then each view."""
    observed, coords = problem.observed, problem.observed.coords().astype(np.int64)
    tested = [each for each in problem.indicators if not each.exposure]

    def exposure(cells: Cells) -> Array:
        exposures = (each.at(cells) for each in problem.indicators if each.exposure)
        return math.prod(exposures, start=np.ones(len(cells)))

    regressors = np.array([each.at(observed) for each in tested])
    values = observed.values if problem.support.signed else np.abs(observed.values)
    yield values.astype(float), exposure(observed), regressors, coords, problem.shape
    if not problem.views:
        return
    keys = np.arange(observed.size) if problem.keys is None else problem.keys
    cells = Cells(problem.shape, keys, exposure(Cells(problem.shape, keys, keys)))
    terms = [cells, *(replace(cells, values=each.at(cells) * cells.values) for each in tested)]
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
    """The lines along `axis`, table by table.

    Along time, a view's are pairs of neighbouring periods.
    """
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


def evidence_along_modes(problem: Problem) -> dict[int, tuple[Array, Array]]:
    """Along each mode that matters: the precision P of β, and P times its estimate."""
    count, signed = sum(not each.exposure for each in problem.indicators), problem.support.signed
    # Cells tell of every mode. Totals alone are only split along those that they group.
    split = {each.mode for each in problem.aggregations if not len(problem.observed)}
    evidence = {}
    for axis in split or range(len(problem.modes)):
        precision, pull = np.zeros((count, count)), np.zeros(count)
        for lines in _lines(problem, axis):
            of_lines = _regression(
                *_linearised(lines, signed), lines.label, 0.0 if signed else UNLIKE
            )
            precision, pull = precision + of_lines[0], pull + of_lines[1]
        evidence[axis] = precision, pull
    return evidence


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
