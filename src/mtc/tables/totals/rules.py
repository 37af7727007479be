"""Which labels of one column total which others."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mtc.tables.totals import arithmetic, bands, structure
from mtc.tables.totals.evidence import SURE, Grid, judge
from mtc.tables.totals.structure import Family

MOST_ROUNDS = 8  # levels that are found by arithmetic alone
MOSTLY = 0.75
FEWEST_NOISY_PARENTS = 3  # one or two labels may well be about as large as some others together
MOST_STRAYS = 20  # with more labels outside it, a hierarchy is no guide to them
HINT = 1.5  # evidence that is worth a warning, if the largest label fits in every context


class Rule(NamedTuple):
    """A parent may have several, if it is split in several ways."""

    parent: int
    children: list[int]
    found_by: str


@dataclass
class Search:
    """Labels are numbered in the order of the file."""

    texts: Sequence[str]
    grid: Grid
    rules: list[Rule] = field(default_factory=list)
    doubtful: list[int] = field(default_factory=list)  # like totals, but not taken for any

    @property
    def roots(self) -> list[int]:
        below = {child for rule in self.rules for child in rule.children}
        return [label for label in range(len(self.texts)) if label not in below]

    @property
    def parents(self) -> set[int]:
        return {rule.parent for rule in self.rules}

    def under(self, labels: Sequence[int]) -> set[int]:
        """Those labels, and all below them."""
        found, size = set(labels), 0
        while size < len(found):
            size = len(found)
            found.update(c for rule in self.rules if rule.parent in found for c in rule.children)
        return found

    def adopt(self, family: Family, found_by: str, stated: bool = False) -> None:
        """Each parent with its children, unless they exceed it and it was not `stated` so."""
        for parent, children in family.items():
            parts = [children]
            if judge(self.grid, parent, children).contradicted:
                parts = arithmetic.splits(self.grid, parent, children)
                if stated and sum(map(len, parts)) < len(children):
                    parts = [children]
            self.rules += [Rule(parent, part, found_by) for part in parts]

    def holds(self, family: Family, coverage: float, plain: bool = False) -> bool:
        """Whether a family takes in most labels, and its sums mostly agree but for noise.

        Labels leave little doubt of a `plain` family: 113 is above 1131, but 10 seldom above 11.
        """
        involved = len(family.keys() | {child for each in family.values() for child in each})
        if not family or involved < coverage * len(self.texts):
            return False
        some = list(family.items())[:: len(family) // 200 + 1]
        verdicts = [judge(self.grid, parent, children) for parent, children in some]
        if sum(each.contradicted for each in verdicts) > (1 - MOSTLY) * len(verdicts):
            return False
        near, complete = (sum(getattr(v, n) for v in verdicts) for n in ("near", "complete"))
        evidence = sum(max(float(each.evidence), 0.0) for each in verdicts) - len(verdicts)
        branching = sum(len(children) > 1 for children in family.values())
        noisy = near >= SURE and branching >= (1 if plain else FEWEST_NOISY_PARENTS)
        exact = evidence >= SURE and (plain or branching > 0)
        return bool(near >= MOSTLY * complete and (noisy or exact))

    def unopposed(self, family: Family) -> bool:
        """For a family that the layout states plainly: few parents are exceeded by their parts."""
        opposed = sum(
            judge(self.grid, parent, children).contradicted
            and not arithmetic.splits(self.grid, parent, children)
            for parent, children in family.items()
        )
        return bool(family) and opposed <= len(family) / 2

    def adds_up(self, family: Family) -> bool:
        """False for rates. A parent of one child would equal it even then."""
        branching = {parent: children for parent, children in family.items() if len(children) > 1}
        return not branching or self.unopposed(branching)

    def add_structure(
        self, indented: Family, codes: Sequence[Sequence[str]], groups: Sequence[np.ndarray]
    ) -> None:
        """The first family that the figures bear out."""

        def proposals() -> Iterator[tuple[Family, str, Callable[[Family], bool]]]:
            yield indented, "indentation", self.unopposed
            for each in codes:
                yield structure.by_prefix(each, "-/"), "codes", lambda f: self.holds(f, 0.5, True)
                yield structure.by_prefix(each, "0-/"), "codes", lambda f: self.holds(f, 0.5)
            for group in groups:
                yield (
                    structure.by_group(group, self.grid.sizes),
                    "arithmetic",
                    lambda f: self.holds(f, 0.8),
                )
            worded = structure.by_subtotal_words(self.texts)
            worded.sort(
                key=lambda f: (
                    -sum(judge(self.grid, *each).evidence + len(each[1]) for each in f.items())
                )
            )
            yield from ((each, "words", self.unopposed) for each in worded)

        for family, found_by, accepts in proposals():
            if family and accepts(family):
                self.adopt(family, found_by)
                return

    def add_bands(self, named: Sequence[int]) -> None:
        """Wide bands that narrower ones fill, and each way to fill the total, if bands overlap."""
        spans = bands.spans_of(self.texts)
        ordered = sorted(spans.values())
        if self.rules or all(one[1] <= other[0] for one, other in pairwise(ordered)):
            return
        rules = [Rule(label, bands.tiling(span, spans), "bands") for label, span in spans.items()]
        top = self._top([label for label in named if label not in spans])
        if top is not None and top in named:
            whole = ordered[0][0], max(end for _, end in ordered)
            unknown = [n for n in range(len(self.texts)) if n not in spans and n not in named]
            left = set(spans) - {child for rule in rules for child in rule.children}
            while left.intersection(parts := bands.tiling(whole, spans, list(left))):
                rules.append(Rule(top, parts + unknown, "bands"))
                left -= set(parts)
        self.rules = [
            rule
            for rule in rules
            if rule.children and not judge(self.grid, rule.parent, rule.children).contradicted
        ]

    def add_strays(self, sums: bool) -> None:
        """Labels outside a hierarchy may be its missing part, a second split, or further sums."""
        if not self.rules or not 0 < len(self._strays()) <= MOST_STRAYS:
            return
        for index, (parent, children, found_by) in enumerate(self.rules):
            if parent in self.roots and judge(self.grid, parent, children).excess:
                for stray in self._strays():
                    if judge(self.grid, parent, [*children, stray]).sure:
                        self.rules[index] = Rule(parent, [*children, stray], found_by)
                        break
        few = len(self.texts) <= arithmetic.MOST_LABELS
        for parent in range(len(self.texts)) if few else sorted(self.parents & set(self.roots)):
            strays = [label for label in self._strays() if label != parent]
            for part in arithmetic.splits(self.grid, parent, strays):
                verdict = judge(self.grid, parent, part)
                if verdict.sure and verdict.evidence >= SURE + np.log(len(self.texts)):
                    self.rules.append(Rule(parent, part, "arithmetic"))
        if sums and few:
            self._add_sums()

    def _strays(self) -> list[int]:
        parents = self.parents
        return [label for label in self.roots if label not in parents]

    def _add_sums(self) -> None:
        """Such as "Trade" below a table of industries, or a subtotal that the total stands over."""
        sizes = self.grid.sizes
        for label in sorted(self._strays(), key=sizes.__getitem__):
            smaller = np.flatnonzero(sizes < sizes[label]).tolist()
            children = arithmetic.subset(self.grid, label, smaller)
            if children and label not in self.under(children):
                self.rules.append(Rule(label, children, "arithmetic"))

    def add_top(self, named: Sequence[int], by_arithmetic: bool) -> None:
        """The totals over all that is left, and any subtotals that it takes to explain them.

        `named` labels are totals by their words. Without any, the largest label is tried.
        """
        for _ in range(MOST_ROUNDS if by_arithmetic else 0):
            if self._flat(named, sure=True) or not (family := self._runs()):
                break
            self.adopt(family, "arithmetic")
        if self._flat(named, sure=True):
            return
        top = self._top(named)
        if by_arithmetic and top is not None:
            others = self._others(top, named)
            exceeded = top in named and judge(self.grid, top, others).contradicted
            parts = arithmetic.splits(self.grid, top, others)
            if len(parts) > 1 and sum(map(len, parts)) == len(others):
                self.rules += [Rule(top, part, "arithmetic") for part in parts]
            elif (exceeded and len(others) <= arithmetic.MOST_LABELS) or arithmetic.has_hidden_sums(
                self.grid, self.roots
            ):
                self._add_subsets()
        self._flat(named, sure=False)

    def _top(self, named: Sequence[int]) -> int | None:
        parents = self.parents
        open_ones = [label for label in named or self.roots if label not in parents]
        return max(open_ones, key=self.grid.sizes.__getitem__, default=None)

    def _others(self, top: int, named: Sequence[int]) -> list[int]:
        """Not a second name for the same total."""
        sizes, parents = self.grid.sizes, self.parents
        alike = {
            n
            for n in named
            if n not in parents
            and (structure.says_total(self.texts[n]) or sizes[n] > 0.999 * sizes[top] > 0)
        }
        alike |= {n for n in named if n in parents and sizes[n] > 0.999 * sizes[top] > 0}
        return [label for label in self.roots if label != top and label not in alike]

    def _flat(self, named: Sequence[int], sure: bool) -> bool:
        """Whether the top label totals all other roots. Unless it must be `sure`, words will do."""
        if (top := self._top(named)) is None:
            return True
        others = self._others(top, named)
        if len(others) < 2 and not (others and structure.says_total(self.texts[top])):
            return True
        verdict = judge(self.grid, top, others)
        # That one label among many is as large as all the rest is itself seldom an accident.
        evidence = verdict.evidence + min(np.log(len(others) / 2), SURE / 2) * (
            verdict.evidence > 1
        )
        if not verdict.contradicted and (
            evidence >= SURE or (top in named and not sure and (self.texts[top] or evidence > 1))
        ):
            self.rules.append(Rule(top, others, "words" if top in named else "arithmetic"))
            twins = [n for n in named if n not in self.parents and n not in others]
            self.rules += [Rule(twin, others, "words") for twin in twins]
            return True
        if not sure:
            nearly = verdict.near == verdict.complete > 2 and not verdict.short and len(others) > 4
            plain = top in named and structure.says_total(self.texts[top])
            fitting = verdict.tested > 2 and not verdict.short + verdict.excess and len(others) > 2
            self.doubtful += [top] * bool(
                plain or nearly or evidence >= (HINT if fitting else 0.75 * SURE)
            )
        return False

    def _runs(self) -> Family:
        roots, parents = self.roots, self.parents
        family = arithmetic.runs(self.grid, roots) if len(roots) > 3 else {}
        return {parent: children for parent, children in family.items() if parent not in parents}

    def _add_subsets(self) -> None:
        sizes = self.grid.sizes
        labels = sorted(self.roots, key=sizes.__getitem__)
        for rank, parent in enumerate(labels):
            pool = labels[:rank] * (parent not in self.parents)
            while len(pool) > 1 and (children := arithmetic.subset(self.grid, parent, pool)):
                self.rules.append(Rule(parent, sorted(children), "arithmetic"))
                used = self.under(children)
                pool = [label for label in pool if not self.under([label]) & used]

    def keep_to(self, declared: Sequence[int]) -> None:
        """Only the user's totals, with the subtotals below them. Each totals the rest, at least."""
        for label in declared:
            if label not in self.parents:
                others = [
                    each for each in self.roots if each not in declared or each in self.parents
                ]
                self.rules += [Rule(label, others, "the setting 'totals'")] * bool(others)
        below = self.under(declared)
        self.rules = [rule for rule in self.rules if rule.parent in below]
        self.doubtful.clear()
