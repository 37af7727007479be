"""A table's figures as a graph: each total, in each way that it is split, with its parts.

A node is a choice of labels. Besides the table's rows there are the unlisted totals above them, so
that a nation is tied to its counties even if no state has a row.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from mtc.core.kronecker import column_entries
from mtc.core.totals import placing
from mtc.runtime.errors import InputError
from mtc.tables.reading.table import Table, sort_cells
from mtc.tables.totals.hierarchy import Hierarchy

Array = np.ndarray
LARGEST_KEY = 1 << 62


@dataclass(frozen=True, eq=False)
class Ledger:
    """The first `listed` nodes are the table's own. Each row of `parts` adds up to its owner."""

    hierarchies: Sequence[Hierarchy]
    keys: Array  # flat positions among all labels
    listed: int
    parts: sparse.csr_array  # sums x nodes
    owners: Array
    modes: Array  # of each sum
    rules: Array  # and its position among the `rules` of that mode

    @classmethod
    def of(cls, hierarchies: Sequence[Hierarchy], codes: Sequence[Array], table: Table) -> "Ledger":
        shape = tuple(map(len, hierarchies))
        if math.prod(shape) >= LARGEST_KEY:
            longest = max(hierarchies, key=len).name
            raise InputError(
                f"{table.name} has too many labels. If '{longest}' is an identifier, drop it."
            )
        strides = [math.prod(shape[mode + 1 :]) for mode in range(len(shape))]
        keys = sum(
            labels_of_rows.astype(np.int64) * stride
            for labels_of_rows, stride in zip(codes, strides, strict=True)
        )
        assert isinstance(keys, np.ndarray)
        listed, index = len(keys), pd.Index(keys)
        if not index.is_unique:
            sort_cells([table], keys[: len(table)])

        def above(part_keys: Array, mode: int) -> tuple[Array, Array, Array, Array]:
            """Each part's position in `part_keys`, its total's key, their rule, and its weight."""
            hierarchy, labels = hierarchies[mode], part_keys // strides[mode] % shape[mode]
            which, rules, weights = column_entries(hierarchy.matrix.tocsc(), labels)
            steps = (hierarchy.parents[rules] - labels[which]) * strides[mode]
            return which, part_keys[which] + steps, rules, weights

        ruled = [mode for mode, each in enumerate(hierarchies) if each.rules]
        for mode in ruled:
            fresh = keys
            while len(fresh):
                _, totals, rules, _ = above(fresh, mode)
                totals = pd.unique(totals[~hierarchies[mode].partial[rules]])
                if len(fresh := totals[index.get_indexer(totals) < 0]):
                    keys = np.append(keys, fresh)
                    index = pd.Index(keys)
        blocks, owners, modes, numbers = [], [], [], []
        for mode in ruled:
            which, totals, rules, weights = above(keys, mode)
            total_nodes = index.get_indexer(pd.Index(totals))
            which, rules, weights, total_nodes = (
                each[total_nodes >= 0] for each in (which, rules, weights, total_nodes)
            )
            count = len(hierarchies[mode].rules)
            rows, sums = pd.factorize(total_nodes * count + rules, sort=True)
            blocks.append(placing(rows, which, (len(sums), len(keys)), weights))
            owners.append(sums // count)
            numbers.append(sums % count)
            modes.append(np.full(len(sums), mode, np.int8))
        parts = (
            sparse.csr_array(sparse.vstack(blocks, "csr"))
            if blocks
            else sparse.csr_array((0, len(keys)))
        )
        joined = (
            np.concatenate(each) if each else np.empty(0, np.int64)
            for each in (owners, modes, numbers)
        )
        return cls(hierarchies, keys, listed, parts, *joined)

    def __len__(self) -> int:
        return len(self.keys)

    def codes(self, mode: int, nodes: Array | slice = slice(None)) -> Array:
        shape = tuple(map(len, self.hierarchies))
        return self.keys[nodes] // math.prod(shape[mode + 1 :]) % shape[mode]

    def by_rule(self, trait: str) -> Array:
        """For each sum, an attribute of its rule, or the length of one."""
        by_sum = np.zeros(len(self.owners), np.int64)
        for mode, hierarchy in enumerate(self.hierarchies):
            traits = (getattr(rule, trait) for rule in hierarchy.rules)
            table = np.array([len(t) if isinstance(t, tuple) else t for t in traits], np.int64)
            by_sum[self.modes == mode] = table[self.rules[self.modes == mode]]
        return by_sum

    @cached_property
    def partial(self) -> Array:
        return self.by_rule("partial") > 0

    @cached_property
    def absent(self) -> Array:
        """How many of each sum's parts have no row, nor anything below them."""
        return self.by_rule("members") + self.by_rule("lacking") - np.diff(self.parts.indptr)

    @cached_property
    def is_total(self) -> Array:
        totals = np.zeros(len(self), bool)
        totals[self.owners[~self.partial]] = True
        return totals

    @cached_property
    def _thin(self) -> Array:
        """Sums that lead to far fewer cells than another of their total's does."""
        cells, below = 1.0 * ~self.is_total, np.zeros(len(self.owners))
        for _ in range(sum(each.heights.max(initial=0) for each in self.hierarchies)):
            below = (abs(self.parts) @ cells) * ~self.partial
            np.maximum.at(cells, self.owners, below)
        return 2 * below < cells[self.owners]

    def primary(self, doubtful: Array) -> Array:
        """Which sums say what their totals are made of: if possible, none that is `doubtful`.

        The deepest hierarchy comes first, so that like totals are split alike.
        """
        depths = np.array([-each.heights.max(initial=0) for each in self.hierarchies])
        rank = np.argsort(np.argsort(depths, kind="stable"))[self.modes]
        key = (2 * self.partial + self._thin) * (1 + np.int64(doubtful.max(initial=0))) + doubtful
        key = (key * len(depths) + rank) * (1 + self.rules.max(initial=0)) + self.rules
        first = np.full(len(self), LARGEST_KEY)
        np.minimum.at(first, self.owners, key)
        return (key == first[self.owners]) & ~self.partial

    def step(self, sums: Array) -> sparse.csr_array:
        """Nodes x nodes: each owner's parts, by some sums."""
        rows = np.flatnonzero(sums)
        place = placing(self.owners[rows], rows, (len(self), len(sums)))
        return sparse.csr_array(place @ self.parts)

    def counted(self, primary: Array) -> Array:
        """The cells that add up to the whole once: none that is subtracted, of a second split, or
        within another."""
        reached = np.ones(len(self), bool)
        reached[self.parts.indices] = False
        for mode, hierarchy in enumerate(self.hierarchies):
            reached &= ~hierarchy.is_apart[self.codes(mode)]
        fresh, down = reached, self.step(primary).maximum(0).T.tocsr()
        while fresh.any():
            fresh = (down @ fresh > 0) & ~reached
            reached = reached | fresh
        return reached & ~self.is_total


def upward(step: sparse.csr_array, values: Array) -> Array:
    """Each node's value, with those of its parts and of theirs added to it."""
    whole = term = values
    while (term := step @ term).any():
        whole = whole + term
    return whole
