"""A block's open cells given their series and their ranges, and each series given the totals.

The published cells of a series give its open ones a normal law on the scale z. A range acts as
the normal evidence that has the same effect on its cell's moments (expectation propagation: Minka,
UAI 2001). The totals then move the series to their likeliest courses: see `linking`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mtc.core.cells import Cells
from mtc.core.ranges import Bounds
from mtc.methods.auto.expectation import Shares
from mtc.methods.auto.family import Family, Link
from mtc.methods.auto.grid import Grid, Series
from mtc.methods.auto.linking import Joint, likeliest
from mtc.methods.auto.model import Model
from mtc.methods.auto.paths import Sites, Smoothed, smooth
from mtc.methods.indicators import bridge_cells
from mtc.methods.reconciliation.conditioning import meet_likely
from mtc.methods.reconciliation.constraints import Constraints

Array = np.ndarray
FILLING = 1e-3  # the totals need only be met this closely between rounds
MOST_DOUBT = 1.0  # a relative variance: a label of which nothing is known is as good as exponential
MOST_GROWTH = 1e3  # of a variance, where the totals lift a cell far above its expectation
LEAST_SHARE = 0.02  # of its series' level or of the link's c, for a cell that cannot be negative
RANGE_ROUNDS = 3  # of expectation propagation among the ranges of a series
MOST_TAKEN = 0.99  # the share of a cell's variance that its range takes
OWN_SHARE = 0.01  # of its series' doubt, by which a cell with no range still moves on its own


class Posterior(NamedTuple):
    """The moments of the open cells, given everything but their own totals."""

    mean: Array
    variance: Array  # by which it moves to meet them
    unled: Array  # its variance before any total
    expected: Array  # the mean before any path
    lasting: Array  # the share of the variance that lasts in time
    unseen: Array  # nothing is published of its series
    likely: Bounds | None


def sites_of(
    family: Family,
    series: Series,
    cells: Array,
    values: Array,
    plain: Array,
    link: Link,
    size: float,
    units: Array | None,
) -> Sites:
    """The known values of z, with what the filter needs of their series.

    `cells` are those of `series` that have `values`. `plain` is μ without the series' level, and
    the centre of `link` is μ with it.
    """
    known = np.full(len(series.order), -1)
    known[cells] = np.arange(len(cells))
    known = known[series.order]
    ranks, counts = np.flatnonzero(known >= 0), np.diff(series.starts)

    def means(per_cell: Array) -> Array:
        return (
            np.add.reduceat(per_cell[series.order], series.starts[:-1], dtype=np.float64) / counts
        )

    site_link, series_link, plain = (
        link.at(series.order[ranks]),
        Link(*map(means, link)),
        means(plain),
    )
    bends = series_link.unit / series_link.reach
    return Sites(
        ranks.searchsorted(series.starts),
        series.steps[ranks],
        site_link.of(values[known[ranks]].astype(np.float64)),
        family.gain(site_link.centre) / site_link.unit.astype(np.float64) ** 2,
        np.zeros(len(ranks)),
        ((np.abs(series_link.centre) + 1e-3 * size) / size).clip(1e-4, 1e4),
        series_link.of(plain),
        bends,
        np.ones(len(plain))
        if family.additive
        else (plain / series_link.centre).clip(1e-3, 1e3) ** (1 - bends),
        np.inf if units is None else means(units),
    )


class Paths:
    """The series of a block, and what is known of each cell's z."""

    def __init__(self, model: Model, grid: Grid, plain: Array, doubt: Array) -> None:
        memory, family, series, numbers = model.memory, model.family, grid.series, grid.numbers
        assert memory is not None
        self.grid, self.family, self.memory = grid, family, memory
        link = family.link(family.changed(plain, model.level_of(series.keys)[numbers]))
        values = grid.block.observed.values
        values = values if family.additive else np.abs(values)
        units = model.expectation.units(
            grid.block.selection if grid.listed is None else grid.listed
        )
        sites = sites_of(family, series, grid.given, values, plain, link, model.size, units)
        volatility, counts = memory.volatility(sites), np.diff(sites.starts)
        paths, noise = (each * volatility for each in memory.parts(sites.sizes))
        centres, doubts = memory.level_priors(sites)
        further = (model.by_units or memory).level_priors(sites)[1] - doubts
        self.further = (further.clip(0) * (counts == 0))[numbers[grid.open]]
        first = series.order[series.starts[:-1]]
        doubts += (
            doubt[first] * (family.gain(link.centre[first]) / link.unit[first]) ** 2 * sites.spreads
        )
        self.priors, self.unseen = (centres, doubts, paths), (counts == 0)[numbers[grid.open]]
        self.precision, self.pull = np.zeros((2, len(plain)))
        is_given = np.zeros(len(plain), bool)
        is_given[grid.given] = True
        given = series.order[is_given[series.order]]
        counting = memory.counting * volatility
        self.precision[given] = 1 / (
            noise.repeat(counts) + counting.repeat(counts) * sites.counting
        )
        self.pull[given] = self.precision[given] * sites.z
        self.link = link = Link(*(each.astype(np.float64) for each in link.at(grid.open)))
        self.noise, self.counting = noise[numbers[grid.open]], counting[numbers[grid.open]]
        self.own = self.noise + self.counting * family.gain(link.centre) / link.unit**2
        self.floor = LEAST_SHARE * np.minimum(link.centre, link.reach - link.centre)
        self.slots = np.full(len(plain), -1)
        self.slots[grid.open] = np.arange(len(grid.open))
        self.look()

    def look(self) -> None:
        """Set the `law` of the open cells; and each one's `z` and `doubt` but for its own range."""
        cells = self.grid.open
        self.law = law = Smoothed._make([*np.empty((4, len(cells))), np.empty(len(cells), int)])
        evidence, decay = (self.precision, self.pull), 1 / self.memory.length
        smooth(self.grid.series[1:], evidence, self.priors, decay, self.slots, law)
        variance = law.variance + law.loading**2
        self.kept = (1 - self.precision[cells] * variance).clip(1e-6)
        self.z, self.doubt = (
            (law.mean - variance * self.pull[cells]) / self.kept,
            variance / self.kept,
        )

    def mean(self, z: Array, doubt: Array) -> Array:
        mean = self.link.mean(z, np.minimum(doubt + self.own, MOST_DOUBT))
        return mean if self.family.additive else np.maximum(mean, self.floor)

    def variance(self, mean: Array, doubt: Array) -> Array:
        smooth = self.link.slope(mean) ** 2 * np.minimum(doubt + self.noise, 2 * MOST_DOUBT)
        return smooth + self.counting * self.family.gain(mean) + 1e-100

    def hear(self, mean: Array, cut: Array, taken: Array) -> None:
        """Take the ranges as normal evidence on z.

        They moved cells from `mean` to `cut`, and removed the share `taken` of their variance.
        """
        link, cells, total = self.link, self.grid.open, self.doubt + self.own
        shift = (
            link.of(cut)
            - link.of(mean)
            + link.unit / link.reach * taken * np.minimum(total, MOST_DOUBT) / 2
        )
        taken = np.maximum(taken, np.minimum(shift**2 / total, 1) / 2)  # a shift needs a precision
        sureness = 1 / (total - taken * self.doubt)
        self.precision[cells] = taken * sureness
        self.pull[cells] = (taken * self.z + shift) * sureness
        self.look()

    def joint(self, doubt: Array, sign: Array | float) -> Joint:
        """The joint law of the open cells' z.

        A range shrinks a cell's noise and path by one factor.
        """
        cells = self.grid.open
        left = (1 - self.precision[cells] * self.own).clip(1 - MOST_TAKEN)
        mean = left * self.law.mean + self.own * self.pull[cells]
        return Joint(
            mean,
            self.law,
            left,
            left * self.own,
            self.link,
            left * np.minimum(doubt + self.own, MOST_DOUBT),
            sign,
            self.grid.numbers[cells],
        )


def _signs(model: Model, grid: Grid) -> tuple[Array, Array]:
    """Which open cells may be negative, in a table where few are; and each one's mean sign, by
    its neighbours in time."""
    values, open_series = grid.block.observed.values, grid.numbers[grid.open]
    count, negatives = (
        grid.by_series(grid.given, each)[open_series] for each in (None, values < 0)
    )
    labels = enumerate(zip(model.hints.negative, grid.in_table(grid.open).coords(), strict=True))
    like = np.all([count == 0, *(has[at] for axis, (has, at) in labels if axis != grid.time)], 0)
    signs = np.full(len(grid.numbers), np.nan)
    signs[grid.given] = np.where(values < 0, -1, 1)
    if grid.time is not None and negatives.any():
        signs = bridge_cells(replace(grid.in_table(np.arange(len(signs))), values=signs), grid.time)
    return (negatives > 0) | like, np.nan_to_num(signs[grid.open], nan=1)


def _likely(model: Model, grid: Grid, free: Array | None, hinted: Bounds | None) -> Bounds | None:
    hints, count = model.hints, len(grid.open)
    if free is None and hinted is None and not hints.zeros:
        return None
    likely = Bounds(
        np.full(count, -np.inf) if hinted is None else hinted.low.copy(), np.full(count, np.inf)
    )
    if free is not None:
        likely.low[~free] = likely.low[~free].clip(0)
    cells: Cells = grid.in_table(grid.open)
    for indicator in hints.zeros:
        zero = indicator.at(cells) == 0
        likely.low[zero] = likely.high[zero] = 0
    return likely


def left_by_totals(
    block: Constraints, before: Array, variance: Array, after: Array, proven: Bounds, family: Family
) -> Array:
    """Each cell's variance at the size to which it moved, for `Narrowing`."""
    growth = (
        1.0
        if family.additive or block.support.signed
        else (after / (before + 1e-100)).clip(0, MOST_GROWTH)
    )
    return variance * growth * (proven.low < proven.high)[: len(variance)]


def posterior(
    model: Model, block: Constraints, shares: Shares, proven: Bounds | None, steps: int
) -> Posterior:
    """The moments of a block's open cells under the model.

    `proven` are the bounds of the block's variables, which are needed only if there are `steps` in
    which to link the series by the totals.
    """
    grid, family = Grid(block, model.shape), model.family
    plain, doubt = model.mean(grid, shares)
    count, hinted = len(block.cells), model.hints.range_of(grid)
    declared = block.declared(block.cells) if block.problem.ranges else None
    free, sign = _signs(model, grid) if len(model.hints.negative) else (None, None)
    likely = _likely(model, grid, free, hinted)

    def with_ranges(mean: Array, variance: Array) -> tuple[Array, Array]:
        if declared is not None or hinted is not None:
            mean, variance, _ = model.cut(
                mean, variance, declared or Bounds.of(mean * np.nan), hinted
            )
        if free is not None and sign is not None:
            mean, variance = mean * sign, variance + free * mean**2 * (1 - sign**2)
        return mean, variance

    if model.memory is None or not count:
        mean, doubt = plain[grid.open].astype(np.float64), doubt[grid.open]
        doubt = doubt if family.additive else np.minimum(doubt, MOST_DOUBT)
        variance = family.variance(mean, doubt)
        if model.dispersion is not None:
            factor = model.dispersion.at(grid.in_table(grid.open))
            variance += (factor - 1) * family.linear * family.gain(mean)
        mean, variance = with_ranges(mean, variance)
        return Posterior(
            mean, variance, variance, mean, np.zeros(count), np.zeros(count, bool), likely
        )

    paths, ranged = Paths(model, grid, plain, doubt), model.hints.ranged(block)
    ranged = ranged if hinted is None else ranged | hinted.bounded
    for index in range(RANGE_ROUNDS * bool(ranged.any())):
        if not index:  # from the levels that were fitted, or all ranges would push at once
            paths.z, paths.doubt = np.zeros((2, count))
        before = paths.variance(mean := paths.mean(paths.z, paths.doubt), paths.doubt)
        start, variance = with_ranges(mean, before)
        paths.hear(
            mean,
            np.where(ranged, np.abs(start) if free is not None else start, mean),
            (1 - variance / before).clip(0, MOST_TAKEN) * ranged,
        )
    z, doubt, moving = paths.z, paths.doubt, paths.doubt
    if steps and block.has_totals:
        assert proven is not None
        start, variance = with_ranges(mean := paths.mean(z, doubt), paths.variance(mean, doubt))
        feasible, _, likely = meet_likely(block, start, proven, variance, FILLING, likely)
        if sign is not None:  # a total may show a cell's sign
            sign = np.where(block.keys.any(0), np.where(feasible[:count] < 0, -1.0, 1.0), sign)
        moving = doubt * np.where(ranged, 1, OWN_SHARE)
        joint = paths.joint(doubt, 1.0 if sign is None else np.where(sign < 0, -1.0, 1.0))
        likeliest_z, pull = likeliest(block, joint, feasible, steps)
        lasting = (likeliest_z - joint.mean - joint.own * pull) / joint.left
        z = z + lasting / paths.kept - moving * joint.left * pull
    mean = paths.mean(z, doubt)
    before = paths.variance(mean, paths.doubt)
    start, variance = with_ranges(mean, paths.variance(mean, moving))
    unled = variance if moving is paths.doubt else np.where(ranged, variance, before)
    wider = paths.variance(mean, paths.doubt + paths.further * ~ranged)
    unled, lasting = unled + (wider - before), (1 - paths.variance(mean, 0 * doubt) / wider).clip(0)
    return Posterior(start, variance, unled, paths.link.centre, lasting, paths.unseen, likely)
