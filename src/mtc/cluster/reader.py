"""On workers: the settled layout applied to a partition, for `fill` and `complete` alike."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mtc.cluster.findings import Findings, chosen
from mtc.cluster.partitions import Chunk
from mtc.tables.layout.labelling import choices
from mtc.tables.reading.table import Table

Array = np.ndarray


class Lookup(NamedTuple):
    """Where each choice of the texts of some columns lies along an axis.

    A label may be named after others, which only the sample has all of. So workers make none.
    """

    headers: tuple[str, ...]
    positions: dict[tuple[str, ...], int]

    @classmethod
    def of(cls, sample: Table, headers: tuple[str, ...], positions: Array) -> "Lookup":
        """`positions` has an entry for each row."""
        codes, paths = choices([sample.coded(sample.column(each)) for each in headers])
        own = np.zeros(len(paths), np.int64)
        own[codes] = positions
        return cls(headers, dict(zip(paths, own.tolist(), strict=True)))

    def rows(self, table: Table) -> Array:
        columns = [table.coded(table.column(each)) for each in self.headers]
        codes, paths = choices(columns)
        found = np.array([self.positions.get(path, -1) for path in paths], np.int64)[codes]
        if (found < 0).any():
            raise table.error(
                columns[-1].name,
                int(found.argmin()),
                "was not among the labels a moment ago. Leave the files unchanged while they are "
                "read, and give the column one type in all of them.",
            )
        return found


class Rows(NamedTuple):
    """A partition's `records`, and of those that the layout chooses, all else."""

    records: Table
    is_chosen: Array
    table: Table
    numbers: Array  # of the rows, among all files
    positions: dict[str, Array]  # by mode


@dataclass(frozen=True, eq=False)
class Reader:
    findings: Findings
    lookups: dict[str, Lookup]

    @classmethod
    def of(cls, findings: Findings, sample: Table, positions: Mapping[str, Array]) -> "Reader":
        """`positions` says, by mode, where each row of the sample lies."""
        labels = findings.labels
        return cls(findings, {n: Lookup.of(sample, labels[n], at) for n, at in positions.items()})

    def read(self, chunk: Chunk) -> Rows:
        records = chunk.unfolded(chunk.partition.read(), self.findings.layout)
        table = records.where(is_chosen := chosen(records, self.findings.layout))
        numbers = chunk.row_numbers(table)
        positions = {
            n: each.rows(table) if len(table) else numbers for n, each in self.lookups.items()
        }
        return Rows(records, is_chosen, table, numbers, positions)
