"""The initialisations that the paper compares, each ahead of the same solver."""

import numpy as np

from mtc.core.problem import Problem
from mtc.core.shards import ShardedProblem
from mtc.methods.contract import Options
from mtc.methods.cp.als import cholesky, interim_als
from mtc.methods.cp.iteration import Solver, advance
from mtc.methods.cp.multiresolution import multiresolution_start, random_start
from mtc.methods.cp.pooling import pooled
from mtc.methods.cp.rows import unpack
from mtc.methods.cp.system import Factors, System
from mtc.methods.cp.terms import DenseTerm, without
from mtc.runtime.errors import MethodNotApplicable

VIEW_SWEEPS = 20
HOOI_SWEEPS = 3


def start(
    problem: Problem | ShardedProblem, system: System, options: Options, solver: Solver
) -> Factors:
    rng = np.random.default_rng(options.random_state)
    if options.init == "multiresolution":
        return multiresolution_start(system, options, solver, rng)
    if options.init == "random":
        return random_start(system, options.fixed_rank, rng)
    if isinstance(problem, ShardedProblem):
        raise MethodNotApplicable(
            f"init='{options.init}' needs the cells on one machine. Use 'multiresolution'."
        )
    if options.init == "mrtl":
        return _mrtl(problem, system, options, rng)
    if not problem.views:
        raise MethodNotApplicable(f"init='{options.init}' starts from coarse views: give one.")
    factors = random_start(system, options.fixed_rank, rng)
    return (_tendib if options.init == "tendib" else _hosvd)(problem, system, factors, rng)


def _mrtl(problem: Problem, system: System, options: Options, rng: np.random.Generator) -> Factors:
    """Average neighbouring pairs of rows, solve that problem, and copy each row to its pair."""
    halve = [each.size >= 2 * max(options.fixed_rank, 2) for each in system.aspects]
    if not any(halve) or system.all_zero:
        return random_start(system, options.fixed_rank, rng)
    parents = [np.arange(a.size) // (1 + h) for a, h in zip(system.aspects, halve, strict=True)]
    coarse = pooled(problem, system, parents)
    smaller = System.of(coarse)
    sweeps = interim_als(smaller, _mrtl(coarse, smaller, options, rng), options)
    solved = advance(sweeps, options.coarse_iter)
    return system.tie([factor[rows] for factor, rows in zip(solved, parents, strict=True)])


def _view_tables(problem: Problem) -> list[np.ndarray]:
    """These starts need complete tables, so a blank takes its view's mean."""
    tables = []
    for view in problem.views:
        blank = np.isnan(view.totals)
        tables.append(np.where(blank, 0 if blank.all() else np.nanmean(view.totals), view.totals))
    return tables


def _decompose(table: np.ndarray, factors: Factors, axes: list[int]) -> Factors:
    """CP by ALS on the given axes, the others frozen."""
    term, factors = DenseTerm(table), list(factors)
    for axis in axes * (VIEW_SWEEPS if len(axes) > 1 else 1):
        gram = np.prod([factor.T @ factor for factor in without(factors, axis)], axis=0)
        factors[axis] = cholesky(gram, term.mttkrp(axis, factors))
    return factors


def _from_views(
    system: System, tables: list[np.ndarray], factors: Factors, done: set[int]
) -> Factors:
    """Decompose each view in turn, freezing the factors that earlier ones gave."""
    for aspects, table in zip(system.terms[1:], tables, strict=True):
        axes = [axis for axis, aspect in enumerate(aspects) if aspect not in done]
        fitted = _decompose(table, [factors[aspect] for aspect in aspects], axes)
        for axis in axes:
            factors[aspects[axis]] = fitted[axis]
        done |= set(aspects)
    # Two views leave each component's scale open: a grouping and its mode must sum alike.
    for aspects in system.terms[2:]:
        for mode, first in enumerate(system.terms[1]):
            if first != mode == aspects[mode]:
                wanted, found = factors[first].sum(0), factors[mode].sum(0)
                ratio = (wanted * found + 1e-30) / (found**2 + 1e-30)
                ratio = np.where(np.abs(ratio) > 1e-6, ratio, 1.0)
                other = next(a for a in aspects if a >= system.n_modes)
                factors[mode], factors[other] = factors[mode] * ratio, factors[other] / ratio
    factors = system.tie(factors)
    if system.counts[0] and len(system.free) > system.n_modes:
        factors[0] = factors[0] * _component_weights(system, factors)
    return system.rescale(system.tie(factors))


def _component_weights(system: System, factors: Factors) -> np.ndarray:
    """By least squares on the observed cells, as sums that cancel give no usable scale."""
    first = factors[0]
    grams = unpack(system.ask("grams", 0, 0, factors), first.shape[1])
    target = (system.ask("mttkrp", 0, 0, factors) * first).sum(0)
    return cholesky(np.einsum("irs,ir,is->rs", grams, first, first), target)


def _tendib(
    problem: Problem, system: System, factors: Factors, rng: np.random.Generator
) -> Factors:
    return _from_views(system, _view_tables(problem), factors, set())


def _hosvd(problem: Problem, system: System, factors: Factors, rng: np.random.Generator) -> Factors:
    """Orthogonal iteration on the first view, then ALS on its core. Other views as in TendiB."""
    tables, rank = _view_tables(problem), factors[0].shape[1]
    table = tables[0]
    bases = [_leading_vectors(table, axis, rank) for axis in range(table.ndim)]
    for axis in list(range(table.ndim)) * HOOI_SWEEPS:
        bases[axis] = _leading_vectors(_project(table, bases, axis), axis, rank)
    guess = [rng.random((basis.shape[1], rank)) for basis in bases]
    core = _decompose(_project(table, bases, None), guess, list(range(table.ndim)))
    for aspect, basis, small in zip(system.terms[1], bases, core, strict=True):
        factors[aspect] = basis @ small
    return _from_views(system, tables, factors, set(system.terms[1]))


def _leading_vectors(table: np.ndarray, axis: int, rank: int) -> np.ndarray:
    unfolded = np.moveaxis(table, axis, 0).reshape(table.shape[axis], -1)
    if len(unfolded) > unfolded.shape[1]:
        return np.linalg.svd(unfolded, full_matrices=False)[0][:, :rank]
    return np.linalg.eigh(unfolded @ unfolded.T)[1][:, ::-1][:, :rank]


def _project(table: np.ndarray, bases: Factors, skipped: int | None) -> np.ndarray:
    for axis, basis in enumerate(bases):
        if axis != skipped:
            table = np.moveaxis(np.tensordot(table, basis, (axis, 0)), -1, axis)
    return table
