"""The classic ways to bring a series' totals down to finer steps: Denton-Cholette and Chow-Lin.

Each series is done on its own, under C x = y: its totals over time, and its observed steps. As
their authors state them, both may go negative.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mtc.core.problem import Problem, find_time_axis
from mtc.core.ranges import Bounds, Ranges
from mtc.core.views import take_broadcast
from mtc.methods.contract import Callback, Fit, Options
from mtc.methods.indicators import filled, of_closed_bands
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.reconcile import reconcile
from mtc.methods.splitting import as_views, mean_cell
from mtc.runtime.errors import MethodNotApplicable
from mtc.runtime.limits import require_memory

Array = np.ndarray
MOST_CELLS = 50_000_000  # some minutes
BATCH_ENTRIES = 1 << 20  # of the matrices C that are held at once
RHOS = np.array([0, 0.3, 0.6, 0.8, 0.9, 0.96, 0.99, 0.999])  # where the search for ρ starts
SEARCH_STEPS = 20  # of golden section, each cutting the bracket to 0.618
GUARD = 1e-12  # relative: equations may repeat each other
MOST_REPORTED = 1000  # series whose regressions the diagnostics list


class Regressions(NamedTuple):
    """By series. A standard error is NaN where too few totals are left to give one."""

    values: Array
    coefficients: Array
    errors: Array
    rho: Array


# C (rows x steps), y (series x rows; NaN if unknown), indicators (series x steps x count)
Solver = Callable[[sparse.csr_array, Array, Array], Regressions]


def denton_cholette(matrix: sparse.csr_array, targets: Array, indicators: Array) -> Regressions:
    """Minimise Σ (x[t] / z[t] - x[t-1] / z[t-1])² for the indicator z, which may be constant.

    Denton, JASA 66, 1971, with the free first step of Cholette, Survey Methodology 10, 1984. It is
    a regression on z whose coefficient x / z is a random walk, so ρ is 1. Its mean is reported.
    """
    from scipy.sparse.linalg import splu

    count, steps = indicators.shape[:2]
    scale = indicators[..., 0] if indicators.shape[2] else np.ones((count, steps))
    scale = scale / (unit := np.abs(scale).mean(1, keepdims=True) + 1e-100)
    known = np.flatnonzero(~np.isnan(targets))
    rows = sparse.kron(sparse.eye_array(count), matrix, format="csr")[known] * scale.ravel()
    change = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(steps - 1, steps))
    roughness = sparse.kron(
        sparse.eye_array(count), change.T @ change + GUARD**1.25 * sparse.eye_array(steps)
    )
    system = sparse.block_array(
        [[roughness, rows.T], [rows, -GUARD * sparse.eye_array(len(known))]]
    )
    sides = np.zeros((scale.size + len(known), 2))
    sides[scale.size :, 0], sides[: scale.size, 1] = targets.ravel()[known], 1 / steps
    ratios, spread = splu(system.tocsc()).solve(sides)[: scale.size].T.reshape(2, count, steps)
    spare = (~np.isnan(targets)).sum(1) - 1.0
    variance = (np.diff(ratios) ** 2).sum(1) / np.where(spare > 0, spare, np.nan)
    errors = np.sqrt(variance * spread.mean(1).clip(0))[:, None]
    return Regressions(
        ratios * scale, ratios.mean(1, keepdims=True) / unit, errors / unit, np.ones(count)
    )


def _correlated(columns: Array, rho: Array) -> Array:
    """V @ columns (steps x series x rows), where V[s, t] = ρ^|s - t|, by filtering both ways."""
    forward, backward, rho = columns.copy(), columns.copy(), rho[:, None]
    for step in range(1, len(columns)):
        forward[step] += rho * forward[step - 1]
        backward[-1 - step] += rho * backward[-step]
    return forward + backward - columns


def _chow_lin_batch(rows: Array, targets: Array, design: Array) -> Regressions:
    """`rows` is each series' C, padded with zero rows."""
    used, columns = rows.any(2), np.ascontiguousarray(rows.transpose(2, 0, 1))
    sides = np.concatenate([rows @ design, targets[..., None]], axis=2)  # C X and y
    eye = np.eye(rows.shape[1])

    def fit(rho: Array) -> tuple[Array, Regressions]:
        spread = _correlated(columns, rho).transpose(1, 0, 2)  # V C'
        covariance = rows @ spread
        covariance += eye * (GUARD * 1e2 * covariance.diagonal(0, 1, 2) + ~used)[:, None]
        solved = np.linalg.solve(covariance, sides)
        products = sides.transpose(0, 2, 1) @ solved
        inverse = np.linalg.pinv(products[:, :-1, :-1], 1e-12, hermitian=True)
        beta = inverse @ products[:, :-1, -1:]
        weights = solved[..., -1:] - solved[..., :-1] @ beta
        squares = ((sides[..., -1:] - sides[..., :-1] @ beta) * weights).sum((1, 2))
        squares = np.maximum(squares, 1e-20 * products[:, -1, -1] + 1e-200)
        cost = used.sum(1) * np.log(squares) + np.linalg.slogdet(covariance)[1]
        spare = used.sum(1) - 1.0 * design.shape[2]
        variance = (squares / np.where(spare > 0, spare, np.nan))[:, None]
        errors = np.sqrt(variance * inverse.diagonal(0, 1, 2).clip(0))
        values = (design @ beta + spread @ weights)[..., 0]
        return cost, Regressions(values, beta[..., 0], errors, rho)

    best = np.argmin([fit(np.full(len(rows), rho))[0] for rho in RHOS], axis=0)
    low, high = RHOS[(best - 1).clip(0)], RHOS[(best + 1).clip(max=len(RHOS) - 1)]
    golden = (np.sqrt(5) - 1) / 2
    inner = low + golden * (high - low)
    cost = fit(inner)[0]
    for _ in range(SEARCH_STEPS):
        other = low + high - inner
        other_cost = fit(other)[0]
        inner, worse = np.where(other_cost < cost, [other, inner], [inner, other])
        cost = np.minimum(cost, other_cost)
        low, high = np.where(worse < inner, [worse, high], [low, worse])
    return fit(inner)[1]


def chow_lin_series(matrix: sparse.csr_array, targets: Array, indicators: Array) -> Regressions:
    """x = X β + V C' (C V C')⁻¹ (y - C X β), with β by generalised least squares.

    X is a constant and the indicators, and V that of an AR(1) process whose ρ, from 0 to 0.999,
    maximises the likelihood. Chow and Lin, REStat 53, 1971.
    """
    known, steps = ~np.isnan(targets), matrix.shape[1]
    width = max(int(known.sum(1).max()), 1)
    require_memory(60 * width * steps, "'chow-lin' on so long a series", "Use 'denton' or 'auto'.")
    order = np.argsort(~known, axis=1, kind="stable")[:, :width]
    known, targets = (
        np.take_along_axis(each, order, 1) for each in (known, np.nan_to_num(targets))
    )
    design = np.concatenate([np.ones((len(targets), steps, 1)), indicators], axis=2)
    design /= (units := np.abs(design).mean(1) + 1e-100)[:, None]
    batch, found = max(BATCH_ENTRIES // (width * steps), 1), []
    for own in (slice(start, start + batch) for start in range(0, len(targets), batch)):
        rows = matrix[order[own].ravel()].toarray().reshape(-1, width, steps) * known[own, :, None]
        found.append(_chow_lin_batch(rows, targets[own], design[own]))
    values, coefficients, errors, rho = map(np.concatenate, zip(*found, strict=True))
    return Regressions(values, coefficients / units, errors / units, rho)


def _reported(
    problem: Problem, block: Constraints, found: Regressions, names: list[str], used: Array
) -> list[dict[str, Any]]:
    """For the diagnostics: each of the `used` series, by its labels."""
    others = [axis for axis in range(len(block.shape)) if axis != find_time_axis(problem.modes)]
    records = []
    for series in np.flatnonzero(used)[:MOST_REPORTED]:
        coords = np.unravel_index(series, [block.shape[axis] for axis in others])
        modes = (block.problem.modes[axis] for axis in others)
        coefficients, errors = (
            {name: float(x) if np.isfinite(x) else None for name, x in zip(names, own, strict=True)}
            for own in (found.coefficients[series], found.errors[series])
        )
        records.append({
            "labels": {m.name: str(m.labels[c]) for m, c in zip(modes, coords, strict=True)},
            "coefficients": coefficients, "standard_errors": errors,
            "rho": float(found.rho[series]),
        })  # fmt: skip
    return records


def _disaggregate(name: str, solver: Solver, problem: Problem, options: Options) -> Fit:
    whole, problem = problem, as_views(problem)
    time = find_time_axis(problem.modes)
    views = tuple(
        view
        for view in problem.views
        if view.known
        and [each.mode for each in view.aggregations] == [time]
        and not view.is_balance
    )
    between_steps = not problem.views and len(problem.observed)  # as stocks are given
    if time is None or not (views or between_steps):
        raise MethodNotApplicable(
            f"'{name}' needs totals over time alone, with a known map, or else only some of the "
            "steps. Give those, or use 'auto'."
        )
    if problem.observed.size > MOST_CELLS:
        raise MethodNotApplicable(f"'{name}' takes up to {MOST_CELLS:,} cells. Use 'auto'.")
    indicators = [filled(each, problem.modes).values for each in problem.indicators]
    names = ["constant", *(each.name for each in problem.indicators)]
    if solver is denton_cholette:
        indicators = [reduce(np.multiply, indicators)] if indicators else []
        names = [" x ".join(names[1:]) or names[0]]
    reported: dict[tuple[int, ...], list[dict[str, Any]]] = {}  # blocks finish in any order
    steps, level = problem.shape[time], mean_cell(problem.with_known_maps())
    matrix = sparse.vstack(
        [*(v.aggregations[0].matrix for v in views), sparse.eye_array(steps)], "csr"
    )

    def series(array: Array) -> Array:
        return np.moveaxis(array, time, -1).reshape(-1, array.shape[time])

    def start(block: Constraints) -> Array:
        totals = [
            series(of_closed_bands(view, problem.modes).take(block.selection).totals)
            for view in views
        ]
        targets = np.hstack([*totals, series(block.observed.to_dense(np.nan))]).astype(np.float64)
        regressors = np.empty((len(targets), steps, len(indicators)))
        for index, each in enumerate(indicators):
            regressors[..., index] = series(
                np.broadcast_to(take_broadcast(each, block.selection), block.shape)
            )
        found = solver(matrix.astype(np.float64), targets, regressors)
        blank = np.asarray(np.isnan(targets).all(1))
        corner = tuple(int(rows[0]) for rows in block.selection)
        reported[corner] = _reported(problem, block, found, names, ~blank)
        values = np.where(blank[:, None], level, found.values)
        values = np.moveaxis(values.reshape(*np.delete(block.shape, time), steps), -1, time)
        values = values.ravel()[block.cells]
        return values if block.support.signed else np.maximum(values, 1e-3 * level)

    def followed() -> dict[str, Any]:
        regressions = [each for corner in sorted(reported) for each in reported[corner]]
        words = {each.name: f"followed, as '{name}' does" for each in problem.indicators}
        return {"indicators": words, "regressions": regressions[:MOST_REPORTED]}

    if options.reconciles:
        fit = reconcile(whole, start, options, whole=(time,))
        return replace(fit, diagnostics=fit.diagnostics | followed())
    ranges = None
    if problem.listed and (keys := problem.keys) is not None:  # other cells still do not exist
        ranges = Ranges.of(problem.shape, keys, Bounds.of(np.full(len(keys), np.nan)), (0, 0))
    signed = replace(problem.support, signed=True)
    free = replace(problem, views=views, ranges=ranges, inherited=signed)
    fit = reconcile(free, start, options, whole=(time,))
    if len(views) == len(problem.views):
        return replace(fit, diagnostics=fit.diagnostics | followed())
    notes = ["Only the totals over time were used. Set 'reconcile' to meet the others too."]
    return Fit(
        fit.estimate, diagnostics={"basis": fit.diagnostics["basis"], "notes": notes} | followed()
    )


def denton(problem: Problem, options: Options, callback: Callback) -> Fit:
    if sum(not each.exposure for each in problem.indicators) > 1:
        raise MethodNotApplicable("'denton' follows one indicator. Give one, or use 'chow-lin'.")
    return _disaggregate("denton", denton_cholette, problem, options)


def chow_lin(problem: Problem, options: Options, callback: Callback) -> Fit:
    return _disaggregate("chow-lin", chow_lin_series, problem, options)
