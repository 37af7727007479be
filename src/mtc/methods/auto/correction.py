"""The learned correction: a ridge regression of the blend's error on directions times contexts.

A direction is a way in which the blend may be off, such as towards the low-rank model. A context,
such as the cell's share of its total, says how far to go that way.
"""

from typing import NamedTuple

import numpy as np

from mtc.methods.auto.ingredients import Ingredients
from mtc.methods.holdout import PARTS

Array = np.ndarray
PENALTIES = 3.0 ** np.arange(-7, 5)


class Features(NamedTuple):
    directions: Array  # features x cells
    contexts: Array  # the first is constant
    lever: Array  # how far a unit of correction moves each cell
    slack: Array  # the share of its tightest total that other cells take; 0 if it is determined


def features(found: Ingredients, blend: Array, typical: float, signed: bool) -> Features:
    floor = np.float32(typical * (1 if signed else 1e-9))
    size = np.abs(blend) + floor

    def gap(first: Array, second: Array) -> Array:
        return (first - second) / (np.abs(first) + np.abs(second) + floor)

    def log_ratio(top: Array, bottom: Array | float, least: Array | float = 1e-3) -> Array:
        return np.log(np.clip(top / (np.abs(bottom) + floor), least, 1e2))

    adjusted, first, last = found["shares_unraked"], found["left_first"], found["left_last"]
    balance = np.nan_to_num(gap(first, last))
    directions = [
        gap(found["flat"], blend),
        gap(found["shares"], blend),
        gap(found["low_rank"], blend),
        gap(found["echoed"], found["shares"]),
        gap(found["low_rank_unraked"], adjusted),
        gap(found["stepped"], found["smooth"]),
        gap(found["base"], found["smooth"]),
        gap(found["elastic"], found["base"]),
        gap(adjusted, found["base"]),
        gap(found["shares"], adjusted),
        *(
            found[f"{name}_excess"] / (found[f"{name}_size"] + np.abs(adjusted) + floor)
            for name in ("near", "around")
        ),
    ]
    slack = (
        np.ones_like(blend) if signed else np.clip(1 - blend / (found["left_least"] + floor), 0, 1)
    )
    contexts = [
        np.ones_like(blend),
        log_ratio(size, typical, np.minimum(found["series"] / typical, 1) * 1e-3 + 1e-9),
        *(np.nan_to_num(log_ratio(size, left)) for left in (first, last)),
        *(np.isnan(left) for left in (first, last)),
        log_ratio(found["series_steps"], found["series"]),
        log_ratio(found["series_swings"], found["series"]),
        gap(found["smooth"], found["series"]),
        found["near_count"],
    ]
    # Where two totals leave the same amount, one cell probably holds it.
    directions.append((np.abs(balance) < 1e-6) * (found["left_least"] < np.inf) * slack)
    directions.append(np.clip(10 * balance, -1, 1) * (1 - slack))
    lever = (size + np.minimum(found["series"], np.float32(0.02 * typical))) * np.sqrt(slack)
    return Features(np.array(directions, np.float32), np.array(contexts, np.float32), lever, slack)


def _rows(found: Features) -> Array:
    """Directions, and a constant through which a context acts by itself."""
    return np.vstack([found.directions, found.contexts[:1] * np.float32(0.06)])


def correct(found: Features, coefficients: Array) -> Array:
    """The change of each cell. The last column weighs each direction times its own magnitude."""
    rows = _rows(found)
    gates = coefficients[:, :-1] @ found.contexts + coefficients[:, -1:] * np.abs(rows)
    return np.einsum("dc,dc->c", gates, rows) * found.lever


def fit_correction(
    found: Features, errors: Array, weights: Array, parts: Array
) -> tuple[Array, Array]:
    """Coefficients, and each cell's change by coefficients fitted without its part."""
    rows = _rows(found)
    centre, spread = found.contexts.mean(1), 2 * found.contexts.std(1) + 0.2
    centre[0], spread[0] = 0, 0.5
    standard = (found.contexts - centre[:, None]) / spread[:, None]
    design = np.concatenate([rows[:, None] * standard, (rows * np.abs(rows))[:, None]], axis=1)
    design = design.reshape(-1, len(errors))
    root = np.sqrt(weights / weights.mean()).astype(np.float32)
    grams, targets = [], []
    for part in range(PARTS):
        own = (design[:, parts == part] * (root * found.lever)[parts == part]).astype(np.float64)
        grams.append(own @ own.T)
        targets.append(own @ (errors * root)[parts == part])
    gram, target = np.sum(grams, 0), np.sum(targets, 0)
    penalties = PENALTIES * (np.trace(gram) / len(gram) + 1e-100)
    fits = np.array(
        [_ridge_path(gram - g, target - t, penalties) for g, t in zip(grams, targets, strict=True)]
    )
    gains = 2 * np.einsum("kpi,ki->kp", fits, targets) - ((fits @ np.array(grams)) * fits).sum(2)
    sure = gains.mean(0) - 0.5 * gains.std(0) / np.sqrt(PARTS)
    best = int(sure.argmax())
    if sure[best] <= 0:
        return np.zeros((len(rows), len(standard) + 1), np.float32), np.zeros_like(errors)
    changes = (fits[:, best] @ design)[parts, np.arange(len(parts))] * found.lever
    coefficients = _ridge_path(gram, target, penalties)[best].reshape(len(rows), -1)
    coefficients[:, :-1] /= spread
    coefficients[:, 0] -= coefficients[:, :-1] @ centre
    return coefficients.astype(np.float32), changes.astype(np.float32)


def _ridge_path(gram: Array, target: Array, penalties: Array) -> Array:
    values, vectors = np.linalg.eigh(gram)
    return (target @ vectors / (values + penalties[:, None])) @ vectors.T
