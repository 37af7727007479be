"""Which labels of one mode total which others: by what the file states, and then by evidence."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mtc.tables.totals import arithmetic, bands, structure
from mtc.tables.totals.evidence import SURE, Grid, Verdict, judge
from mtc.tables.totals.hierarchy import Rule
from mtc.tables.totals.structure import Family

Array = np.ndarray
MOST_ROUNDS = 8  # levels that are found by arithmetic alone
MOSTLY = 0.75
MOST_JUDGED = 200  # parents of a family
MOST_STRAYS = 20  # with more labels outside it, a hierarchy is no guide to them
HINT = 1.5  # evidence that is worth a warning, if the largest label fits in every context
BY_ARITHMETIC, BY_WORDS = "arithmetic", "words"


class Hints(NamedTuple):
    """What a table's other columns say of a mode's labels."""

    indented: Family = {}
    names: Sequence[Sequence[str]] = ()  # further spellings of each label, such as its code
    groups: Sequence[Array] = ()  # ways to class the labels, such as by state or by level


@dataclass
class Search:
    """Labels are numbered in the order of the file."""

    texts: Sequence[str]
    grid: Grid
    hints: Hints = Hints()
    rules: list[Rule] = field(default_factory=list)
    doubtful: list[int] = field(default_factory=list)  # like totals, but not taken for any

    @property
    def roots(self) -> list[int]:
        below = {child for rule in self.rules for child in rule.members}
        return [label for label in range(len(self.texts)) if label not in below]

    @property
    def parents(self) -> set[int]:
        return {rule.parent for rule in self.rules}

    @property
    def strays(self) -> list[int]:
        parents = self.parents
        return [label for label in self.roots if label not in parents]

    def under(self, labels: Collection[int]) -> set[int]:
        """Those labels, and all below them."""
        found, size = set(labels), 0
        while size < len(found):
            size = len(found)
            found.update(c for rule in self.rules if rule.parent in found for c in rule.members)
        return found

    def add(self, parent: int, children: Sequence[int], found_by: str, sure: bool = True) -> None:
        self.rules.append(
            Rule(parent, tuple(sorted(children)), found_by=found_by, guessed=not sure)
        )

    def _agrees(self, parent: int, children: Sequence[int]) -> Verdict | None:
        """Unless the parts exceed their total, or mostly fall far short of it."""
        verdict = judge(self.grid, parent, children)
        return (
            verdict if not verdict.contradicted and verdict.near >= verdict.complete / 2 else None
        )

    def adopt(self, family: Family, found_by: str, stated: bool = False) -> None:
        """Each parent with its children. If they exceed it, some of them may count the others."""
        suspect = set(family) if len(family) <= MOST_JUDGED else self._exceeded(family)
        for parent, children in family.items():
            if (
                parent not in suspect
                or not judge(self.grid, parent, children).contradicted
                or not self._untangle(parent, children, found_by)
                and stated
            ):
                self.add(parent, children, found_by)

    def _exceeded(self, family: Family) -> set[int]:
        """A quick look, where the parents are too many to judge each."""
        low, high = self.grid[:2]
        return {p for p, own in family.items() if (low[own].sum(0) > 1.001 * high[p]).any()}

    def _untangle(self, parent: int, labels: Sequence[int], found_by: str) -> bool:
        """Explain labels that exceed their total: as several splits of it, or by a middle tier."""
        for parts in (*self._classes(labels), arithmetic.splits(self.grid, parent, labels)):
            if len(parts) > 1 and sum(map(len, parts)) == len(labels):
                verdicts = [judge(self.grid, parent, part) for part in parts]
                if not any(each.contradicted for each in verdicts) and self._fill(parent, parts):
                    self.rules += [Rule(parent, tuple(part), found_by=found_by) for part in parts]
                    return True
        before = list(self.rules)
        free = [label for label in labels if label not in self.parents]
        for propose in (self._tiers_by_name, self._tiers_by_runs, self._tiers_by_subsets):
            self.rules = list(before)
            propose(labels, free)
            tops = sorted(
                set(labels) - {c for rule in self.rules[len(before) :] for c in rule.members}
            )
            if len(tops) < len(labels) and self._split_among(parent, tops, found_by):
                return True
        self.rules = before
        return len(labels) <= arithmetic.MOST_LABELS and self._set_apart(parent, labels, found_by)

    def _fill(self, parent: int, parts: Sequence[Sequence[int]]) -> bool:
        """Whether each of some splits holds most of its total, absent rows being nothing."""
        known = self.grid.known[parent]
        total = np.abs(self.grid.low[parent, known]).sum()
        listed = (self.grid.listed[list(part)].any(0) & known for part in parts)
        held = (
            np.abs(self.grid.low[list(p)][:, own]).sum()
            / (np.abs(self.grid.low[parent, own]).sum() or 1)
            for p, own in zip(parts, listed, strict=True)
        )
        return bool(total) and all(each > 0.6 for each in held)

    def _split_among(self, parent: int, labels: Sequence[int], found_by: str) -> bool:
        parts = (
            [list(labels)]
            if self._agrees(parent, labels)
            else arithmetic.splits(self.grid, parent, labels)
        )
        if sum(map(len, parts)) == len(labels):
            self.rules += [Rule(parent, tuple(part), found_by=found_by) for part in parts]
        return sum(map(len, parts)) == len(labels)

    def _classes(self, labels: Sequence[int]) -> Iterator[list[list[int]]]:
        for group in self.hints.groups:
            found: dict[int, list[int]] = {}
            for label in labels:
                found.setdefault(int(group[label]), []).append(label)
            yield list(found.values())

    def _tiers_by_name(self, labels: Sequence[int], free: Sequence[int]) -> None:
        for names in (self.texts, *self.hints.names):
            for parent, children in structure.by_shared_words(names, labels).items():
                if parent in free and parent not in self.parents and self._agrees(parent, children):
                    self.add(parent, children, BY_WORDS)

    def _tiers_by_runs(self, labels: Sequence[int], free: Sequence[int]) -> None:
        for parent, children in (
            arithmetic.runs(self.grid, labels, True) if len(labels) > 3 else {}
        ).items():
            if parent in free:
                self.add(parent, children, BY_ARITHMETIC)

    def _tiers_by_subsets(self, labels: Sequence[int], free: Sequence[int]) -> None:
        """From the smallest up, each label that adds up smaller ones, in one way or in several."""
        ranked = sorted(labels, key=self.grid.sizes.__getitem__)
        taken: set[int] = set()
        for rank, parent in enumerate(ranked if len(labels) <= arithmetic.MOST_LABELS else ()):
            pool = ranked[:rank] * (parent in free)
            while len(pool) > 1:
                untaken = [label for label in pool if label not in taken]
                children = arithmetic.subset(self.grid, parent, untaken)
                if not children and len(untaken) < len(pool):
                    children = arithmetic.subset(self.grid, parent, pool)
                if not children:
                    break
                self.add(parent, children, BY_ARITHMETIC)
                taken |= (used := self.under(children))
                pool = [label for label in pool if not self.under([label]) & used]

    def _set_apart(self, parent: int, labels: Sequence[int], found_by: str) -> bool:
        """Some of the labels add up to their total. Each of the others lies within it."""
        free = [label for label in labels if label not in self.parents]
        before = list(self.rules)
        self._tiers_by_subsets(labels, free)
        tops = sorted(set(labels) - {c for rule in self.rules[len(before) :] for c in rule.members})
        doubled = [[n for n in tops if n != each] for each in tops if len(tops) > 2]
        nearly = [
            (float(v.evidence), own)
            for own in doubled[: arithmetic.MOST_LABELS]
            if (v := self._agrees(parent, own)) and v.near
        ]
        parts = arithmetic.subset(self.grid, parent, tops) or arithmetic.subset(
            self.grid, parent, labels
        )
        if not parts and nearly and max(nearly)[0] > 0:
            parts = max(nearly)[1]
        if not parts:
            self.rules = before
            return False
        self.add(parent, parts, found_by)
        rest = [label for label in tops if label not in self.under(parts)]
        while len(rest) > 1 and (second := arithmetic.subset(self.grid, parent, rest)):
            self.add(parent, second, found_by)
            rest = [label for label in rest if label not in second]
        for label in (each for each in rest if each not in self.parents):
            smaller = [n for n in parts if self.grid.sizes[n] < self.grid.sizes[label]]
            if children := arithmetic.subset(self.grid, label, smaller, needed=SURE / 3):
                self.add(label, children, BY_ARITHMETIC, judge(self.grid, label, children).sure)
            else:
                self.rules.append(Rule(parent, (label,), partial=True, found_by=BY_ARITHMETIC))
        return True

    def holds(self, family: Family, coverage: float, plain: bool = False) -> bool:
        """Whether a family takes in most labels, and its sums mostly agree but for noise.

        Labels leave little doubt of a `plain` family: 113 is above 1131, but 10 seldom above 11.
        """
        involved = len(family.keys() | {child for each in family.values() for child in each})
        if not family or involved < coverage * len(self.texts):
            return False
        some = list(family.items())[:: len(family) // MOST_JUDGED + 1]
        verdicts = [judge(self.grid, parent, children) for parent, children in some]
        if sum(each.contradicted for each in verdicts) > (1 - MOSTLY) * len(verdicts):
            return False
        # A parent of one child, such as a nation above the one state of a file, need not equal it.
        tested = [v for v, (_, own) in zip(verdicts, some, strict=True) if len(own) > 1 or v.near]
        near, complete = (sum(getattr(v, n) for v in tested) for n in ("near", "complete"))
        evidence = sum(max(float(each.evidence), 0.0) - 1 for each in tested)
        branching = sum(len(children) > 1 for children in family.values())
        noisy = near >= SURE and branching >= (1 if plain else 3)
        needed = SURE - np.log(involved / len(family)) * (involved > 10)
        return bool(
            near >= MOSTLY * complete and (noisy or evidence >= needed and (plain or branching > 0))
        )

    def unopposed(self, family: Family) -> bool:
        """For a family that the layout states plainly: few parents are exceeded by their parts."""
        some = list(family.items())[:: len(family) // MOST_JUDGED + 1]
        opposed = sum(
            judge(self.grid, parent, children).contradicted
            and not Search(self.texts, self.grid, self.hints)._untangle(parent, children, "")
            for parent, children in some
        )
        return bool(family) and opposed <= len(some) / 2

    def adds_up(self, family: Family) -> bool:
        """False for rates. A parent of one child would equal it even then."""
        branching = {parent: children for parent, children in family.items() if len(children) > 1}
        return not branching or self.unopposed(branching)

    def add_structure(self, coded: bool) -> None:
        """The first family that the figures bear out, and then each total that names its parts."""
        spellings = [self.texts, *self.hints.names]
        if self.hints.indented and self.unopposed(
            family := self._without_chains(self.hints.indented)
        ):
            self.adopt(family, "indentation")
        elif found := next(self._families(spellings * coded), None):
            self.adopt(*found)
        for names in spellings:
            proposals = [
                *structure.by_code_ranges(names).items(),
                *structure.of_which(names).items(),
            ]
            for parent, children in sorted(proposals, key=lambda each: len(each[1])):
                if parent in self.parents and not structure.OF_WHICH.match(names[children[0]]):
                    continue
                children = [c for c in children if c not in self.under(set(children) - {c})]
                if structure.OF_WHICH.match(names[children[0]]):
                    self._add_of_which(parent, children)
                elif (verdict := self._agrees(parent, children)) and verdict.evidence > 0:
                    self.add(parent, children, "codes")
        if not self.rules:
            self._add_by_names()

    def _add_of_which(self, parent: int, children: Sequence[int]) -> None:
        if len(children) > 1 and judge(self.grid, parent, children).sure:
            return self.add(parent, children, BY_WORDS) if parent not in self.parents else None
        kept = (
            rule._replace(children=tuple(c for c in rule.children if c not in children))
            for rule in self.rules
        )
        self.rules = [rule for rule in kept if rule.children]
        self.rules += [Rule(parent, (c,), partial=True, found_by=BY_WORDS) for c in children]
        return None

    def _add_by_names(self) -> None:
        """Such as "All beds" beside "Planned beds" and "Urgent beds"."""
        labels = range(len(self.texts))
        named = [n for n in labels if structure.suggests_total(self.texts[n])]
        if len(named) > 1 and len(labels) <= arithmetic.MOST_NESTED:
            family = structure.by_shared_words(self.texts, labels, named)
            for parent in sorted(family, key=self.grid.sizes.__getitem__)[
                : -1 if len(family) == len(named) else None
            ]:
                children = [
                    c for c in family[parent] if self.grid.sizes[c] < self.grid.sizes[parent]
                ]
                children = [c for c in children if c in self.roots]
                if (
                    len(children) > 1
                    and (v := self._agrees(parent, children))
                    and v.evidence > SURE / 2
                ):
                    self.add(parent, children, BY_WORDS)

    def _without_chains(self, family: Family) -> Family:
        """Accounts that run "Less:", "Plus:" and "Equals:" are rules of their own."""
        family = dict(family)
        for parent, children in list(family.items()):
            chains, family[parent] = structure.by_accounting(self.texts, parent, children)
            for total, plus, less in chains:
                owners = [total] if total is not None else self.strays + list(family)
                best = max(
                    owners,
                    key=lambda n: (
                        float(judge(self.grid, n, plus, less).evidence) * (n not in (*plus, *less))
                    ),
                )
                if judge(self.grid, best, plus, less).sure:
                    self.rules.append(Rule(best, tuple(plus), tuple(less), found_by=BY_WORDS))
        return {parent: children for parent, children in family.items() if children}

    def _families(self, spellings: Sequence[Sequence[str]]) -> Iterator[tuple[Family, str]]:
        for codes in map(structure.codes_in, spellings):
            if self.holds(family := structure.by_prefix(codes, "-/"), 0.5, plain=True):
                yield family, "codes"
            # 06010 is a county beside 06011, where 06000 is their state.
            family = structure.by_prefix(codes, "0-/")
            slight = [
                p
                for p in family
                if not codes[p].endswith(("00", "-", "/")) and len(family) < 10 * MOST_JUDGED
            ]
            if wrong := {
                p for p in slight if not ((v := self._agrees(p, family[p])) and v.evidence > 0)
            }:
                family = structure.by_prefix(codes, "0-/", wrong)
            if self.holds(family, 0.5):
                yield family, "codes"
        for group in self.hints.groups:
            if self.holds(family := structure.by_group(group, self.grid.sizes), 0.8):
                yield family, BY_ARITHMETIC
        worded = structure.by_subtotal_words(self.texts)
        worded.sort(
            key=lambda f: -sum(judge(self.grid, *e).evidence + len(e[1]) for e in f.items())
        )
        for family in worded:
            if (
                self.unopposed(family)
                and sum(bool(self._agrees(*e)) for e in family.items()) > len(family) / 2
            ):
                yield family, BY_WORDS

    def add_bands(self, named: Sequence[int]) -> None:
        """Wide bands that narrower ones fill, and each way to fill the total, if bands overlap."""
        spans = bands.spans_of(self.texts)
        ordered = sorted(spans.values())
        if self.rules or all(one[1] <= other[0] for one, other in pairwise(ordered)):
            return
        tilings = [(label, bands.tiling(span, spans)) for label, span in spans.items()]
        top = self._top([label for label in named if label not in spans])
        if top is not None and top in named:
            whole = ordered[0][0], max(end for _, end in ordered)
            unknown = [n for n in range(len(self.texts)) if n not in spans and n not in named]
            left = set(spans) - {child for _, children in tilings for child in children}
            while left.intersection(parts := bands.tiling(whole, spans, list(left))):
                tilings.append((top, parts + unknown))
                left -= set(parts)
        for parent, children in tilings:
            if children and not judge(self.grid, parent, children).contradicted:
                self.add(parent, children, "bands")

    def add_strays(self, sums: bool, fixed: Collection[int] = ()) -> None:
        """Labels outside a hierarchy may be its missing part, a second split, or further sums.

        The parts of `fixed` parents were stated, and get no more.
        """
        if not self.rules or not 0 < len(self.strays) <= MOST_STRAYS:
            return
        for index, rule in enumerate(self.rules):
            if rule.parent in fixed or rule.less or rule.partial or not rule.children:
                continue
            before = judge(self.grid, rule.parent, rule.children)
            if rule.parent in self.roots and before.excess > before.tested / 3:
                for stray in self.strays:
                    after = judge(self.grid, rule.parent, [*rule.children, stray])
                    mended = after.excess + after.short <= after.tested / 3
                    if mended and after.evidence > max(before.evidence, 0) + SURE:
                        self.rules[index] = rule._replace(children=(*rule.children, stray))
                        break
        few = len(self.texts) <= arithmetic.MOST_LABELS
        for parent in range(len(self.texts)) if few else sorted(self.parents & set(self.roots)):
            strays = [
                label
                for label in self.strays
                if label != parent and parent not in self.under([label])
            ]
            for part in arithmetic.splits(self.grid, parent, strays):
                verdict = judge(self.grid, parent, part)
                if verdict.sure and verdict.evidence >= SURE + np.log(len(self.texts)):
                    self.add(parent, part, BY_ARITHMETIC)
        sizes = self.grid.sizes
        for label in sorted(self.strays, key=sizes.__getitem__) if sums and few else ():
            children = arithmetic.subset(
                self.grid, label, np.flatnonzero(sizes < sizes[label]).tolist()
            )
            if children and label not in self.under(children):
                self.add(label, children, BY_ARITHMETIC)

    def add_top(self, named: Sequence[int], by_arithmetic: bool) -> None:
        """The totals over all that is left, and any subtotals that it takes to explain them.

        `named` labels are totals by their words. Without any, the largest label is tried.
        """
        for _ in range(MOST_ROUNDS if by_arithmetic else 0):
            if self._flat(named, sure=True) or self._by_level(named):
                return
            roots, parents = self.roots, self.parents
            family = arithmetic.runs(self.grid, roots) if len(roots) > 3 else {}
            if not (family := {p: own for p, own in family.items() if p not in parents}):
                break
            self.adopt(family, BY_ARITHMETIC)
        if self._flat(named, sure=True):
            return
        if by_arithmetic and (top := self._top(named)) is not None:
            others = self._others(top, named)
            parts = arithmetic.splits(self.grid, top, others)
            exceeded = (
                top in named and len(others) > 2 and judge(self.grid, top, others).contradicted
            )
            if len(parts) > 1 and sum(map(len, parts)) == len(others):
                self.rules += [Rule(top, tuple(part), found_by=BY_ARITHMETIC) for part in parts]
            elif not (exceeded and self._untangle(top, others, BY_WORDS)):
                if arithmetic.has_hidden_sums(self.grid, self.roots):
                    self._tiers_by_subsets(self.roots, self.strays)
        self._flat(named, sure=False)

    def _by_level(self, named: Sequence[int]) -> bool:
        """A column of levels has the top label alone in one, and a split of it in each other."""
        top = self._top(named)
        for parts in self._classes(self.roots) if top is not None else ():
            if [top] in parts and 1 < len(parts) <= MOST_STRAYS and max(map(len, parts)) > 1:
                parts.remove([top])
                verdicts = [judge(self.grid, top, part) for part in parts]
                if not any(each.contradicted for each in verdicts) and self._fill(top, parts):
                    if len(parts) > 1 and judge(self.grid, top, sum(parts, [])).contradicted:
                        self.rules += [
                            Rule(top, tuple(part), found_by="a column of levels") for part in parts
                        ]
                        return True
        return False

    def _top(self, named: Sequence[int]) -> int | None:
        parents = self.parents
        open_ones = [label for label in named or self.roots if label not in parents]
        return max(open_ones, key=self.grid.sizes.__getitem__, default=None)

    def _others(self, top: int, named: Sequence[int]) -> list[int]:
        """Not a second name for the same total, nor a total whose parts are not known."""
        sizes, parents = self.grid.sizes, self.parents
        alike = {n for n in named if sizes[n] > 0.999 * sizes[top] > 0}
        alike |= {n for n in named if n not in parents and structure.says_total(self.texts[n])}
        alike |= {rule.parent for rule in self.rules if not rule.members}
        roots = [label for label in self.roots if label != top and label not in alike]
        if (
            len(roots) < arithmetic.MOST_LABELS and self.rules
        ):  # a subtotal across others is no part
            below = {label: self.under([label]) for label in roots if label in parents}
            crossing = [
                n for n in below if any(below[n] & below[o] for o in below if sizes[o] > sizes[n])
            ]
            roots = [label for label in roots if label not in crossing]
        return roots

    def _flat(self, named: Sequence[int], sure: bool) -> bool:
        """Whether the top label totals all other roots. Unless it must be `sure`, words will do."""
        if (top := self._top(named)) is None:
            return True
        others, text = self._others(top, named), self.texts[top]
        if len(others) < 2 and not (
            others and (structure.says_total(text) or top in named and self.rules)
        ):
            return True
        verdict = judge(self.grid, top, others)
        if not self.grid.listed[others].all():
            verdict = max(
                verdict,
                judge(self.grid.with_absent_zero(), top, others),
                key=lambda v: float(v.evidence),
            )
        # That one label among many is as large as all the rest is itself seldom an accident.
        evidence = verdict.evidence + min(np.log(len(others) / 2), SURE / 2) * (
            verdict.evidence > 1
        )
        by_words = top in named and not sure and bool(text or evidence > 1)
        if not verdict.contradicted and (evidence >= SURE or by_words):
            certain = (
                evidence >= SURE
                or structure.says_total(text)
                or structure.STATES_TOTAL.match(text.lower())
            )
            twins = [
                n
                for n in named
                if n != top and n not in self.parents and n in self.roots and n not in others
            ]
            for label in (top, *twins):
                self.add(
                    label,
                    others,
                    BY_WORDS if top in named else BY_ARITHMETIC,
                    bool(certain or verdict.near),
                )
            return True
        if not sure:
            nearly = verdict.near == verdict.complete > 2 and not verdict.short and len(others) > 4
            plain = top in named and structure.says_total(text)
            fitting = not verdict.short + verdict.excess and verdict.tested * len(others) > 2
            needed = (
                HINT
                if fitting and verdict.tested > 2 and len(others) > 2
                else 0.5 * SURE
                if fitting
                else 0.75 * SURE
            )
            self.doubtful += [top] * bool(plain or nearly or evidence >= needed)
        return False

    def keep_to(self, declared: Sequence[int]) -> None:
        """Only the user's totals, with the subtotals below them. Each totals the rest, at least."""
        for label in declared:
            if label not in self.parents:
                others = [n for n in self.roots if n not in declared or n in self.parents]
                self.rules += [Rule(label, tuple(others), found_by="the setting 'totals'")] * bool(
                    others
                )
        below = self.under(declared)
        self.rules = [
            rule._replace(guessed=rule.guessed and rule.parent not in declared)
            for rule in self.rules
            if rule.parent in below
        ]
        self.doubtful.clear()

    def counts_twice(self) -> int | None:
        """A label of which the cells still add up to a multiple: it, and some more, are totals."""
        labels = self.strays if not self.rules else []
        figures = self.grid.low[labels][:, self.grid.known[labels].all(0)]
        figures = figures[:, figures.any(0)]
        varied = (
            len(labels) > 4
            and figures.shape[1] > 3
            and np.ptp(figures / figures.sum(0), axis=1).max() > 0.02
        )
        return (
            labels[int(self.grid.sizes[labels].argmax())]
            if varied and arithmetic.multiple_of_largest(figures) > 1
            else None
        )
