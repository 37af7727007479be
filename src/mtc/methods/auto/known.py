"""The cells that a model is fitted to: the published ones, and hidden ones as far as a range or
sparse totals tell of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mtc.core.cells import Cells, everything
from mtc.core.problem import Problem, find_time_axis
from mtc.core.ranges import Bounds
from mtc.methods.auto.effects import Effect, Evidence
from mtc.methods.auto.expectation import Expectation, series_blocks
from mtc.methods.auto.grid import Grid, Series
from mtc.methods.auto.model import Hints, Model
from mtc.methods.auto.posterior import FILLING, MOST_DOUBT, left_by_totals
from mtc.methods.reconciliation.conditioning import move
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.proofs import prove
from mtc.methods.uncertainty.narrowing import Narrowing
from mtc.runtime.limits import require_memory
from mtc.runtime.threads import parallel_map

Array = np.ndarray
FEWEST_SAMPLED = 200  # observed cells, without which folds say less than the likelihood does
CENSORED = 0.03  # cells in a range, over the published ones that are not zero
BYTES_A_CELL = 300


class _Part(NamedTuple):
    """A block's open cells, and their places in the evidence (-1 for those that are not in it)."""

    block: Constraints
    proven: Bounds
    hinted: Bounds | None
    ranged: Array  # the range tells something
    cells: Cells  # in the whole table; each one's value is what its totals alone expect
    places: Array


def _parts(problem: Problem, expectation: Expectation, hints: Hints) -> list[_Part]:
    if problem.ranges is None and hints.ranges is None and not problem.is_sparse:
        return []

    def prepare(selection: tuple[Array, ...]) -> _Part | None:
        grid = Grid(block := Constraints(problem, selection), problem.shape)
        hinted, ranged = hints.range_of(grid), hints.ranged(block)
        ranged = ranged if hinted is None else ranged | hinted.bounded
        informed = ranged | (problem.is_sparse and block.keys.any(0))
        if not informed.any():
            return None
        expected = (
            np.zeros(len(informed))
            if informed.all()
            else expectation.shares(block).raked.ravel()[grid.open]
        )
        cells = replace(grid.in_table(grid.open), values=expected)
        return _Part(
            block, prove(block).variables, hinted, ranged, cells, np.where(informed, 0, -1)
        )

    only_listed = (
        problem.ranges is not None
        and hints.ranges is None
        and not np.isfinite(problem.ranges.rest).all()
    )
    count = len(problem.observed) + len(problem.ranges.low) if only_listed else problem.size  # type: ignore[union-attr]
    remedy = "Give a 'scheduler', or complete the table in parts."
    require_memory(BYTES_A_CELL * count, "Learning from the withheld cells", remedy)
    return list(filter(None, parallel_map(prepare, series_blocks(problem))))


class Known:
    """For each of `cells`: the `bounds` that it is known to lie in, and its `expected` share.

    If some are hidden: how much each is `worth` by its totals, its mean `alone` in its range, and
    whether it may lie `outside` that.
    """

    def __init__(
        self, problem: Problem, expectation: Expectation, hints: Hints | None, folds: Array
    ) -> None:
        """`folds` are of the observed cells. Without `hints`, those are all that is known."""
        self.problem, self.time, observed = problem, find_time_axis(problem.modes), problem.observed
        self.signed = expectation.signed
        self.parts = [] if hints is None else _parts(problem, expectation, hints)
        keys, self.given = observed.keys, np.arange(len(observed))
        if self.parts:
            keys = np.sort(
                np.concatenate([keys, *(p.cells.keys[p.places >= 0] for p in self.parts)])
            )
            self.given = keys.searchsorted(observed.keys)
        for part in self.parts:
            part.places[part.places >= 0] = keys.searchsorted(part.cells.keys[part.places >= 0])
        self.cells = Cells(problem.shape, keys, np.zeros(len(keys), np.float32))
        self.cells.values[self.given] = (
            observed.values if expectation.signed else np.abs(observed.values)
        )
        self._lay_out(expectation, None if self.parts or len(observed) < FEWEST_SAMPLED else folds)

    def _lay_out(self, expectation: Expectation, folds: Array | None) -> None:
        problem, count = self.problem, len(self.cells)
        shares = expectation.of_cells(problem, self.cells)
        # The totals may put at zero a cell that is not, where they conflict.
        self.expected = (
            shares.raked if expectation.signed else np.maximum(shares.raked, np.float32(1e-20))
        )
        time = self.time
        self.series = (
            None
            if time is None or not count or problem.shape[time] < 2
            else Series.of(self.cells, time)
        )
        published = np.zeros(count, bool)
        published[self.given] = True
        self.evidence = Evidence(
            self.cells.coords(),
            np.empty(0, np.uint32)
            if self.series is None
            else self.series.numbers.astype(np.uint32),
            shares.swing(expectation.signed),
            self.cells.values,
            np.ones(count, np.float32),
            np.ones(count, np.float32),
            published,
            np.zeros(count, bool),
            folds,
        )
        self.bounds = Bounds(self.cells.values, self.cells.values)
        self.worth = self.outside = self.alone = np.empty(0)
        if self.parts:
            self.bounds = Bounds(
                *(np.where(published, self.cells.values, end) for end in (-np.inf, np.inf))
            )
            self.worth, self.outside, self.alone = (
                np.ones(count),
                np.zeros(count),
                self.cells.values.copy(),
            )
        seen = np.bincount(self.evidence.coords[time or 0], published) > 0
        for part in self.parts:
            places, ends = (
                part.places[part.ranged],
                part.block.bounds().at(np.flatnonzero(part.ranged)),
            )
            loose = part.places[(part.places >= 0) & ~part.ranged]
            # Where nothing is published, the totals are all that shows the course.
            self.evidence.by_totals[loose] = seen[self.evidence.coords[time or 0, loose]]
            if part.hinted is not None:
                hinted = part.hinted.at(part.ranged)
                ends = Bounds(*(end.clip(*hinted) for end in ends))
                self.outside[places] = hinted.bounded
            self.bounds.low[places], self.bounds.high[places] = (
                ends if expectation.signed else np.maximum(ends, 0)
            )

    def fill(self, model: Model, means: Array, doubts: Array) -> Hints:
        """Estimate the hidden cells anew. Returns the hints, with `outside` fitted again."""
        family, evidence = model.family, self.evidence

        def fill(part: _Part) -> float:
            block, in_evidence, count = part.block, part.places >= 0, len(part.places)
            places, mean, doubt = (
                part.places[in_evidence],
                part.cells.values.astype(np.float64),
                np.zeros(count),
            )
            mean[in_evidence], doubt[in_evidence] = means[places], doubts[places]
            before = family.variance(mean, doubt)
            start, variance, outside = model.cut(
                mean, before, block.declared(block.cells), part.hinted
            )
            moved = move(block, start, part.proven, variance, FILLING)[0][:count]
            evidence.values[places] = (moved if family.additive else np.abs(moved))[in_evidence]
            self.alone[places] = start[in_evidence]
            evidence.exposure[places] = np.where(part.ranged, 1 - variance / before, 1).clip(0, 1)[
                in_evidence
            ]
            if (loose := in_evidence & ~part.ranged).any():
                grown = left_by_totals(block, start, variance, moved, part.proven, family)
                left = Narrowing(block, grown).variance[:count] / (grown + 1e-140)
                self.worth[part.places[loose]] = (1 - left[loose]).clip(0, 1)
            if part.hinted is not None:  # the law alone would never learn what the totals show
                outside = np.maximum(outside, moved > part.hinted.high + family.whole / 2)
            return float(outside.sum())

        outside = sum(parallel_map(fill, self.parts))
        if model.hints.ranges is None or not self.outside.any():
            return model.hints
        top = np.median(self.bounds.high[self.outside > 0])
        above = int(np.count_nonzero(evidence.values[self.given] > top))
        outside = min(outside, above)  # with few published above the range, it would run to one
        return model.hints._replace(outside=(outside + 0.1) / (outside + above + 1))

    @property
    def whole(self) -> tuple[Constraints, Bounds]:
        """The one block of a sparse problem, and the proven bounds of its variables."""
        if self.parts:
            return self.parts[0].block, self.parts[0].proven
        block = Constraints(self.problem, everything(self.problem.shape))
        return block, prove(block).variables

    @property
    def is_censored(self) -> bool:
        """Whether the published cells are too select to show how cells vary."""
        ranged = sum(np.count_nonzero(part.ranged) for part in self.parts)
        return bool(ranged > CENSORED * np.count_nonzero(self.evidence.values[self.given]))

    @property
    def informative(self) -> Array:
        """Which cells have bounds and a share. No factor can change one that totals put at zero."""
        return self.bounds.bounded & (np.abs(self.expected) > 1e-20)

    def steps(self, weight: Array) -> Array:
        """The steps of time at which a cell with a `weight` says anything of a course."""
        steps = self.evidence.coords[self.time or 0]
        return np.flatnonzero(np.bincount(steps, (weight > 0) & ~self.evidence.by_totals))

    def doubt(self, effects: Sequence[Effect], cells: Array | slice) -> Array:
        """The summed variance of the `effects` at some cells, leaving out slopes."""
        coords, doubt = (
            np.ascontiguousarray(self.evidence.coords[:, cells]),
            0 * self.expected[cells],
        )
        for effect in (effect for effect in effects if not effect.sloped):
            classes = (
                self.evidence.series[cells]
                if effect.margin is None
                else effect.margin.classes(coords)
            )
            doubt = doubt + effect.doubt.take(classes)
        return doubt if self.signed else np.minimum(doubt, MOST_DOUBT)
