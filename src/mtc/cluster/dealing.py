"""On workers: a published table's rows into parts and slices, and back into their order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mtc.cluster.cutting import Counts, Cut
from mtc.cluster.exchange import PART, ROW, SLICE, fetch, store
from mtc.cluster.findings import Findings
from mtc.cluster.partitions import Chunk
from mtc.cluster.reader import Reader
from mtc.core.estimate import Basis
from mtc.core.published import Role, Status
from mtc.tables.detection.drafts import Draft, other_figures
from mtc.tables.export import free_name
from mtc.tables.layout.layout import Labelling, Layout, Split
from mtc.tables.layout.text import UNSAID
from mtc.tables.published import ADDED
from mtc.tables.reading.table import Table
from mtc.tables.totals.hierarchy import rules_of

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class Dealer:
    reader: Reader  # which gives each label its number among the mode's `labels`
    labels: dict[str, list[str]]
    columns: dict[str, str]  # of the table, each as it is spelt in the output
    numbered: tuple[str, ...]  # the columns of folders' names that are all whole numbers

    @classmethod
    def of(cls, draft: Draft) -> "Dealer":
        records, codes = draft.records, {each.name: each.labels.codes for each in draft.hierarchies}
        return cls(
            Reader.of(Findings.of(draft), draft.table, codes),
            {each.name: each.labels.texts for each in draft.hierarchies},
            dict(zip(records.columns, draft.published, strict=True)),
            tuple(name for name in records.partitions if records.frame[name].dtype.kind == "i"),
        )

    @property
    def findings(self) -> Findings:
        return self.reader.findings

    @property
    def _composed(self) -> list[str]:
        """Modes whose labels are named with an eye to the others, which only the sample has."""
        labellings = zip(self.labels, (self.findings.layout.modes or {}).values(), strict=True)
        return [
            n for n, each in labellings if len(self.findings.labels[n]) > 1 and not each.is_date
        ]

    def layout_of_pieces(self) -> Layout:
        """Of what `deal` writes. It leaves nothing to be guessed from a piece's own rows."""
        layout, parts = self.findings.layout, {}
        modes = {
            key: Labelling((name,)) if name in self._composed else each
            for name, (key, each) in zip(self.labels, (layout.modes or {}).items(), strict=True)
        }
        for name, texts in self.labels.items():
            parts[name] = _spelt_out((layout.parts or {}).get(name, ()), texts)
        applied: Any = dict.fromkeys(("select", "leave_out", "names", "joined"))
        decimal = self.findings.decimals[self.findings.value]
        layout = replace(layout, **applied, modes=modes, parts=parts, decimal=decimal)
        return replace(layout.propose("", **UNSAID), is_whole=True)

    def _as_published(self, table: Table) -> pd.DataFrame:
        frame = table.frame[list(map(table.column, self.columns))]
        frame = frame.set_axis(list(self.columns), axis=1)
        return frame.astype(dict.fromkeys(self.numbered, "int64"))

    def count(self, chunk: Chunk) -> list[Counts]:
        rows, found = self.reader.read(chunk), []
        status = self.findings.values(rows.table).status if len(rows.table) else np.empty(0)
        for name, codes in rows.positions.items():
            kinds = codes, codes[status != Status.PUBLISHED]
            found.append(Counts(*(np.bincount(c, minlength=len(self.labels[name])) for c in kinds)))
        return found

    def deal(self, chunk: Chunk, cut: Cut, path: Path) -> dict[tuple[int, int], int]:
        """Returns how many rows it wrote, by part and slice."""
        *_, table, numbers, codes = self.reader.read(chunk)
        if not len(table):
            return {}
        added: dict[str, Any] = {
            ROW: numbers,
            PART: cut.part_of(list(codes.values())),
            SLICE: cut.slice_of(list(codes.values())),
        }
        added |= {n: pd.array(self.labels[n], "str").take(codes[n]) for n in self._composed}
        beside = self.findings.decimals.keys() - {self.findings.value}
        added |= {name: self.findings.beside(table, name) for name in beside}
        groups: Any = dict(iter(self._as_published(table).assign(**added).groupby([PART, SLICE])))
        store(groups.values(), path)
        return {(int(part), int(own)): len(rows) for (part, own), rows in groups.items()}

    def page(self, chunk: Chunk, filled: Sequence[Path], path: Path) -> int:
        """Writes its rows of `to_table`, and counts them."""
        records, used, *_ = self.reader.read(chunk)
        rows = chunk.row_numbers(records)
        found = [fetch(filled, (ROW, ">=", rows[0]), (ROW, "<=", rows[-1]))] if used.any() else []
        if not used.all():
            others = records.where(~used)
            numbers = other_figures(others, self.findings.value, self.findings.layout)
            basis = pd.Series(Basis.GIVEN.word, rows[~used]).mask(np.isnan(numbers))
            columns = numbers, numbers, numbers, basis, Role.OTHER.name.lower()
            found.append(pd.DataFrame(dict(zip(ADDED, columns, strict=True)), rows[~used]))
        added = pd.concat(found).loc[rows]
        frame = self._as_published(records).rename(columns=self.columns)
        store([frame.assign(**{free_name(n, frame.columns): added[n].array for n in ADDED})], path)
        return len(frame)


def _spelt_out(splits: Sequence[Split], texts: list[str]) -> list[Split]:
    """A total of all the other labels lists them, as a piece may lack some."""
    rest = {texts[rule.parent]: rule.children for rule in rules_of(texts, splits)}
    return [
        each._replace(parts=tuple(texts[label] for label in rest[each.total]))
        if each.parts is None and each.total in rest
        else each
        for each in splits
    ]
