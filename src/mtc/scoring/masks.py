"""Choosing which cells of a known tensor a method may see."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from mtc.core.cells import Cells, everything
from mtc.core.problem import Problem, find_time_axis, time_axis
from mtc.core.ranges import ANYTHING, Bounds, Range, Ranges, as_range
from mtc.core.tensor import Tensor
from mtc.runtime.errors import InputError, check_names, unknown_name
from mtc.runtime.limits import require_memory
from mtc.scoring.disclosure import PERTURBATIONS, dominated, simulated_contributions

KINDS = ("uniform", "series", "places", "trailing", "suppressed", "dominance", "periodic")
WITHHOLDING = ("suppressed", "dominance")  # the kinds whose hidden cells an office marks
CHUNK = 1 << 18
BYTES_A_DOMINATED_CELL = 1500  # its simulated contributions, while they are ranked


@dataclass(frozen=True)
class Mask:
    """`fraction` is the share that stays observed, of:

    uniform     the known cells, zeros included, each drawn on its own
    series      the series along time, each observed or hidden whole
    places      the labels of the first mode that is not time, each observed or hidden whole
    trailing    the time steps, counted from the first; the window after them is hidden
    suppressed  the non-zero cells, counted from the largest; what is smaller is hidden

    With `withheld`, a suppressed mask hides the cells in that range instead, ends included.
    Two more kinds ignore `fraction`:

    dominance   hides the cells that fail the p% rule at `percent`, among simulated contributors
    periodic    shows the first step of time, and from there one in `every`

    `complements` hides further cells, to protect those that were withheld. A `perturbation` moves
    every published cell and total, by its `base`. The methods are told of the range and of the
    perturbation if those are declared.
    """

    kind: str = "uniform"
    fraction: float = 0.05
    seed: int = 0
    withheld: Range | None = None
    percent: float = 15
    every: int = 4
    complements: bool = False
    perturbation: str | None = None
    base: float = 5
    declare_range: bool = True
    declare_rounding: bool = True

    def __post_init__(self) -> None:
        fraction: Any = self.fraction
        seed: Any = self.seed
        if self.kind not in KINDS:
            raise unknown_name("mask kind", self.kind, KINDS)
        if isinstance(fraction, bool) or not (
            isinstance(fraction, Real) and 0 < self.fraction <= 1
        ):
            raise InputError(
                f"The mask's 'fraction' must be above 0 and at most 1, not {fraction!r}. "
                "Write 5% as 0.05."
            )
        if self.withheld is not None:
            object.__setattr__(self, "withheld", as_range(self.withheld, "The mask's 'withheld'"))
            if self.kind != "suppressed":
                raise InputError("The mask's 'withheld' needs its 'kind' to be suppressed.")
        if isinstance(seed, bool) or not (isinstance(seed, Integral) and self.seed >= 0):
            raise InputError(f"The mask's 'seed' must be a whole number from 0, not {seed!r}.")
        self._check_disclosure()

    def _check_disclosure(self) -> None:
        def refuse(name: str, expected: str) -> InputError:
            return InputError(
                f"The mask's '{name}' must be {expected}, not {getattr(self, name)!r}."
            )

        for name in ("percent", "base"):
            value = getattr(self, name)
            if isinstance(value, bool) or not (
                isinstance(value, Real) and 0 < float(value) < math.inf
            ):
                raise refuse(name, "a number above 0")
        for name in ("complements", "declare_range", "declare_rounding"):
            if not isinstance(getattr(self, name), bool):
                raise refuse(name, "true or false")
        every: Any = self.every
        if not (isinstance(every, Integral) and self.every >= 2):
            raise refuse("every", "a whole number from 2")
        if self.perturbation not in (None, *PERTURBATIONS):
            raise unknown_name("mask perturbation", self.perturbation, PERTURBATIONS)
        if self.perturbation == "noise" and self.base % 1:
            raise refuse("base", "a whole number for noise")
        if self.complements and self.kind not in WITHHOLDING:
            raise InputError(
                f"The mask's 'complements' needs its 'kind' to be {' or '.join(WITHHOLDING)}."
            )

    @classmethod
    def parse(cls, settings: Mapping[str, Any]) -> "Mask":
        """From configuration, refusing a misspelt name."""
        return cls(**check_names("mask setting", settings, cls))


def observe(truth: Tensor, mask: Mask) -> Cells:
    """The cells of `truth` that the mask leaves observed. An unknown cell never is."""
    if mask.kind == "suppressed":
        return (
            _outside(truth, mask.withheld)
            if mask.withheld
            else _largest(truth.cells, mask.fraction)
        )
    # The second number keeps this stream apart from a method's or a simulator's of equal seed.
    rng = np.random.default_rng([mask.seed, 0x6D61736B])
    if mask.kind == "dominance":
        return _undominated(truth, mask.percent, rng)
    known = truth.cells.size if truth.absent_is_zero else len(truth.cells)
    share = 1 / mask.every if mask.kind == "periodic" else mask.fraction
    require_memory(16 * share * known, "The mask", "Observe a smaller fraction.")
    if mask.kind == "uniform":
        drawn = _draw(known, mask.fraction, rng)
        if not truth.absent_is_zero:
            return Cells(truth.shape, truth.cells.keys[drawn], truth.cells.values[drawn])
        return Cells(truth.shape, drawn, values_at(truth.cells, drawn))

    if mask.kind == "places":
        time = find_time_axis(truth.modes)
        axis = int(time == 0 and len(truth.shape) > 1)
        places = rng.permutation(truth.shape[axis]) < _count(truth.shape[axis], mask.fraction)
        around = math.prod(truth.shape[:axis]), math.prod(truth.shape[axis + 1 :])
        return _crossing(truth, np.ones(around, bool), places)

    # Seen as (before, time, after), the remaining masks are a choice of series and of steps.
    axis = time_axis(truth.modes, f"A '{mask.kind}' mask")
    before, after = math.prod(truth.shape[:axis]), math.prod(truth.shape[axis + 1 :])
    series, steps = np.ones(before * after, bool), np.ones(truth.shape[axis], bool)
    if mask.kind == "series":
        series = rng.permutation(len(series)) < _count(len(series), mask.fraction)
    elif mask.kind == "periodic":
        steps = np.arange(len(steps)) % mask.every == 0
    else:
        steps[_count(len(steps), mask.fraction) :] = False
    return _crossing(truth, series.reshape(before, after), steps)


def told_ranges(truth: Tensor, mask: Mask, observed: Cells) -> Ranges | None:
    """What a publisher would say of the cells that a suppressed mask hides: only her rule."""
    if mask.kind != "suppressed" or not (mask.withheld or len(observed)):
        return None
    if (rule := mask.withheld) is None:
        least, support = (
            float(np.abs(observed.values).min()),
            Problem(truth.modes, truth.cells).support,
        )
        top = least - support.whole
        rule = (-top if support.signed else 0.0, top)
    if truth.absent_is_zero:
        return Ranges.alike(truth.shape, rule)
    hidden = np.setdiff1d(truth.cells.keys, observed.keys, assume_unique=True)
    ends = Bounds(*(np.full(len(hidden), end) for end in rule))
    return Ranges.of(truth.shape, hidden, ends, ANYTHING)


def _outside(truth: Tensor, withheld: Range) -> Cells:
    cells = truth.cells
    if truth.absent_is_zero and not withheld[0] <= 0 <= withheld[1]:
        require_memory(24 * cells.size, "Publishing every zero", "Let 'withheld' start at 0.")
        cells = Cells.from_dense(cells.to_dense())
    return cells.where((cells.values < withheld[0]) | (cells.values > withheld[1]))


def _undominated(truth: Tensor, percent: float, rng: np.random.Generator) -> Cells:
    """A series keeps its contributors along time. With no time, each cell has its own."""
    require_memory(
        BYTES_A_DOMINATED_CELL * truth.cells.size, "Simulating contributors", "Use a smaller table."
    )
    table, time = truth.block(everything(truth.shape)), find_time_axis(truth.modes)
    keys = np.arange(table.size).reshape(table.shape)
    if time is not None:
        keys = np.moveaxis(keys, time, -1)
    series = keys.reshape(-1, 1 if time is None else truth.shape[time])
    contributions = simulated_contributions(np.nan_to_num(table.ravel()[series]), rng)
    shown = ~np.isnan(table)
    shown.flat[series.ravel()[dominated(contributions, percent)]] = False
    return Cells.from_dense(table, shown)


def values_at(cells: Cells, keys: np.ndarray) -> np.ndarray:
    """The value at each of the ascending `keys`; zero where `cells` does not list it."""
    values = np.zeros(len(keys), cells.values.dtype)
    for start in range(0, len(keys), CHUNK):
        wanted = keys[start : start + CHUNK]
        # Searching only the stretch that these keys span keeps the search in the cache.
        nearby = cells.where(slice(*np.searchsorted(cells.keys, [wanted[0], wanted[-1] + 1])))
        if len(nearby):
            position = nearby.find(wanted)
            values[start : start + CHUNK] = np.where(position >= 0, nearby.values[position], 0)
    return values


def _count(total: int, fraction: float) -> int:
    """At least one is observed and, below a fraction of 1, at least one is hidden."""
    return max(1, min(round(total * fraction), total - (fraction < 1)))


def _draw(size: int, fraction: float, rng: np.random.Generator) -> np.ndarray:
    """Each of range(size) with probability `fraction`, by drawing the gaps between them."""
    pieces, last = [], -1
    while last < size:
        gaps = rng.geometric(fraction, min(CHUNK, size + 1))
        positions = last + np.cumsum(np.minimum(gaps, size + 1))
        pieces.append(positions[: np.searchsorted(positions, size)])
        last = int(positions[-1])
    return np.concatenate(pieces)


def _crossing(truth: Tensor, series: np.ndarray, steps: np.ndarray) -> Cells:
    """The known cells of the chosen series at the chosen steps."""
    stride = len(steps) * series.shape[1]
    rows = max(1, 16 * CHUNK // stride)
    pieces = []
    for start in range(0, len(series), rows):
        chosen = series[start : start + rows, None, :] & steps[:, None]
        keys = start * stride + np.flatnonzero(chosen)
        pieces.append(keys if truth.absent_is_zero else keys[truth.cells.find(keys) >= 0])
    keys = np.concatenate(pieces)
    return Cells(truth.shape, keys, values_at(truth.cells, keys))


def _largest(cells: Cells, fraction: float) -> Cells:
    """Cells beyond a threshold. Equal values share a fate, as under a real suppression rule."""
    sizes = np.abs(cells.values)
    non_zero = np.count_nonzero(sizes)
    if not non_zero:
        return Cells.empty(cells.shape)
    wanted = _count(int(non_zero), fraction)
    threshold = np.partition(sizes, -wanted)[-wanted]
    above, from_it = sizes > threshold, sizes >= threshold
    nearer_without_ties = above.any() and wanted - above.sum() < from_it.sum() - wanted
    return cells.where(above if nearer_without_ties else from_it)
