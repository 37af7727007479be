"""The variance that the totals leave to each cell, and to each sum of cells.

A total tells a cell its value, but for the variance of the total's other variables, each as its
own other totals leave it. Precisions then add:

    1 / Var(x | totals) = 1 / Var x + Σ over its totals 1 / Σ over their others Var(other).

This is Gaussian belief propagation (Weiss and Freeman, Neural Computation 13, 2001). It is exact
on a tree. Around a loop it would count the same totals again, so it stops early.
"""

import numpy as np
from scipy import sparse

from mtc.methods.reconciliation.constraints import NOISE_SPREADS, Constraints
from mtc.methods.reconciliation.plan import Layers

Array = np.ndarray
ROUNDS = 2
OPEN = 1e3  # times its cells' variance, for a remainder of which nothing is known
TINY = 1e-150


def remainder_variance(block: Constraints) -> Array:
    """One of which only the ends are known is uniform."""
    low, high, usual, own = block.remainders
    own = np.where(own > 0, own, ((high - low) / 2 / NOISE_SPREADS) ** 2)
    return np.where(np.isnan(usual), (high - low) ** 2 / 12, own)


class Narrowing:
    """`variance` is of the open cells before any total. `ignored` totals tell nothing."""

    def __init__(self, block: Constraints, variance: Array, ignored: Array | None = None) -> None:
        self.count = count = len(block.remaining)
        own = remainder_variance(block)
        beside = block.add_up(variance, 2)[block.layers.keys[:, len(variance) :].max(0, initial=0)]
        self.prior = np.append(variance, np.where(own < np.inf, own, OPEN * beside)) + TINY
        self.layers = layers = _distinct(block.layers, self.prior > TINY, count, ignored)
        self.squares = 1.0 if layers.weights is None else layers.weights**2 + TINY
        self.others = np.broadcast_to(self.prior, layers.keys.shape)  # by its other totals
        for index in range(ROUNDS):
            terms = self.others * self.squares
            self.sums = np.bincount(layers.keys.ravel(), terms.ravel(), count).astype(float)
            self.sums[0] = np.inf
            told = self.squares / np.maximum(self.sums[layers.keys] - terms, 1e-15 * terms)
            self.precision = 1 / self.prior + told.sum(0)
            if index < ROUNDS - 1:
                self.others = 1 / np.maximum(self.precision - told, 1 / self.prior)

    @property
    def variance(self) -> Array:
        return 1 / self.precision

    def of_sums(self, sums: sparse.csr_array) -> Array:
        """The same for each row of `sums`, which takes a cell's place among its totals."""
        prior = sums.power(2) @ self.prior + TINY
        precision, rows = 1 / prior, np.arange(len(self.prior) + 1)
        for layer, keys in enumerate(self.layers.keys):
            squares = np.broadcast_to(self.squares, self.others.shape)[layer]

            def by_total(values: Array, keys: Array = keys) -> sparse.csr_array:
                return abs(sums) @ sparse.csr_array((values, keys, rows), (len(keys), self.count))

            # As the two parts of one complex product, their entries come in the same order.
            inside = by_total(self.prior + 1j * self.others[layer] * squares)
            own, counted = inside.data.real, inside.data.imag
            rest = np.maximum(self.sums[inside.indices] - counted, 1e-15 * counted + TINY)
            inside = sparse.csr_array(
                (1 / (1 / own + 1 / rest), inside.indices, inside.indptr), inside.shape
            )
            precision = precision + (1 / (inside.sum(1) + TINY) - 1 / prior).clip(0)
        return 1 / precision


def _distinct(layers: Layers, loose: Array, count: int, ignored: Array | None) -> Layers:
    """Without a total that counts just the same loose variables as another."""
    marks = np.random.default_rng(0).integers(1, 1 << 30, len(loose)) * 1.0 * loose
    kept = np.zeros(count, bool)
    sums = np.abs(layers.add_up(marks, count))
    sums[0] = 0
    if ignored is not None:
        sums[ignored] = 0
    kept[np.unique(sums, return_index=True)[1]] = True
    return layers._replace(keys=layers.keys * kept[layers.keys])
