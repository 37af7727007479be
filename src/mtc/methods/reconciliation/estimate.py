"""An estimate that is reconciled when a block of it is asked for, and so is never held whole."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from mtc.core.blocks import split
from mtc.core.cells import Selection
from mtc.core.estimate import Block, CPModel, assemble
from mtc.core.problem import Problem
from mtc.methods.reconciliation.patch import Patch
from mtc.runtime.threads import parallel_stream

Outcome = TypeVar("Outcome")
PATCH_CELLS = 1 << 18
KEPT_CELLS = 1 << 23  # a table up to this size is computed once


class Recipe(Protocol):
    @property
    def whole(self) -> tuple[int, ...]:
        """Modes that a patch must span."""
        ...

    def fill(self, patch: Patch) -> Block: ...


@dataclass(frozen=True, eq=False)
class Raked:
    """A CP model, raked. A flat start is the model of rank one with constant factors."""

    start: CPModel
    floor: float = 0.0  # raking multiplies, so it could never lift a cell from zero

    @property
    def whole(self) -> tuple[int, ...]:
        return ()

    def fill(self, patch: Patch) -> Block:
        start = self.start.block(patch.selection).values
        start = start if patch.signed else np.maximum(start, self.floor)
        return Block(patch.selection, patch.rake(start))


def is_signed(problem: Problem) -> bool:
    tables = (problem.observed.values, *(view.values.ravel() for view in problem.views))
    return any(np.fmin.reduce(table, initial=0) < 0 for table in tables)


def with_known_maps(problem: Problem) -> Problem:
    return replace(problem, views=tuple(view for view in problem.views if view.known))


@dataclass(frozen=True, eq=False)
class Reconciled:
    problem: Problem  # every map known
    recipe: Recipe
    signed: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.problem.shape

    @cached_property
    def _kept(self) -> dict[int, Block]:
        return {}

    @cached_property
    def _selections(self) -> list[Selection]:
        return split(self.shape, self.problem.aggregations, self.recipe.whole, PATCH_CELLS)

    def _filled(self, index: int, patch: Patch | None = None) -> Block:
        if (block := self._kept.get(index)) is None:
            patch = patch or Patch(self.problem, self._selections[index], self.signed)
            block = self.recipe.fill(patch)
            if self.problem.observed.size <= KEPT_CELLS:
                self._kept[index] = block
        return block

    def visit(self, function: Callable[[Patch, Block], Outcome]) -> Iterator[Outcome]:
        """`function` of every patch and its estimate."""

        def run(index: int) -> Outcome:
            patch = Patch(self.problem, self._selections[index], self.signed)
            return function(patch, self._filled(index, patch))

        return parallel_stream(run, range(len(self._selections)))

    def blocks(self) -> Iterator[Block]:
        return parallel_stream(self._filled, range(len(self._selections)))

    def block(self, selection: Selection) -> Block:
        # Cut from the patches of `blocks`, so that a cell has one value however it is asked for.
        wanted = [
            np.isin(np.arange(n), rows) for n, rows in zip(self.shape, selection, strict=True)
        ]
        touched = [
            index
            for index, own in enumerate(self._selections)
            if all(flags[rows].any() for flags, rows in zip(wanted, own, strict=True))
        ]
        return assemble(selection, parallel_stream(self._filled, touched))
