"""One block, from first estimates to its cells and withheld totals, with their basis and bounds."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from mtc.core.estimate import Basis, Block, Flat
from mtc.core.ranges import Bounds
from mtc.core.tabulated import VALUE_BITS, shortened
from mtc.methods.contract import Options
from mtc.methods.reconciliation.audit import MET_COMPACTLY, Audit, audit
from mtc.methods.reconciliation.conditioning import (
    CLOSE,
    EXACT,
    MET,
    Conditioned,
    condition,
    missed,
    misses,
)
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.proofs import Proof, arithmetic_error, sharpened, subtotals
from mtc.methods.reconciliation.whole import made_whole
from mtc.methods.uncertainty.quantiles import greatest_spread

Array = np.ndarray


class Errors(NamedTuple):
    """The standard deviation, and the interval."""

    spread: Array
    interval: Bounds


class Start(NamedTuple):
    """A method's estimates of a block's open cells, before they are made to meet the totals.

    Cells move in step with their `variance`, or without one as in raking. `errors` is asked once
    they have moved, with the sparse totals' values too. It gives the errors of cells and of totals.
    """

    values: Array
    variance: Array | None = None
    errors: Callable[[Conditioned, Array], tuple[Errors, Errors | None]] | None = None
    proof: Proof | None = None  # if the method has worked it out already
    binding: bool = True  # false where the totals proved too noisy to be worth meeting
    likely: Bounds | None = None  # that the cells keep to if they can


class Finished(NamedTuple):
    """`cells` is flat, with an entry for each of `keys`. Other hidden cells are zero."""

    keys: Array
    cells: Block
    totals: Flat | None
    audit: Audit


def finish(block: Constraints, first: Start, options: Options, compact: bool = False) -> Finished:
    count, sharp, rounded = len(block.cells), True, True
    sums, offsets = subtotals(block)
    if first.binding:
        tolerance = CLOSE if compact else EXACT
        found = condition(block, first.values, first.variance, first.proof, tolerance, first.likely)
    else:
        declared = block.bounds()
        values = np.append(first.values, np.zeros(len(declared.low) - count)).clip(*declared)
        found = Conditioned(values, Proof(declared, Bounds.of(np.full(sums.shape[0], np.nan))))
    if options.level == 1 and first.binding:
        proof, sharp = sharpened(block, *found)
        found = Conditioned(found.values.clip(*proof.variables), proof)
    values, proof = found
    proven = proof.variables.at(slice(count))
    fixed = proven.low == proven.high
    totals = (sums @ values + offsets).clip(*proof.totals)
    errors, of_totals = (None, None) if first.errors is None else first.errors(found, totals)
    spread = (
        None
        if errors is None
        else np.minimum(errors.spread, greatest_spread(values[:count], proven))
    )
    squared_error = 0.0 if spread is None else float(spread @ spread)
    squared_size = float(values[:count] @ values[:count]) + squared_error
    if compact:
        values = np.append(
            np.where(fixed, values[:count], shortened(values[:count], VALUE_BITS)), values[count:]
        )
    checked = audit(block, values, totals, MET_COMPACTLY if compact else MET)
    if options.whole:
        whole, rounded = made_whole(block, values, proof.variables, proof.ignored)
        squared_error += float(np.sum((whole - values)[:count] ** 2))
        least, most = np.ceil(proof.totals.low - 1e-6), np.floor(proof.totals.high + 1e-6)
        values, totals = whole, np.rint(sums @ whole + offsets).clip(least, most) + 0.0
        checked = checked._replace(worst=audit(block, values, totals).worst)

    cells = values[:count]
    if compact and (cells == (narrow := cells.astype(np.float32))).all():
        cells = narrow
    lower, upper = _ends(cells, errors, proven, options)
    if lower is not None and upper is not None and fixed.any() and not compact:
        error, declared = arithmetic_error(block) * fixed, block.bounds().at(slice(count))
        lower, upper = (lower - error).clip(*declared), (upper + error).clip(*declared)
    basis = np.where(block.keys.any(0) | block.ranged, Basis.ESTIMATED, Basis.EXTRAPOLATED)
    basis = np.where(fixed, Basis.DETERMINED, basis).astype(np.uint8)
    keys, page = block.cells, Block((), cells, lower, upper, spread, basis)
    if checked.missed and not block.problem.is_sparse:
        keys, page = _with_doubted_zeros(block, values, page)

    assert page.basis is not None
    tally = np.bincount(page.basis, minlength=len(Basis))
    tally[Basis.GIVEN] = len(block.observed)
    tally[Basis.NOT_APPLICABLE] = len(
        () if block.problem.inapplicable is None else block.problem.inapplicable
    )
    tally[Basis.DETERMINED] += block.problem.size - tally.sum()
    checked = checked._replace(
        cells=tally,
        squared_error=squared_error,
        squared_size=squared_size,
        sharp=sharp,
        rounded=rounded,
    )
    if block.sparse_form is None:
        return Finished(keys, page, None, checked)
    return Finished(keys, page, _totals(block, totals, of_totals, proof, options), checked)


def _ends(
    values: Array, errors: Errors | None, proven: Bounds, options: Options
) -> tuple[Array | None, Array | None]:
    if options.level < 1 and errors is None:
        return None, None
    low, high = proven if options.level == 1 or errors is None else errors.interval
    if options.whole:
        low, high = np.ceil(low - 1e-6) + 0.0, np.floor(high + 1e-6)
    return np.minimum(low.clip(*proven), values), np.maximum(high.clip(*proven), values)


def _totals(
    block: Constraints, values: Array, errors: Errors | None, proof: Proof, options: Options
) -> Flat:
    """The sparse totals' estimates, ends and basis.

    A published total stays as it is, and one of unknown parts has no estimate.
    """
    assert block.sparse_form is not None
    totals, proven = block.sparse_form.totals, proof.totals
    if errors is not None and options.level < 1:  # its published parts may be rounded
        blur = block.sparse_form.equations.blur
        half = NormalDist().inv_cdf((1 + options.level) / 2) * blur
        below, above = (np.hypot(end - values, half) for end in errors.interval)
        interval = Bounds(values - below, values + above)
        errors = Errors(np.hypot(errors.spread, blur), interval)
    lower, upper = _ends(values, errors, proven, options)
    if lower is not None and not block.support.signed:  # but for a difference of figures
        lower = np.where(
            (subtotals(block)[0].minimum(0).sum(1) == 0) & (values >= 0), lower.clip(0), lower
        )
    basis = np.where(proven.low == proven.high, Basis.DETERMINED, Basis.ESTIMATED)
    counted = np.append(block.keys.any(0) | block.ranged, np.ones(len(block.remainders.low)))
    sums = abs(subtotals(block)[0])
    loose = (sums @ counted == 0) & (np.diff(sums.indptr) > 0) | ~totals.defined
    basis[loose & (basis == Basis.ESTIMATED)] = Basis.EXTRAPOLATED
    basis[totals.exact] = Basis.GIVEN

    def published(column: Array | None) -> Array | None:
        if column is None:
            return None
        return np.where(totals.exact, totals.low, np.where(totals.defined, column, np.nan))

    spread = None if errors is None else errors.spread * (proven.low < proven.high)
    return Flat(*map(published, (values, lower, upper)), spread, basis.astype(np.uint8))  # type: ignore[arg-type, call-arg]


def _with_doubted_zeros(block: Constraints, values: Array, page: Block) -> tuple[Array, Block]:
    """The keys and page with the cells that a total of zero closed but another total needs.

    Those are not determined.
    """
    closed = np.ones(block.size, bool)
    closed[block.cells] = closed[block.observed.keys] = False
    closed = np.flatnonzero(closed)
    closed = closed[block.declared(closed).high > 0]
    wanted = misses(block, values).clip(0) * missed(block, values)
    wanted = wanted.take(block.dense_form.layers(closed).keys).max(0, initial=0)
    closed, wanted = closed[wanted > 0], wanted[wanted > 0]
    order = np.argsort(keys := np.append(block.cells, closed))
    zeros = np.zeros(len(closed))
    added = (
        zeros,
        zeros,
        np.minimum(wanted, block.declared(closed).high),
        zeros,
        zeros + Basis.ESTIMATED,
    )
    pairs = zip(page[1:], added, strict=True)
    arrays: Any = (None if a is None else np.append(a, b.astype(a.dtype))[order] for a, b in pairs)
    return keys[order], Block((), *arrays)
