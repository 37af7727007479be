"""The likeliest courses of a block's series, given its totals.

The open cells have z ~ N(m, C), with C from their levels, paths and noise, and the totals say that
A x(z) = b. With J = A diag(dx/dz), each Gauss-Newton step goes towards

    z = m + C J' λ,        (J C J' + R) λ = b - A x - J (m - z),

where R is the variance of the totals' remainders. Conjugate gradients solve that, as a product
with C takes two passes along each series. Their preconditioner has only the diagonal of C.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mtc.methods.auto.family import Link
from mtc.methods.auto.paths import Smoothed, times_covariance
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.elimination import MOST_WORK, Elimination, conjugate_gradients
from mtc.methods.uncertainty.narrowing import remainder_variance

Array = np.ndarray
# Shares of a full step, which overshoots where x(z) bends. Halved when a series turns back.
STEP, LEAST_STEP = 0.6, 0.1
MOST_CHANGE = 1.5  # of a logarithm, in one step
RIDGE = 1e-5  # of the diagonal: totals may repeat each other
# Conjugate gradient iterations a step, with elimination and without. The next step resumes them.
ITERATIONS, PLAIN_ITERATIONS = 40, 150
SOLVED = 1e-3  # of a total's standard deviation, as a root mean square


class Joint(NamedTuple):
    """C = diag(left) S diag(left) + diag(own), where S is that of `law`."""

    mean: Array
    law: Smoothed
    left: Array
    own: Array  # the variance of the noise, which no other cell shares
    link: Link
    skew: Array  # the variance of z that the mean of x(z) allows for
    sign: Array | float
    series: Array  # of each cell

    def times(self, vector: Array) -> Array:
        return self.left * times_covariance(self.law, self.left * vector) + self.own * vector


def likeliest(block: Constraints, joint: Joint, feasible: Array, steps: int) -> tuple[Array, Array]:
    """The likeliest z, and J' λ. The `feasible` variables meet the totals, where those agree."""
    count, link = len(joint.mean), joint.link
    whole = block.layers.matrix(len(block.remaining))
    whole = whole[np.flatnonzero(np.diff(whole.indptr))]
    cells, rest = sparse.csr_array(whole[:, :count]), sparse.csr_array(whole[:, count:])
    transposed, squares = sparse.csr_array(cells.T), cells.power(2)
    usual, slack = block.remainders.usual, remainder_variance(block)
    slack = np.minimum(slack, (1 + abs(rest).T @ np.abs(cells @ feasible[:count])) ** 2)
    wanted = whole @ feasible - rest @ np.where(np.isnan(usual), feasible[count:], usual)
    variance = joint.left**2 * (joint.law.variance + joint.law.loading**2) + joint.own
    bend = link.unit / link.reach
    z = link.of(joint.sign * feasible[:count]) - bend * joint.skew / 2
    multipliers, pull = np.zeros(len(wanted)), np.zeros(count)
    step, change = np.full(joint.series.max() + 1, STEP), np.zeros(count)
    elimination, enough = (
        Elimination(whole, MOST_WORK * block.plan.is_hard),
        SOLVED**2 * len(wanted),
    )
    most = PLAIN_ITERATIONS if elimination.pattern is None else ITERATIONS
    for _ in range(steps):
        values = link.mean(z, joint.skew)
        slope = joint.sign * link.slope(values)
        diagonal = squares @ (slope**2 * variance) + rest.power(2) @ slack + 1e-100

        def times(vector: Array, slope: Array = slope, diagonal: Array = diagonal) -> Array:
            product = cells @ (slope * joint.times(slope * (transposed @ vector)))
            product += RIDGE * diagonal * vector
            return product + rest @ (slack * (vector @ rest)) if len(slack) else product

        gap = wanted - cells @ (joint.sign * values + slope * (joint.mean - z))
        inverse = elimination.preconditioner(
            np.append(slope**2 * variance, slack), RIDGE * diagonal
        )
        conjugate_gradients(times, inverse, gap, diagonal, enough, multipliers, most)
        pull = slope * (transposed @ multipliers)
        before, change = change, joint.mean + joint.times(pull) - z
        turned = np.bincount(joint.series, before * change) < 0
        step = np.where(turned, step / 2, 1.3 * step).clip(LEAST_STEP, STEP)
        largest = np.full(len(step), MOST_CHANGE)
        np.maximum.at(largest, joint.series, np.abs(change * bend))
        z += (step * MOST_CHANGE / largest)[joint.series] * change
    return z, pull
