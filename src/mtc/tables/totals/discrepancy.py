"""Why totals miss the sums of their parts: rounding, added noise, or labels that no row lists.

A miss that is none of these is a conflict.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mtc.core.totals import Conflict
from mtc.runtime.paths import file_name, is_url
from mtc.tables.totals.evidence import NOISE

Array = np.ndarray
BOTH_WAYS = 0.15  # of the misses must go each way for them to count as noise
NOISY_SHARE, FEWEST_NOISY = 0.1, 5  # share and count of totals that must miss, to show noise
EXPLAINED = 0.8  # of the misses, by rounding or noise; the others are then conflicts
MOST_STEPS = 10  # of the last digit: a larger noise is taken to grow with the figure
MARGIN = 1.5  # over the largest noise that was seen
SURE = 3.0  # logarithm of the odds that misses keep to some labels by more than chance
FEWEST_TO_STOP = 3  # conflicts: fewer may be slips
SHARE_TO_STOP = 0.1  # of all totals: where few can be checked, those may be the odd ones
ARITHMETIC = 1e-6  # relative error of a fractional figure, which may have been a float32


class Sums(NamedTuple):
    """Published totals beside the least and the most that their parts add up to."""

    totals: Array
    least: Array
    most: Array
    rounded: Array  # how far each could be off, were all figures rounded to their last digit
    labels: Sequence[Array] = ()  # in each of the other columns

    def at(self, which: Array) -> "Sums":
        totals, least, most, rounded = (each[which] for each in self[:4])
        return Sums(totals, least, most, rounded, [each[which] for each in self.labels])

    def misses(self, allowed: Array | float = 0.0) -> Array:
        misses = np.nan_to_num(self.totals - self.totals.clip(self.least, self.most))
        error = np.abs(self.totals) * np.where(self.totals % 1 != 0, ARITHMETIC, 1e-14)
        error += 1e-13 * np.where(np.isfinite(self.least), np.abs(self.least), 0)
        return np.where(np.abs(misses) > allowed * 1.000001 + error, misses, 0)

    @property
    def tested(self) -> Array:
        return np.isfinite(self.most) & (np.abs(self.totals) > 0)


class Noise(NamedTuple):
    """Figures are off by their rounding, and each total by `amount` and by a `share` of itself."""

    amount: float
    share: float
    region: Array  # the totals to which this applies

    @property
    def words(self) -> str:
        if self.share or self.amount:
            size = f"{100 * self.share:.2g}%" if self.share else f"{self.amount:.3g}"
            return f"the figures carry noise, of up to about {size}"
        return "the figures were rounded"

    def of(self, totals: Array) -> Array:
        return (self.amount + self.share * np.abs(np.nan_to_num(totals))) * self.region


def _region(sums: Sums, missed: Array) -> Array:
    """The totals that are like those that miss: all, unless the misses keep to some labels."""
    best, region, tested = SURE, np.ones(len(missed), bool), sums.tested
    for labels in sums.labels if tested.any() else ():
        hit = np.bincount(labels, missed) > 0
        share = hit[labels][tested].mean()
        odds = -missed.sum() * np.log(share + 1e-9) - min(hit.sum(), (~hit).sum()) * np.log(
            len(hit)
        )
        if odds > best:
            best, region = odds, hit[labels]
    return region


def noise_of(sums: Sums, step: float, coarsely: bool, allowed: Array | float = 0.0) -> Noise | None:
    """The rounding or small noise that explains the misses beyond what is `allowed`, or None.

    Figures that are `coarsely` written, such as multiples of 5, show their rounding by themselves.
    """
    misses = sums.misses(allowed) * sums.tested
    missed = misses != 0
    both_ways = min((misses > 0).sum(), (misses < 0).sum()) >= BOTH_WAYS * missed.sum()
    if not missed.any():
        return None
    region, sizes, totals = (
        _region(sums, missed),
        np.abs(misses[missed]),
        np.abs(sums.totals[missed]),
    )
    share = missed.sum() / (sums.tested & region).sum()
    explained = np.mean(sums.misses(sums.rounded)[missed] == 0)
    plausible = coarsely or (both_ways and share >= NOISY_SHARE / 2)
    if plausible and explained >= EXPLAINED + 0.15 * (missed.sum() > 20):
        return Noise(0, 0, region)
    if not both_ways or share < NOISY_SHARE or missed.sum() < FEWEST_NOISY - 2 * (share > 0.5):
        return None
    usual = float(np.quantile(sizes, 0.95, method="lower"))
    if usual <= MOST_STEPS * step and np.median(sizes / totals) <= 2 * NOISE:
        return Noise(MARGIN * float(sizes[sizes <= 2 * usual].max()), 0, region)
    relative = (sizes - sums.rounded[missed]).clip(0) / totals
    if np.quantile(relative, EXPLAINED) > NOISE:
        return None
    return Noise(0, MARGIN * min(float(np.quantile(relative, 0.95)), NOISE), region)


def unlisted_of(sums: Sums, allowed: Array | float, least_share: float) -> Array | None:
    """Each total's usual share that its parts leave over, if enough of them exceed theirs."""
    misses = sums.misses(allowed)
    excess = misses > 0
    if not excess.any() or (misses < 0).sum() >= BOTH_WAYS * excess.sum():
        return None
    region = _region(sums, excess)
    tested = sums.tested & region
    published = sums.least == sums.most
    alone = (tested & published).sum() == (excess & published).sum() == 1
    if not alone and excess.sum() < max(2, least_share * tested.sum()):
        return None
    if (tested & published).any():
        tested = tested & published if (excess & published).any() else tested
    return region * float(misses[tested].clip(0).sum() / np.abs(sums.totals[tested]).sum())


def refutes_ranges(sums: Sums) -> bool:
    """Whether totals exceed parts that lie in a range far more often than published parts."""
    excess, ranged = sums.misses() > 0, sums.tested & (sums.least < sums.most)
    if not (excess & ranged).any():
        return False
    published = excess[sums.tested & ~ranged]
    return bool(
        4 * published.mean() < excess[ranged].mean() if len(published) else not excess[ranged].all()
    )


def are_most(conflicts: int, tested: int, totals: int) -> bool:
    """Whether so many conflicts show that a table is misread."""
    return conflicts >= FEWEST_TO_STOP and conflicts > max(tested / 2, SHARE_TO_STOP * totals)


def short_name(table: str) -> str:
    """A file's name without its folder."""
    path = Path(table)
    return file_name(table) if path.suffix or path.is_absolute() or is_url(table) else table


def in_words(conflict: Conflict) -> str:
    labels = (f"{column} {label}" for column, label in conflict.labels.items())
    place = ", ".join([short_name(conflict.view), *labels])
    total, parts = conflict.published, conflict.completed
    least = min(abs(total - parts) or 1, abs(parts) or 1)
    decimals = int(np.clip(2 - np.floor(np.log10(least)), 0, 12))  # for three digits of both
    parts = round(parts, decimals)
    return f"{place}: the total is {total:,.13g}, but its parts add up to {parts:,.13g}"
