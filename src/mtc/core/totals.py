"""Totals as sparse equations, A x = b, over the cells that exist.

A total is a weighted sum of its parts, which are cells and other totals. In an equation a published
part stays a number, and only a withheld one is replaced by its own parts. So each hidden cell is in
about one equation for each level of its area, however deep the industries go.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mtc.core.cells import Cells
from mtc.core.ranges import Bounds
from mtc.core.views import Aggregation, View

Array = np.ndarray


def placing(
    rows: Array, columns: Array, shape: Sequence[int], entries: Array | None = None
) -> sparse.csr_array:
    """A matrix of ones, or of `entries`. SciPy would keep wide indices, and all products too."""
    kind = np.int32 if max(*shape, len(rows)) < 1 << 31 else np.int64
    entries = np.ones(len(rows)) if entries is None else entries.astype(np.float64, copy=False)
    return sparse.csr_array((entries, (rows.astype(kind), columns.astype(kind))), tuple(shape))


@dataclass(frozen=True)
class Conflict:
    """A published total that the completed table does not meet."""

    view: str
    labels: dict[str, str]  # column name -> label
    published: float
    completed: float


@dataclass(frozen=True, eq=False)
class Listing:
    """The labels of one table's totals. On each column, `codes` point into its `labels`.

    For a table with a column for each mode, those are the mode's own labels followed by the ones
    of its `groupings`.
    """

    name: str
    columns: tuple[str, ...]
    labels: tuple[Array, ...]
    codes: Array  # columns x totals
    groupings: tuple[Aggregation, ...] = ()
    among: str = ""  # the table among whose rows they stand, unless they are one of their own

    @property
    def table(self) -> str:
        return self.among or self.name

    def __len__(self) -> int:
        return self.codes.shape[1]

    def labels_of(self, total: int) -> dict[str, str]:
        rows = zip(self.columns, self.labels, self.codes[:, total], strict=True)
        return {name: str(labels[code]) for name, labels, code in rows}


class Role(IntEnum):
    """Of a sum."""

    PRIMARY = 0  # it says what its total is made of
    FURTHER = 1  # a second split, which is an equation of its own
    REPEATED = 2  # it follows from the others, but helps to prove bounds
    UNUSED = 3


class Remainders(NamedTuple):
    """What some sums count beyond their parts: its range, and its mean and variance beforehand.

    Where `usual` is NaN, only the ends bind. With no variance, it is used only if need be.
    """

    low: Array
    high: Array
    usual: Array
    variance: Array

    def at(self, which: Array | slice) -> "Remainders":
        return Remainders(*(each[which] for each in self))

    @classmethod
    def joined(cls, pieces: Sequence["Remainders"]) -> "Remainders":
        return cls(*map(np.concatenate, zip(*pieces, strict=True)))


class Equations(NamedTuple):
    """`matrix` z + slack = `values`. z has the cells at `Totals.keys`, and then `extras`.

    Each total is `sums` z + `offsets`, so the rows of published ones are empty.
    """

    matrix: sparse.csr_array
    values: Array
    slack: Remainders
    extras: Remainders  # of totals that are withheld, and so are parts of other equations
    sizes: Array  # of the published totals in each
    owners: Array  # the node that each is about
    sums: sparse.csr_array
    offsets: Array
    reach: Array  # how far each total may lie from that, by the tolerance of its published parts
    blur: Array  # and the standard deviation of that


@dataclass(frozen=True, eq=False)
class Totals:
    """Nodes are the cells at `keys`, and then the totals. Each row of `parts` adds up to its owner.

    A total that is not exact has one primary row, unless its parts are not known. A published
    figure may be off by its `tolerance`. `errors` are the standard errors of uncertain totals,
    whose `low` and `high` are both their figure.
    """

    keys: Array
    parts: Cells  # sums x nodes
    owners: Array
    roles: Array
    remainders: Array  # the four fields of `Remainders`, by sum
    low: Array
    high: Array
    errors: Array
    tolerance: Array  # by node
    listings: tuple[Listing, ...]

    @classmethod
    def joined(cls, pieces: Sequence["Totals"]) -> "Totals":
        """Those of several tables, over the cells of all."""
        if len(pieces) == 1:
            return pieces[0]
        keys = np.unique(np.concatenate([each.keys for each in pieces]))
        starts = np.cumsum([len(keys), *map(len, pieces)])
        tolerance, blocks, owners = np.zeros(starts[-1]), [], []
        for each, start in zip(pieces, starts, strict=False):
            nodes = np.append(np.searchsorted(keys, each.keys), start + np.arange(len(each)))
            own = each.matrix
            blocks.append(
                sparse.csr_array(
                    (own.data, nodes[own.indices], own.indptr), (own.shape[0], starts[-1])
                )
            )
            owners.append(nodes[each.owners])
            tolerance[nodes] = np.maximum(tolerance[nodes], each.tolerance)
        names = ("roles", "remainders", "low", "high", "errors")
        arrays = (
            np.concatenate([getattr(each, name) for each in pieces], axis=-1) for name in names
        )
        parts, listings = (
            Cells.from_sparse(sparse.vstack(blocks, "csr")),
            sum((each.listings for each in pieces), ()),
        )
        return cls(keys, parts, np.concatenate(owners), *arrays, tolerance, listings)  # type: ignore[call-arg, arg-type]

    def __len__(self) -> int:
        return len(self.low)

    @property
    def primary(self) -> Array:
        return self.roles == Role.PRIMARY

    @cached_property
    def defined(self) -> Array:
        """The totals whose parts are known, and whose parts' parts are."""
        unknown = np.append(np.zeros(len(self.keys), bool), ~self.exact)
        unknown[self.owners[self.primary]] = False
        rows = np.flatnonzero(
            self.primary & ~np.append(np.ones(len(self.keys), bool), self.exact)[self.owners]
        )
        while len(rows) and (found := abs(self.matrix[rows]) @ unknown > 0).any():
            unknown[self.owners[rows[found]]], rows = True, rows[~found]
        return ~unknown[len(self.keys) :]

    @property
    def exact(self) -> Array:
        return (self.low == self.high) & (self.errors == 0)

    @property
    def is_loose(self) -> bool:
        """Whether some total need not be just the sum of its parts."""
        return bool(self.tolerance.any() or (self.remainders[0] < self.remainders[1]).any())

    @cached_property
    def matrix(self) -> sparse.csr_array:
        rows, columns = np.divmod(self.parts.keys, self.parts.shape[1])
        return placing(rows, columns, self.parts.shape, self.parts.values)

    def hiding(self, totals: Array) -> "Totals":
        """As if those had been withheld. A total with no parts stays."""
        hidden = np.zeros(len(self.keys) + len(self), bool)
        hidden[self.owners[self.primary]] = True
        hidden = hidden[len(self.keys) :] & totals
        return replace(
            self, low=np.where(hidden, -np.inf, self.low), high=np.where(hidden, np.inf, self.high)
        )

    def named(self, total: int) -> tuple[str, dict[str, str]]:
        """Its table, and its labels."""
        for listing in self.listings:
            if total < len(listing):
                return listing.table, listing.labels_of(total)
            total -= len(listing)
        raise IndexError(total)

    def of_tables(self, names: set[str]) -> Array:
        chosen = [each.name in names or each.table in names for each in self.listings]
        return np.repeat(chosen, [len(each) for each in self.listings])

    def equations(self, observed: Array) -> Equations:
        """`observed` says which of the cells are published, and so carry their tolerance."""
        cells, nodes, exact = len(self.keys), self.parts.shape[1], self.exact
        is_open = np.append(np.zeros(cells, bool), ~exact)
        defining = self.primary & is_open[self.owners]
        remainders = Remainders(*self.remainders)
        extra = np.flatnonzero(defining & (remainders.low < remainders.high))
        width = nodes + len(extra)  # the extras stand after the nodes, until the last step

        rows = np.flatnonzero(defining)
        made_of = placing(self.owners[rows], rows, (nodes, len(defining))) @ self.matrix
        ends = np.flatnonzero(~is_open)
        term = placing(
            np.append(ends, self.owners[extra]),
            np.append(ends, nodes + np.arange(len(extra))),
            (nodes, width),
        )
        expanded = term
        while term.nnz:
            term = made_of @ term
            expanded = expanded + term
        undefined = np.append(np.zeros(cells), ~self.defined)
        usable = (
            (abs(self.matrix) @ undefined + undefined[self.owners] == 0)
            if undefined.any()
            else True
        )
        stated = np.flatnonzero(~defining & (self.roles <= Role.FURTHER) & usable)
        bounded = (
            np.flatnonzero(~exact & self.defined & Bounds(self.low, self.high).bounded) + cells
        )
        owned = placing(np.arange(len(stated)), self.owners[stated], (len(stated), nodes))
        whole = sparse.vstack([(self.matrix[stated] - owned) @ expanded, expanded[bounded]], "csr")
        whole.eliminate_zeros()
        figures = np.concatenate(
            [np.zeros(cells), np.where(exact, self.low, 0), np.zeros(len(extra))]
        )
        tolerance = np.append(self.tolerance * np.append(observed, exact), np.zeros(len(extra)))
        figure, evidence = self._evidence(bounded - cells)
        slack = Remainders(*np.hstack([self.remainders[:, stated], evidence]))
        if tolerance.any():  # an error of rounding is uniform
            reach, variance = abs(whole) @ tolerance, whole.power(2) @ tolerance**2 / 3
            slack = Remainders(
                slack.low - reach, slack.high + reach, slack.usual, slack.variance + variance
            )
        variables = np.append(np.arange(cells), nodes + np.arange(len(extra)))
        sums = sparse.csr_array(expanded[cells:])
        return Equations(
            sparse.csr_array(whole[:, variables]),
            np.append(np.zeros(len(stated)), figure) - whole @ figures,
            slack,
            remainders.at(extra),
            abs(whole) @ np.abs(figures) + np.append(np.zeros(len(stated)), np.abs(figure)),
            np.append(self.owners[stated], bounded),
            sparse.csr_array(sums[:, variables]),
            sums @ figures,
            abs(sums) @ tolerance,
            np.sqrt(sums.power(2) @ tolerance**2 / 3),
        )

    def _evidence(self, totals: Array) -> tuple[Array, Array]:
        """For ranged or uncertain totals: a figure, and the slack by which it exceeds the sum."""
        low, high, errors = self.low[totals], self.high[totals], self.errors[totals]
        figure, uncertain = np.where(high < np.inf, high, low), errors > 0
        return figure, np.array([
            np.where(uncertain, -np.inf, figure - high),
            np.where(uncertain, np.inf, figure - low),
            np.where(uncertain, 0, np.nan),
            errors**2,
        ])  # fmt: skip

    def as_views(self, shape: tuple[int, ...]) -> list[View]:
        """The published totals in dense form: a view for each set of modes that they are over."""
        listing = self.listings[0]
        if not listing.groupings:
            return []
        groupings = {each.mode: each for each in listing.groupings}
        sizes = np.array(shape)[:, None]
        over, known = (
            listing.codes >= sizes,
            self.exact[: len(listing)] & (listing.codes >= 0).all(0),
        )
        views = []
        for modes in np.unique(over[:, known], axis=1).T:
            own = known & (over == modes[:, None]).all(0)
            used = tuple(groupings[mode] for mode in np.flatnonzero(modes).tolist())
            values = np.full(
                [len(groupings[m]) if modes[m] else n for m, n in enumerate(shape)], np.nan
            )
            values[tuple(listing.codes[:, own] - sizes * modes[:, None])] = self.low[
                : len(listing)
            ][own]
            name = f"{listing.name} over {', '.join(listing.columns[each.mode] for each in used)}"
            views += [View(name, used, values)] * bool(used)
        return views
