"""One mode's totals, each with its parts: a sparse matrix from its labels to those below them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mtc.runtime.errors import InputError
from mtc.tables.layout.layout import Split
from mtc.tables.reading.table import Column, fold, loose_key

Array = np.ndarray


class Rule(NamedTuple):
    """A `Split` by the numbers of its labels. A parent has one for each way that it is split."""

    parent: int
    children: tuple[int, ...]
    less: tuple[int, ...] = ()
    partial: bool = False
    guessed: bool = False
    found_by: str = ""
    lacking: int = 0  # parts that were stated, and that the table has no row of
    weight: float = 1.0  # of each child, which is less in a mean

    @property
    def members(self) -> tuple[int, ...]:
        return self.children + self.less


class Labels(NamedTuple):
    """A column's labels, numbered in the order of the file. `codes` has each row's."""

    texts: list[str]
    cells: Array  # each as the table typed it
    codes: Array

    @classmethod
    def of(cls, column: Column) -> "Labels":
        merged, _ = pd.factorize(np.array(list(map(fold, column.texts)), object))
        first = np.unique(merged, return_index=True)[1]
        texts = np.array(column.texts, object)[first]
        codes = column.codes if len(texts) == len(merged) else merged[column.codes]
        return cls(list(texts), column.distinct.to_numpy(object)[first], codes)


def rules_of(texts: Sequence[str], splits: Sequence[Split]) -> list[Rule]:
    """The splits as rules. A part that the table lacks is replaced by its own parts, and a total
    that it lacks is skipped."""
    if not splits:
        return []
    exact = {text: label for label, text in enumerate(texts)}
    loose = {fold(text): label for text, label in exact.items()}
    loose = {loose_key(key): label for key, label in loose.items()} | loose

    def find(text: str) -> int | None:
        return exact[text] if text in exact else loose.get(fold(text), loose.get(loose_key(text)))

    below = {loose_key(each.total): each.parts or () for each in splits if find(each.total) is None}

    def listed(parts: Sequence[str], seen: frozenset[str] = frozenset()) -> list[int | None]:
        labels: list[int | None] = []
        for part in parts:
            if (
                (label := find(part)) is None
                and (key := loose_key(part)) not in seen
                and below.get(key)
            ):
                labels += listed(below[key], seen | {key})
            else:
                labels.append(label)
        return labels

    rules, tops = [], []
    for split in splits:
        if (parent := find(split.total)) is None:
            continue
        if split.parts is None:
            tops.append(Rule(parent, (), guessed=split.guessed))
            continue
        plus, less = (listed(each) for each in (split.parts, split.less))
        added, taken = (
            tuple(sorted({n for n in each if n is not None} - {parent})) for each in (plus, less)
        )
        lacking = (plus + less).count(None)
        rule = Rule(parent, added, taken, split.partial, split.guessed, lacking=lacking)
        rules += [rule] * bool(rule.members or not split.parts)
    counted = {label for rule in rules for label in rule.members} | {rule.parent for rule in tops}
    counted |= {rule.parent for rule in rules if not rule.members}
    rest = tuple(label for label in range(len(texts)) if label not in counted)
    return rules + [rule._replace(children=rest) for rule in tops if rest]


def splits_of(texts: Sequence[str], rules: Sequence[Rule]) -> list[Split]:
    """The rules as splits. If the last one totals every label that no other counts, its parts are
    left unlisted, so that it takes in a new label too."""

    def named(labels: Sequence[int]) -> tuple[str, ...]:
        return tuple(texts[label] for label in labels)

    splits = [
        Split(texts[r.parent], named(r.children), named(r.less), r.partial, r.guessed)
        for r in rules
    ]
    if rules and len(rules[-1].children) > 1 and not (rules[-1].less or rules[-1].partial):
        shorter = [*splits[:-1], splits[-1]._replace(parts=None)]
        if rules_of(texts, shorter)[-1][:2] == rules[-1][:2]:
            return shorter
    return splits


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """`rules` has children before their parents, and a parent's main split before its others."""

    name: str
    labels: Labels
    rules: list[Rule]

    @classmethod
    def of(cls, name: str, labels: Labels, splits: Sequence[Split], source: str) -> "Hierarchy":
        rules = rules_of(labels.texts, splits)
        graph: dict[int, set[int]] = {}
        for rule in rules:
            graph.setdefault(rule.parent, set()).update(rule.members)
        try:
            order = list(TopologicalSorter(graph).static_order())
        except CycleError as cycle:
            raise InputError(
                f"{source}: by the map of '{name}', '{labels.texts[cycle.args[1][0]]}' would be "
                "a part of itself. Give each label's parent, and none for the top."
            ) from None
        by_parent: dict[int, list[Rule]] = {}
        for rule in rules:
            by_parent.setdefault(rule.parent, []).append(rule)
        below: dict[int, set[int]] = {}
        settled: list[Rule] = []

        def under(labels: Sequence[int]) -> set[int]:
            return set().union(*(below.get(label, ()) for label in labels))

        def rank(rule: Rule) -> tuple[bool, bool, int]:
            return rule.partial, rule.guessed, -len(under(rule.children) | set(rule.members))

        for label in (each for each in order if each in by_parent):
            label_rules = by_parent[label]
            label_rules = sorted(label_rules, key=rank) if len(label_rules) > 1 else label_rules
            for rule in label_rules:  # a child that lies under a sibling is not counted again
                counted = set() if rule.less else under(rule.children)
                children = tuple(child for child in rule.children if child not in counted)
                settled.append(rule._replace(children=children))
            if not label_rules[0].partial:
                below[label] = under(label_rules[0].children) | set(label_rules[0].members)
        return cls(name, labels, settled)

    def __len__(self) -> int:
        return len(self.labels.texts)

    @cached_property
    def sums(self) -> list[Rule]:
        """The rules that are equations."""
        return [rule for rule in self.rules if rule.members and not rule.partial]

    @cached_property
    def parents(self) -> Array:
        return np.array([rule.parent for rule in self.rules], np.int64)

    @cached_property
    def partial(self) -> Array:
        return np.array([rule.partial for rule in self.rules], bool)

    @cached_property
    def is_total(self) -> Array:
        return np.isin(np.arange(len(self)), self.parents[~self.partial])

    @cached_property
    def is_apart(self) -> Array:
        """Labels that are no part of the whole: ones within another, or totals of unknown parts."""
        within = {child for rule in self.rules if rule.partial for child in rule.children}
        within -= {child for rule in self.sums for child in rule.members}
        return np.isin(
            np.arange(len(self)), [*within, *(r.parent for r in self.rules if not r.members)]
        )

    @cached_property
    def heights(self) -> Array:
        heights = np.zeros(len(self), np.int64)
        for rule in self.sums:
            heights[rule.parent] = max(heights[rule.parent], 1 + heights[list(rule.members)].max())
        return heights

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """Rules x labels: each part's weight."""
        rules = self.rules
        starts = np.cumsum([0, *(len(rule.members) for rule in rules)])
        members = np.array([label for rule in rules for label in rule.members], np.int64)
        signs = np.array(
            [s for r in rules for s in [r.weight] * len(r.children) + [-1.0] * len(r.less)]
        )
        return sparse.csr_array((signs, members, starts), (len(rules), len(self)))

    @cached_property
    def leaves(self) -> sparse.csr_array:
        """Labels x labels: the finest labels that each one adds up, by main splits."""
        rules = np.flatnonzero(~self.partial)
        parents, first = np.unique(self.parents[rules], return_index=True)
        shape = len(self), len(self.rules)
        place = sparse.csr_array((np.ones(len(first)), (parents, rules[first])), shape)
        step = place @ self.matrix + sparse.diags_array(1.0 * ~self.is_total)
        leaves = sparse.diags_array(1.0 * ~self.is_total)
        for _ in range(self.heights.max(initial=0)):
            leaves = step @ leaves
        leaves = sparse.csr_array(leaves)
        leaves.eliminate_zeros()
        return leaves

    def levels(self) -> list[list[int]]:
        """The totals in tiers from the lowest up, none of which counts a finest label twice."""
        leaves, everything = self.leaves, np.count_nonzero(~self.is_total)
        tiers: dict[tuple[int, int], tuple[list[int], set[int]]] = {}
        for parent in dict.fromkeys(rule.parent for rule in self.sums):
            finest = leaves.indices[leaves.indptr[parent] : leaves.indptr[parent + 1]].tolist()
            signs = leaves.data[leaves.indptr[parent] : leaves.indptr[parent + 1]]
            for attempt in range(
                len(self.rules) * (len(finest) < everything and (signs == 1).all())
            ):
                labels, taken = tiers.setdefault((self.heights[parent], attempt), ([], set()))
                if taken.isdisjoint(finest):
                    labels.append(parent)
                    taken.update(finest)
                    break
        return [tiers[key][0] for key in sorted(tiers)]
