"""The labels that no total counts yet: a grand total among them, and strays beside a hierarchy."""

from collections.abc import Collection, Sequence

import numpy as np

from mtc.tables.totals import arithmetic, structure
from mtc.tables.totals.evidence import SURE, Verdict, judge
from mtc.tables.totals.search import BY_ARITHMETIC, BY_WORDS, Search
from mtc.tables.totals.tangles import adopt, tiers_by_subsets, untangle

MOST_ROUNDS = 8  # levels that are found by arithmetic alone
MOST_STRAYS = 20  # with more labels outside it, a hierarchy is no guide to them
HINT = 1.5  # evidence that is worth a warning, if the largest label fits in every context
VARIED = 0.02  # some label's share must move by this much, or any multiple is one coincidence


def add_strays(
    search: Search, named: Collection[int], sums: bool, fixed: Collection[int] = ()
) -> None:
    """Place labels outside a hierarchy: as its missing part, a second split, or further `sums`.

    The parts of `fixed` parents were stated, and get no more. A `named` total is no part.
    """
    if not search.rules or not 0 < len(search.strays) <= MOST_STRAYS:
        return
    grid, few = search.grid, len(search.texts) <= arithmetic.MOST_LABELS

    def strays() -> list[int]:
        return [label for label in search.strays if label not in named]

    roots = set(search.roots)
    for index, rule in enumerate(search.rules):
        plain = rule.children and not (rule.less or rule.partial)
        if plain and rule.parent in roots and rule.parent not in fixed:
            missing = _missing_part(search, rule.parent, rule.children, strays())
            search.rules[index] = rule._replace(children=(*rule.children, *missing))
    for parent in range(len(search.texts)) if few else sorted(search.parents & roots):
        others = [label for label in strays() if label != parent]
        for part in arithmetic.splits(grid, parent, others):
            verdict = judge(grid, parent, part)
            if verdict.sure and verdict.evidence >= SURE + np.log(len(search.texts)):
                search.add(parent, part, BY_ARITHMETIC)
    for label in sorted(search.strays, key=grid.sizes.__getitem__) if sums and few else ():
        smaller = np.flatnonzero(grid.sizes < grid.sizes[label]).tolist()
        children = arithmetic.subset(grid, label, smaller)
        if children and label not in search.under(children):
            search.add(label, children, BY_ARITHMETIC)


def _missing_part(
    search: Search, parent: int, children: Sequence[int], strays: Sequence[int]
) -> list[int]:
    before = judge(search.grid, parent, children)
    for stray in strays if before.excess > before.tested / 3 else ():
        after = judge(search.grid, parent, [*children, stray])
        mended = after.excess + after.short <= after.tested / 3
        if mended and after.evidence > max(float(before.evidence), 0) + SURE:
            return [stray]
    return []


def add_top(search: Search, named: Sequence[int], by_arithmetic: bool) -> None:
    """Add the totals over all that is left, and any subtotals that it takes to explain them.

    `named` labels are totals by their words. Without any, the largest label is tried.
    """
    grid = search.grid
    for _ in range(MOST_ROUNDS if by_arithmetic else 0):
        if _flat(search, named, sure=True) or _by_level(search, named):
            return
        roots, parents = search.roots, search.parents
        family = arithmetic.runs(grid, roots) if len(roots) > 3 else {}
        if not (family := {p: parts for p, parts in family.items() if p not in parents}):
            break
        adopt(search, family, BY_ARITHMETIC)
    if _flat(search, named, sure=True):
        return
    if by_arithmetic and (top := top_of(search, named)) is not None:
        others = _others(search, top, named)
        splits = arithmetic.splits(grid, top, others)
        exceeded = top in named and len(others) > 2 and judge(grid, top, others).contradicted
        if len(splits) > 1 and sum(map(len, splits)) == len(others):
            for split in splits:
                search.add(top, split, BY_ARITHMETIC)
        elif not (exceeded and untangle(search, top, others, BY_WORDS)):
            roots = search.roots
            if arithmetic.has_hidden_sums(grid, roots):
                tiers_by_subsets(search, roots, search.strays)
    _flat(search, named, sure=False)


def join_twins(search: Search) -> None:
    """Join totals of different parts that are equal wherever both are known: they are one total,
    split in two ways."""
    summed = {rule.parent for rule in search.rules if rule.children and not rule.partial}
    grid, apart = search.grid, [label for label in search.roots if label in summed]
    while 1 < len(apart) <= MOST_STRAYS:
        first = apart.pop(0)
        for other in list(apart):
            both = grid.known[first] & grid.known[other]
            if (
                np.array_equal(grid.low[first, both], grid.low[other, both])
                and search.under([first]).isdisjoint(search.under([other]))
                and _rarity(grid.low[first, both]) >= SURE
            ):
                search.add(first, [other], BY_ARITHMETIC)
                apart.remove(other)


def _rarity(figures: np.ndarray) -> float:
    """The evidence in meeting these figures again. The zeros of a round one count for nothing."""
    digits = {f"{abs(each):.6e}".split("e")[0].replace(".", "").rstrip("0") for each in figures}
    return float(np.log([int(each) for each in digits if each]).sum())


def _by_level(search: Search, named: Sequence[int]) -> bool:
    """Whether a column of levels has the top label alone in one level, and a split of it in each
    other. If so, add those splits."""
    if (top := top_of(search, named)) is None:
        return False
    for classes in search.classes(search.roots):
        splits = [each for each in classes if each != [top]]
        if not 1 < len(splits) < min(len(classes), MOST_STRAYS) or max(map(len, splits)) == 1:
            continue
        together = [label for each in splits for label in each]
        if search.are_splits(top, splits) and judge(search.grid, top, together).contradicted:
            for each in splits:
                search.add(top, each, "a column of levels")
            return True
    return False


def top_of(search: Search, named: Sequence[int]) -> int | None:
    """The largest of the `named` labels, or else of the roots, that has no parts yet."""
    parents = search.parents
    open_ones = [label for label in named or search.roots if label not in parents]
    return max(open_ones, key=search.grid.sizes.__getitem__, default=None)


def _others(search: Search, top: int, named: Sequence[int]) -> list[int]:
    """The roots that may be parts of `top`: neither a second name for it, nor a total whose parts
    are not known."""
    sizes, parents, roots = search.grid.sizes, search.parents, search.roots
    apart = {n for n in named if sizes[n] > 0.999 * sizes[top] > 0}
    apart |= {n for n in named if n not in parents and structure.says_total(search.texts[n])}
    apart |= {rule.parent for rule in search.rules if not rule.members}
    if top not in roots:  # it cannot total what it is a part of
        apart |= {n for n in parents.intersection(roots) if top in search.under([n])}
    roots = [label for label in roots if label != top and label not in apart]
    if len(roots) >= arithmetic.MOST_LABELS:
        return roots
    # A subtotal that overlaps a larger one is no part.
    below = {label: search.under([label]) for label in roots if label in parents}
    crossing = [n for n in below if any(below[n] & below[o] for o in below if sizes[o] > sizes[n])]
    return [label for label in roots if label not in crossing]


def _flat(search: Search, named: Sequence[int], sure: bool) -> bool:
    """Whether the top label totals all other roots. Unless it must be `sure`, words will do."""
    if (top := top_of(search, named)) is None:
        return True
    grid, others, text = search.grid, _others(search, top, named), search.texts[top]
    plain = structure.says_total(text)
    if len(others) < (1 if plain or (top in named and search.rules) else 2):
        return True
    verdict = judge(grid, top, others)
    if not grid.listed[others].all():
        with_zeros = judge(grid.with_absent_zero(), top, others)
        verdict = max(verdict, with_zeros, key=lambda each: float(each.evidence))
    evidence = float(verdict.evidence)
    if evidence > 1:  # that one label among many is as large as all the rest is seldom an accident
        evidence += min(np.log(len(others) / 2), SURE / 2)
    by_words = top in named and not sure and bool(text or evidence > 1)
    if not verdict.contradicted and (evidence >= SURE or by_words):
        # "Total, boys" beside "Total, girls" does not say that it counts all the rest.
        alone = sum(bool(structure.STATES_TOTAL.match(t.lower())) for t in search.texts) == 1
        stated = plain or (alone and structure.STATES_TOTAL.match(text.lower()))
        certain = bool(stated or verdict.near or (evidence >= SURE and not verdict.complete))
        strays = search.strays
        twins = [n for n in named if n != top and n in strays and n not in others]
        for label in (top, *twins):
            search.add(label, others, BY_WORDS if top in named else BY_ARITHMETIC, certain)
        return True
    if not sure and ((plain and top in named) or _is_doubtful(verdict, evidence, len(others))):
        search.doubtful.append(top)
    return False


def _is_doubtful(verdict: Verdict, evidence: float, parts: int) -> bool:
    """Whether a label is too like the total of so many `parts` to pass without a warning."""
    if verdict.near == verdict.complete > 2 and not verdict.short and parts > 4:
        return True
    if verdict.short + verdict.excess or verdict.tested * parts <= 2:
        return evidence >= 0.75 * SURE
    return evidence >= (HINT if verdict.tested > 2 and parts > 2 else 0.5 * SURE)


def keep_to(search: Search, declared: Sequence[int]) -> None:
    """Keep only the user's totals and their subtotals. One that has no parts totals the rest."""
    for label in declared:
        if label not in (parents := search.parents):
            others = [n for n in search.roots if n not in declared or n in parents]
            if others := [n for n in others if n not in parents or label not in search.under([n])]:
                search.add(label, others, "the setting 'totals'")
    below = search.under(declared)
    search.rules = [
        rule._replace(guessed=rule.guessed and rule.parent not in declared)
        for rule in search.rules
        if rule.parent in below
    ]
    search.doubtful.clear()


def counts_twice(search: Search) -> int | None:
    """A label of which the cells still add up to a multiple: it, and some more, are totals."""
    if search.rules or len(search.texts) <= 4:
        return None
    figures = search.grid.low[:, search.grid.known.all(0)]
    figures = figures[:, figures.sum(0) != 0]
    if figures.shape[1] <= 3 or np.ptp(figures / figures.sum(0), axis=1).max() <= VARIED:
        return None
    return int(search.grid.sizes.argmax()) if arithmetic.multiple_of_largest(figures) > 1 else None
