"""Reconciling a CP model, on one machine or wherever the shards are."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mtc.core.blocks import split
from mtc.core.cells import Selection
from mtc.core.estimate import Block, CPModel, Estimate, assemble
from mtc.core.problem import Problem
from mtc.core.shards import Shard, ShardedProblem, as_sharded
from mtc.methods.contract import Fit
from mtc.methods.reconciliation.audit import Audit, audit, merge
from mtc.methods.reconciliation.estimate import Raked, Reconciled, is_signed, with_known_maps


def _totals(shard: Shard) -> np.ndarray:
    """Whether a value is negative; the known sum; and the number of fine cells in that sum."""
    problem = shard.problem
    mass, cells = problem.observed.values.sum(dtype=np.float64), float(len(problem.observed))
    for view in with_known_maps(problem).views:
        mass += np.nansum(view.totals, dtype=np.float64)
        cells += (
            problem.observed.size * (1 - np.isnan(view.values).mean()) if view.values.size else 0
        )
    return np.array([is_signed(problem), mass, cells])


def survey(problem: Problem | ShardedProblem) -> tuple[bool, float]:
    """Whether any input is negative, and the mean of a fine cell."""
    negative, mass, cells = np.sum(as_sharded(problem).shards.map(_totals), axis=0)
    return bool(negative), float(mass / max(cells, 1))


@dataclass(frozen=True, eq=False)
class ShardedReconciled:
    """A raked model whose cells and totals stay with the shards."""

    sharded: ShardedProblem
    recipe: Raked
    signed: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sharded.shape

    def beside(self, problem: Problem) -> Reconciled:
        """The same estimate for someone who holds the whole problem, such as to store it."""
        return Reconciled(with_known_maps(problem), self.recipe, self.signed)

    def block(self, selection: Selection) -> Block:
        parts = self.sharded.shards.map(_block, self.recipe, self.signed, selection)
        return assemble(selection, (part for part in parts if part.values.size))

    def blocks(self) -> Iterator[Block]:
        return (self.block(part) for part in split(self.shape, self.sharded.aggregations))


def on_shard(shard: Shard, recipe: Raked, signed: bool) -> Reconciled:
    own = replace(recipe, start=recipe.start.take(shard.selection))
    return Reconciled(with_known_maps(shard.problem), own, signed)


def _block(shard: Shard, recipe: Raked, signed: bool, selection: Selection) -> Block:
    pairs = list(zip(shard.selection, selection, strict=True))
    inside = tuple(np.flatnonzero(np.isin(own, wanted)) for own, wanted in pairs)
    values = on_shard(shard, recipe, signed).block(inside).values
    return Block(tuple(np.intersect1d(own, wanted) for own, wanted in pairs), values)


def _audit(shard: Shard, recipe: Raked, signed: bool) -> Audit:
    return merge(on_shard(shard, recipe, signed).visit(audit))


def reconcile(problem: Problem | ShardedProblem, start: CPModel | None) -> Fit:
    """Rake `start`, or a flat table, to every total whose map is known."""
    signed, level = survey(problem)
    if start is None:
        ones = [np.ones((size, 1)) for size in problem.shape]
        start = CPModel((ones[0] * level, *ones[1:]))
    recipe = Raked(start, floor=1e-3 * abs(level))
    estimate: Estimate
    if isinstance(problem, ShardedProblem):
        estimate = ShardedReconciled(problem, recipe, signed)
        found = merge(problem.shards.map(_audit, recipe, signed))
    else:
        estimate = local = Reconciled(with_known_maps(problem), recipe, signed)
        found = merge(local.visit(audit))
    return Fit(estimate, diagnostics=found.diagnostics, conflicts=found.conflicts)
