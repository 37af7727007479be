"""Whether one label's figures are the sums of some others', and how surely that is no accident.

A context is one label of every other column. Evidence is the logarithm of the odds against chance.
Two unrelated figures of size p agree within w about once in p / w times. Given that they do in one
context, counts agree in another once in 3.5 sqrt(p) / w, as their difference is nearly normal.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtc.core.ranges import Bounds

Array = np.ndarray
SURE = 6.0  # evidence: a false find in one column of four hundred
MOST_ENTRIES = 250_000  # labels x contexts that are looked at
FEWEST_CONTEXTS, MOST_CONTEXTS = 8, 512
# Evidence lost in a context where the total is below its parts, above them, or only far above
# those that are known.
SHORT, EXCESS, VAGUE = 6.0, 1.5, 0.3
NOISE = 0.1  # of a total: publishers add up to about this much
LARGE = 100  # times its rounding error, for a total to be allowed that error unasked
ROUND_STEPS = (1000.0, 100.0, 50.0, 10.0, 5.0)
FEWEST_ROUNDED = 15  # distinct figures; fewer may be round because they were made up
FLOAT_ERROR = 1e-6


class Grid(NamedTuple):
    """Labels x contexts. An absent row is unknown."""

    low: Array
    high: Array
    sizes: Array  # of each label
    step: float  # of the figures' last digit
    rounding: float  # as the user declared it, or as the figures show

    @classmethod
    def of(
        cls, labels: Array, count: int, contexts: Array, bounds: Bounds, rounding: float
    ) -> "Grid":
        """From rows. Of many contexts, those with the most known figures are taken."""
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
        signed = bool((values < 0).any())
        low, high = (np.full((count, len(best)), end) for end in (-np.inf, np.inf))
        cells = labels[rows], place[contexts[rows]]
        low[cells], high[cells] = bounds.at(rows)
        low = low if signed else low.clip(0)
        step = last_digit(values[rows])
        return cls(low, high, _sizes(low, high), step, rounding or step * (step > 1))

    @property
    def known(self) -> Array:
        return self.low == self.high


def _sizes(low: Array, high: Array) -> Array:
    """Each label's figures as a share of all, so that those with gaps compare fairly."""
    known = low == high
    figures = np.where(known, np.abs(low), 0)
    sizes = figures.sum(1) / known.sum(1).clip(1)
    scales = figures.sum(0) / (sizes @ known + 1e-300)
    return figures.sum(1) / (known @ scales + 1e-300)


def last_digit(values: Array) -> float:
    """The step to which figures are written. Many that are all multiples of 5 were rounded."""
    values = values[~np.isnan(values)][:10_000]
    if len(np.unique(values)) >= FEWEST_ROUNDED:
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

    @classmethod
    def of(cls, grid: Grid, labels: Sequence[int] | Array) -> "Parts":
        low, high = grid.low[labels], grid.high[labels]
        return cls(low.sum(0), high.sum(0), ((low == high) & (low != 0)).sum(0), len(low))


class Verdict(NamedTuple):
    """Counts are of contexts."""

    evidence: Array
    tested: Array  # the total is known
    complete: Array  # and so are all its parts
    near: Array  # and they agree but for noise
    short: Array
    far_short: Array
    excess: Array

    @property
    def contradicted(self) -> bool:
        """Parts that overlap exceed their total often, where noise goes both ways."""
        one_sided = (
            self.short >= 3 and self.short > 0.25 * self.tested and self.short > 5 * self.excess
        )
        return bool(self.far_short > 0.1 * self.tested or one_sided)

    @property
    def sure(self) -> bool:
        return bool(self.evidence >= SURE and not self.contradicted)


def weigh(
    grid: Grid, total: Bounds, parts: Parts, unit: Array | None = None, fresh: Array | bool = True
) -> Verdict:
    """Over the last axis. `unit` is a common divisor of each context's figures, and `fresh` says
    which contexts are not mere multiples of others."""
    known = total.low == total.high
    size = np.where(known, np.abs(total.low), 0)
    unit = grid.step if unit is None else unit  # type: ignore[assignment]
    unasked = grid.step * np.minimum((parts.number + 1) / 2, 1 + np.sqrt(parts.number))
    exact = 1e-12 * size if grid.step >= 1 else np.minimum(FLOAT_ERROR * size, grid.step) / 2
    allowed = exact + grid.rounding * (parts.number + 1) / 2 + unasked * (size >= LARGE * unasked)
    short = parts.low > total.high + allowed
    excess = parts.high < total.low - allowed
    complete = known & (parts.low == parts.high)
    gap = np.abs(np.where(known, total.low, 0) - parts.low)
    bounded = parts.high - parts.low
    width = unit + np.where(complete, 2 * allowed * (gap > exact), np.minimum(bounded, 2 * gap))
    fits = known & ~short & ~excess & (size > 0)
    telling = fits & (parts.nonzero >= np.minimum(parts.number, 2)) & fresh
    each = np.log((3.5 * np.sqrt(size * unit) / width).clip(1)) * telling
    first = np.log((size / width).clip(1)) * telling
    vague = fits & (bounded == np.inf) & (gap > NOISE * size)
    lost = SHORT * short + EXCESS * excess + VAGUE * vague
    return Verdict(
        (each - lost).sum(-1) + (first - each).max(-1).clip(0),
        (total.high < np.inf).sum(-1),
        (complete & (size > 0)).sum(-1),
        (complete & (size > 0) & (gap <= allowed + NOISE * size)).sum(-1),
        short.sum(-1),
        (parts.low > total.high + allowed + NOISE * size).sum(-1),
        excess.sum(-1),
    )


def judge(grid: Grid, parent: int, children: Sequence[int] | Array) -> Verdict:
    """A table of round numbers, or one whose contexts are multiples of each other, gets no credit
    for that: 10 + 20 = 30 and 20 + 40 = 60 say no more than 1 + 2 = 3."""
    some = [parent, *sorted(children, key=lambda label: -grid.sizes[label])[:4]]
    figures = np.where(grid.low[some] == grid.high[some], grid.low[some], 0)
    digits = np.rint(np.abs(figures) / grid.step).clip(max=2**62).astype(np.int64)
    unit = np.gcd.reduce(digits).clip(1) * grid.step
    shares = np.round(figures[1] / np.where(figures[0] != 0, figures[0], 1), 9)
    complete = (grid.low[children] == grid.high[children]).all(0) & (figures[0] != 0)
    order = np.lexsort([-np.abs(figures[0]) / unit, ~complete])
    fresh = np.zeros(len(shares), bool)
    fresh[order[np.unique(shares[order], return_index=True)[1]]] = True
    total = Bounds(grid.low[parent], grid.high[parent])
    return weigh(grid, total, Parts.of(grid, children), unit, fresh | (len(children) == 1))
