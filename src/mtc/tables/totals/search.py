"""The totals of one mode that have been found so far, and what is known to look for more.

`families` adds what the labels state, `tangles` explains parts that exceed their total, and `tops`
looks over what is left.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mtc.tables.totals.evidence import NOISE, Grid, Verdict, judge
from mtc.tables.totals.hierarchy import Rule
from mtc.tables.totals.structure import Family

Array = np.ndarray
BY_ARITHMETIC, BY_WORDS = "arithmetic", "words"
MOST_OF_IT = 0.6  # of a total, that each of its splits must hold


class Hints(NamedTuple):
    """What a table's other columns say of a mode's labels."""

    indented: Family = {}
    names: Sequence[Sequence[str]] = ()  # further spellings of each label, such as its code
    groups: Sequence[Array] = ()  # ways to class the labels, such as by state or by level
    headed: Family = {}  # labels that come again, each time under one that does not


@dataclass
class Search:
    """Labels are numbered in the order of the file."""

    texts: Sequence[str]
    grid: Grid
    hints: Hints = field(default_factory=Hints)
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
        members: dict[int, list[int]] = {}
        for rule in self.rules:
            members.setdefault(rule.parent, []).extend(rule.members)
        reached, fresh = set(labels), set(labels)
        while fresh := {child for label in fresh for child in members.get(label, ())} - reached:
            reached |= fresh
        return reached

    def add(
        self, parent: int, children: Sequence[int], found_by: str, sure: bool | None = None
    ) -> None:
        """Add a rule. By default, parts that arithmetic alone picked are a guess until they are
        seen to add up."""
        if sure is None:
            sure = found_by != BY_ARITHMETIC or self._is_witnessed(parent, children)
        rule = Rule(parent, tuple(sorted(children)), found_by=found_by, guessed=not sure)
        self.rules.append(rule)

    def _is_witnessed(self, parent: int, children: Sequence[int]) -> bool:
        """Whether some context has the total known, and both bounds of its parts close to it."""
        labels = [parent, *children]
        low, high = (np.where(self.grid.listed[labels], ends[labels], 0) for ends in self.grid[:2])
        total, least, most = low[0], low[1:].sum(0), high[1:].sum(0)
        with np.errstate(invalid="ignore"):  # an unknown total among signed figures is infinite
            fits = np.maximum(total - least, most - total) <= NOISE * np.abs(total)
        return bool((fits & (total == high[0]) & (total != 0)).any())

    def agrees(self, parent: int, children: Sequence[int]) -> Verdict | None:
        """The verdict, or None if the parts exceed their total or mostly fall far short of it."""
        verdict = judge(self.grid, parent, children)
        return None if verdict.contradicted or verdict.near < verdict.complete / 2 else verdict

    def bears_out(self, parent: int, children: Sequence[int], evidence: float = 0.0) -> bool:
        """Whether the parts agree with their total, with more than that much `evidence`."""
        verdict = self.agrees(parent, children)
        return verdict is not None and bool(verdict.evidence > evidence)

    def are_splits(self, parent: int, splits: Sequence[Sequence[int]]) -> bool:
        """Whether none exceeds the total and each holds most of it, absent rows being nothing."""
        grid, known = self.grid, self.grid.known[parent]

        def held(labels: list[int]) -> float:
            listed = grid.listed[labels].any(0) & known
            total = np.abs(grid.low[parent, listed]).sum()
            return float(np.abs(grid.low[labels][:, listed]).sum() / (total or 1))

        return not any(judge(grid, parent, each).contradicted for each in splits) and all(
            held(list(each)) > MOST_OF_IT for each in splits
        )

    def classes(self, labels: Sequence[int]) -> Iterator[list[list[int]]]:
        """The labels as each of the table's other columns groups them."""
        for group in self.hints.groups:
            by_group: dict[int, list[int]] = {}
            for label in labels:
                by_group.setdefault(int(group[label]), []).append(label)
            yield list(by_group.values())
