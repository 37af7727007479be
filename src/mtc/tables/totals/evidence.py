"""Whether one label's figures are the sums of some others', and how surely that is no accident.

A context is one label of every other column. Evidence is the logarithm of a likelihood ratio,
pooled over the contexts. If the sum is real, its gap has one of a few widths, from exact to noisy,
but for some mistakes. If it is not, two figures of size p agree within w about once in p / w times;
and given that they do in one context, their gap in another is at least as wide as that of counts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtc.core.ranges import Bounds

Array = np.ndarray
SURE = 6.0  # evidence: a false find in one column of four hundred
MOST_ENTRIES = 250_000  # labels x contexts that are looked at
FEWEST_CONTEXTS, MOST_CONTEXTS = 8, 512
MISTAKES = 0.1  # the share of real sums that may be wrong by any amount
STEPS_OFF = np.array([0.4, 1.5, 5, 15, 50, 500])  # widths of a gap, in units of the last digit
SHARES_OFF = np.array([1e-4, 1e-3, 1e-2, 3e-2])  # and as shares of the total
INEXACT = 1.5  # the evidence that it costs to suppose any width but the first
VAGUE = 0.3  # evidence lost where the total is far above those of its parts that are known
NOISE = 0.1  # of a total: publishers add up to about this much
ROUND_STEPS = (1000.0, 100.0, 50.0, 10.0, 5.0, 3.0)
FEWEST_ROUNDED = 15  # distinct figures; fewer may be round because they were made up
FLOAT_ERROR = 1e-6
ROOT_OF_TWO_PI = np.sqrt(2 * np.pi)


class Grid(NamedTuple):
    """Labels x contexts. An absent row is unknown, and `listed` tells it from a gap."""

    low: Array
    high: Array
    listed: Array
    sizes: Array  # of each label
    step: float  # of the figures' last digit
    rounding: Array  # each label's step, as the user declared it or as its figures show

    @classmethod
    def of(
        cls, labels: Array, count: int, contexts: Array, bounds: Bounds, rounding: float
    ) -> "Grid":
        """A grid from rows. Of many contexts, those with the most known figures are taken."""
        wanted = int(np.clip(MOST_ENTRIES // count, FEWEST_CONTEXTS, MOST_CONTEXTS))
        if (stride := len(labels) // (4 * wanted * count)) > 1:
            stride = next(
                n for n in range(stride | 1, 2 * stride + 99, 2) if n % 3 and n % 5 and n % 7
            )
            offsets = (contexts - contexts[0]).astype(np.int32)
            rows = np.flatnonzero(offsets // stride * stride == offsets)  # far quicker than %
            labels, contexts, bounds = labels[rows], contexts[rows], bounds.at(rows)
        if contexts.max() >= len(contexts):  # otherwise they are few enough to count as they are
            contexts = np.unique(contexts, return_inverse=True)[1]
        values = bounds.values
        worth = np.bincount(contexts, ~np.isnan(values)) + np.bincount(contexts, np.abs(values) > 0)
        used = np.flatnonzero(np.bincount(contexts))
        best = used[np.argsort(-worth[used], kind="stable")[:wanted]]
        place = np.full(len(worth), -1)
        place[best] = np.arange(len(best))
        rows = np.flatnonzero((place >= 0)[contexts])
        low, high = (np.full((count, len(best)), end) for end in (-np.inf, np.inf))
        listed, cells = np.zeros(low.shape, bool), (labels[rows], place[contexts[rows]])
        low[cells], high[cells], listed[cells] = *bounds.at(rows), True
        signed = np.bincount(labels, values < 0, count) > 0
        low = np.where(signed[:, None], low, low.clip(0))
        step = last_digit(values[rows])
        steps = np.maximum(_own_steps(low, high), rounding or step * (step > 1))
        return cls(low, high, listed, _sizes(low, high), step, steps)

    @property
    def known(self) -> Array:
        return self.low == self.high

    def with_absent_zero(self) -> "Grid":
        return self._replace(
            low=np.where(self.listed, self.low, 0), high=np.where(self.listed, self.high, 0)
        )


def _sizes(low: Array, high: Array) -> Array:
    """Each label's figures as a share of all, so that those with gaps compare fairly."""
    known = low == high
    figures = np.where(known, np.abs(low), 0)
    sizes = figures.sum(1) / known.sum(1).clip(1)
    scales = figures.sum(0) / (sizes @ known + 1e-300)
    return figures.sum(1) / (known @ scales + 1e-300)


def _own_steps(low: Array, high: Array) -> Array:
    """The rounding step that each label's figures show, as offices often round only their totals.
    Two multiples of 10 are a hint."""
    figures = np.where(low == high, low, 0)
    count, steps = (figures != 0).sum(1), np.zeros(len(low))
    for step in ROUND_STEPS[-2::-1]:
        steps[~(figures % step).any(1) & (count > 1) & (count * np.log(step) > 4.5)] = step
    return np.minimum(steps, np.abs(figures).max(1, initial=0) / 5)


def last_digit(values: Array, fewest: int = FEWEST_ROUNDED) -> float:
    """The step to which figures are written. Many that are all multiples of 5 were rounded."""
    values = values[~np.isnan(values)][:10_000]
    if len(np.unique(values)) >= fewest:
        for step in ROUND_STEPS:
            if not (values % step).any():
                return step
    for decimals in range(7):
        scaled = values * 10.0**decimals
        if np.allclose(scaled, np.rint(scaled), rtol=1e-12, atol=1e-9):
            return 10.0**-decimals
    return FLOAT_ERROR * float(np.median(np.abs(values[values != 0])))


class Parts(NamedTuple):
    """Some labels added up, in each context."""

    low: Array
    high: Array
    nonzero: Array  # how many are known and not zero
    number: Array | int
    rounding: Array | float  # the sum of their steps

    @classmethod
    def of(cls, grid: Grid, labels: Sequence[int] | Array, less: Sequence[int] = ()) -> "Parts":
        plus, minus = (np.asarray(each, np.int64) for each in (labels, less))
        low = np.vstack([grid.low[plus], -grid.high[minus]])
        high = np.vstack([grid.high[plus], -grid.low[minus]])
        rounding = grid.rounding[[*labels, *less]].sum()
        return cls(low.sum(0), high.sum(0), ((low == high) & (low != 0)).sum(0), len(low), rounding)


class Verdict(NamedTuple):
    """The evidence that a sum is real, and the number of contexts of each kind."""

    evidence: Array
    tested: Array  # the total is known
    complete: Array  # and so are all its parts
    near: Array  # and they agree but for noise
    short: Array  # the parts exceed it by more than rounding
    far_short: Array  # and by more than noise
    excess: Array

    @property
    def contradicted(self) -> bool:
        """Whether the parts exceed the total too often for noise, as overlapping parts do."""
        one_sided = self.short >= 3 and self.short > 5 * self.excess
        often = 0.35 if self.evidence > SURE else 0.1
        return bool(
            self.far_short > often * self.tested
            or one_sided
            and self.short > (often + 0.15) * self.tested
        )

    @property
    def sure(self) -> bool:
        return bool(self.evidence >= SURE and not self.contradicted)


def weigh(
    grid: Grid, total: Bounds, rounding: Array | float, parts: Parts, unit: Array | None = None,
    fresh: Array | bool = True, variation: float = 0.0,
) -> Verdict:  # fmt: skip
    """The verdict on `parts` adding up to `total`, pooled over the last axis. `rounding` is the
    total's step, and `unit` a common divisor of each context's figures. `fresh` says which contexts
    are not mere multiples of others. `variation` is how much the sum would vary by chance, as a
    share of the total."""
    known = total.low == total.high
    size = np.where(known, np.abs(total.low), 0)
    unit = np.maximum(grid.step if unit is None else unit, 1e-14 * size)
    unasked = grid.step * np.minimum((parts.number + 1) / 2, 1 + np.sqrt(parts.number))
    allowed = 1e-12 * size + (rounding + parts.rounding) / 2 + np.minimum(unasked, 0.01 * size)
    short = parts.low > total.high + allowed
    far_short = parts.low > total.high + allowed + NOISE * size
    excess = parts.high < total.low - allowed
    complete = known & (parts.low == parts.high) & (size > 0)
    gap = np.abs(np.where(known, total.low, 0) - parts.low)
    telling = (size > 0) & (parts.nonzero >= np.minimum(parts.number, 2)) & fresh
    chance = (
        np.minimum(ROOT_OF_TWO_PI * np.maximum(np.sqrt(2 * size * unit), variation * size), size)
        + unit
    )

    def pooled(density: Array) -> Array:
        """The evidence of all contexts, where `density` is that of each gap if the sum is real. The
        context that gains most by it is scored as the first to agree.

        A context with withheld parts counts against the sum only if it contradicts it.
        """
        per_context, first = (
            np.log(MISTAKES + (1 - MISTAKES) * density * w) for w in (chance, size + unit)
        )
        per_context = np.where(neutral, per_context.clip(0), per_context)
        per_context, first = (
            np.where(telling, e, np.minimum(e, 0)) * (size > 0) for e in (per_context, first)
        )
        return per_context.sum(-1) + (first - per_context).max(-1).clip(0)

    # A total is evidence too if it leaves its withheld parts little, or what their ranges allow.
    room = unit + np.minimum(parts.high - parts.low, 2 * gap)
    vague = ~complete & ~short & (parts.high == np.inf) & (gap > NOISE * size)
    neutral = ~complete & ~short & ~excess
    partly = np.where(
        far_short | excess, 0, np.where(short, 0.5 / np.maximum(chance, 4 * gap), 1 / room)
    )
    widths = [*(n * unit for n in STEPS_OFF), *(share * size + unit for share in SHARES_OFF)]
    evidence_by_width = []
    for index, width in enumerate(widths if complete.any() else widths[:1]):
        density = np.exp(-((gap / width).clip(max=40) ** 2) / 2) / (ROOT_OF_TWO_PI * width)
        evidence_by_width.append(
            pooled(np.where(complete, density, partly)) - INEXACT * (index > 0)
        )
    return Verdict(
        np.max(evidence_by_width, axis=0)
        - VAGUE * vague.sum(-1)
        + np.log(MISTAKES) * (short & (size == 0)).sum(-1),
        (total.high < np.inf).sum(-1),
        complete.sum(-1),
        (complete & (gap <= allowed + NOISE * size)).sum(-1),
        short.sum(-1),
        far_short.sum(-1),
        excess.sum(-1),
    )


def judge(
    grid: Grid, parent: int, children: Sequence[int] | Array, less: Sequence[int] = ()
) -> Verdict:
    """The verdict on `children`, minus `less`, adding up to `parent`. Round numbers, and contexts
    that are multiples of each other, earn no credit: 10 + 20 = 30 and 20 + 40 = 60 say no more than
    1 + 2 = 3."""
    children = np.asarray(children, np.int64)
    some = [parent, *children[np.argsort(-grid.sizes[children])[:4]]]
    figures = np.where(grid.low[some] == grid.high[some], grid.low[some], 0)
    digits = np.rint(np.abs(figures) / grid.step).clip(max=2**62).astype(np.int64)
    unit = np.gcd.reduce(digits).clip(1) * grid.step
    shares = np.round(figures[1] / np.where(figures[0] != 0, figures[0], 1), 9)
    parts = Parts.of(grid, children, less)
    complete = (parts.low == parts.high) & (figures[0] != 0)
    order = np.lexsort([-np.abs(figures[0]) / unit, ~complete])
    fresh = np.zeros(len(shares), bool)
    fresh[order[np.unique(shares[order], return_index=True)[1]]] = True
    total = Bounds(grid.low[parent], grid.high[parent])
    variation = _variation(grid.low[children][:, complete], figures[0, complete])
    fresh |= len(children) == 1
    return weigh(grid, total, grid.rounding[parent], parts, unit, fresh, variation)


def _variation(parts: Array, totals: Array) -> float:
    """How much the parts' shares would vary in sum, were they independent. Large contexts tell."""
    if len(totals) < FEWEST_CONTEXTS or len(parts) < 2:
        return 0.0
    large = np.abs(totals) >= np.median(np.abs(totals))
    shares = parts[:, large] / totals[large]
    deviations = np.median(np.abs(shares - np.median(shares, 1, keepdims=True)), 1)
    return float(np.sqrt(deviations @ deviations))
