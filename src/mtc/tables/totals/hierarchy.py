"""One column's totals as levels, each of which groups the fine labels without overlap."""

from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtc.runtime.errors import InputError
from mtc.tables.reading.table import Column
from mtc.tables.totals.rules import Rule


class Level(NamedTuple):
    """Each parent's fine labels. In a balance, those of `against` count negatively."""

    members: dict[int, set[int]]
    against: dict[int, set[int]] | None = None


@dataclass(eq=False)
class Hierarchy:
    """Labels are numbered in the order of the file. `codes` has each row's."""

    name: str
    texts: list[str]
    cells: np.ndarray  # each label as the table typed it
    codes: np.ndarray
    rules: list[Rule] = field(default_factory=list)  # children before their parents

    @classmethod
    def of(cls, name: str, column: Column) -> "Hierarchy":
        merged, texts = pd.factorize(np.array(column.texts, object))
        first = np.unique(merged, return_index=True)[1]
        codes = column.codes if len(texts) == len(merged) else merged[column.codes]
        return cls(name, list(texts), column.distinct.to_numpy(object)[first], codes)

    def settle(self, rules: list[Rule], source: str) -> None:
        graph: dict[int, set[int]] = {}
        for rule in rules:
            graph.setdefault(rule.parent, set()).update(rule.children)
        try:
            rank = {label: i for i, label in enumerate(TopologicalSorter(graph).static_order())}
        except CycleError as cycle:
            raise InputError(
                f"{source}: by the map of '{self.name}', '{self.texts[cycle.args[1][0]]}' would be "
                "a part of itself. Give each label's parent, and none for the top."
            ) from None
        self.rules = sorted(rules, key=lambda rule: rank[rule.parent])

    @property
    def fine(self) -> set[int]:
        return set(range(len(self.texts))) - {rule.parent for rule in self.rules}

    def levels(self) -> list[Level]:
        """From the lowest up. A parent that is split in two ways is in two, and in a balance."""
        leaves: dict[int, set[int]] = {}
        heights: dict[int, int] = {}
        levels: dict[tuple[int, int], tuple[Level, set[int]]] = {}
        balances, everything = [], len(self.fine)
        for parent, children, _ in self.rules:
            own = set().union(*(leaves.get(child, {child}) for child in children))
            height = 1 + max(heights.get(child, 0) for child in children)
            if parent not in leaves:
                leaves[parent], heights[parent] = own, height
            elif own == leaves[parent]:
                continue
            else:
                first = leaves[parent]
                balances.append(Level({parent: first - own}, {parent: own - first}))
            for attempt in range(len(self.rules)):
                key = (len(self.rules) + 1 if len(own) == everything else height, attempt)
                level, taken = levels.setdefault(key, (Level({}), set()))
                if parent not in level.members and taken.isdisjoint(own):
                    level.members[parent] = own
                    taken |= own
                    break
        return [levels[key][0] for key in sorted(levels)] + balances
