"""The classes that a file of format 1 names, and the cells that they stand for. Frozen."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mtc.core.cells import Cells, Selection
from mtc.core.estimate import Block, Blockwise, CPModel
from mtc.core.problem import Problem
from mtc.storage.format1 import estimates
from mtc.storage.format1.patch import Patch, split, totals_on

Array = np.ndarray
Found = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Raked:
    start: CPModel
    floor: float


@dataclass(frozen=True, eq=False)
class Effect:
    codes: tuple[Array, ...]
    table: Array
    sloped: bool


@dataclass(frozen=True, eq=False)
class Predictors:
    effects: tuple[Effect, ...]
    model: CPModel
    level: float
    echoes: int


@dataclass(frozen=True, eq=False)
class Calibration:
    coefficients: Array
    span: Array
    edges: Array
    quantiles: Array


@dataclass(frozen=True, eq=False)
class Blend:
    predictors: Predictors
    weights: dict[str, float]
    whole: tuple[int, ...]  # the ordered modes
    hints: tuple[str, ...]
    typical: float
    coefficients: Array | None
    calibration: Calibration | None
    binding: bool


@dataclass(frozen=True, eq=False)
class Reconciled(Blockwise):
    problem: Problem
    recipe: Raked | Blend
    signed: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.problem.shape

    @cached_property
    def selections(self) -> list[Selection]:
        return split(self.problem, self.recipe.whole if isinstance(self.recipe, Blend) else ())

    def read(self, index: int) -> Block:
        selection, recipe, signed = self.selections[index], self.recipe, self.signed
        observed, views = self.problem.observed.take(selection), totals_on(self.problem, selection)
        patch = Patch(observed, views, signed)
        if isinstance(recipe, Raked):
            start = recipe.start.block(selection).values
            return Block(
                selection, patch.rake(start if signed else np.maximum(start, recipe.floor))
            )
        firm = Patch(observed, [view for view in views if view.name not in recipe.hints], signed)
        found = _ingredients(patch, firm, recipe, selection)
        values = np.sum([np.float32(w) * found[name] for name, w in recipe.weights.items()], axis=0)
        if recipe.calibration is not None:
            values, lower, upper = _corrected(found, values, recipe, signed)
        start = np.zeros(patch.shape, np.float32)
        start[patch.free] = values
        table = firm.rake(start) if recipe.binding else firm.pinned(start)
        if recipe.calibration is None:
            return Block(selection, table)
        ends = table.copy(), table.copy()
        ends[0][patch.free], ends[1][patch.free] = lower, upper
        return Block(selection, table, np.minimum(ends[0], table), np.maximum(ends[1], table))


def _ingredients(patch: Patch, firm: Patch, blend: Blend, selection: Selection) -> Found:
    predictors, ordered = blend.predictors, list(blend.whole)
    time = max(ordered, key=lambda axis: patch.shape[axis], default=len(patch.shape) - 1)
    stepped, smooth = (estimates.shares(patch, ordered, predictors.level, s) for s in (False, True))
    blind = Patch(Cells.empty(patch.shape), patch.views, patch.signed)
    adjusted = base = blind.rake(smooth, rough=True)
    swing = base - smooth if patch.signed else (base - smooth) / (base + smooth + estimates.TINY)
    for effect in predictors.effects:
        classes = (codes[rows] for codes, rows in zip(effect.codes, selection, strict=True))
        change = effect.table[np.ix_(*classes)] * (swing if effect.sloped else 1)
        adjusted = adjusted + change if patch.signed else adjusted * np.maximum(1 + change, 1e-3)
    model = predictors.model.block(selection).values.astype(np.float32)
    low_rank = estimates.held_back(patch, model, adjusted, time)
    shares = patch.rake(adjusted, rough=True)
    steps = np.abs(np.diff(smooth, axis=time)).sum(time, keepdims=True) / patch.shape[time]
    dense = {
        "stepped": stepped,
        "smooth": smooth,
        "base": base,
        "elastic": estimates.elastic(patch, stepped, base, time),
        "shares_unraked": adjusted,
        "low_rank_unraked": low_rank,
        "flat": patch.rake(predictors.level, rough=True),
        "shares": shares,
        "low_rank": firm.rake(low_rank, rough=True),
        "echoed": estimates.echoed(patch, ordered, adjusted, shares, predictors.echoes),
        "series": np.abs(smooth).mean(time, keepdims=True),
        "series_steps": steps,
        "series_swings": np.abs(base - smooth).mean(time, keepdims=True),
    }
    for name, weights in estimates.NEIGHBOURS.items():
        sums = estimates.neighbours(
            patch.observed, adjusted, time, weights if ordered else weights[:0]
        )
        dense |= {f"{name}_excess": sums[0], f"{name}_size": sums[1], f"{name}_count": sums[2]}
    found = {name: np.broadcast_to(each, patch.shape)[patch.free] for name, each in dense.items()}
    left = patch.remaining.astype(np.float32)[patch.keys[:, patch.free.ravel()]]
    blank = np.full(left.shape[1], np.nan, np.float32)
    found["left_first"], found["left_last"] = (left[0], left[-1]) if len(left) else (blank, blank)
    return found | {"left_least": np.fmin.reduce(left, initial=np.inf)}


def _corrected(found: Found, blend: Array, recipe: Blend, signed: bool) -> tuple[Array, ...]:
    """The free cells' values and the ends of their intervals."""
    typical, coefficients, calibration = recipe.typical, recipe.coefficients, recipe.calibration
    assert coefficients is not None and calibration is not None
    floor = np.float32(typical * (1 if signed else 1e-9))
    size, most = np.abs(blend) + floor, found["left_least"]

    def gap(first: Array, second: Array) -> Array:
        return (first - second) / (np.abs(first) + np.abs(second) + floor)

    def log_ratio(top: Array, bottom: Array | float, least: Array | float = 1e-3) -> Array:
        return np.log(np.clip(top / (np.abs(bottom) + floor), least, 1e2))

    adjusted, first, last = found["shares_unraked"], found["left_first"], found["left_last"]
    balance = np.nan_to_num(gap(first, last))
    slack = np.ones_like(blend) if signed else np.clip(1 - blend / (most + floor), 0, 1)
    directions = [
        *(gap(found[name], blend) for name in ("flat", "shares", "low_rank")),
        gap(found["echoed"], found["shares"]),
        gap(found["low_rank_unraked"], adjusted),
        gap(found["stepped"], found["smooth"]),
        gap(found["base"], found["smooth"]),
        gap(found["elastic"], found["base"]),
        gap(adjusted, found["base"]),
        gap(found["shares"], adjusted),
        *(
            found[f"{name}_excess"] / (found[f"{name}_size"] + np.abs(adjusted) + floor)
            for name in estimates.NEIGHBOURS
        ),
        (np.abs(balance) < 1e-6) * (most < np.inf) * slack,
        np.clip(10 * balance, -1, 1) * (1 - slack),
    ]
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
    lever = (size + np.minimum(found["series"], np.float32(0.02 * typical))) * np.sqrt(slack)
    rows = np.array([*directions, np.full(len(blend), 0.06)], np.float32)
    gates = coefficients[:, :-1] @ np.array(contexts, "f4") + coefficients[:, -1:] * np.abs(rows)
    values = blend + np.einsum("dc,dc->c", gates, rows) * lever
    values = values if signed else np.maximum(values, 0.05 * blend)

    design = np.array([*contexts, *np.abs(rows[:-1]), np.log(slack + 1e-4)], np.float32)
    spread = np.exp(np.clip(calibration.coefficients @ design, *calibration.span))
    bins = np.searchsorted(calibration.edges, np.abs(values) / spread)
    below, above = calibration.quantiles.take(bins, 1) * spread
    rounding = np.float32(2e-5) * np.abs(values)
    lower, upper = values + np.minimum(below, -rounding), values + np.maximum(above, rounding)
    if signed:
        return values, lower, upper
    return (
        values,
        np.clip(lower, 0, most * (1 - np.float32(2e-5))),
        np.minimum(upper, most + rounding),
    )
