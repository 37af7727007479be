"""Steps 1 and 2 where no held-out cell can check them: an expectation, and a law around it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtc.core.ranges import ANYTHING, Bounds, Range
from mtc.core.views import take_broadcast
from mtc.methods.auto.effects import Effect
from mtc.methods.auto.expectation import Expectation
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.uncertainty.correlation import Shared
from mtc.methods.uncertainty.variance import Cut, VarianceLaw, cut

Array = np.ndarray
MOST_DOUBT = 1.0  # a relative variance: a label of which nothing is known is as good as exponential
MOST_WIDENING = 4.0  # of a variance by such doubt: a very wide range is no reason for more


@dataclass(frozen=True, eq=False)
class Model:
    expectation: Expectation
    law: VarianceLaw
    doubts: Sequence[Effect] = ()  # the variance of each effect
    assumed: Range = ANYTHING  # of the cells that have no range
    outside: float = 0.0  # the chance that a cell above that range is hidden all the same
    shared: Shared | None = None
    dispersion: Array | None = None  # factors of the law's a, shaped to broadcast over the table

    def prior(self, block: Constraints) -> tuple[Array, Array]:
        """Each open cell's mean and variance, given its range but not yet its totals."""
        mean = self.expectation.on(block, self.expectation.shares(block))
        doubt = np.zeros([1] * mean.ndim, np.float32)
        for each in self.doubts:
            doubt = doubt + each.on(block.selection)
        mean, doubt = (np.broadcast_to(a, block.shape).ravel()[block.cells] for a in (mean, doubt))
        mean = mean.astype(np.float64)
        if self.dispersion is not None:  # from totals alone, so no cell has a range
            own = np.broadcast_to(take_broadcast(self.dispersion, block.selection), block.shape)
            return mean, self.law.of(mean, own.ravel()[block.cells])
        found = self.moments(block, mean, doubt)
        # Where the variance is mostly doubt about a label that is withheld throughout, rounds of
        # estimates have only confirmed each other, and little is sure but the range.
        unsure = (1 - self.law.of(mean) / self.variance(mean, doubt)).clip(0) ** 2
        low, high = block.bounds().at(slice(len(mean)))
        even = np.where(high - low < np.inf, np.minimum((high - low) ** 2 / 12, mean**2), 0)
        even = np.minimum(even, MOST_WIDENING * self.variance(mean, doubt))
        return found.mean, found.variance + unsure * (even - found.variance).clip(0)

    def variance(self, mean: Array, doubt: Array) -> Array:
        if self.law.signed:
            return self.law.of(mean) + doubt
        return self.law.of(mean) + np.minimum(doubt, MOST_DOUBT) * mean**2

    def moments(self, block: Constraints, mean: Array, doubt: Array) -> Cut:
        """`chance` is not used."""
        variance, ranged = self.variance(mean, doubt), block.ranged
        found = Cut(mean.copy(), variance.copy(), np.ones(len(mean)))
        own = block.bounds().at(slice(len(mean))).at(ranged)
        found.mean[ranged], found.variance[ranged], _ = cut(
            mean[ranged], variance[ranged], own, block.support
        )
        if self.assumed != ANYTHING:
            mean, variance = mean[~ranged], variance[~ranged]
            ends = Bounds(*(np.full(len(mean), end) for end in self.assumed))
            inside = cut(mean, variance, ends, block.support)
            outside = self.outside * (1 - inside.chance).clip(0) * (mean > ends.high)
            outside /= outside + inside.chance + 1e-300
            shift = mean - inside.mean
            found.mean[~ranged] = inside.mean + outside * shift
            found.variance[~ranged] = inside.variance + outside * (
                variance - inside.variance + (1 - outside) * shift**2
            )
        return found
