"""Conditioning a block's estimates on its totals and ranges."""

from typing import NamedTuple

import numpy as np

from mtc.core.ranges import Bounds
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.projection import Targets, project
from mtc.methods.reconciliation.proofs import Proof, prove, settled, with_combinations

Array = np.ndarray
EXACT, CLOSE, ROUGH = 1e-11, 1e-5, 1e-2  # misses allowed, as shares of what a total leaves
MET = 1e-6  # a total that is missed by a larger share is in conflict
SWEEPS, ROUGH_SWEEPS = 30, 3
RELEASES = 3  # rounds in which cells lose their likely bounds
INSIDE = 1e-4  # of a range's width: a variable that starts on an end could never leave it
LOOSE = 1e3  # a ranged total's slack moves so much more easily than cells: only its ends bind


class Conditioned(NamedTuple):
    """The values and proven bounds of every variable: the open cells, then the remainders."""

    values: Array
    proof: Proof


def sizes_of(block: Constraints, values: Array) -> Array:
    """What a total's miss is measured against. Signed totals may cancel to nothing."""
    sizes = block.rows.sizes
    if not block.is_plain or block.sparse_form is not None:
        hidden = block.add_up(np.abs(values), 2)
        sizes = np.where(sizes > 0, sizes, block.magnitudes + hidden)
        sizes = sizes + 0.1 * (block.magnitudes + hidden) * block.support.signed
        sizes = np.maximum(sizes, block.errors)  # or a figure of 0 ± 12 would outweigh all others
    return np.where(sizes > 0, sizes, sizes.min(initial=1.0, where=sizes > 0))


def _targets(block: Constraints, wanted: Array, values: Array, tolerance: float) -> Targets:
    sizes, left = sizes_of(block, values), np.abs(wanted)
    if not block.is_plain:
        left = left + sizes * (1 if tolerance > EXACT else 1e-3)
    return Targets(wanted, sizes, tolerance * left + block.noise + 1e-14 * sizes)


def room(values: Array, bounds: Bounds) -> Array:
    """g(x) of the link in `projection`: how freely each value can move within its bounds."""
    with np.errstate(divide="ignore"):
        steepness = 1 / (values - bounds.low) + 1 / (bounds.high - values)
    return 1 / np.where(steepness > 0, steepness, 1)


def _inside(values: Array, bounds: Bounds, typical: Array | float) -> Array:
    margin = INSIDE * np.minimum(bounds.high - bounds.low, typical)
    return np.clip(values, bounds.low + margin, bounds.high - margin)


def move(
    block: Constraints, start: Array, bounds: Bounds, variance: Array | None, tolerance: float,
    centre: Array | None = None, sweeps: int = SWEEPS, ignored: Array | None = None,
    yielding: bool = False,
) -> tuple[Array, Array]:  # fmt: skip
    """All variables moved to meet the totals but the `ignored`, and whether each one's were met.

    Cells move in step with the `variance` that they have at `centre`, which is by default the
    start. With no variance they move in step with their size, as in raking. A remainder with no
    variance moves only if `yielding`.
    """
    count, plan = len(start), block.plan_without(ignored)
    cells = bounds.at(slice(count))
    fixed = np.flatnonzero(cells.low == cells.high)
    if variance is None and block.is_plain and (tolerance == ROUGH or not block.ranged.any()):
        # Raking never passes what a total leaves, so of the bounds it needs only those that meet.
        values, scale = np.maximum(start, 1e-30, dtype=np.float64), np.ones(count)
        values[fixed] = scale[fixed] = 0
        wanted = block.remaining - block.layers.at(fixed).add_up(cells.low[fixed], len(block.noise))
        link = np.zeros(count), np.full(count, np.inf), scale
        targets = _targets(block, wanted, values, tolerance)
        met = project(values, link, plan, targets, sweeps, tolerance < ROUGH)
        values[fixed] = cells.low[fixed]
        return values, met

    if variance is None and block.rakes_by_declared_bounds:
        bounds = Bounds(*np.where(bounds.low == bounds.high, bounds, block.bounds()))
        cells = bounds.at(slice(count))
    typical = float(np.abs(start).mean()) if count and start.any() else 1.0
    values = _inside(start.astype(np.float64), cells, np.abs(start) + INSIDE * typical)
    at = values if centre is None else _inside(centre, cells, np.abs(centre) + INSIDE * typical)
    by_size = variance is None
    if variance is None:  # signed cells move by addition: each by its size, and a part for all
        variance = np.abs(at) + typical if block.support.signed else room(at, cells)
    free = room(at, cells)
    scale = np.divide(variance, free, out=np.zeros(count), where=free > 1e-200)
    scale[fixed] = 0
    if len(bounds.low) > count:
        ends = bounds.at(slice(count, None))
        usual, own = block.remainders[2:]
        # A noisy or guessed total is met if it can be. So is a rounded one, where the start has
        # no variance to weigh against the rounding.
        held = ~np.isnan(usual) & ((own == 0) | by_size & (usual == 0)) & (not yielding)
        slacks, give = _remainders(block, values, variance, ends, typical, held)
        values, scale = np.append(values, slacks), np.append(scale, give)
    # The damping assumes that dx/dθ = c g(x) is about the size of x, so c is scaled to match.
    mean_variance = float(variance.mean()) if count else 1.0
    scale *= typical / mean_variance if mean_variance > 1e-200 else 1.0
    targets = _targets(block, block.remaining, values[:count], tolerance)
    return values, project(values, (*bounds, scale), plan, targets, 0, True)


def _remainders(
    block: Constraints, cells: Array, variance: Array, ends: Bounds, typical: float, held: Array
) -> tuple[Array, Array]:
    """Each remainder's start, and its c in the link. The `held` ones stay at their usual values."""
    _, _, usual, own = block.remainders
    totals = block.layers.keys[:, len(cells) :].max(0, initial=0)
    spread = block.add_up(variance, 2)[totals]
    left = np.nan_to_num(block.remaining - block.add_up(cells))[totals]
    known, size = ~np.isnan(usual), np.abs(left) + typical
    spread = np.where(spread > 0, spread, size)
    start = _inside(np.where(known, usual, left), ends, size)
    give = np.where(known, np.maximum(own, INSIDE * spread), LOOSE * spread)
    give = np.where(np.isinf(ends.low) & np.isinf(ends.high) & known & (own > 0), own, give)
    start[held], give[held] = usual[held].clip(*ends.at(held)), 0
    free = np.where(known, room(start, ends), np.minimum(ends.high - ends.low, size))
    free[np.isinf(ends.low) & np.isinf(ends.high)] = 1
    return start, np.divide(give, free, out=np.zeros(len(give)), where=free > 1e-200)


def rake(block: Constraints, start: Array | float, sweeps: int = ROUGH_SWEEPS) -> Array:
    """The open cells, brought near the totals whatever their ranges."""
    start = np.broadcast_to(start, len(block.cells))
    if not block.has_totals:
        return start.astype(np.float32)
    values = move(block, start, block.bounds(ranges=False), None, ROUGH, sweeps=sweeps)[0]
    return values[: len(start)].astype(np.float32)


def misses(block: Constraints, values: Array) -> Array:
    """How far each total lies above what its variables, and its own slack, can make it."""
    others = values[: block.layers.keys.shape[1] - len(block.slack_owners)]
    left = np.nan_to_num(block.remaining - block.add_up(others))
    return left - left.clip(block.rows.slack.low, block.rows.slack.high)


def missed(block: Constraints, values: Array, met: float = MET) -> Array:
    """The totals that are in conflict."""
    left = np.abs(np.nan_to_num(block.remaining))
    if not block.is_plain or block.sparse_form is not None:
        left = left + block.add_up(np.abs(values[: len(block.cells)]), 2)
    allowed = met * left + 10 * block.noise + 1e-12 * sizes_of(block, values[: len(block.cells)])
    return np.abs(misses(block, values)) > allowed


def _meet(
    block: Constraints, start: Array, bounds: Bounds, variance: Array | None, tolerance: float,
    ignored: Array | None = None,
) -> tuple[Array, Array]:  # fmt: skip
    """`move`, and then again by size: a variable that had to move may have been too sure."""
    values, met = move(block, start, bounds, variance, tolerance, ignored=ignored)
    if not met.all() and (variance is not None or len(block.remainders.low)):
        again, met_again = move(
            block, values[: len(start)], bounds, None, tolerance, ignored=ignored, yielding=True
        )
        mended = ~met & (met_again | bool(len(block.remainders.low)))
        values[mended], met[mended] = again[mended], met_again[mended]
    return values, met


def meet_likely(
    block: Constraints, start: Array, proven: Bounds, variance: Array | None, tolerance: float,
    likely: Bounds | None,
) -> tuple[Array, Array, Bounds | None]:  # fmt: skip
    """`_meet` within the `likely` bounds, less those of the cells whose totals forbid them. Also
    the bounds that are left."""
    values, met = _meet(block, start, within(proven, likely), variance, tolerance)
    for attempt in range(RELEASES):
        if likely is None or met.all():
            break
        freed = ~met[: len(start)]
        if attempt < RELEASES - 1:  # those of the totals that are missed by the most, at first
            gaps = np.abs(misses(block, values)) * missed(block, values, max(MET, 100 * tolerance))
            freed &= (
                gaps > np.quantile(gaps[gaps > 0], 0.5) * (1 - 1e-9) if gaps.any() else gaps > 0
            )[block.keys].any(0)
        likely = Bounds(np.where(freed, -np.inf, likely.low), np.where(freed, np.inf, likely.high))
        values, met = _meet(block, start, within(proven, likely), variance, tolerance)
    return values, met, likely


def condition(
    block: Constraints, start: Array, variance: Array | None = None, proof: Proof | None = None,
    tolerance: float = EXACT, likely: Bounds | None = None,
) -> Conditioned:  # fmt: skip
    """The variables nearest to `start` that meet the totals, and what is proven of each.

    Cells keep to their `likely` bounds too, wherever the totals let them.
    """
    proof = proof.copy() if proof else prove(block)
    values, met, _ = meet_likely(block, start, proof.variables, variance, tolerance, likely)
    if not met.all():
        values, proof = _compromise(block, start, values, met, variance, tolerance)
    if tolerance == EXACT and block.has_totals:
        proof = with_combinations(block, values, proof)
    proof = settled(block, proof)
    return Conditioned(values.clip(*proof.variables), proof)


def within(proven: Bounds, likely: Bounds | None) -> Bounds:
    """The `proven` bounds, narrowed to the `likely` ones wherever the two overlap."""
    if likely is None:
        return proven
    low, high = map(np.copy, proven)
    own = proven.at(slice(len(likely.low)))
    overlap = np.flatnonzero((likely.low <= own.high) & (likely.high >= own.low))
    low[overlap], high[overlap] = (end[overlap].clip(*own.at(overlap)) for end in likely)
    return Bounds(low, high)


def _compromise(
    block: Constraints, start: Array, values: Array, met: Array, variance: Array | None,
    tolerance: float,
) -> tuple[Array, Proof]:  # fmt: skip
    """Values and a proof where totals contradict each other.

    Those share their misses, but for any that are trusted, and none of them proves anything.
    """
    declared = block.bounds()
    values[~met] = _meet(block, start, declared, variance, tolerance)[0][~met]
    wrong = missed(block, values, max(MET, 100 * tolerance))
    trusted = block.of_tables(set(block.problem.trusted))
    if (wrong & trusted).any():
        giving = wrong & ~trusted
        values = _meet(block, values[: len(start)], declared, None, tolerance, giving)[0]
    proof = prove(block, wrong if wrong.any() else None)
    size = np.abs(values) + block.noise.take(block.layers.keys).max(0, initial=0)
    astray = np.abs(values - values.clip(*proof.variables)) > CLOSE * size + MET
    proof.variables.low[astray], proof.variables.high[astray] = declared.at(astray)
    return values, proof
