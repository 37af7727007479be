"""Forecasts from a completed history, chosen by a backtest and scored by horizon."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np

from mtc.core.blocks import split
from mtc.core.cells import Cells, Selection, everything, take_dense
from mtc.core.estimate import Block, CPModel, Estimate
from mtc.core.problem import Mode, time_axis
from mtc.core.tensor import Tensor
from mtc.forecast.extrapolation import (
    Continuation,
    NonNegative,
    cycle_weights,
    extend_factor,
    process_weights,
    with_axis,
)
from mtc.forecast.intervals import Band, fit_band
from mtc.forecast.timeline import future_labels
from mtc.methods.contract import Fit
from mtc.runtime.errors import InputError, MethodNotApplicable, unknown_name
from mtc.runtime.limits import require_memory
from mtc.scoring.metrics import fitness

# Simplest first: that one wins a tie in the backtest.
FORECASTERS = ("last-value", "seasonal-naive", "seasonal-mean", "gp", "gp-periodic", "gp-series")
CYCLES = 3  # averaged by `seasonal-mean`
FEWEST_RECENT = 21  # steps that `gp-series` sees where the cycles are shorter
ON_FACTORS = ("gp", "gp-periodic")
SHORTEST_HISTORY = 3
MAX_HORIZON = 10_000
REHEARSALS = 3  # origins from which a forecaster's errors are measured, for its intervals

Plausible = Iterable[Block]  # blocks of one plausible table


@dataclass(frozen=True, eq=False)
class Forecast:
    """The steps after a history. `backtest` has each candidate's PoF, if one was chosen."""

    estimate: Estimate
    modes: tuple[Mode, ...]
    forecaster: str
    backtest: dict[str, float] = field(default_factory=dict)
    band: Band | None = None

    def block(self, selection: Selection) -> Block:
        block = self.estimate.block(selection)
        return block if self.band is None else self.band.around(block)

    def blocks(self) -> Iterator[Block]:
        return map(self.block, split(self.estimate.shape))


def hold_back(truth: Tensor, horizon: int) -> tuple[Tensor, Tensor]:
    """Cut off the last `horizon` time steps, before anything is built from the rest."""
    _check_horizon(horizon, least=0)
    axis = time_axis(truth.modes, "Holding back a horizon")
    mode = truth.modes[axis]
    cut = len(mode) - horizon
    if horizon and cut < SHORTEST_HISTORY:
        raise InputError(
            f"A 'horizon' of {horizon} leaves too little of the {len(mode)} steps of "
            f"'{mode.name}' to learn from. Keep at least {SHORTEST_HISTORY}."
        )
    return _window(truth, axis, 0, cut), _window(truth, axis, cut, len(mode))


def forecast(
    fit: Fit,
    modes: Sequence[Mode],
    horizon: int,
    forecaster: str = "auto",
    *,
    observed: Cells | None = None,
    level: float | None = None,
    plausible: Plausible | None = None,
) -> Forecast:
    """The next `horizon` steps. `observed` cells take the place of their estimates as history.

    With a `level` it has intervals, measured against a `plausible` history if there is one.
    """
    if forecaster not in ("auto", *FORECASTERS):
        raise unknown_name("forecaster", forecaster, ("auto", *FORECASTERS))
    history = _History(fit, tuple(modes), horizon, observed)
    if forecaster == "auto":
        ahead = history.best(history.forecast)
    elif obstacle := history.obstacle(forecaster):
        raise MethodNotApplicable(f"The forecaster '{forecaster}' {obstacle}. Use 'auto'.")
    else:
        ahead = history.forecast(forecaster)
    return ahead if level is None else history.banded(ahead, level, plausible)


def forecast_all(
    fit: Fit, modes: Sequence[Mode], horizon: int, *, observed: Cells | None = None,
    level: float | None = None, plausible: Plausible | None = None,
) -> dict[str, Forecast]:  # fmt: skip
    """Every forecaster that applies, and under "auto" the one that the backtest prefers.

    That one has intervals, if a `level` is given.
    """
    history = _History(fit, tuple(modes), horizon, observed)
    forecasts = {name: history.forecast(name) for name in history.forecasters}
    best = history.best(forecasts.__getitem__)
    return forecasts | {"auto": best if level is None else history.banded(best, level, plausible)}


def score_forecast(forecast: Forecast, future: Tensor) -> dict[str, np.ndarray]:
    """At each horizon, the PoF of that step and of each series' sum up to it, on known cells."""
    if tuple(forecast.estimate.shape) != tuple(future.shape):
        raise ValueError(f"The forecast is {forecast.estimate.shape}, the future {future.shape}.")
    axis = time_axis(forecast.modes, "Scoring a forecast")
    sums = _step_sums(forecast.estimate, future.block, axis)
    daily, cumulative = (np.array(list(map(fitness, *pair))) for pair in sums)
    horizon = np.arange(1, len(daily) + 1)
    scores = {"horizon": horizon, "pof_daily": daily, "pof_cumulative": cumulative}
    return scores if forecast.band is None else scores | _coverage(forecast, future, axis)


def _coverage(forecast: Forecast, future: Tensor, axis: int) -> dict[str, np.ndarray]:
    """At each horizon, over the known cells but for those that are zero and forecast to stay so."""
    inside, counted = np.zeros((2, future.shape[axis]))
    others = tuple(other for other in range(len(future.shape)) if other != axis)
    for selection in split(future.shape, whole=(axis,)):
        block, actual = forecast.block(selection), future.block(selection)
        uncertain = ~np.isnan(actual) & ((block.lower != block.upper) | (actual != block.values))
        inside += (uncertain & (block.lower <= actual) & (actual <= block.upper)).sum(others)
        counted += uncertain.sum(others)
    return {"coverage": inside / np.where(counted, counted, np.nan)}


class _History:
    """A completed history. Its last steps are read once and serve every forecaster."""

    def __init__(
        self, fit: Fit, modes: tuple[Mode, ...], horizon: int, observed: Cells | None
    ) -> None:
        _check_horizon(horizon, least=1)
        self.estimate, self.modes, self.horizon = fit.estimate, modes, int(horizon)
        self.model = fit.estimate if isinstance(fit.estimate, CPModel) else fit.model
        self.observed = Cells.empty(fit.estimate.shape) if observed is None else observed
        self.axis = time_axis(modes, "A forecast")
        self.time = modes[self.axis]
        if len(self.time) < SHORTEST_HISTORY:
            raise InputError(
                f"A forecast needs at least {SHORTEST_HISTORY} steps of '{self.time.name}', "
                f"and there are {len(self.time)}."
            )
        self.period = min(self.time.periods, default=1)
        self.rehearsal = min(self.horizon, max(1, len(self.time) // 4))  # steps of the backtest
        self.memory = max(CYCLES * self.period, FEWEST_RECENT)
        self.start = max(0, len(self.time) - REHEARSALS * self.rehearsal - self.memory)
        self.recent, self.non_negative = self._read_recent()
        self.latest = self._steps(len(self.time) - self.memory, len(self.time))  # stored once
        self.forecasters = [name for name in FORECASTERS if not self.obstacle(name)]

    def obstacle(self, forecaster: str) -> str | None:
        if forecaster in ON_FACTORS and self.model is None:
            return "extends a time factor, and this method has no factors"
        if forecaster in ("seasonal-naive", "gp-periodic") and not self.time.periods:
            return f"needs '{self.time.name}' to span two days, weeks or years in shorter steps"
        return None

    def forecast(self, forecaster: str) -> Forecast:
        future = replace(
            self.time, labels=future_labels(self.time.labels, self.horizon, self.time.name)
        )
        estimate = self._extend(forecaster, len(self.time), self.horizon)
        return Forecast(estimate, with_axis(self.modes, self.axis, future), forecaster)

    def best(self, make: Callable[[str], Forecast]) -> Forecast:
        """The forecaster that best foretells the end of the history from what came before it."""
        origin = len(self.time) - self.rehearsal
        actual = self._steps(origin, len(self.time))
        errors, backtest = {}, {}
        for name in self.forecasters:
            rehearsed = self._extend(name, origin, self.rehearsal)
            sums = _step_sums(rehearsed, lambda rows: take_dense(actual, rows), self.axis)
            errors[name], norm = sums[0].sum(axis=1)
            backtest[name] = fitness(errors[name], norm)
        return replace(make(min(errors, key=errors.__getitem__)), backtest=backtest)

    def banded(self, ahead: Forecast, level: float, plausible: Plausible | None) -> Forecast:
        """Without a plausible history, errors are measured on the observed cells."""
        end, whole = len(self.time), everything(self.estimate.shape)
        origins = [end - self.rehearsal * (back + 1) for back in range(REHEARSALS)]
        origins = origins[:1] + [each for each in origins[1:] if each >= max(end // 2, self.period)]
        window = with_axis(whole, self.axis, np.arange(origins[-1], end))
        if plausible is None:
            actual = self.observed.take(window).to_dense(np.nan)
        else:
            actual = np.full(tuple(map(len, window)), np.nan, np.float32)
            for block in plausible:
                self._copy(block, origins[-1], actual)

        def variance(origin: int) -> np.ndarray:
            return self._steps(origin - self.memory, origin).var(self.axis, keepdims=True)

        rehearsals = []
        for origin in origins:
            rehearsed = self._extend(ahead.forecaster, origin, self.rehearsal)
            steps = np.arange(self.rehearsal) + origin - origins[-1]
            values = rehearsed.block(everything(rehearsed.shape)).values.astype(np.float32)
            rehearsals.append((values, actual.take(steps, self.axis), variance(origin)))
        band = fit_band(
            rehearsals, variance(end), self.axis, self.horizon, level, self.non_negative
        )
        return replace(ahead, band=band)

    def _extend(self, forecaster: str, origin: int, horizon: int) -> Estimate:
        """Forecast from the steps before `origin`."""
        if forecaster in ON_FACTORS:
            assert self.model is not None
            periods = self.time.periods if forecaster == "gp-periodic" else ()
            factor = extend_factor(self.model.factors[self.axis][:origin], horizon, periods)
            return self._bounded(CPModel(with_axis(self.model.factors, self.axis, factor)))
        whole = origin == len(self.time)
        recent = self.latest if whole else self._steps(origin - self.memory, origin)
        if forecaster == "gp-series":
            weights = process_weights(recent, self.axis, horizon, self.time.periods)
            return self._bounded(Continuation(recent, self.axis, weights))
        period = 1 if forecaster == "last-value" else self.period
        cycles = CYCLES if forecaster == "seasonal-mean" else 1
        weights = cycle_weights(recent.shape[self.axis], horizon, period, cycles)
        return Continuation(recent, self.axis, weights)

    def _bounded(self, estimate: CPModel | Continuation) -> Estimate:
        return NonNegative(estimate) if self.non_negative else estimate

    def _steps(self, start: int, stop: int) -> np.ndarray:
        steps = slice(max(start - self.start, 0), stop - self.start)
        return self.recent[(slice(None),) * self.axis + (steps,)]

    def _read_recent(self) -> tuple[np.ndarray, bool]:
        """The steps from `start` on, and whether the history is non-negative."""
        whole = everything(self.estimate.shape)
        window = with_axis(whole, self.axis, whole[self.axis][self.start :])
        shape = tuple(map(len, window))
        require_memory(8 * math.prod(shape), "The forecast", "Forecast a part of the table.")
        recent = np.empty(shape, np.float32)
        lowest = math.inf
        if isinstance(self.estimate, CPModel):
            blocks, skipped = self.estimate.take(window).blocks(), 0
        else:
            blocks, skipped = self.estimate.blocks(), self.start
        for block in blocks:
            lowest = min(lowest, block.values.min())
            self._copy(block, skipped, recent)
        given = self.observed.take(window)
        recent.ravel()[given.keys] = given.values
        if len(self.observed):
            # A CP model dips below zero even when the data never do: there, the data decide.
            least_given = self.observed.values.min()
            lowest = least_given if isinstance(self.estimate, CPModel) else min(lowest, least_given)
        if lowest >= 0:
            np.maximum(recent, 0, out=recent)
        return recent, bool(lowest >= 0)

    def _copy(self, block: Block, skipped: int, recent: np.ndarray) -> None:
        steps = block.selection[self.axis] - skipped
        target = np.ix_(*with_axis(block.selection, self.axis, steps[steps >= 0]))
        recent[target] = block.values.compress(steps >= 0, self.axis)


def _check_horizon(horizon: Any, least: int) -> None:
    whole = isinstance(horizon, Integral) and not isinstance(horizon, bool)
    if not (whole and least <= horizon <= MAX_HORIZON):
        raise InputError(
            f"'horizon' must be a whole number of time steps from {least} to {MAX_HORIZON:,}, "
            f"not {horizon!r}."
        )


def _window(truth: Tensor, axis: int, start: int, stop: int) -> Tensor:
    """`Tensor.take` for a run of steps, with no temporary as long as the cells."""
    mode = truth.modes[axis]
    if stop - start == len(mode):
        return truth
    inside = [np.empty(0, bool)]
    for chunk in truth.cells.chunks():
        steps = chunk.coord(axis)
        inside.append((steps >= start) & (steps < stop))
    kept = truth.cells.where(np.concatenate(inside))
    after = math.prod(truth.shape[axis + 1 :])
    for chunk in kept.chunks():
        series = chunk.keys // (len(mode) * after)
        chunk.keys[:] -= (series * (len(mode) - (stop - start)) + start) * after
    modes = with_axis(truth.modes, axis, replace(mode, labels=mode.labels[start:stop]))
    cells = Cells(with_axis(truth.shape, axis, stop - start), kept.keys, kept.values)
    window = with_axis(everything(truth.shape), axis, np.arange(start, stop))
    indicators = tuple(each.take(window) for each in truth.indicators)
    return replace(truth, modes=modes, cells=cells, indicators=indicators)


def _step_sums(
    estimate: Estimate, actual: Callable[[Selection], np.ndarray], axis: int
) -> np.ndarray:
    """Sums of squares indexed by (daily or cumulative, error or norm, step)."""
    horizon = estimate.shape[axis]
    sums = np.zeros((2, 2, horizon))
    for selection in split(estimate.shape, whole=(axis,), cells=1 << 18):
        truth, guess = (
            np.moveaxis(values, axis, -1).reshape(-1, horizon).astype(np.float64)
            for values in (actual(selection), estimate.block(selection).values)
        )
        unknown = np.isnan(truth)
        for kind, values in enumerate((guess - truth, truth)):
            values[unknown] = 0
            sums[0, kind] += np.einsum("it,it->t", values, values)
            np.cumsum(values, axis=1, out=values)
            sums[1, kind] += np.einsum("it,it->t", values, values)
    return sums
