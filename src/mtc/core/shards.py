"""A problem cut into shards that may live elsewhere. One machine is the case of one shard."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from mtc.core.cells import Selection, everything
from mtc.core.problem import Mode, Problem
from mtc.core.views import Aggregation, View, distinct_aggregations


class Pool(Protocol):
    """Objects that stay where they are. Functions must be pure: a lost one is made again."""

    def map(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """function(item, *args) for every item, brought back in order."""
        ...

    def derive(self, function: Callable[..., Any], *args: Any) -> "Pool":
        """The same, but the results stay with the items."""
        ...


@dataclass(frozen=True)
class LocalPool:
    items: Sequence[Any]

    def map(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return [function(item, *args) for item in self.items]

    def derive(self, function: Callable[..., Any], *args: Any) -> "LocalPool":
        return LocalPool(self.map(function, *args))


@dataclass(frozen=True, eq=False)
class Shard:
    """A sub-problem of whole groups, with its place in the fine tensor and in each view."""

    problem: Problem
    selection: Selection
    view_rows: tuple[Selection, ...]


@dataclass(frozen=True, eq=False)
class ShardedProblem:
    """Labels and maps here (`views` have no values); cells in a pool of `Shard`."""

    modes: tuple[Mode, ...]
    views: tuple[View, ...]
    shards: Pool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(mode) for mode in self.modes)

    @property
    def aggregations(self) -> tuple[Aggregation, ...]:
        return distinct_aggregations(self.views)


def outline(views: Sequence[View]) -> tuple[View, ...]:
    return tuple(
        replace(view, values=np.empty(0, np.float32), ranges=None, unlisted=None, noise=None)
        for view in views
    )


def as_sharded(problem: Problem | ShardedProblem) -> ShardedProblem:
    if isinstance(problem, ShardedProblem):
        return problem
    view_rows = tuple(everything(view.values.shape) for view in problem.views)
    shard = Shard(problem, everything(problem.shape), view_rows)
    return ShardedProblem(problem.modes, outline(problem.views), LocalPool([shard]))
