"""How near an estimate is to the truth.

PoF is 1 - ||truth - estimate|| / ||truth||, which a few large cells can decide. WAPE is the sum of
|truth - estimate| over the sum of |truth|. The interval score is the width of an interval, plus
2 / (1 - level) times the distance by which it misses the truth.
"""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from mtc.core.cells import Cells
from mtc.core.estimate import Basis, CPModel, Estimate
from mtc.core.tensor import Tensor
from mtc.methods.contract import Options
from mtc.scoring.masks import values_at

CHUNK = 1 << 18
MOST_VISITED = 1e9  # cells of a factor model. Unlike its PoF, its WAPE needs every one.


def score(
    estimate: Estimate, truth: Tensor, observed: Cells, level: float | None = None
) -> dict[str, float]:
    """`pof` over the known cells of `truth`; `pof_hidden`, `rmse_hidden` and `wape_hidden` over
    those not observed.

    For an estimate with intervals, `coverage_uncertain` is the share inside theirs of the hidden
    cells that the inputs do not determine, and `interval_width` and `interval_score` are means
    there. `coverage` and `coverage_nonzero` count determined cells too. `level` is that of the
    intervals, if not the usual one. An undefined score is NaN.
    """
    return scores_from(error_sums(estimate, truth, observed, level))


def error_sums(
    estimate: Estimate, truth: Tensor, observed: Cells, level: float | None = None
) -> dict[str, float]:
    """The sums behind `score`. Those of disjoint parts of a tensor add up, name by name."""
    if tuple(estimate.shape) != tuple(truth.shape):
        raise ValueError(f"The estimate has shape {estimate.shape}, the truth {truth.shape}.")
    if not isinstance(estimate, CPModel):
        return _block_sums(estimate, truth, observed, level or Options.level)
    error, norm = _model_sums(estimate, truth)
    hidden_error, hidden_norm = error, norm
    distance, size = _model_distance(estimate, truth), _absolutes(truth.cells.values)
    for chunk in observed.chunks(CHUNK):
        actual = values_at(truth.cells, chunk.keys).astype(np.float64)
        residual = actual - estimate.at(chunk)
        hidden_error -= _squares(residual)
        hidden_norm -= _squares(actual)
        distance -= _absolutes(residual)
        size -= _absolutes(actual)
    if hidden_norm < 1e-13 * norm:  # only the rounding of the subtraction is left
        hidden_norm = size = 0.0
    known = truth.cells.size if truth.absent_is_zero else len(truth.cells)
    hidden = {"hidden_error": hidden_error, "hidden_norm": hidden_norm}
    hidden |= {"hidden_distance": distance, "hidden_size": size}
    return {"error": error, "norm": norm, **hidden, "hidden_cells": known - len(observed)}


def scores_from(sums: Mapping[str, float]) -> dict[str, float]:
    scores = {
        "pof": fitness(sums["error"], sums["norm"]),
        "pof_hidden": fitness(sums["hidden_error"], sums["hidden_norm"]),
    }
    hidden = sums["hidden_cells"]
    scores["rmse_hidden"] = math.sqrt(max(sums["hidden_error"], 0) / hidden) if hidden else math.nan
    size = sums["hidden_size"]
    scores["wape_hidden"] = max(sums["hidden_distance"], 0) / size if size > 0 else math.nan
    for suffix in ("", "_nonzero", "_uncertain"):
        if (cells := sums.get(f"intervals{suffix}")) is not None:
            scores[f"coverage{suffix}"] = sums[f"covered{suffix}"] / cells if cells else math.nan
    if cells is not None:
        scores["interval_width"] = sums["width"] / cells if cells else math.nan
        scores["interval_score"] = (sums["width"] + sums["penalty"]) / cells if cells else math.nan
    return scores


def model_pof(model: CPModel, truth: Tensor) -> float:
    """`pof` alone, for the curve of a fit."""
    return fitness(*_model_sums(model, truth))


def fitness(squared_error: float, squared_norm: float) -> float:
    return 1 - math.sqrt(max(squared_error, 0) / squared_norm) if squared_norm > 0 else math.nan


def _squares(array: np.ndarray) -> float:
    # Not BLAS: its threads would spin on after the call, inside a fit that is being timed.
    flat = array.ravel()
    return float(np.einsum("i,i->", flat, flat, dtype=np.float64))


def _absolutes(array: np.ndarray) -> float:
    flat = array.ravel()
    pieces = (flat[start : start + CHUNK] for start in range(0, len(flat), CHUNK))
    return float(sum(np.abs(piece).sum(dtype=np.float64) for piece in pieces))


def _model_distance(model: CPModel, truth: Tensor) -> float:
    """The sum of absolute errors over the known cells."""
    has_zeros = truth.absent_is_zero and len(truth.cells) < truth.cells.size
    if has_zeros and truth.cells.size > MOST_VISITED:
        return math.nan
    distance = listed = 0.0
    for chunk in truth.cells.chunks(CHUNK):
        fitted = model.at(chunk)
        listed += _absolutes(fitted)
        distance += _absolutes(fitted - chunk.values)
    if has_zeros:
        distance += sum(_absolutes(block.values) for block in model.blocks()) - listed
    return distance


def _model_sums(model: CPModel, truth: Tensor) -> tuple[float, float]:
    """Squared error and norm from the listed cells and the Gram matrices of the factors."""
    model = CPModel(tuple(np.asarray(factor, np.float64) for factor in model.factors))
    error = norm = listed = 0.0
    for chunk in truth.cells.chunks(CHUNK):
        fitted = model.at(chunk)
        listed += _squares(fitted)
        error += _squares(fitted - chunk.values)
        norm += _squares(chunk.values)
    if truth.absent_is_zero and len(truth.cells) < truth.cells.size:
        error += model.squared_norm() - listed  # what the model puts where the truth is zero
    return error, norm


def _block_sums(
    estimate: Estimate, truth: Tensor, observed: Cells, level: float
) -> dict[str, float]:
    penalty = 2 / (1 - level) if level < 1 else math.nan
    sums: dict[str, float] = defaultdict(float)
    for block in estimate.blocks():
        actual = truth.block(block.selection).ravel()
        residual = np.subtract(block.values.ravel(), actual, dtype=np.float64)
        hidden = ~np.isnan(actual)
        if not truth.absent_is_zero:
            actual[~hidden] = residual[~hidden] = 0
        sums["error"] += _squares(residual)
        sums["norm"] += _squares(actual)
        seen = observed.locate(block.selection)[1]
        hidden[seen] = actual[seen] = residual[seen] = 0
        sums["hidden_error"] += _squares(residual)
        sums["hidden_norm"] += _squares(actual)
        sums["hidden_distance"] += _absolutes(residual)
        sums["hidden_size"] += _absolutes(actual)
        sums["hidden_cells"] += int(np.count_nonzero(hidden))
        if block.lower is not None and block.upper is not None:
            lower, upper = block.lower.ravel(), block.upper.ravel()
            inside = (lower <= actual) & (actual <= upper)
            uncertain = hidden & (
                lower < upper if block.basis is None else block.basis.ravel() > Basis.DETERMINED
            )
            # The truth has been through float32, and a determined cell is a difference of totals.
            inside |= ~uncertain & (np.abs(residual) <= 1e-3 * np.abs(actual))
            sums["width"] += float((upper - lower)[uncertain].sum(dtype=np.float64))
            missed = uncertain & ~inside
            miss = _absolutes(actual[missed] - actual[missed].clip(lower[missed], upper[missed]))
            sums["penalty"] += penalty * miss if miss else 0.0
            for suffix, cells in (
                ("", hidden),
                ("_nonzero", actual != 0),
                ("_uncertain", uncertain),
            ):
                sums[f"intervals{suffix}"] += int(np.count_nonzero(cells))
                sums[f"covered{suffix}"] += int(np.count_nonzero(cells & inside))
    return dict(sums)
