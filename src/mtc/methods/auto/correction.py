"""Blending the candidates, and correcting the blend by what held-out cells show of its errors.

The blend m is the convex mixture of least squared error (stacking: Breiman, Machine Learning 24,
1996). Its error is then regressed, with a ridge, on products of contrasts and contexts:

    x - m ≈ scale * Σ_jk β_jk contrast_j context_k

A contrast is a way in which the blend may be off, such as towards the low-rank model. A
context, such as the cell's share of its total or the contrast's own size, says how far to go that
way. This is a varying-coefficient model (Hastie and Tibshirani, JRSS B 55, 1993).
"""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mtc.methods.auto.candidates import LEAST_SHARE, Candidates
from mtc.methods.auto.effects import CAUTION
from mtc.methods.holdout import FOLDS

Array = np.ndarray
PENALTIES = 3.0 ** np.arange(-7, 5)  # times the mean square of a regressor
SMALL = 0.02  # of the typical size: a cell near zero may still be moved by this much
CONSTANT = 0.06  # a contrast through which a context acts alone, as large as the others tend to be
DECADES, LEADING_DECADES = 8, 2  # of size: those told apart, and those that weigh in the fit
RATIOS = (1e-3, 1e2)  # beyond these a context says no more
# Each contrast is the first estimate against the second.
CONTRASTS = {
    "low-rank model": ("low_rank", "blend"),
    "low-rank model, unraked": ("low_rank_unraked", "shares_unraked"),
    "pooling": ("pooled", "shares"),
    "swing of the totals": ("from_totals", "smooth"),
    "moving by variance": ("model", "shares"),
    "effects": ("without_path", "from_totals"),
    "path": ("shares_unraked", "without_path"),
    "raking": ("shares", "shares_unraked"),
}


class Features(NamedTuple):
    contrasts: Array  # features x cells, each from -1 to 1
    contexts: Array  # the first is constant
    scale: Array  # how far a unit of correction moves each cell
    freedom: Array  # the share of its tightest total that other cells take; 0 if it takes all
    guess: Array  # the model's own standard deviation


def features(candidates: Candidates, blend: Array, typical: float, signed: bool) -> Features:
    floor = np.float32(typical * (1 if signed else 1e-9))
    size, estimates = np.abs(blend) + floor, candidates | {"blend": blend}

    def contrast(first: Array, second: Array) -> Array:
        return (first - second) / (np.abs(first) + np.abs(second) + floor)

    def log_ratio(top: Array, bottom: Array | float, least: Array | float = RATIOS[0]) -> Array:
        return np.log(np.clip(top / (np.abs(bottom) + floor), least, RATIOS[1]))

    contrasts = [
        contrast(estimates[a], estimates[b])
        for a, b in CONTRASTS.values()
        if {a, b} <= set(estimates)
    ]
    level, total = candidates["series_level"], candidates["tightest_total"]
    counted = total < np.inf
    contexts = [
        np.ones_like(blend),
        log_ratio(size, typical, np.minimum(level / typical, 1) * RATIOS[0] + 1e-9),
        log_ratio(size, total) * counted,
        ~counted,
        log_ratio(candidates["spread"], size),
        candidates["unseen"],
    ]
    contexts += [np.log1p(candidates["distance"])] if "distance" in candidates else []
    if "smooth" in candidates:
        contexts += [
            log_ratio(candidates[name], level) for name in ("series_roughness", "series_swing")
        ]
        contexts.append(contrast(candidates["smooth"], level))
    freedom = np.ones_like(blend) if signed else np.clip(1 - blend / (total + floor), 0, 1)
    scale = (size + np.minimum(level, np.float32(SMALL * typical))) * np.sqrt(freedom)
    guess = candidates["spread"] + np.float32(1e-4) * size
    return Features(
        np.array(contrasts, np.float32), np.array(contexts, np.float32), scale, freedom, guess
    )


def _with_constant(cell_features: Features) -> Array:
    return np.vstack([cell_features.contrasts, cell_features.contexts[:1] * np.float32(CONSTANT)])


def stack(
    candidates: Candidates, names: tuple[str, ...], truth: Array, weights: Array
) -> tuple[dict[str, float], float]:
    """The best mixture of those candidates that there are, and its squared error."""
    names = tuple(name for name in names if name in candidates)
    errors = np.array([candidates[name] - truth for name in names], np.float64)
    gram = (errors * weights) @ errors.T
    gram += np.eye(len(names)) * (1e-9 * gram.diagonal() + 1e-100)
    best: tuple[dict[str, float], float] = {}, np.inf
    for size in range(1, len(names) + 1):  # few enough to try every subset
        for subset in combinations(range(len(names)), size):
            shares = np.linalg.solve(gram[np.ix_(subset, subset)], np.ones(size))
            if shares.min() > 0 and (error := 1 / shares.sum()) < best[1]:
                best = (
                    {names[i]: float(s * error) for i, s in zip(subset, shares, strict=True)},
                    error,
                )
    return best


@dataclass(frozen=True, eq=False)
class Correction:
    mixture: dict[str, float]
    typical: float
    signed: bool
    coefficients: Array | None = None  # contrasts x contexts; the last is the contrast's own size
    reach: Array | None = None  # how much of blend and correction each decade of size takes

    def blend(self, candidates: Candidates) -> tuple[Array, Features]:
        blend = np.sum(
            [np.float32(w) * candidates[name] for name, w in self.mixture.items()], axis=0
        )
        return blend, features(candidates, blend, self.typical, self.signed)

    def changed(self, blend: Array, change: Array) -> Array:
        return (
            blend + change
            if self.signed
            else np.maximum(blend + change, np.minimum(LEAST_SHARE * blend, blend))
        )

    def estimate(self, candidates: Candidates) -> tuple[Array, Features]:
        blend, cell_features = self.blend(candidates)
        if self.coefficients is not None:
            rows, beta = _with_constant(cell_features), self.coefficients
            gates = beta[:, :-1] @ cell_features.contexts + beta[:, -1:] * np.abs(rows)
            blend = self.changed(blend, np.einsum("dc,dc->c", gates, rows) * cell_features.scale)
        return self.reached(candidates, blend), cell_features

    def reached(self, candidates: Candidates, values: Array) -> Array:
        """The shares' estimate, moved towards `values` by the `reach` of each cell's decade."""
        if self.reach is None or self.reach.min() == 1:
            return values
        start = candidates["shares"]
        return start + self.reach.take(decades(candidates, self.typical)) * (values - start)


def decades(candidates: Candidates, typical: float) -> Array:
    """How many powers of ten each cell's series lies below the typical size."""
    ratio = typical / (candidates["series_level"] + np.float32(typical * 0.1**DECADES))
    return np.log10(ratio.clip(1)).astype(np.intp).clip(max=DECADES - 1)


def fit_reach(decade: Array, errors: Array, changes: Array, weights: Array) -> Array:
    """For each decade of size, the share of the `changes` that best cuts the `errors`.

    Large series decide the blend and β, so small ones take only as much as helped them.
    """
    gain, cost = (
        np.bincount(decade, weights * changes * each.astype(float), DECADES)
        for each in (errors, changes)
    )
    reach = np.divide(gain, cost, out=np.ones(DECADES), where=cost > 0).clip(0, 1)
    reach[:LEADING_DECADES] = 1
    return reach.astype(np.float32)


def fit_coefficients(
    cell_features: Features, errors: Array, weights: Array, folds: Array
) -> tuple[Array | None, Array]:
    """β, unless it does not clearly help, and each cell's change by a β fitted without its fold."""
    # Contexts are scaled to the size of a contrast, and one that barely varies is not blown up.
    centre, spread = cell_features.contexts.mean(1), 2 * cell_features.contexts.std(1) + 0.2
    centre[0], spread[0] = 0, 0.5
    standard = (cell_features.contexts - centre[:, None]) / spread[:, None]
    contrasts = _with_constant(cell_features)
    design = np.concatenate(
        [contrasts[:, None] * standard, (contrasts * np.abs(contrasts))[:, None]], axis=1
    )
    design = design.reshape(-1, len(errors))
    root = np.sqrt(weights / weights.mean()).astype(np.float32)
    grams, targets = [], []
    for in_fold in (folds == fold for fold in range(FOLDS)):
        rows = (design[:, in_fold] * (root * cell_features.scale)[in_fold]).astype(np.float64)
        grams.append(rows @ rows.T)
        targets.append(rows @ (errors * root)[in_fold])
    gram, target = np.sum(grams, 0), np.sum(targets, 0)
    penalties = PENALTIES * (np.trace(gram) / len(gram) + 1e-100)
    fits = np.array(
        [_ridge_path(gram - g, target - t, penalties) for g, t in zip(grams, targets, strict=True)]
    )
    gains = 2 * np.einsum("kpi,ki->kp", fits, targets) - ((fits @ np.array(grams)) * fits).sum(2)
    sure_gains = gains.mean(0) - CAUTION * gains.std(0) / np.sqrt(FOLDS)
    best = int(sure_gains.argmax())
    if sure_gains[best] <= 0:
        return None, np.zeros_like(errors)
    changes = (fits[:, best] @ design)[folds, np.arange(len(folds))] * cell_features.scale
    coefficients = _ridge_path(gram, target, penalties)[best].reshape(len(contrasts), -1)
    coefficients[:, :-1] /= spread
    coefficients[:, 0] -= coefficients[:, :-1] @ centre
    return coefficients.astype(np.float32), changes.astype(np.float32)


def _ridge_path(gram: Array, target: Array, penalties: Array) -> Array:
    values, vectors = np.linalg.eigh(gram)
    return (target @ vectors / (values + penalties[:, None])) @ vectors.T
