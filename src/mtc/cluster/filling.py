"""`mtc.fill` on a cluster. The client settles the layout and the cut, and never holds the table."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyarrow import parquet

from mtc.cluster import cutting
from mtc.cluster.cutting import ABOVE, Counts, Cut, plan_cut
from mtc.cluster.dealing import Dealer
from mtc.cluster.exchange import GROUP_ROWS
from mtc.cluster.findings import recounted
from mtc.cluster.partitions import Partitioned, partitioned
from mtc.cluster.pieces import Report, Solver
from mtc.cluster.scratch import Scratch
from mtc.cluster.settling import (
    OBSERVED,
    check_unproven_totals,
    held_warnings,
    settle,
    support_of_samples,
)
from mtc.cluster.sizing import Workers
from mtc.cluster.text import NotForWorkers
from mtc.cluster.waiting import KEPT, ClusterFault, each_result
from mtc.core.cells import Cells
from mtc.core.problem import Indicator, Mode, Problem
from mtc.core.support import Support
from mtc.core.totals import Listing, Totals
from mtc.methods.contract import Callback, Fit, Options, Step
from mtc.methods.merging import merge_diagnostics
from mtc.methods.reconciliation.audit import largest
from mtc.methods.registry import get_method
from mtc.runtime.errors import InputError
from mtc.tables.detection.drafts import Draft
from mtc.tables.detection.unadded import holds_time
from mtc.tables.inputs import Inputs, listed
from mtc.tables.layout.layout import Layout
from mtc.tables.reading.sheet import Sheet

# For each row of a piece. They bound the peaks on simulated censuses of up to two million rows.
PART_BYTES, SLICE_BYTES = 2000, 1200


@dataclass(frozen=True, eq=False)
class Outline(Problem):
    """The labels of a table that workers hold, and enough else for a summary."""

    cells: int = 0

    @property
    def size(self) -> int:
        return self.cells


class Paged(NamedTuple):
    """The rows of `to_table` in files, which last as long as `keeper` does."""

    paths: list[Path]
    rows: int
    keeper: Scratch

    def frames(self) -> Iterator[pd.DataFrame]:
        for path in self.paths:
            if not path.exists():
                raise InputError(f"'{path}' is gone, with its rows. Fill the table again.")
            with parquet.ParquetFile(path) as file:
                yield from (batch.to_pandas() for batch in file.iter_batches(GROUP_ROWS))


@dataclass(frozen=True, eq=False)
class Filling:
    """A published table whose layout and cut are settled."""

    client: Any
    scratch: Scratch
    method: str
    source: Partitioned
    dealer: Dealer
    cut: Cut
    inputs: Inputs  # of a piece
    like: Sheet
    support: Support
    problem: Outline
    layout: Layout

    @classmethod
    def of(cls, client: Any, scratch: Scratch, inputs: Inputs, method: str) -> "Filling":
        """Raises NotForWorkers if the table cannot be cut, or need not be."""
        if not get_method(method).by_shard:
            raise NotForWorkers(f"'{method}' fits one model to all the rows")
        if setting := inputs.restates:
            raise NotForWorkers(f"'{setting}' needs the whole table")
        if listed(inputs.coarse):
            raise NotForWorkers("`fill` runs on workers only without coarse tables")
        source = partitioned(inputs.observed, inputs, client)
        if source.rows <= cutting.PART_ROWS:
            raise NotForWorkers("it is too small to be worth cutting")
        with held_warnings() as warned:
            loaded, samples, notes = settle(inputs, client, {OBSERVED: source}, warned)
            (draft,), sample = loaded.drafts, samples[OBSERVED]
            if loaded.guides or loaded.map_tables:
                raise NotForWorkers("its indicators or maps are tables of their own")
            check_unproven_totals(draft)
            cut = _cut(client, source, dealer := Dealer.of(draft), draft)
        modes = tuple(
            Mode(each.name, np.array(each.labels.texts, object)[~each.is_total])
            for each in draft.hierarchies
        )
        problem = Outline(
            modes, Cells.empty(tuple(map(len, modes))), listed=True, cells=sample.counts.rows,
            indicators=tuple(Indicator(name, np.empty(0)) for name in draft.figures.beside),
            rounding=float(inputs.rounded or 0), cautions=tuple(str(w.message) for w in warned),
            notes=(*recounted(draft, sample.counts.marks), *notes),
        )  # fmt: skip
        common = inputs.common_range
        own = Inputs(
            layout=dealer.layout_of_pieces(), ordered=inputs.ordered, rounded=inputs.rounded,
            withheld=None if common is None else {None: common}, calendar=inputs.calendar,
            indicator=inputs.indicator, fill=True,
        )  # fmt: skip
        about = {**sample.sheet.sample_of, "rows_in_all": None}
        like = Sheet(source.name, pd.DataFrame(), delimiter=sample.sheet.delimiter, sample_of=about)
        support = support_of_samples([draft.figures], (0, 0))
        layout = source.with_rows(draft.layout)
        return cls(
            client, scratch, method, source, dealer, cut, own, like, support, problem, layout
        )

    @property
    def value_name(self) -> str:
        return self.dealer.findings.value

    def in_words(self) -> str:
        sizes = " x ".join(f"{len(mode):,} {mode.name}" for mode in self.problem.modes)
        first = f"Read '{self.value_name}' by {sizes}: {self.problem.size:,} rows"
        return "\n  ".join([first, *self.problem.notes])

    def fill(self, options: Options, callback: Callback) -> tuple[Outline, Fit, Paged]:
        chunks, folder = self.source.chunks(), self.scratch.path
        solver = Solver(self.inputs, self.like, self.support, self.method, options)

        def run(stage: str, task: Callable[..., Any], calls: Sequence[Any]) -> tuple[Any, Any]:
            """What the tasks return, and the files that they write."""
            paths = [folder / f"{stage}-{number}.parquet" for number in range(len(calls))]
            calls, results = [(*c, p) for c, p in zip(calls, paths, strict=True)], {}
            try:
                for number, result in each_result(self.client, task, calls):
                    results[number] = result
                    callback(Step(len(results), len(calls), stage=stage))
            except ClusterFault as fault:  # these files go with the run
                raise ClusterFault(str(fault).replace(f" {KEPT}", "")) from None
            return [results[number] for number in range(len(calls))], paths

        sizes, dealt = run("cutting", self.dealer.deal, [(each, self.cut) for each in chunks])
        # Raking learns nothing, so it needs no parts.
        parts = self._pieces(sizes, dealt, 0, PART_BYTES) if self.method == "auto" else []
        slices = self._pieces(sizes, dealt, 1, SLICE_BYTES)
        models, fitted = run("modelling", solver.fit_part, parts)
        refuted = any(each.fit.diagnostics["missingness"] == "refuted" for each in models)
        met, filled = run("reconciling", solver.fit_slice, [(*s, fitted, refuted) for s in slices])
        counts, pages = run("ordering", self.dealer.page, [(each, filled) for each in chunks])
        for path in (*dealt, *fitted, *filled):
            path.unlink(missing_ok=True)
        for message in {str(m): m for each in (*models, *met) for m in each.warned}.values():
            warnings.warn(message, stacklevel=2)
        paged = Paged(pages, sum(counts), self.scratch)
        return self._outline(models, met), _merged(models, met, options), paged

    def _pieces(
        self, sizes: Sequence[dict[tuple[int, int], int]], dealt: Sequence[Path], kind: int,
        row_bytes: int,
    ) -> list[tuple[int, list[Path]]]:  # fmt: skip
        """The parts (`kind` 0) or the slices (1), each with the files that have rows of it."""
        rows, files = Counter[int](), dict[int, dict[Path, None]]()
        for own, path in zip(sizes, dealt, strict=True):
            for pair in (each for each in own if each[kind] != ABOVE):
                rows[pair[kind]] += own[pair]
                files.setdefault(pair[kind], {})[path] = None
        workers, most = Workers.of(self.client), max(rows.values())
        workers.require(
            row_bytes * most * min(workers.threads, len(rows)),
            f"for {most:,} rows that totals tie together",
            " and one thread (--nthreads 1)",
        )
        return [(number, list(files[number])) for number, _ in rows.most_common()]

    def _outline(self, models: Sequence[Report], met: Sequence[Report]) -> Outline:
        # Of notes that differ only in their figures, the largest slice's stands for all.
        own = {re.sub(r"[\d.,]+", "", n): n for each in reversed(met) for n in each.notes}
        notes = [*self.problem.notes, *own.values()]
        if models:
            notes.append(
                f"Workers modelled {len(models):,} parts of "
                f"'{self.problem.modes[self.cut.mode].name}', each on its own. Intervals are those "
                "of the parts, cut to what all the totals prove."
            )
        notes.append(
            f"Workers met the totals in {len(met):,} separate slice{'s' * (len(met) > 1)}, and "
            f"added up {sum(each.hidden_totals for each in met):,} withheld totals from the cells."
        )
        loose = [each.loose for each in met if each.loose is not None]
        return replace(
            self.problem,
            cells=sum(each.cells for each in met),
            withheld=any(each.withheld for each in met),
            totals=_trace_of_totals(any(loose)) if loose else None,
            notes=tuple(dict.fromkeys(notes)),
            cautions=(*self.problem.cautions, *(text for each in met for text in each.cautions)),
        )


def _cut(client: Any, source: Partitioned, dealer: Dealer, draft: Draft) -> Cut:
    counts = [Counts(*np.zeros((2, len(each)), np.int64)) for each in draft.hierarchies]
    for _, found in each_result(client, dealer.count, [(each,) for each in source.chunks()]):
        counts = [Counts(*np.add(a, b)) for a, b in zip(counts, found, strict=True)]
    timely = [holds_time(name, column) for name, column in draft.figures.columns.items()]
    return plan_cut(draft.hierarchies, counts, timely)


def _trace_of_totals(loose: bool) -> Totals:
    none, listing = np.empty(0, np.int64), Listing("totals", (), (), np.empty((0, 0), np.int32))
    return Totals(
        none, Cells.empty((0, 0)), none, none, np.empty((4, 0)), none, none, none,
        np.array([float(loose)]), (listing,),
    )  # fmt: skip


def _merged(models: Sequence[Report], met: Sequence[Report], options: Options) -> Fit:
    """The parts say how good the model is, and the slices what each cell rests on."""
    facts = merge_diagnostics([each.fit.diagnostics for each in met])
    if models:
        modelled = merge_diagnostics([each.fit.diagnostics for each in models])
        notes = list(dict.fromkeys(modelled["notes"] + facts["notes"]))
        facts = modelled | facts | {"notes": notes}
    facts["shards"] = len(models or met)
    conflicts = largest(conflict for each in met for conflict in each.fit.conflicts)
    return replace(met[0].fit, diagnostics=facts, conflicts=conflicts)
