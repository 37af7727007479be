"""Parts that exceed their total: they split it in several ways, or some count the others."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from mtc.tables.totals import arithmetic, structure
from mtc.tables.totals.evidence import FEWEST_CONTEXTS, SURE, Grid, judge
from mtc.tables.totals.hierarchy import Rule
from mtc.tables.totals.search import BY_ARITHMETIC, BY_WORDS, MOST_OF_IT, Search
from mtc.tables.totals.structure import Family

MOST_JUDGED = 200  # parents of a family


def sample(family: Family) -> list[tuple[int, list[int]]]:
    return list(family.items())[:: len(family) // MOST_JUDGED + 1]


def adopt(search: Search, family: Family, found_by: str, stated: bool = False) -> None:
    """Add each parent with its children. Children that exceed it are untangled, and failing that
    are added only if the file `stated` them."""
    suspect = set(family) if len(family) <= MOST_JUDGED else _exceeded(search, family)
    for parent, children in family.items():
        tangled = parent in suspect and judge(search.grid, parent, children).contradicted
        if not tangled or (not untangle(search, parent, children, found_by) and stated):
            search.add(parent, children, found_by)


def _exceeded(search: Search, family: Family) -> set[int]:
    """The parents that their parts exceed, by a quick test for when they are too many to judge."""
    low, high = search.grid[:2]
    return {p for p, parts in family.items() if (low[parts].sum(0) > 1.001 * high[p]).any()}


def unopposed(search: Search, family: Family) -> bool:
    """Whether at least half the parents are not exceeded by their parts, or can be untangled. That
    is enough for a family that the layout states plainly."""
    some = sample(family)
    passed = (
        parent
        for parent, children in some
        if not judge(search.grid, parent, children).contradicted
        or untangle(replace(search, rules=[]), parent, children, "")
    )
    half = (len(some) + 1) // 2
    return bool(family) and len(list(islice(passed, half))) == half


def refuted(search: Search, family: Family) -> bool:
    """Whether some parents are exceeded by their parts, and most sums are far from their total."""
    verdicts = [judge(search.grid, *each) for each in sample(family)]
    near, complete = (sum(getattr(v, n) for v in verdicts) for n in ("near", "complete"))
    return bool(2 * near < complete and any(each.contradicted for each in verdicts))


def adds_up(search: Search, family: Family) -> bool:
    """Whether the figures can be sums, as rates cannot. Parents of one child are left out, as they
    equal it even then."""
    branching = {parent: children for parent, children in family.items() if len(children) > 1}
    return not branching or unopposed(search, branching)


def untangle(search: Search, parent: int, labels: Sequence[int], found_by: str) -> bool:
    """Explain labels that exceed their total: as several splits of it, or by a middle tier."""
    for splits in (*search.classes(labels), arithmetic.splits(search.grid, parent, labels)):
        whole = len(splits) > 1 and sum(map(len, splits)) == len(labels)
        if whole and search.are_splits(parent, splits):
            for split in splits:
                search.add(parent, split, found_by)
            return True
    before, parents = list(search.rules), search.parents
    free = [label for label in labels if label not in parents]
    for propose in (_tiers_by_name, _tiers_by_runs, tiers_by_subsets):
        search.rules = list(before)
        propose(search, labels, free)
        tops = _left_by(search.rules[len(before) :], labels)
        if len(tops) < len(labels) and _split_among(search, parent, tops, found_by):
            return True
    search.rules = before
    return len(labels) <= arithmetic.MOST_LABELS and _set_apart(search, parent, labels, found_by)


def _left_by(rules: Sequence[Rule], labels: Sequence[int]) -> list[int]:
    return sorted(set(labels) - {child for rule in rules for child in rule.members})


def _split_among(search: Search, parent: int, labels: Sequence[int], found_by: str) -> bool:
    splits = [list(labels)]
    if not search.agrees(parent, labels):
        splits = arithmetic.splits(search.grid, parent, labels)
    if sum(map(len, splits)) < len(labels):
        return False
    for split in splits:
        search.add(parent, split, found_by)
    return True


def _tiers_by_name(search: Search, labels: Sequence[int], free: Sequence[int]) -> None:
    for names in (search.texts, *search.hints.names):
        for parent, children in structure.by_shared_words(names, labels).items():
            if parent in free and parent not in search.parents and search.agrees(parent, children):
                search.add(parent, children, BY_WORDS)


def _tiers_by_runs(search: Search, labels: Sequence[int], free: Sequence[int]) -> None:
    family = arithmetic.runs(search.grid, labels, True) if len(labels) > 3 else {}
    for parent, children in family.items():
        if parent in free:
            search.add(parent, children, BY_ARITHMETIC)


def tiers_by_subsets(search: Search, labels: Sequence[int], free: Sequence[int]) -> None:
    """Add, from the smallest up, each label that adds up smaller ones, in one way or in several."""
    ranked = sorted(labels, key=search.grid.sizes.__getitem__)
    taken: set[int] = set()
    for rank, parent in enumerate(ranked if len(labels) <= arithmetic.MOST_LABELS else ()):
        pool = [n for n in ranked[:rank] if parent in free and parent not in search.under([n])]
        while len(pool) > 1:
            untaken = [label for label in pool if label not in taken]
            children = arithmetic.subset(search.grid, parent, untaken)
            if not children and len(untaken) < len(pool):
                children = arithmetic.subset(search.grid, parent, pool)
            if not children:
                break
            search.add(parent, children, BY_ARITHMETIC)
            taken |= (used := search.under(children))
            pool = [label for label in pool if not search.under([label]) & used]
    # Among a few labels of which some are sums, another one is less of a surprise.
    for rank, parent in enumerate(ranked[: arithmetic.MOST_ENUMERATED] if taken else ()):
        if parent in free and parent not in search.parents:
            pool = [n for n in ranked[:rank] if parent not in search.under([n])]
            needed = SURE / 2 + len(pool) * np.log(2)
            if children := arithmetic.subset(search.grid, parent, pool, needed):
                verdict = judge(search.grid, parent, children)
                if verdict.sure and verdict.near == verdict.complete >= FEWEST_CONTEXTS:
                    search.add(parent, children, BY_ARITHMETIC)


def _set_apart(search: Search, parent: int, labels: Sequence[int], found_by: str) -> bool:
    """Whether some labels add up to `parent`. If so, add them, and the rest as lying within it."""
    grid, before, parents = search.grid, list(search.rules), search.parents
    tiers_by_subsets(search, labels, [label for label in labels if label not in parents])
    tops = _left_by(search.rules[len(before) :], labels)
    parts = (
        arithmetic.subset(grid, parent, tops)
        or arithmetic.subset(grid, parent, labels)
        or _all_but_one(search, parent, tops)
    )
    if not parts:
        search.rules = before
        return False
    search.add(parent, parts, found_by)
    counted = search.under(parts)
    rest = [label for label in tops if label not in counted]
    while len(rest) > 1 and (second := arithmetic.subset(grid, parent, rest)):
        search.add(parent, second, found_by)
        rest = [label for label in rest if label not in second]
    for label in (each for each in rest if each not in search.parents):
        smaller = [n for n in parts if grid.sizes[n] < grid.sizes[label]]
        if children := arithmetic.subset(grid, label, smaller, needed=SURE / 3):
            verdict = judge(grid, label, children)
            search.add(label, children, BY_ARITHMETIC, verdict.sure and bool(verdict.near))
        else:
            before_it = label - 1  # where offices put an "of which"
            host = before_it if before_it in counted and _fills(grid, label, before_it) else parent
            search.rules.append(Rule(host, (label,), partial=True, found_by=BY_ARITHMETIC))
    return True


def _fills(grid: Grid, label: int, other: int) -> bool:
    """Whether `label` is most of the `other`, and still never exceeds it."""
    both = grid.known[label] & grid.known[other]
    part, whole = grid.low[label, both], grid.low[other, both]
    seen = np.count_nonzero(part) >= FEWEST_CONTEXTS
    return bool(seen and (part <= whole).all() and part.sum() > MOST_OF_IT * whole.sum())


def _all_but_one(search: Search, parent: int, labels: Sequence[int]) -> list[int]:
    """The labels but one that agree best with their total."""
    best: tuple[float, list[int]] = 0.0, []
    for left_out in labels if len(labels) > 2 else ():
        others = [label for label in labels if label != left_out]
        if (verdict := search.agrees(parent, others)) and verdict.near and verdict.evidence > 0:
            best = max(best, (float(verdict.evidence), others))
    return best[1]
