"""Totals that only the figures show."""

from collections.abc import Sequence

import numpy as np

from mtc.core.ranges import Bounds
from mtc.tables.totals.evidence import SURE, Grid, Parts, judge, weigh
from mtc.tables.totals.structure import Family

Array = np.ndarray
Sums = dict[int, tuple[list[int], float]]  # parent -> its children, and the evidence
SOME = 2.0  # evidence for one subtotal, where others bear it out
PLAIN = 20.0  # evidence for a subtotal that stands alone
COVERED = 0.6  # of the labels: true subtotals take in most, and accidents few
RUN_CONTEXTS = 48
THINNEST = 16  # labels of a run, for each that has a figure
MOST_LABELS = 150  # among which any subset is tried
MOST_NESTED = 1000  # labels, among which runs within runs are looked for one by one
MOST_NODES = 200  # of that search
ROUNDED_FROM = 10_000  # whole numbers this large are often thousands, rounded one by one


def runs(grid: Grid, labels: Sequence[int]) -> Family:
    """Subtotals that stand just above or just below their parts, among `labels` in that order."""
    few = grid._replace(low=grid.low[labels, :RUN_CONTEXTS], high=grid.high[labels, :RUN_CONTEXTS])
    best: tuple[float, Family] = 0.0, {}
    for direction in (1, -1):
        lengths, evidence = _best_runs(few, direction)
        found = []
        if 2 * lengths.sum() >= COVERED * len(labels) or evidence.max() >= PLAIN:
            found.append(_side_by_side(lengths, evidence, few, direction))
        if evidence.max() >= SURE and len(labels) <= MOST_NESTED:
            found.append(_nested(few, direction))
        for sums in found:
            total = sum(weight - SOME / 2 for _, weight in sums.values())
            taken = len({*sums, *(child for children, _ in sums.values() for child in children)})
            if taken < COVERED * len(labels):  # two parts may add up to a third by design
                sums = {p: (c, w) for p, (c, w) in sums.items() if w >= PLAIN and len(c) > 2}
            if sums and total >= max(SURE + np.log(len(labels)), best[0]):
                best = total, {labels[p]: [labels[c] for c in own] for p, (own, _) in sums.items()}
    return best[1]


def _side_by_side(lengths: Array, evidence: Array, grid: Grid, direction: int) -> Sums:
    """The surest runs that do not overlap."""
    taken, sums = np.zeros(len(lengths), bool), {}
    for start in sorted(np.flatnonzero(lengths).tolist(), key=lambda n: -evidence[n] - lengths[n]):
        places = start + direction * np.arange(lengths[start] + 1)
        if not taken[places].any():
            verdict = judge(grid, start, children := sorted(places[1:].tolist()))
            if verdict.evidence >= SOME and not verdict.contradicted:
                taken[places], sums[start] = True, (children, float(verdict.evidence))
    return sums


def _nested(grid: Grid, direction: int) -> Sums:
    """Runs within runs, to any depth. Going from the parts to their totals, each label that adds
    up the nearest ones takes their place."""
    grid = grid._replace(low=grid.low.copy(), high=grid.high.copy())
    waiting: list[int] = []  # the nearest first
    sums, known = {}, grid.known
    for label in range(len(grid.low))[::-direction]:
        if len(waiting) > 1:
            evidence = _evidence_by_length(grid, label, waiting[:MOST_LABELS])
            children = waiting[: len(evidence) - int(evidence[:0:-1].argmax())]
            verdict = judge(grid, label, children)
            if verdict.evidence >= SOME and not verdict.contradicted:
                sums[label] = sorted(children), float(verdict.evidence)
                del waiting[: len(children)]
                for ends in (grid.low, grid.high):  # where it is withheld, its parts speak for it
                    ends[label] = np.where(known[label], ends[label], ends[children].sum(0))
        waiting.insert(0, label)
    return sums


def _evidence_by_length(grid: Grid, parent: int, labels: Sequence[int]) -> Array:
    """That the first one, two, three and so on of `labels` add up to `parent`."""
    low, high = grid.low[labels], grid.high[labels]
    nonzero = ((low == high) & (low != 0)).cumsum(0)
    parts = Parts(low.cumsum(0), high.cumsum(0), nonzero, np.arange(1, len(labels) + 1)[:, None])
    return weigh(grid, Bounds(grid.low[parent], grid.high[parent]), parts).evidence


def _best_runs(grid: Grid, direction: int) -> tuple[Array, Array]:
    """For each label, how many of its neighbours on one side add up to it best, and how surely."""
    count = len(grid.low)
    lengths, evidence, active = np.zeros(count, int), np.full(count, SOME), np.arange(count)
    low, high, nonzero = np.zeros((3, *grid.low.shape))
    filled = grid.known & (grid.low != 0)
    keep, signed = filled.any(1), grid.low.min() < 0
    listed = np.append(0, (grid.high < np.inf).any(1).cumsum())
    for length in range(1, count):
        keep &= (active + direction * length >= 0) & (active + direction * length < count)
        active, low, high, nonzero = (each[keep] for each in (active, low, high, nonzero))
        if not len(active):
            break
        added = active + direction * length
        low, high, nonzero = low + grid.low[added], high + grid.high[added], nonzero + filled[added]
        total = Bounds(grid.low[active], grid.high[active])
        verdict = weigh(grid, total, Parts(low, high, nonzero, length))
        better = (verdict.evidence >= evidence[active]) & (length > 1)
        lengths[active[better]], evidence[active[better]] = length, verdict.evidence[better]
        keep = (verdict.short == 0) | signed
        # A run that is nearly all unknown shows nothing, and would go on through the whole table.
        keep &= THINNEST * (1 + np.abs(listed[added] - listed[active])) >= length
        keep &= length < (MOST_LABELS if signed else count)
    return lengths, evidence


def splits(grid: Grid, parent: int, labels: Sequence[int]) -> list[list[int]]:
    """Runs of `labels` that each add up to `parent`, as when a total is split by sex and by age."""
    start = 0
    found: list[list[int]] = []
    labels = list(labels)
    while len(rest := labels[start : start + 10 * MOST_LABELS]) > 1:
        evidence = _evidence_by_length(grid, parent, rest)
        length = len(rest) - int(evidence[:0:-1].argmax())  # the longest of equals
        whole = judge(grid, parent, rest)
        if judge(grid, parent, rest[:length]).evidence < SURE / 2:
            if found and not whole.contradicted and not whole.excess:
                return [*found, rest]
            break
        found.append(rest[:length])
        start += length
    return found


def has_hidden_sums(grid: Grid, labels: Sequence[int]) -> bool:
    """A quick sign: the labels add up to a multiple of the largest, or are linearly dependent."""
    if not 3 < len(labels) <= MOST_LABELS:
        return False
    figures = grid.low[labels][:, grid.known[labels].all(0)]
    figures = figures[figures.any(1)][:, figures.any(0)]
    if figures.shape[1] < 2 or len(figures) < 4:
        return False
    multiple = figures.sum(0) / np.abs(figures).max(0)
    if np.allclose(multiple, np.rint(multiple[0]), rtol=1e-3) and np.rint(multiple[0]) > 2:
        return True
    # A table of exactly low rank has many dependent labels, and they are no totals.
    return len(figures) / 2 <= np.linalg.matrix_rank(figures) < len(figures) <= figures.shape[1]


def subset(grid: Grid, parent: int, labels: Sequence[int]) -> list[int]:
    """Those of `labels` that add up to `parent`, wherever they stand. Empty if none surely do."""
    from scipy.optimize import milp

    known = np.flatnonzero(grid.known[parent] & (grid.low[parent] > 0))[:RUN_CONTEXTS]
    total = grid.low[parent, known]
    labels = [each for each in labels if (grid.low[each, known] <= total).all()]
    if len(labels) < 2 or not len(known) or grid.low.min() < 0:
        return []
    low, high = (np.minimum(end[labels][:, known], total) / total for end in (grid.low, grid.high))
    rounded = (grid.step < 1) | (total >= ROUNDED_FROM)
    allowed = (grid.rounding or grid.step * rounded) * np.sqrt(len(labels)) / total + 1e-7
    solved = milp(
        (high - low).mean(1) + 0.01,  # well-known parts, and few: subtotals before their own parts
        integrality=np.ones(len(labels)),
        bounds=(0, 1),
        constraints=[
            (low.T, -np.inf, 1 + allowed),
            (high.T, 1 - allowed, np.inf),
            (np.ones(len(labels)), 2, np.inf),
        ],
        options={"node_limit": MOST_NODES},
    )
    if solved.x is None:
        return []
    chosen = [label for label, taken in zip(labels, solved.x, strict=True) if taken > 0.5]
    searched = min(len(labels) * np.log(2), len(chosen) * np.log(len(labels)))
    return chosen * bool(judge(grid, parent, chosen).evidence >= SURE + searched)
