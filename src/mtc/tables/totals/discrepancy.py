"""Why totals miss the sums of their parts: labels that no row lists, rounding, or added noise.

A miss that is none of these stays, and is reported as a conflict.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtc.tables.totals.evidence import NOISE

Array = np.ndarray
BOTH_WAYS = 0.15  # of the misses must go each way, to be noise
NOISY_SHARE, FEWEST_NOISY = 0.1, 5  # of the totals, that must miss to be noise
MARGIN = 1.5  # over the largest noise that was seen
SURE = 3.0  # logarithm of the odds that misses keep to some labels by more than chance


class Sums(NamedTuple):
    """Published totals beside the least and the most that their parts add up to."""

    totals: Array
    least: Array
    most: Array
    counts: Array  # of the parts
    labels: Sequence[Array]  # in each of the other columns

    def at(self, which: Array) -> "Sums":
        return Sums(*(each[which] for each in self[:4]), [each[which] for each in self.labels])  # type: ignore[call-arg]

    def misses(self, rounding: float) -> Array:
        misses = np.nan_to_num(self.totals - self.totals.clip(self.least, self.most))
        allowed = rounding * (self.counts + 1) / 2 + 1e-6 * np.abs(self.totals) * (
            self.totals % 1 != 0
        )
        return np.where(np.abs(misses) > allowed, misses, 0)

    @property
    def tested(self) -> Array:
        return np.isfinite(self.most) & (np.abs(self.totals) > 0)


def _region(sums: Sums, missed: Array) -> Array:
    """The totals that are like those that miss: all, unless the misses keep to some labels."""
    best, region, tested = SURE, np.ones(len(missed), bool), sums.tested
    for labels in sums.labels:
        hit = np.bincount(labels, missed) > 0
        share = hit[labels][tested].mean()
        odds = -missed.sum() * np.log(share + 1e-9) - min(hit.sum(), (~hit).sum()) * np.log(
            len(hit)
        )
        if odds > best:
            best, region = odds, hit[labels]
    return region


def noise_of(sums: Sums, step: float, rounding: float) -> tuple[Array, str] | None:
    """How far each total may be off, and why, if the misses are rounding or noise."""
    misses = sums.misses(rounding) * sums.tested
    missed = misses != 0
    both_ways = min((misses > 0).sum(), (misses < 0).sum()) >= BOTH_WAYS * missed.sum()
    if not missed.any() or not (both_ways or step > 1):  # a coarse step shows rounding by itself
        return None
    region, rounded = _region(sums, missed), step * (sums.counts + 1) / 2
    if np.mean(np.abs(misses[missed]) <= 1.001 * rounded[missed]) > 0.98:
        return rounded * region, "the figures were rounded"
    relative = np.abs(misses[missed] / sums.totals[missed])
    often = missed.sum() >= max(FEWEST_NOISY, NOISY_SHARE * (sums.tested & region).sum())
    if not both_ways or not often or np.median(relative) > NOISE:
        return None
    share = MARGIN * float(np.quantile(relative, 0.95))
    noise = (share * np.abs(np.nan_to_num(sums.totals)) + rounded) * region
    return noise, f"the figures carry noise, of up to about {share:.1%}"


def unlisted_of(sums: Sums, rounding: float, least_share: float) -> Array | None:
    """Each total's usual share that its parts leave over, if that many tested ones exceed
    theirs."""
    misses = sums.misses(rounding)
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
