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

    def owners_in(self, view: View) -> np.ndarray:
        """The shard of each total along `axis`: that of its cells if the map is known, else any."""
        if (grouping := view.aggregation(self.axis)) is None:
            return self.owners
        owners = np.arange(len(grouping)) * len(self) // len(grouping)
        for groups, _ in grouping.layers if grouping.known else ():
            owners[groups[groups >= 0]] = self.owners[groups >= 0]
        return owners

    def view_rows(self, shard: int) -> tuple[Selection, ...]:
        """Every total is in exactly one shard."""
        selection, by_view = self.selection(shard), []
        for view in self.views:
            rows = list(selection)
            for each in view.aggregations:
                rows[each.mode] = np.arange(len(each))
            rows[self.axis] = np.flatnonzero(self.owners_in(view) == shard)
            by_view.append(tuple(rows))
        return tuple(by_view)


def plan_layout(
    modes: Sequence[Mode], views: Sequence[View], n_shards: int, each_alone: bool = False
) -> Layout:
    """Up to `n_shards` like shares of the largest mode that the known maps let be cut so often.

    A shard that is fitted alone needs every label of a mode whose map is unknown, and does best
    with its series whole.
    """
    aggregations = distinct_aggregations(views)
    tied = [components(len(mode), axis, aggregations) for axis, mode in enumerate(modes)]
    for each in aggregations:
        if each_alone and not each.known:
            tied[each.mode] = np.zeros_like(tied[each.mode])

    def merit(axis: int) -> tuple[int, bool, int]:
        cuts_series = each_alone and modes[axis].ordered
        return min(tied[axis].max() + 1, n_shards), not cuts_series, len(modes[axis])

    axis = max(range(len(modes)), key=merit)
    sizes = np.bincount(tied[axis])
    shares = ((np.cumsum(sizes) - sizes / 2) * n_shards / sizes.sum()).astype(int)
    owners = np.unique(shares, return_inverse=True)[1][tied[axis]]
    return Layout(tuple(modes), outline(views), axis, owners)
