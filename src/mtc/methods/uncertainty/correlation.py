"""How errors go together: a cell's normal score is a sum of independent parts,

    z = Σ_S sqrt(ρ_S) z_S + sqrt(1 - Σ_S ρ_S) z_own,

where the cells that have the same labels on the modes S share z_S. These are the variance
components of an analysis of variance.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from mtc.core.cells import Cells, Selection

Array = np.ndarray
Shared = dict[tuple[int, ...], float]  # S -> ρ_S
MOST_SHARED = 0.95  # of the variance, so that every cell keeps an error of its own
# A few pairs of errors say little, so ρ is shrunk as if so many more had shown the usual share
# along a single mode, and none otherwise.
PRIOR_PAIRS, USUAL_SHARE = 50, 0.1
POOL = 1 << 16  # normal numbers that the classes of one S draw theirs from


def subsets(n_modes: int) -> list[tuple[int, ...]]:
    """None, each one, and all but one or two of the modes; the smaller first."""
    sizes = sorted({0, 1, n_modes - 2, n_modes - 1} & set(range(n_modes)))
    return [each for size in sizes for each in itertools.combinations(range(n_modes), size)]


def capped(shared: Shared) -> Shared:
    scale = min(1.0, MOST_SHARED / (sum(shared.values()) or 1))
    return {modes: share * scale for modes, share in shared.items() if share > 0}


def estimate_shared(errors: Array, spread: Array, coords: Array, folds: Array) -> Shared:
    """From the products of the errors that share a class, weighted as they are in a sum.

    Only cells that were hidden together are paired: otherwise each helped to estimate the other.
    """
    shared: Shared = {}
    errors = errors.astype(np.float64)
    spread = spread.astype(np.float64)
    spread /= spread.max()  # or its fourth power could overflow
    unit = np.sqrt((errors @ errors) / (spread @ spread)) or 1.0
    errors = errors / unit
    for modes in subsets(len(coords)):
        key = folds.astype(np.int64)
        for mode in modes:
            key = key * (int(coords[mode].max()) + 1) + coords[mode]
        classes = np.unique(key, return_inverse=True)[1]
        found, possible = (
            np.bincount(classes, each) ** 2 - np.bincount(classes, each**2)
            for each in (errors, spread)
        )
        pairs = own = 0.0
        if possible.sum() > 1e-9 * (spread @ spread):
            inherited = sum(share for other, share in shared.items() if set(other) < set(modes))
            own = float(found.sum() / possible.sum()) - inherited
            # As many pairs of equal weight would tell as much.
            squares = np.bincount(classes, spread**2) ** 2 - np.bincount(classes, spread**4)
            pairs = float(possible.sum() ** 2 / (2 * squares.sum() + 1e-300))
        usual = USUAL_SHARE * (len(modes) == len(coords) - 1)
        shared[modes] = max((pairs * own + PRIOR_PAIRS * usual) / (pairs + PRIOR_PAIRS), 0.0)
    return capped(shared)


class Scores:
    """The normal scores of one plausible table, the same whichever block asks first."""

    def __init__(self, shape: Sequence[int], shared: Shared, seed: Sequence[int]) -> None:
        self.seed, self.own = seed, np.sqrt(1 - sum(shared.values()))
        rng = np.random.default_rng([*seed, 0])
        self.parts = [
            (
                np.sqrt(share) * rng.standard_normal(POOL if modes else 1, np.float32),
                {m: rng.integers(POOL, size=shape[m], dtype=np.uint16) for m in modes},
            )
            for modes, share in shared.items()
        ]

    def on(self, selection: Selection, cells: Array) -> Array:
        coords = Cells(tuple(map(len, selection)), cells, cells).coords()
        common = np.zeros(len(cells), np.float32)
        for pool, codes in self.parts:
            index = np.zeros((), np.uint16)  # its sums wrap around the pool
            for mode, own in codes.items():
                index = index + own[selection[mode]].take(coords[mode])
            common += pool.take(index)
        rng = np.random.default_rng([*self.seed, 1, *(int(rows[0]) for rows in selection)])
        return common + self.own * rng.standard_normal(len(cells), np.float32)
