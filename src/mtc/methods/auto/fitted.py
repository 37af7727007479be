"""The fitted model on one block: where its open cells start, and their errors once conditioned."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mtc.core.cells import Cells
from mtc.core.ranges import ANYTHING, Bounds
from mtc.methods.auto.checked import Checked
from mtc.methods.auto.model import Model
from mtc.methods.auto.validation import with_guides
from mtc.methods.reconciliation.conditioning import Conditioned
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.finishing import Errors, Start
from mtc.methods.reconciliation.proofs import prove
from mtc.methods.uncertainty.draws import likely_bounds
from mtc.methods.uncertainty.quantiles import Beta, greatest_spread

Array = np.ndarray
MOST_GROWTH = 1e3  # of a variance, where the totals lift a cell far above its expectation


@dataclass(frozen=True, eq=False)
class Fitted:
    """Cells in a range follow `model`. The others follow `checked`, or failing that `model` too."""

    model: Model | None
    checked: Checked | None
    filled: Cells | None  # the cells that `checked` was fitted to, if more than the observed ones
    doubtful: tuple[str, ...]
    measured: bool  # otherwise the intervals are the proven bounds
    level: float

    def start(self, block: Constraints) -> tuple[Constraints, Start]:
        if self.model is not None:
            return self._start_by_law(block, self.model)
        assert self.checked is not None
        binding, values, spread = self.checked.estimate(block, self.doubtful)
        # Around the estimates as they were calibrated, before the totals move them again.
        errors = Errors(spread, self.checked.calibration.interval(values, spread))
        return binding, Start(values, None, lambda *_: (errors, None), None, self.checked.binding)

    def _start_by_law(self, block: Constraints, model: Model) -> tuple[Constraints, Start]:
        guided, binding = with_guides(block, self.doubtful)
        values, variance = model.prior(guided)
        by_law, calibrated = np.ones(len(values), bool), None
        if self.checked is not None and self.filled is not None:
            as_if = block.with_observed(self.filled.take(block.selection))
            rest, estimates, spreads = self.checked.estimate(as_if, self.doubtful)
            _, here, there = np.intersect1d(binding.cells, rest.cells, True, True)
            by_law[here] = False
            values[here], variance[here] = estimates[there], spreads[there] ** 2.0
            calibrated = self.checked.calibration.interval(estimates[there], spreads[there])
        errors = partial(self._errors, binding, values, variance, by_law, calibrated)
        raked = not binding.ranged.any() and model.assumed == ANYTHING
        return binding, Start(values, None if raked else variance, errors, prove(binding))

    def _errors(
        self, block: Constraints, start: Array, variance: Array, by_law: Array,
        calibrated: Bounds | None, found: Conditioned, totals: Array,
    ) -> tuple[Errors, None]:  # fmt: skip
        moved, proven = found.values[: len(start)], found.proof.variables.at(slice(len(start)))
        assert self.model is not None
        if self.model.assumed == ANYTHING and not block.support.signed:
            # A cell with no range keeps its ratio of variance to mean, wherever it moved.
            growth = (moved / (start + 1e-100)).clip(0, MOST_GROWTH)
            variance = np.where(block.ranged | ~by_law, variance, variance * growth)
        variance = variance * (proven.low < proven.high)
        spread = np.sqrt(np.where(by_law, variance * block.freedom(variance), variance))
        likely = likely_bounds(moved, proven, ~block.ranged, self.model.assumed)
        spread = np.minimum(spread, greatest_spread(moved, likely))
        if not self.measured or self.level == 1:
            return Errors(spread, proven), None
        interval = Beta(moved, spread, likely).interval(self.level, block.support.counts)
        if calibrated is not None:
            interval.low[~by_law], interval.high[~by_law] = calibrated
        return Errors(spread, interval), None
