"""The fitted model on one block: where its open cells start, and their errors once conditioned."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mtc.core.ranges import ANYTHING, Bounds, Range
from mtc.methods.auto.candidates import LEAST_SHARE, Effort, by_low_rank, candidates
from mtc.methods.auto.checked import Checked
from mtc.methods.auto.grid import Grid
from mtc.methods.auto.model import Model
from mtc.methods.auto.posterior import Posterior, left_by_totals, posterior
from mtc.methods.auto.validation import with_guides
from mtc.methods.reconciliation.conditioning import Conditioned, within
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.finishing import Errors, Start
from mtc.methods.reconciliation.proofs import Proof, prove, subtotals
from mtc.methods.uncertainty.draws import likely_bounds
from mtc.methods.uncertainty.narrowing import Narrowing
from mtc.methods.uncertainty.quantiles import Beta, greatest_spread

Array = np.ndarray


class First(NamedTuple):
    """Estimates of a block's open cells, before they are made to meet the totals exactly."""

    values: Array
    variance: Array | None
    prior: Posterior
    by_model: Array
    calibrated: Errors | None


@dataclass(frozen=True, eq=False)
class Fitted:
    """Cells in a range follow `model`. The others follow `checked`, or failing that `model` too."""

    model: Model
    checked: Checked | None
    effort: Effort
    doubtful: tuple[str, ...]
    measured: bool  # otherwise the intervals are the proven bounds
    level: float

    def start(self, block: Constraints) -> tuple[Constraints, Start]:
        _, binding = blocks = with_guides(block, self.doubtful)
        proof = prove(binding)
        return binding, self.started(binding, self.first(blocks, proof.variables), proof)

    def started(self, block: Constraints, first: First, proof: Proof) -> Start:
        errors = partial(self._errors, block, first.prior, first.by_model, first.calibrated)
        binding = self.checked is None or self.checked.binding
        return Start(first.values, first.variance, errors, proof, binding, first.prior.likely)

    def first(self, blocks: tuple[Constraints, Constraints], proven: Bounds) -> First:
        (guided, binding), model, checked = blocks, self.model, self.checked
        shares = model.expectation.shares(guided)
        prior = posterior(model, binding, shares, proven, self.effort.steps)
        values, by_model, calibrated = prior.mean, np.ones(len(prior.mean), bool), None
        variance = prior.variance if self.effort.by_variance else None
        if checked is not None and len(values):
            by_name = candidates(model, blocks, shares, prior, proven, self.effort)
            by_name |= by_low_rank(guided, binding, prior.mean, checked.low_rank)
            values, spread = checked.estimate(by_name)
            # Around the estimates as they were calibrated, before the totals move them again.
            interval = checked.calibration.interval(values, spread)
            if prior.likely is not None:  # a series that is never negative stays so
                least = np.minimum(prior.likely.low, values)
                interval = Bounds(np.maximum(interval.low, least), interval.high)
            calibrated = Errors(spread, interval)
            by_model = model.hints.ranged(binding)
            if by_model.any() or (
                len(binding.remainders.low) and checked.binding and variance is not None
            ):
                # Totals with slack have moved them once already, and must not count twice.
                values = prior.mean + (values - by_name["model"]) * ~by_model
                values = (
                    values
                    if binding.support.signed
                    else np.maximum(values, LEAST_SHARE * prior.mean)
                )
            elif binding.is_plain and prior.likely is None:
                variance = None  # they all but meet the totals, and raking is quicker
        return First(values, variance, prior, by_model, calibrated)

    def _errors(
        self, block: Constraints, prior: Posterior, by_model: Array, calibrated: Errors | None,
        conditioned: Conditioned, totals: Array,
    ) -> tuple[Errors, Errors | None]:  # fmt: skip
        # Under rolling totals, too, a held-out cell is easier than a real gap.
        rolling = any(view.overlaps for view in block.views)
        imitated = self.checked is not None and (self.checked.imitated or rolling)
        if calibrated is not None and not (by_model.any() or imitated or block.sparse_form):
            return calibrated, None
        count = len(by_model)
        moved, proven = conditioned.values[:count], conditioned.proof.variables.at(slice(count))
        variance = left_by_totals(block, prior.mean, prior.unled, moved, proven, self.model.family)
        narrowing = Narrowing(block, variance, conditioned.proof.ignored)
        spread = np.sqrt(narrowing.variance[:count])
        likely = within(proven, prior.likely)
        likely = Bounds(
            *(
                np.where((moved >= likely.low) & (moved <= likely.high), *pair)
                for pair in zip(likely, proven, strict=True)
            )
        )
        likely = likely_bounds(moved, likely, np.ones(count, bool), self._guess)
        errors = self._by_beta(moved, spread, likely, proven, block)
        widening = np.ones(count)
        if calibrated is not None:
            if imitated:  # copies of the gaps have more published neighbours than the gaps do
                use_calibrated = np.subtract(*calibrated.interval) < np.subtract(*errors.interval)
                wider = Bounds(*np.where(use_calibrated, calibrated.interval, errors.interval))
                calibrated = Errors(np.maximum(calibrated.spread, errors.spread), wider)
            use_calibrated = ~by_model & (spread > 0)
            widening[use_calibrated] = (
                calibrated.spread[use_calibrated] / spread[use_calibrated]
            ).clip(0.1, 10) ** 2
            for target, source in zip(
                (errors.spread, *errors.interval),
                (calibrated.spread, *calibrated.interval),
                strict=True,
            ):
                target[~by_model] = source[~by_model]
        if block.sparse_form is None:
            return errors, None
        spread = np.sqrt(self._of_totals(block, narrowing, widening, prior.lasting))
        of_totals = self._by_beta(
            totals, spread, conditioned.proof.totals, conditioned.proof.totals, block
        )
        sums = subtotals(block)[0]  # a total with one unknown part is as uncertain as that part
        rows = np.flatnonzero(np.diff(sums.indptr) == 1)
        cells = sums.indices[sums.indptr[rows]]
        plain = (sums.data[sums.indptr[rows]] == 1) & (cells < count)
        rows, cells = rows[plain], cells[plain]
        of_totals.spread[rows] = errors.spread[cells]
        for target, source in zip(of_totals.interval, errors.interval, strict=True):
            target[rows] = totals[rows] + source[cells] - moved[cells]
        return errors, of_totals

    @property
    def _guess(self) -> Range:
        ranges = self.model.hints.ranges
        return ANYTHING if ranges is None else ranges.rest

    def _by_beta(
        self, values: Array, spread: Array, likely: Bounds, proven: Bounds, block: Constraints
    ) -> Errors:
        spread = np.minimum(spread, greatest_spread(values, likely))
        interval = Bounds(*map(np.copy, proven))
        if self.measured and self.level < 1:
            uncertain = np.flatnonzero(proven.low < proven.high)
            law = Beta(values[uncertain], spread[uncertain], likely.at(uncertain))
            interval.low[uncertain], interval.high[uncertain] = law.interval(
                self.level, block.support.counts
            )
        return Errors(spread, interval)

    def _of_totals(
        self, block: Constraints, narrowing: Narrowing, widening: Array, lasting: Array
    ) -> Array:
        """The variance of each sparse total. The `lasting` errors of one series add up."""
        sums, count = subtotals(block)[0], len(lasting)
        grid, cells = Grid(block, self.model.shape), abs(sums[:, :count])
        root = np.sqrt(narrowing.prior[:count] * widening * lasting)
        series = sparse.csr_array(
            (root, grid.numbers[grid.open], np.arange(count + 1)), (count, len(grid.series.keys))
        )
        alone, together = cells.power(2) @ narrowing.prior[:count], (cells @ series).power(2).sum(1)
        together += cells.power(2) @ (narrowing.prior[:count] * widening * (1 - lasting))
        return narrowing.of_sums(sums) * np.divide(
            together, alone, out=np.ones(len(alone)), where=alone > 0
        )
