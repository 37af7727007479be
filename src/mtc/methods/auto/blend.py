"""The recipe that `auto` arrives at: blend, correct, reconcile, and bound."""

from dataclasses import dataclass

import numpy as np

from mtc.core.estimate import Block
from mtc.methods.auto.correction import correct, features
from mtc.methods.auto.ingredients import Ingredients, Predictors, gather
from mtc.methods.auto.intervals import Calibration, bounds
from mtc.methods.reconciliation.patch import Patch

CHUNK = 1 << 14  # cells whose features fit in cache


def mix(found: Ingredients, weights: dict[str, float]) -> np.ndarray:
    return np.sum([np.float32(weight) * found[name] for name, weight in weights.items()], axis=0)


def corrected(blend: np.ndarray, change: np.ndarray, signed: bool) -> np.ndarray:
    return blend + change if signed else np.maximum(blend + change, 0.05 * blend)


@dataclass(frozen=True, eq=False)
class Blend:
    predictors: Predictors
    weights: dict[str, float]
    whole: tuple[int, ...]
    hints: tuple[str, ...] = ()  # views with a doubtful map, which inform but do not bind
    typical: float = 1.0
    coefficients: np.ndarray | None = None
    calibration: Calibration | None = None
    binding: bool = True  # false where the totals proved too noisy to be worth meeting

    def fill(self, patch: Patch) -> Block:
        cells = np.flatnonzero(patch.free)
        firm = patch.without(self.hints)
        found = gather(patch, firm, self.predictors, cells)
        estimates = mix(found, self.weights)
        offsets = np.zeros((2, len(cells)), np.float32)
        for start in range(0, len(cells) * (self.coefficients is not None), CHUNK):
            assert self.coefficients is not None and self.calibration is not None
            part = slice(start, start + CHUNK)
            own = {name: array[part] for name, array in found.items()}
            described = features(own, estimates[part], self.typical, patch.signed)
            change = correct(described, self.coefficients)
            estimates[part] = corrected(estimates[part], change, patch.signed)
            offsets[:, part] = self.calibration.offsets(described, estimates[part])
        start_table = np.zeros(patch.shape, np.float32)
        start_table.ravel()[cells] = estimates
        table = firm.rake(start_table) if self.binding else firm.pinned(start_table)
        if self.calibration is None:
            return Block(patch.selection, table)
        lower, upper = table.copy(), table.copy()
        # Around the estimates as they were calibrated, before the last raking moved them.
        ends = bounds(estimates, offsets, found["left_least"], patch.signed)
        lower.ravel()[cells], upper.ravel()[cells] = ends
        return Block(patch.selection, table, np.minimum(lower, table), np.maximum(upper, table))
