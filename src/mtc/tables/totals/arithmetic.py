"""Totals that only the figures show: runs of neighbours, and subsets wherever they stand."""

from collections.abc import Sequence

import numpy as np

from mtc.core.ranges import Bounds
from mtc.tables.totals.evidence import NOISE, SURE, Grid, Parts, Verdict, judge, weigh
from mtc.tables.totals.structure import Family

Array = np.ndarray
Sums = dict[int, tuple[list[int], float]]  # parent -> its children, and the evidence
SOME = 2.0  # evidence for one subtotal, where others bear it out
PLAIN = 20.0  # evidence for a subtotal that stands alone
SEEN = 0.3  # for each context that agrees with no part withheld, to choose between lengths
COVERED = 0.6  # of the labels: true subtotals take in most, and accidents few
RUN_CONTEXTS = 48
THINNEST = 16  # labels of a run, for each that has a figure
MOST_LABELS = 150  # the most labels among which any subset is tried
FEW_RUNS = 16  # with so few long runs left, each is weighed at all its lengths at once
MOST_NESTED = 1000  # labels, among which runs within runs are looked for one by one
MOST_ENUMERATED = 12  # labels, of which every subset is tried
LARGEST_TRIED = 5  # labels: if none of them is a total, the others seldom are
MOST_NODES = 200  # of the integer program that stands in for trying every subset
CLOSE = 0.05  # of a total: a run that comes no nearer in most contexts is not weighed
REWEIGHTINGS = 3


def runs(grid: Grid, labels: Sequence[int], within: bool = False) -> Family:
    """Subtotals that stand just above or just below their parts, among `labels` in that order.

    They are `within` a total that is known to count some of them twice, and then need not be many.
    """
    labels = list(labels)
    low, high, listed = (each[labels, :RUN_CONTEXTS] for each in grid[:3])
    few = Grid(low, high, listed, grid.sizes[labels], grid.step, grid.rounding[labels])
    best: tuple[float, Family] = 0.0, {}
    for direction in (1, -1):
        lengths, evidence = _best_runs(few, direction)
        candidates = []
        if within or 2 * lengths.sum() >= COVERED * len(labels) or evidence.max() >= PLAIN:
            candidates.append(_side_by_side(lengths, evidence, few, direction))
        if evidence.max() >= SURE and len(labels) <= MOST_NESTED:
            candidates.append(_nested(few, direction))
        for sums in candidates:
            total = sum(weight - SOME / 2 for _, weight in sums.values())
            taken = len({*sums, *(child for children, _ in sums.values() for child in children)})
            if taken < COVERED * len(labels) and not within:
                # Two parts may add up to a third by design.
                sums = {
                    p: (c, w) for p, (c, w) in sums.items() if w >= PLAIN * (4 - min(len(c), 3))
                }
            if sums and total >= max(SURE * (not within) + np.log(len(labels)), best[0]):
                best = (
                    total,
                    {labels[p]: [labels[c] for c in parts] for p, (parts, _) in sums.items()},
                )
    return best[1]


def _is_run(grid: Grid, parent: int, children: Sequence[int], verdict: Verdict) -> bool:
    """Whether `children` add up to `parent`. Sums that mostly miss on one side are near by chance,
    or take in a label too many."""
    if verdict.evidence < SOME or verdict.contradicted:
        return False
    fewer, more = sorted((int(verdict.short), int(verdict.excess)))
    if more > max(3 * fewer, verdict.complete / 3):
        return False
    if more < 2 or not 2 < len(children) <= MOST_ENUMERATED:
        return True
    shorter = ([each for each in children if each != child] for child in children)
    return all(judge(grid, parent, each).evidence < verdict.evidence + SURE for each in shorter)


def _side_by_side(lengths: Array, evidence: Array, grid: Grid, direction: int) -> Sums:
    """The surest runs that do not overlap."""
    taken, sums = np.zeros(len(lengths), bool), {}
    for start in sorted(np.flatnonzero(lengths).tolist(), key=lambda n: -evidence[n] - lengths[n]):
        places = start + direction * np.arange(lengths[start] + 1)
        if not taken[places].any():
            verdict = judge(grid, start, children := sorted(places[1:].tolist()))
            if _is_run(grid, start, children, verdict):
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
            children = waiting[: _best_run(grid, label, waiting[:MOST_LABELS])[0]]
            verdict = judge(grid, label, children)
            if _is_run(grid, label, children, verdict):
                sums[label] = sorted(children), float(verdict.evidence)
                del waiting[: len(children)]
                for ends in (grid.low, grid.high):  # a withheld total gets its parts' bounds
                    ends[label] = np.where(known[label], ends[label], ends[children].sum(0))
        waiting.insert(0, label)
    return sums


def _best_run(grid: Grid, parent: int, labels: Sequence[int] | Array) -> tuple[int, float]:
    """How many of the first `labels`, two or more, add up to `parent` best, and how surely."""
    low, high = grid.low[labels], grid.high[labels]
    parts = Parts(
        low.cumsum(0), high.cumsum(0), ((low == high) & (low != 0)).cumsum(0),
        np.arange(1, len(labels) + 1)[:, None], grid.rounding[labels].cumsum()[:, None],
    )  # fmt: skip
    total = Bounds(grid.low[parent], grid.high[parent])
    verdict = weigh(grid, total, grid.rounding[parent], parts)
    length = len(labels) - int((verdict.evidence + SEEN * verdict.near)[:0:-1].argmax())
    return length, float(verdict.evidence[length - 1])


def _best_runs(grid: Grid, direction: int) -> tuple[Array, Array]:
    """For each label, how many of its neighbours on one side add up to it best, and how surely."""
    count = len(grid.low)
    lengths, evidence, active = np.zeros(count, int), np.full(count, SOME), np.arange(count)
    low, high, nonzero = np.zeros((3, *grid.low.shape))
    filled = grid.known & (grid.low != 0)
    keep, signed = filled.any(1), grid.low.min() < 0
    listed = np.append(0, (grid.high < np.inf).any(1).cumsum())
    steps = np.append(0, grid.rounding.cumsum())
    for length in range(1, count):
        keep &= (active + direction * length >= 0) & (active + direction * length < count)
        active, low, high, nonzero = (each[keep] for each in (active, low, high, nonzero))
        if not len(active):
            break
        if length > MOST_LABELS and len(active) <= FEW_RUNS:
            for label in active.tolist():
                beyond = np.arange(count)[label::direction][1:]
                if (best := _best_run(grid, label, beyond))[1] >= evidence[label]:
                    lengths[label], evidence[label] = best
            break
        added = active + direction * length
        low, high, nonzero = low + grid.low[added], high + grid.high[added], nonzero + filled[added]
        totals, tested = np.nan_to_num(grid.low[active], neginf=0), filled[active]
        rounding = np.abs(steps[added + 1] - steps[active])[:, None] + grid.rounding[active, None]
        margin = CLOSE * np.abs(totals) + rounding / 2
        over, under = (
            ((gap > margin) & tested).sum(1)
            for gap in (low - totals, totals - np.minimum(high, 2 * low))
        )
        if length > 1 and (close := np.flatnonzero(over + under <= tested.sum(1) / 2)).size:
            parents = active[close]
            parts = Parts(low[close], high[close], nonzero[close], length, rounding[close])
            weighed = weigh(grid, Bounds(grid.low[parents], grid.high[parents]), 0, parts).evidence
            better = weighed >= evidence[parents]
            lengths[parents[better]], evidence[parents[better]] = length, weighed[better]
        keep = (over <= tested.sum(1) / 3) | signed
        # A run that is nearly all unknown shows nothing, and would go on through the whole table.
        keep &= THINNEST * (1 + np.abs(listed[added] - listed[active])) >= length
        keep &= length < (MOST_LABELS if signed else count)
    return lengths, evidence


def splits(grid: Grid, parent: int, labels: Sequence[int]) -> list[list[int]]:
    """Runs of `labels` that each add up to `parent`, as when a total is split by sex and by age."""
    start = 0
    complete_runs: list[list[int]] = []
    labels = list(labels)
    while len(rest := labels[start : start + 10 * MOST_LABELS]) > 1:
        length, whole = _best_run(grid, parent, rest)[0], judge(grid, parent, rest)
        if judge(grid, parent, rest[:length]).evidence < SURE / 2:
            if complete_runs and not whole.contradicted and not whole.excess:
                return [*complete_runs, rest]
            break
        complete_runs.append(rest[:length])
        start += length
    return complete_runs


def _filled(grid: Grid, labels: Sequence[int]) -> tuple[Array, Array]:
    """The figures, a guess in each gap; and each context's share that is only guessed."""
    known, sizes = grid.known[labels], grid.sizes[labels]
    figures = np.where(known, grid.low[labels], 0)
    scales = np.abs(figures).sum(0) / (sizes @ known + 1e-300)
    guesses = np.outer(sizes, scales).clip(grid.low[labels], grid.high[labels])
    guesses = np.where(known, 0, guesses)
    return figures + guesses, np.abs(guesses).sum(0)


def has_hidden_sums(grid: Grid, labels: Sequence[int]) -> bool:
    """Whether it is worth trying every label as the total of some others."""
    if not 3 < len(labels) <= MOST_LABELS:
        return False
    ranked = sorted(labels, key=grid.sizes.__getitem__)
    largest = range(len(ranked) - 1, max(len(ranked) - 1 - LARGEST_TRIED, 1), -1)
    return _are_dependent(grid, labels) or any(
        subset(grid, ranked[rank], ranked[:rank], quick=True) for rank in largest
    )


def _are_dependent(grid: Grid, labels: Sequence[int]) -> bool:
    """Whether the labels add up to a multiple of the largest, or some are nearly linear
    combinations of the others, beyond what their sizes explain."""
    figures, guessed = _filled(grid, labels)
    norms = np.abs(figures).sum(0)
    usable = (guessed <= max(np.quantile(guessed / (norms + 1e-300), 0.3), 1e-3) * norms) & (
        norms > 0
    )
    figures = figures[:, usable][figures[:, usable].any(1)]
    if figures.shape[1] < 2 or len(figures) < 4:
        return False
    if multiple_of_largest(figures) > 2:
        return True
    if figures.shape[1] < len(figures) + 2:
        return False
    figures = figures / norms[usable]
    figures /= np.linalg.norm(figures, axis=1, keepdims=True)
    gram = figures @ figures.T
    if np.linalg.matrix_rank(gram, 1e-9) < len(gram) / 2:
        return False  # a table of exactly low rank has many dependent labels, which are no totals
    left = 1 / np.linalg.inv(gram + 1e-12 * np.eye(len(gram))).diagonal()
    by_chance = (1 - figures.sum(1) ** 2 / figures.shape[1]) * (
        1 - (len(gram) - 1) / figures.shape[1]
    )
    return bool((left < 0.02 * by_chance).any())


def multiple_of_largest(figures: Array) -> int:
    """The whole number of times that labels x contexts count their largest label, or 0."""
    ratios = figures.sum(0) / np.abs(figures).max(0)
    whole = np.rint(np.median(ratios))
    return int(whole) if np.mean(np.abs(ratios - whole) < 0.002 * whole) >= 0.75 else 0


def subset(
    grid: Grid, parent: int, labels: Sequence[int], needed: float | None = None,
    quick: bool = False,
) -> list[int]:  # fmt: skip
    """Those of `labels` that add up to `parent`, wherever they stand. Empty if none surely do.

    The evidence `needed` is by default more than trying so many subsets would give by chance.
    A `quick` look solves no integer program.
    """
    known = np.flatnonzero(grid.known[parent] & (grid.low[parent] != 0))
    total = grid.low[parent, known]
    margin = NOISE * np.abs(total) + grid.rounding[parent]
    labels = (
        [n for n in labels if np.mean(grid.low[n, known] > total + margin) < 0.25]
        if len(known)
        else []
    )
    if len(labels) < 2:
        return []
    figures, guessed = (each[..., known] for each in _filled(grid, labels))
    if len(labels) <= MOST_ENUMERATED:
        tried = _enumerated(grid, parent, labels)
    else:
        tried = [_regressed(figures, total, guessed, grid.step)]
        if not quick and np.count_nonzero(guessed < 0.01 * np.abs(total)) < 2 * len(labels):
            tried.append(_programmed(grid, parent, labels, known[:RUN_CONTEXTS]))
    best: tuple[float, list[int]] = 0.0, []
    for chosen in ([labels[n] for n in np.flatnonzero(mask)] for mask in tried if mask.sum() > 1):
        verdict = judge(grid, parent, chosen)
        searched = min(len(labels) * np.log(2), len(chosen) * np.log(len(labels)))
        beyond = float(verdict.evidence) - (SURE + searched if needed is None else needed)
        if beyond > best[0] and not verdict.contradicted and verdict.excess <= verdict.tested / 3:
            best = beyond, chosen
    return best[1]


def _enumerated(grid: Grid, parent: int, labels: Sequence[int]) -> list[Array]:
    """The subsets that come nearest. Fewer parts win a tie: subtotals before their own parts."""
    subsets = (np.arange(1 << len(labels))[:, None] >> np.arange(len(labels))) & 1
    known = np.flatnonzero(grid.known[parent] & (grid.low[parent] != 0))[:RUN_CONTEXTS]
    total, limit = grid.low[parent, known], 1e3 * np.abs(grid.low[parent, known])
    low, high = (subsets @ ends[labels][:, known].clip(-limit, limit) for ends in grid[:2])
    gaps = (
        np.maximum(low - total, total - high).clip(0)
        + np.minimum(high - low, np.abs(total - low)) / 10
    )
    cost = np.log(gaps.clip(max=NOISE * np.abs(total)) + grid.step).sum(1) + 0.01 * subsets.sum(1)
    return list(subsets[np.argsort(cost)[:3]] > 0)


def _regressed(figures: Array, total: Array, guessed: Array, step: float) -> Array:
    """Non-negative least squares, reweighted so that a few wrong sums do not count."""
    from scipy.optimize import nnls

    scale = guessed + 1e-3 * np.abs(total) + step
    chosen, weights = np.zeros(len(figures)), 1 / scale
    for _ in range(REWEIGHTINGS):
        try:
            chosen = nnls((figures * weights).T, total * weights, maxiter=20 * len(figures))[0]
        except RuntimeError:  # too many steps
            break
        weights = 1 / (scale + np.abs(total - chosen @ figures))
    return chosen > 0.5


def _programmed(grid: Grid, parent: int, labels: Sequence[int], known: Array) -> Array:
    """The subset that an integer program picks, for contexts too few for a regression."""
    from scipy.optimize import milp

    total = grid.low[parent, known]
    if grid.low.min() < 0:
        return np.zeros(len(labels), bool)
    low, high = (np.minimum(end[labels][:, known], total) / total for end in grid[:2])
    step = max(grid.rounding[parent], grid.step) * ((grid.step != 1) | (total >= 10_000))
    allowed = step * np.sqrt(len(labels)) / total + 1e-7
    solved = milp(
        (high - low).mean(1) + 0.01,  # well-known parts, and few
        integrality=np.ones(len(labels)),
        bounds=(0, 1),
        constraints=[
            (low.T, -np.inf, 1 + allowed),
            (high.T, 1 - allowed, np.inf),
            (np.ones(len(labels)), 2, np.inf),
        ],
        options={"node_limit": MOST_NODES},
    )
    return np.zeros(len(labels), bool) if solved.x is None else solved.x > 0.5
