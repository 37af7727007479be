"""What `mtc-exact` learns beside the factors: how uncertain their rows are, and how noisy.

This is mean-field variational Bayes: row u_i of a factor has the Gaussian posterior N(u_i, S_i).
Only weighted sums of the covariances S_i are kept.
"""

import numpy as np

from mtc.methods.cp.rows import expected_squares
from mtc.methods.cp.system import Factors, System

Array = np.ndarray
VAGUENESS = 0.1  # imagined rows a component that keep an estimated covariance from collapsing
AVERAGE_ERRORS = 10  # imagined in each row, since a few residuals say little of its noise
NOISE_POWER = 0.5  # of a row's relative misfit: some of it is signal, such as an outbreak
TINY = 1e-100  # keeps a component of zeros from dividing by zero


def precision(deviations: Array, uncertainty: Array, rows: Array) -> Array:
    """The inverse covariance of `deviations`, widened where there are few rows to tell it."""
    count, rank = deviations.shape
    squares = np.einsum("ir,ir->r", rows, rows) / len(rows)
    vague = np.diag(squares + 1e-9 * squares.mean() + TINY)
    imagined = VAGUENESS * rank
    scatter = deviations.T @ deviations + uncertainty + imagined * vague
    return (count + imagined) * np.linalg.inv(scatter)


class Posterior:
    def __init__(self, system: System, sizes: Factors, rank: int) -> None:
        self.system = system
        self.counts = {  # by (term, aspect): the known cells of each row
            (term, aspect): system.slabs[term][axis][:, 0]
            for term, aspects in enumerate(system.terms)
            for axis, aspect in enumerate(aspects)
        }
        self.shares = {key: cells / max(cells.sum(), 1) for key, cells in self.counts.items()}
        # By (term, aspect): the mean of S_i over the term's known cells.
        self.covariances = {key: np.zeros((rank, rank)) for key in self.counts}
        # By aspect: the sum of S_i, with each row in units of its size.
        self.uncertainty = {aspect: np.zeros((rank, rank)) for aspect in system.free}
        # By aspect: each row's mean squared error, relative to that of all rows.
        self.misfit = [np.ones(each.size) for each in system.aspects]
        self._weights = {aspect: self._sum_weights(aspect, sizes[aspect]) for aspect in system.free}
        self._squares = {
            aspect: sum(system.ask("squares", t, aspect)[:, 0] for t in system.terms_with(aspect))
            for aspect in system.free
        }

    def _sum_weights(self, aspect: int, size: Array) -> tuple[list[tuple[int, int]], Array]:
        """The weights of the rows' S_i in `uncertainty`, and then in each of some `covariances`."""
        weights = {(t, aspect): self.shares[t, aspect] for t in self.system.terms_with(aspect)}
        for follower, matrix in self.system.followers(aspect).items():
            for term in self.system.terms_with(follower):
                weights[term, follower] = self.shares[term, follower] @ (matrix * matrix)
        return list(weights), np.array([size**-2, *weights.values()])

    def inflation(self, term: int, aspect: int, factors: Factors) -> Array:
        """What the other factors' uncertainty adds to a Gram matrix, for each known cell:

            E[z z'] - z z' = (v v' + S_v) * (w w' + S_w) - (v v') * (w w')

        Each bracket is averaged over the term's cells by itself, which is exact for a complete
        table. A component that the data leave uncertain is thereby shrunk in every factor.
        """
        expected = plain = np.ones(())
        for other in self.system.terms[term]:
            if other != aspect:
                moment = (factors[other].T * self.shares[term, other]) @ factors[other]
                expected = expected * (moment + self.covariances[term, other])
                plain = plain * moment
        return expected - plain

    def noise(self, aspect: int, factors: Factors) -> tuple[Array, Array]:
        """The relative noise variance of each row (a vector) times that of the components (R x R).

        A component meets the noise of the rows that it loads on. One that serves a single loud
        label must be held as firmly as that label's noise asks, not as the average label's does.
        """
        variance = np.ones(factors[0].shape[1])
        for mode in range(self.system.n_modes):
            if mode != self.system.aspects[aspect].mode:
                loads = factors[mode] ** 2 + TINY
                variance *= self.misfit[mode] @ loads / loads.sum(0)
        deviation = variance ** (NOISE_POWER / 2)
        return self.misfit[aspect] ** NOISE_POWER, np.outer(deviation, deviation)

    def learn(
        self, aspect: int, factor: Array, equations: tuple[Array, Array], inverses: Array,
        noise: tuple[Array, Array],
    ) -> None:  # fmt: skip
        """From the data's (packed G_i, b_i) and the solved rows, whose S_i is noise * inverse."""
        (grams, target), (by_row, by_component) = equations, noise
        keys, weights = self._weights[aspect]
        sums = ((weights * by_row) @ inverses.reshape(len(factor), -1)).reshape(
            -1, *by_component.shape
        )
        self.uncertainty[aspect], *covariances = sums * by_component
        self.covariances.update(zip(keys, covariances, strict=True))
        # E|x_i - Z u_i|^2 = |x_i|^2 - 2 u_i' b_i + <G_i, u_i u_i' + S_i>
        errors = self._squares[aspect] - 2 * np.einsum("ir,ir->i", factor, target)
        errors = np.maximum(errors + expected_squares(grams, factor, inverses, *noise), 0)
        cells = np.sum([self.counts[t, aspect] for t in self.system.terms_with(aspect)], axis=0)
        mean = errors.sum() / max(cells.sum(), 1) + TINY
        self.misfit[aspect] = (errors / mean + AVERAGE_ERRORS) / (cells + AVERAGE_ERRORS)

    def rescale(self, multipliers: Factors) -> None:
        """Follow the factors, whose columns were multiplied by these."""
        outers = [by[:, None] * by for by in multipliers]
        for aspect, uncertainty in self.uncertainty.items():
            uncertainty *= outers[aspect]
        for (_, aspect), covariance in self.covariances.items():
            covariance *= outers[aspect]
