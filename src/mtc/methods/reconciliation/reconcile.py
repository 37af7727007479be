"""From a method's first estimates to the finished table, a block at a time."""

from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np

from mtc.core.blocks import split
from mtc.core.cells import Selection
from mtc.core.estimate import Basis, Block
from mtc.core.problem import Problem
from mtc.core.ranges import Bounds
from mtc.core.tabulated import EXACT_CELLS, VALUE_BITS, Tabulated, encode, shortened
from mtc.methods.contract import Fit, Options
from mtc.methods.reconciliation.audit import MET, MET_COMPACTLY, Audit, audit, merge
from mtc.methods.reconciliation.conditioning import (
    CLOSE,
    EXACT,
    Conditioned,
    arithmetic_error,
    condition,
    made_whole,
    sharpened,
)
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.uncertainty.quantiles import greatest_spread
from mtc.runtime.errors import InputError
from mtc.runtime.threads import parallel_stream

Array = np.ndarray
BLOCK_CELLS = 1 << 18  # its working arrays stay in cache
NOT_SHARP = (
    "Some of the bounds are wider than the inputs prove: the table is too large to solve a linear "
    "program for each, or its totals conflict. They hold, but do not show that a cell is safe."
)


class Errors(NamedTuple):
    """Of the open cells: the standard deviation, and the interval."""

    spread: Array
    interval: Bounds


class Start(NamedTuple):
    """A method's estimates of a block's open cells, before they are made to meet the totals.

    Cells move in step with their `variance`, or without one as in raking. `errors` is asked once
    they have moved.
    """

    values: Array
    variance: Array | None = None
    errors: Callable[[Array, Bounds], Errors] | None = None
    proven: Bounds | None = None  # if the method has worked it out already
    binding: bool = True  # false where the totals proved too noisy to be worth meeting


def blocks_of(problem: Problem, whole: Collection[int] = (), cells: int = 0) -> list[Selection]:
    return split(problem.shape, problem.aggregations, whole, cells or BLOCK_CELLS)


def tabulate(
    problem: Problem,
    start: Callable[[Constraints], tuple[Constraints, Start]],
    options: Options,
    selections: list[Selection],
) -> tuple[Tabulated, Audit]:
    """`start` gives the constraints that bind on a block, and the first estimates under them."""
    if options.whole and not problem.support.whole:
        raise InputError(
            "'whole' asks for whole numbers, but some given cells or totals are not whole. "
            "Leave it out, or give the tables in their smallest unit."
        )
    compact = problem.observed.size > EXACT_CELLS and problem.ranges is None
    compact &= not options.whole and options.level < 1
    audits: list[Audit] = []

    def finish(selection: Selection) -> tuple[bytes, Audit]:
        block, first = start(Constraints(problem, selection))
        cells, tally = _finish(block, first, options, compact)
        checked = audit(block, cells.values, MET_COMPACTLY if compact else MET)
        return encode(block.cells, cells, compact), merge([tally, checked])

    def pages() -> Iterator[bytes]:
        for page, found in parallel_stream(finish, selections):
            audits.append(found)
            yield page

    return Tabulated.of(problem.observed, selections, pages()), merge(audits)


def _finish(
    block: Constraints, first: Start, options: Options, compact: bool
) -> tuple[Block, Audit]:
    """The open cells, flat."""
    tolerance = CLOSE if compact else EXACT
    if first.binding:
        found = condition(block, first.values, first.variance, first.proven, tolerance)
    else:
        declared = block.bounds().at(slice(len(block.cells)))
        found = Conditioned(first.values.clip(*declared), declared)
    sharp = True
    if options.level == 1 and first.binding:
        found, sharp = sharpened(block, found)
    count = len(block.cells)
    values, proven = found.values[:count], found.proven.at(slice(count))
    fixed = proven.low == proven.high
    basis = np.where(block.keys.any(0) | block.ranged, Basis.ESTIMATED, Basis.EXTRAPOLATED)
    basis = np.where(fixed, Basis.DETERMINED, basis).astype(np.uint8)

    spread = interval = None
    if first.errors is not None:
        spread, interval = first.errors(values, proven)
        spread = np.minimum(spread, greatest_spread(values, proven))
    if options.level == 1:
        interval = proven
    squared_error = 0.0 if spread is None else float(spread @ spread)
    squared_size = float(values @ values) + squared_error
    if options.whole:
        rounded = made_whole(block, found)
        squared_error += float((rounded - values) @ (rounded - values))
        values = rounded
        if interval is not None:
            interval = Bounds(np.ceil(interval.low - 1e-6) + 0.0, np.floor(interval.high + 1e-6))
    elif compact:
        values = np.where(fixed, values, shortened(values, VALUE_BITS))
        if (values == (narrow := values.astype(np.float32))).all():
            values = narrow
    lower = upper = None
    if interval is not None:
        lower = np.minimum(interval.low.clip(*proven), values)
        upper = np.maximum(interval.high.clip(*proven), values)
        if fixed.any() and not compact:
            error, declared = arithmetic_error(block) * fixed, block.bounds().at(slice(count))
            lower, upper = (lower - error).clip(*declared), (upper + error).clip(*declared)

    cells = np.bincount(basis, minlength=len(Basis))
    cells[Basis.GIVEN] = len(block.observed)
    cells[Basis.DETERMINED] += block.observed.size - len(block.observed) - count
    tally = Audit(cells=cells, squared_error=squared_error, squared_size=squared_size, sharp=sharp)
    return Block((), values, lower, upper, spread, basis), tally


def reconcile(
    problem: Problem,
    start: Callable[[Constraints], Array],
    options: Options,
    whole: Collection[int] = (),
) -> Fit:
    """Rake the `start` of each block's open cells to every total whose map is known."""
    known = problem.with_known_maps()
    table, found = tabulate(
        known,
        lambda block: (block, Start(start(block))),
        options,
        blocks_of(known, whole),
    )
    diagnostics = found.diagnostics | {"notes": [NOT_SHARP] * (not found.sharp)}
    if problem.ranges is not None:
        diagnostics["in_ranges"] = True
    if options.level == 1:
        diagnostics["level"] = 1.0
    return Fit(table, diagnostics=diagnostics, conflicts=found.conflicts)
