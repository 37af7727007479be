"""Which labels and which totals each shard holds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtc.core.blocks import components
from mtc.core.cells import Selection
from mtc.core.problem import Mode
from mtc.core.shards import outline
from mtc.core.views import View, distinct_aggregations


@dataclass(frozen=True, eq=False)
class Layout:
    """`views` have no values. `owners` gives the shard of each label of the mode `axis`."""

    modes: tuple[Mode, ...]
    views: tuple[View, ...]
    axis: int
    owners: np.ndarray

    def __len__(self) -> int:
        return int(self.owners.max()) + 1

    def selection(self, shard: int) -> Selection:
        return tuple(
            np.flatnonzero(self.owners == shard) if axis == self.axis else np.arange(len(mode))
            for axis, mode in enumerate(self.modes)
        )

    def view_rows(self, shard: int) -> tuple[Selection, ...]:
        """Every total is in exactly one shard: with its cells if the map is known, else any."""
        selection, by_view = self.selection(shard), []
        for view in self.views:
            rows = list(selection)
            for each in view.aggregations:
                rows[each.mode] = np.arange(len(each))
                if each.mode == self.axis:
                    owners = rows[each.mode] * len(self) // len(each)
                    for groups, _ in each.layers if each.known else ():
                        owners[groups[groups >= 0]] = self.owners[groups >= 0]
                    rows[each.mode] = np.flatnonzero(owners == shard)
            by_view.append(tuple(rows))
        return tuple(by_view)


def plan_layout(modes: Sequence[Mode], views: Sequence[View], n_shards: int) -> Layout:
    """Up to `n_shards` like shares of the largest mode that the known maps let be cut so often."""
    aggregations = distinct_aggregations(views)
    tied = [components(len(mode), axis, aggregations) for axis, mode in enumerate(modes)]
    axis = max(range(len(modes)), key=lambda a: (min(tied[a].max() + 1, n_shards), len(modes[a])))
    sizes = np.bincount(tied[axis])
    shares = ((np.cumsum(sizes) - sizes / 2) * n_shards / sizes.sum()).astype(int)
    owners = np.unique(shares, return_inverse=True)[1][tied[axis]]
    return Layout(tuple(modes), outline(views), axis, owners)
