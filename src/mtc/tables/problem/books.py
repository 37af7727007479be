"""A table with totals among its rows, as its cells and the `Totals` over them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from mtc.core.cells import Cells
from mtc.core.kronecker import kron_rows
from mtc.core.published import Status
from mtc.core.ranges import ANYTHING, Bounds
from mtc.core.totals import Conflict, Listing, Role, Totals
from mtc.core.views import Aggregation
from mtc.runtime.limits import require_memory
from mtc.tables.detection.unadded import ERROR, without_arithmetic
from mtc.tables.figures import Figures
from mtc.tables.reading.table import Column
from mtc.tables.totals.accounts import Accounts, padded
from mtc.tables.totals.hierarchy import Hierarchy
from mtc.tables.totals.ledger import Ledger, upward

Array = np.ndarray
BYTES_A_NODE = 400
USE_FILL = "Use `fill`, whose cells are only the figures that the table lists."


@dataclass(frozen=True, eq=False)
class Book:
    """A table with totals among its rows, split into cells and sums.

    The ledger's first nodes are the rows of `figures`. `cells` are those that are no totals.
    """

    figures: Figures
    cells: Figures
    ledger: Ledger
    is_cell: Array  # by node
    counted: Array  # the cells that add up to the whole once
    roles: Array  # by sum
    remainders: Array
    bounds: Bounds  # by node
    tolerance: Array
    labels: dict[str, tuple[Column, Array]]  # each mode's labels that cells have, and their numbers
    conflicts: Sequence[Conflict]

    @classmethod
    def of(
        cls, figures: Figures, hierarchies: Sequence[Hierarchy], sums: bool, every_cell: bool,
        rounding: float, notes: list[str],
    ) -> "Book":  # fmt: skip
        """Settle a table's sums. With `every_cell`, the cells are all choices of finest labels."""
        source, codes = figures.table.name, [each.labels.codes for each in hierarchies]
        ledger = Ledger.of(hierarchies, codes, figures.table)
        inapplicable = (figures.status == Status.NOT_APPLICABLE) & ledger.is_total[: len(figures)]
        known = Bounds(
            *(np.where(inapplicable, *ends) for ends in zip(ANYTHING, figures.bounds, strict=True))
        )
        summable_bounds = without_arithmetic(replace(figures, bounds=known)).bounds
        accounts = Accounts(ledger, summable_bounds, figures.absent, rounding, source)
        may_infer_zeros = (
            sums and figures.absent != (0, 0) and (not every_cell or figures.withheld.any())
        )
        if may_infer_zeros and ledger.absent.any() and accounts.absent_are_zero():
            notes.append(
                f"{source}: absent rows are read as zero, since the totals leave them nothing."
            )
            figures = replace(figures, absent=(0.0, 0.0))
            accounts.absent = figures.absent
        if every_cell and sums and len((added := _absent_cells(ledger, accounts))[0]):
            codes = [np.append(*pair) for pair in zip(codes, added, strict=True)]
            ledger = Ledger.of(hierarchies, codes, figures.table)
            absent = figures.absent if figures.absent and figures.absent != (0, 0) else ANYTHING
            known, summable_bounds = (
                padded(each, ledger.listed, absent) for each in (known, summable_bounds)
            )
            accounts = Accounts(ledger, summable_bounds, figures.absent, rounding, source)
        finest = np.ones(len(ledger), bool)
        for mode, hierarchy in enumerate(hierarchies):
            finest &= ~hierarchy.is_total[ledger.codes(mode)] if hierarchy.rules else True
        is_cell = finest if every_cell else ~ledger.is_total | (not sums)
        is_cell = is_cell & (np.arange(len(ledger)) < ledger.listed)
        tolerance, remainders = np.zeros(len(ledger)), np.zeros((4, len(ledger.owners)))
        if sums:
            tolerance, settled_remainders = accounts.settle()
            remainders = np.array(settled_remainders)
            notes += accounts.notes
        primary = ledger.primary(accounts.doubtful + (remainders[0] < remainders[1]))
        roles = (
            _roles(ledger, primary, remainders, accounts)
            if sums
            else np.full(len(primary), Role.UNUSED)
        )
        bounds = padded(known, len(ledger))
        labels = {
            each.name: _labels(figures, each, ledger.codes(m, is_cell), every_cell)
            for m, each in enumerate(hierarchies)
        }
        cells = figures.where(is_cell[: len(figures)])
        return cls(
            figures, cells, ledger, is_cell, ledger.counted(primary), roles, remainders, bounds,
            tolerance, labels, accounts.conflicts,
        )  # fmt: skip

    @property
    def unknown_cells(self) -> Array:
        """Nodes that are cells without a row."""
        return np.flatnonzero(self.is_cell[len(self.figures) :]) + len(self.figures)

    def places(self, positions: dict[Column, Array]) -> list[Array]:
        """By mode, where each label lies on its axis, or -1."""
        places = []
        for hierarchy in self.ledger.hierarchies:
            column, numbers = self.labels[hierarchy.name]
            places.append(np.full(len(hierarchy), -1))
            places[-1][numbers] = positions[column]
        return places

    def keys(self, places: Sequence[Array], shape: Sequence[int], nodes: Array) -> Array:
        """The flat positions of some cells, in a table whose axes are this one's columns."""
        keys = np.zeros(len(nodes), np.int64)
        for mode, (place, size) in enumerate(zip(places, shape, strict=True)):
            keys = keys * size + place[self.ledger.codes(mode, nodes)]
        return keys

    def totals(
        self, places: Sequence[Array], shape: Sequence[int], name: str
    ) -> tuple[Totals, Array]:
        """The sums as `Totals`, and each row's position among them, or -1."""
        ledger, used = self.ledger, self.roles != Role.UNUSED
        cells = np.flatnonzero(self.is_cell)
        keys = self.keys(places, shape, cells)
        order = np.argsort(keys, kind="stable")
        needed = np.zeros(len(ledger), bool)
        needed[ledger.owners[used]] = needed[ledger.parts[np.flatnonzero(used)].indices] = True
        needed[: len(self.figures)] = True
        totals = np.flatnonzero(needed & ~self.is_cell)
        nodes = np.append(cells[order], totals)
        number = np.full(len(ledger), -1)
        number[nodes] = np.arange(len(nodes))
        rows = np.flatnonzero(used)
        errors = self.figures.beside.get(ERROR, np.zeros(0))
        errors = np.append(errors, np.zeros(len(ledger) - len(errors)))
        sparse_totals = Totals(
            keys[order],
            Cells.from_sparse(ledger.parts[rows][:, nodes]),
            number[ledger.owners[rows]],
            self.roles[rows],
            self.remainders[:, rows],
            *self.bounds.at(totals),
            np.nan_to_num(errors[totals]),
            self.tolerance[nodes],
            (self._listing(places, shape, totals, name),),
        )
        return sparse_totals, np.where(self.is_cell, -1, number - len(cells))[: len(self.figures)]

    def _listing(
        self, places: Sequence[Array], shape: Sequence[int], totals: Array, name: str
    ) -> Listing:
        labels, codes, groupings = [], [], []
        for mode, (hierarchy, place) in enumerate(
            zip(self.ledger.hierarchies, places, strict=True)
        ):
            above = np.flatnonzero(hierarchy.is_total)
            axis_labels = np.full(shape[mode] + len(above), "", object)
            texts, place = np.array(hierarchy.labels.texts, object), place.copy()
            axis_labels[place[place >= 0]] = texts[place >= 0]
            groupings += [
                grouping(hierarchy, above, place, mode, shape[mode], hierarchy.name + " totals")
            ] * bool(len(above))
            axis_labels[shape[mode] :], place[above] = (
                texts[above],
                shape[mode] + np.arange(len(above)),
            )
            labels.append(axis_labels)
            codes.append(place[self.ledger.codes(mode, totals)].astype(np.int32))
        columns, among = tuple(each.name for each in self.ledger.hierarchies), self.figures.name
        return Listing(name, columns, tuple(labels), np.array(codes), tuple(groupings), among)


def grouping(
    hierarchy: Hierarchy,
    totals: Array | Sequence[int],
    place: Array,
    axis: int,
    size: int,
    name: str,
) -> Aggregation:
    """Some totals as groups of their mode's labels."""
    entries = hierarchy.leaves[np.asarray(totals)].tocoo()
    inside = place[entries.col] >= 0
    weights = sparse.csr_array(
        (entries.data[inside], (entries.row[inside], place[entries.col[inside]])),
        (len(totals), size),
    )
    labels = np.array(hierarchy.labels.texts, object)[totals]
    return replace(
        Aggregation.weighted(name, axis, labels, Cells.from_sparse(weights)), origin="table"
    )


def _labels(
    figures: Figures, hierarchy: Hierarchy, used: Array, every_cell: bool
) -> tuple[Column, Array]:
    numbers = np.flatnonzero(
        ~hierarchy.is_total if every_cell else np.bincount(used, minlength=len(hierarchy))
    )
    column = figures.columns[hierarchy.name]
    first = np.zeros(len(hierarchy), np.int64)
    first[hierarchy.labels.codes[::-1]] = np.arange(len(figures))[::-1]
    table = column.table.with_frame(column.table.frame.iloc[first[numbers]][[column.name]])
    distinct = column.distinct[column.codes[first[numbers]]]
    return Column(table, column.name, np.arange(len(numbers), dtype=np.int32), distinct), numbers


def _absent_cells(ledger: Ledger, accounts: Accounts) -> list[Array]:
    """The codes of the cells that have no row. If absent rows are zero, those of the totals that
    have no part with a row, and are not zero themselves."""
    hierarchies = ledger.hierarchies
    shape = tuple(map(len, hierarchies))
    if accounts.absent == (0, 0):
        childless = ~ledger.is_total & (accounts.values != 0)
        childless &= np.any(
            [h.heights[ledger.codes(m)] > 0 for m, h in enumerate(hierarchies)], axis=0
        )
        codes = [ledger.codes(mode, childless) for mode in range(len(shape))]
        keys = pd.unique(
            np.ravel_multi_index(kron_rows([h.leaves for h in hierarchies], codes)[1], shape)
        )
    else:
        finest = [np.flatnonzero(~each.is_total) for each in hierarchies]
        size = math.prod(map(len, finest))
        require_memory(
            BYTES_A_NODE * size, f"Completing all {size:,} cells of {accounts.source}", USE_FILL
        )
        keys = np.ravel_multi_index(np.ix_(*finest), shape).ravel()
    return list(np.unravel_index(keys[pd.Index(ledger.keys).get_indexer(keys) < 0], shape))


def _roles(ledger: Ledger, primary: Array, remainders: Array, accounts: Accounts) -> Array:
    """Each sum's `Role`. A crossed table's total is a sum in each direction, and those repeat.

    Two sums count the same cells if they give the same value for random ones.
    """
    rng, step = np.random.default_rng(0), ledger.step(primary)
    has_rest = remainders[0] < remainders[1]
    marks = rng.integers(1, 1 << 26, len(ledger)).astype(float)
    with_rest = ~ledger.is_total
    with_rest[ledger.owners[primary & has_rest]] = True
    by_cells, by_all = (
        upward(step, marks * is_marked) for is_marked in (~ledger.is_total, with_rest)
    )
    same = np.where(
        has_rest,
        ledger.parts @ by_cells == by_cells[ledger.owners],
        ledger.parts @ by_all == by_all[ledger.owners],
    )
    roles = np.where(
        primary, Role.PRIMARY, np.where(same & ~ledger.partial, Role.REPEATED, Role.FURTHER)
    )
    unlisted = ledger.owners >= ledger.listed
    roles[~primary & ((accounts.doubtful > 2) | unlisted & has_rest)] = Role.UNUSED
    wanted = np.arange(len(ledger)) < ledger.listed
    wanted[ledger.owners[roles == Role.FURTHER]] = True
    down = abs(ledger.step(roles <= Role.FURTHER)).T.tocsr()
    wanted = upward(down, 1.0 * wanted) > 0
    roles[~wanted[ledger.owners]] = Role.UNUSED
    roles[(roles == Role.REPEATED) & (abs(ledger.parts) @ ~wanted > 0)] = Role.UNUSED
    return roles.astype(np.uint8)
