"""From a method's first estimates to the finished table, a block at a time."""

from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from mtc.core.blocks import split
from mtc.core.cells import Selection, everything
from mtc.core.estimate import Basis, Flat, Listed
from mtc.core.problem import Problem
from mtc.core.tabulated import EXACT_CELLS, Tabulated, encode
from mtc.methods.contract import Fit, Options
from mtc.methods.reconciliation.audit import Audit, largest, merge
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.finishing import Finished, Start, finish
from mtc.runtime.errors import InputError
from mtc.runtime.stages import in_stages, stage
from mtc.runtime.threads import parallel_stream

Array = np.ndarray
BLOCK_CELLS = 1 << 18  # its working arrays stay in cache
NOT_SHARP = (
    "Some of the bounds are wider than the inputs prove: the table is too large to solve a linear "
    "program for each, or its totals conflict. They hold, but do not show that a cell is safe."
)
NOT_ROUNDED = (
    "No whole numbers that meet every total were found within the limit of work, so some totals "
    "are missed by a few units. Leave out 'whole' to meet them all."
)


class Table(NamedTuple):
    estimate: Tabulated | Listed
    totals: Flat | None
    audit: Audit

    def diagnostics(self) -> dict[str, Any]:
        notes = [NOT_SHARP] * (not self.audit.sharp) + [NOT_ROUNDED] * (not self.audit.rounded)
        return self.audit.diagnostics | {"notes": notes}


def blocks_of(problem: Problem, whole: Collection[int] = (), cells: int = 0) -> list[Selection]:
    if problem.is_sparse:
        return [everything(problem.shape)]
    return split(problem.shape, problem.aggregations, whole, cells or BLOCK_CELLS)


def tabulate(
    problem: Problem,
    start: Callable[[Constraints], tuple[Constraints, Start]],
    options: Options,
    selections: list[Selection],
    block: Constraints | None = None,
) -> Table:
    """The finished table.

    `start` gives the constraints that bind on a block, and the first estimates under them. `block`
    is that of a sparse problem, if it is at hand.
    """
    if options.whole and not problem.support.whole:
        raise InputError(
            "'whole' asks for whole numbers, but some given cells or totals are not whole. "
            "Leave it out, or give the tables in their smallest unit."
        )
    known = Audit(missed=len(problem.conflicts), conflicts=largest(problem.conflicts))
    if problem.is_sparse:
        block, first = start(block or Constraints(problem, selections[0]))
        stage("meeting the totals", 1)
        found = finish(block, first, options)
        return Table(_listed(block, found), found.totals, merge([known, found.audit]))
    compact = problem.observed.size > EXACT_CELLS and problem.ranges is None
    compact &= not options.whole and options.level < 1
    audits = [known]

    def page(selection: Selection) -> tuple[bytes, Audit]:
        found = finish(*start(Constraints(problem, selection)), options, compact)
        return encode(found.keys, found.cells, compact), found.audit

    def pages() -> Iterator[bytes]:
        found = parallel_stream(page, selections)
        for content, audit in in_stages(found, len(selections), "meeting the totals"):
            audits.append(audit)
            yield content

    return Table(Tabulated.of(problem.observed, selections, pages()), None, merge(audits))


def _listed(block: Constraints, found: Finished) -> Listed:
    keys = np.arange(block.size) if block.existing is None else block.existing
    hidden, given = (np.searchsorted(keys, each) for each in (found.keys, block.observed.keys))
    of_given = (*[block.observed.values] * 3, 0, Basis.GIVEN)
    arrays: list[Any] = []
    for column, known, absent in zip(
        found.cells[1:], of_given, (0, 0, 0, 0, Basis.DETERMINED), strict=True
    ):
        arrays.append(None if column is None else np.full(len(keys), absent, column.dtype))
        if column is not None:
            arrays[-1][hidden], arrays[-1][given] = column, known
    return Listed(block.shape, keys, Flat(*arrays))


def reconcile(
    problem: Problem,
    start: Callable[[Constraints], Array | Start],
    options: Options,
    whole: Collection[int] = (),
) -> Fit:
    """Rake the `start` of each block's open cells to every total whose map is known."""
    stage("setting up the equations", 0.12 * problem.is_sparse)
    known = problem.with_known_maps()

    def first(block: Constraints) -> tuple[Constraints, Start]:
        found = start(block)
        return block, found if isinstance(found, Start) else Start(found)

    table = tabulate(known, first, options, blocks_of(known, whole))
    diagnostics = table.diagnostics()
    if problem.ranges is not None:
        diagnostics["in_ranges"] = True
    if options.level == 1:
        diagnostics["level"] = 1.0
    return Fit(table.estimate, None, diagnostics, (), table.audit.conflicts, None, table.totals)
