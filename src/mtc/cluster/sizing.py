"""How many shards a problem needs, and whether the workers have the memory for them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mtc.cluster.layout import Layout, plan_layout
from mtc.cluster.waiting import workers_of
from mtc.core.problem import Problem
from mtc.methods.auto.validation import MOST_CELLS as VALIDATED_CELLS
from mtc.methods.registry import get_method
from mtc.runtime.errors import InputError
from mtc.runtime.limits import memory_limit

USABLE = 0.8  # of a worker's memory: there Dask pauses it
PROCESS_BYTES = 0.45e9  # Python, the libraries and the compiled kernels
# What a fit of `auto` adds, as measured on shards of 4 to 11 million cells.
OBSERVED_BYTES, RANGED_BYTES, VALIDATED_BYTES, INDICATOR_BYTES, TOTAL_BYTES = 240, 240, 60, 40, 40
# What a factor method holds of all shards at once: the kernels' arrays and a weighted copy.
HELD_OBSERVED_BYTES, HELD_TOTAL_BYTES = 24, 8
# The client opens one shard's result at a time, so that is bounded whatever the workers have.
PAGE_BYTES = 256e6
STORED_OBSERVED_BYTES, STORED_TOTAL_BYTES, STORED_HIDDEN_BYTES = 16, 8, 4
# `auto` learns from one shard alone. It validates on fewer cells than this, so a cut that leaves
# as many costs it little.
FEWEST_CELLS = 1 << 24
GROWTH = 1.1  # of the number of shards, from one try to the next


class Workers(NamedTuple):
    """`memory` is the least that one has, and `threads` the most: each may be fitting a shard."""

    number: int
    memory: float
    threads: int

    @classmethod
    def of(cls, client: Any) -> "Workers":
        facts = workers_of(client).values()
        limits = [each["memory_limit"] or memory_limit() for each in facts]
        threads = max((each["nthreads"] for each in facts), default=1)
        return cls(max(len(facts), 1), min(limits, default=memory_limit()), threads)

    def has_room(self, n_bytes: float) -> bool:
        return PROCESS_BYTES + n_bytes <= USABLE * self.memory

    def require(self, n_bytes: float, what: str, remedy: str = "") -> None:
        if not self.has_room(n_bytes):
            raise InputError(
                f"A Dask worker has {self.memory / 1e9:,.2f} GB of memory, and needs about "
                f"{(PROCESS_BYTES + n_bytes) / USABLE / 1e9:,.2f} GB {what}. Give each worker more "
                f"(dask worker --memory-limit){remedy}."
            )

    def require_share(self, load: "Load") -> None:
        held = HELD_OBSERVED_BYTES * load.observed + HELD_TOTAL_BYTES * load.totals
        self.require(held / self.number, "to hold its share", ", or start more workers")


@dataclass(frozen=True, eq=False)
class Load:
    """What a problem holds. `weights` has, for each mode, its labels' shares of the rows."""

    observed: int
    ranged: int
    totals: int
    indicators: int
    weights: Sequence[np.ndarray]

    @classmethod
    def of(cls, problem: Problem) -> "Load":
        cells, ranges = problem.observed, problem.ranges
        ranged = 0 if ranges is None else len(ranges.low)
        if (
            ranges is not None
            and ranges.rest[0] < ranges.rest[1]
            and np.isfinite(ranges.rest).any()
        ):
            ranged = cells.size - len(cells)
        weights = [
            sum((np.bincount(c.coord(axis), minlength=n) for c in cells.chunks()), np.zeros(n))
            / max(len(cells), 1)
            for axis, n in enumerate(problem.shape)
        ]
        totals = sum(view.values.size for view in problem.views)
        return cls(len(cells), ranged, totals, len(problem.indicators), weights)

    def largest(self, layout: Layout) -> tuple[float, float]:
        """The most bytes that one shard takes to fit, and to store."""
        share = np.bincount(layout.owners) / len(layout.owners)
        cells = share * math.prod(map(len, layout.modes))
        observed = self.observed * np.bincount(layout.owners, self.weights[layout.axis])
        fitting = (
            OBSERVED_BYTES * observed
            + VALIDATED_BYTES * np.minimum(cells, VALIDATED_CELLS)
            + INDICATOR_BYTES * self.indicators * cells
            + share * (RANGED_BYTES * self.ranged + TOTAL_BYTES * self.totals)
        )
        stored = STORED_OBSERVED_BYTES * observed + STORED_HIDDEN_BYTES * (cells - observed)
        return fitting.max(), (stored + STORED_TOTAL_BYTES * self.totals * share).max()


def choose_layout(problem: Problem, load: Load, method: str, workers: Workers) -> Layout:
    """The fewest shards that the workers have room for, or more if that is free and faster."""
    learns, joint = method == "auto", get_method(method).joint
    count = min(workers.number, problem.observed.size // FEWEST_CELLS) if learns else workers.number
    count = max(count, 1)
    if joint:
        workers.require_share(load)
    while True:
        layout = plan_layout(problem.modes, problem.views, count, each_alone=learns)
        fitting, stored = load.largest(layout)
        fitting *= min(workers.threads, len(layout))
        if workers.has_room(fitting) and stored <= PAGE_BYTES:
            return layout
        if count >= 2 * max(problem.shape):  # every group is a shard of its own
            break
        count = math.ceil(count * GROWTH)
    if not joint:  # of a factor method, only the reconciling takes that much
        workers.require(
            fitting,
            "for the smallest shard that the totals allow",
            " and one thread (--nthreads 1), or leave out a total over a whole mode",
        )
    return _fewest_like(layout, problem, load, learns)


def _fewest_like(finest: Layout, problem: Problem, load: Load, learns: bool) -> Layout:
    """Where one group sets the size of the largest shard, the others may be as large."""
    most, count = load.largest(finest)[0], 1
    while count < len(finest):
        layout = plan_layout(problem.modes, problem.views, count, each_alone=learns)
        if load.largest(layout)[0] <= most:
            return layout
        count = math.ceil(count * GROWTH)
    return finest
