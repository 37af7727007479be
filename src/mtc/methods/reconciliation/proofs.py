"""What a block's totals prove of its variables, and of the totals that are withheld.

Every tolerance follows the figures of one equation, so that a large cell cannot blur a small one.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mtc.core.ranges import Bounds
from mtc.core.totals import Remainders, placing
from mtc.methods.reconciliation import programs
from mtc.methods.reconciliation.bounds import correct, narrow, null_vectors
from mtc.methods.reconciliation.constraints import FLOAT64_ERROR, Constraints
from mtc.methods.reconciliation.forms import SparseForm
from mtc.methods.reconciliation.plan import layers_of, make_plan

Array = np.ndarray
UNMOVED = 1e-7  # of a random change of size one
DECIMALS = 6  # a figure with more is taken to fill its float
SOLVING_ERROR = 1e-9  # of a total, where figures that fill their floats fix a cell between them


class Proof(NamedTuple):
    """Proven bounds of the variables and of the sparse totals.

    `ignored` totals were in conflict.
    """

    variables: Bounds
    totals: Bounds
    ignored: Array | None = None

    def copy(self) -> "Proof":
        own, totals = (Bounds(*map(np.copy, each)) for each in self[:2])  # type: ignore[arg-type]
        return Proof(own, totals, self.ignored)


def prove(block: Constraints, ignored: Array | None = None) -> Proof:
    """The variables' bounds, narrowed by the totals."""
    bounds, totals = block.bounds(), Bounds(np.empty(0), np.empty(0))
    if block.sparse_form is not None:
        totals = _through_subtotals(block, block.sparse_form, bounds, ignored)
    if block.has_totals:
        narrow(*bounds, block.plan_without(ignored), block.remaining, block.noise)
    return Proof(bounds, totals, ignored)


def _through_subtotals(
    block: Constraints, form: SparseForm, bounds: Bounds, ignored: Array | None
) -> Bounds:
    """Pass bounds along every sum, with the withheld totals as variables. Narrows `bounds` too."""
    totals, count = form.totals, len(form.totals.keys)
    columns = form.columns(block.cells)[: len(block.cells)]
    own = np.flatnonzero(columns >= 0)
    uncertain = totals.errors > 0
    low = np.append(form.given[:count], np.where(uncertain, -np.inf, totals.low))
    high = np.append(form.given[:count], np.where(uncertain, np.inf, totals.high))
    low[columns[own]], high[columns[own]] = bounds.at(own)
    published = np.append(form.is_observed, totals.exact)
    if ignored is not None:
        doubted = form.equations.owners[ignored[block.first_sparse :]]
        doubted = doubted[doubted >= count]
        low[doubted], high[doubted], published[doubted] = -np.inf, np.inf, False
    shape = totals.parts.shape
    owned = placing(np.arange(shape[0]), totals.owners, shape)
    matrix, hidden = totals.matrix - owned, low < high
    figures, magnitudes = np.where(hidden, 0, low), abs(matrix)
    reach, rest = magnitudes @ (totals.tolerance * published), Remainders(*totals.remainders)
    telling = (magnitudes @ hidden > 0) & Bounds(rest.low, rest.high).bounded
    if ignored is not None:
        telling &= ~np.isin(totals.owners, form.equations.owners[ignored[block.first_sparse :]])
    rows = np.flatnonzero(telling)
    least, most = (np.append(0, end[rows]) for end in (rest.low - reach, rest.high + reach))
    layers = layers_of(matrix[rows], np.where(hidden, hidden.cumsum() - 1, -1), int(hidden.sum()))
    layers, slacks = layers.with_slacks(np.flatnonzero(least < most), len(least))
    ends = Bounds(np.append(low[hidden], least[slacks]), np.append(high[hidden], most[slacks]))
    wanted, sizes = (np.append(0, e[rows]) for e in (-matrix @ figures, magnitudes @ abs(figures)))
    noise = (block.support.precision + FLOAT64_ERROR) * sizes
    narrow(*ends, make_plan(layers, len(least)), wanted, noise)
    low[hidden], high[hidden] = ends.at(slice(hidden.sum()))
    bounds.low[own], bounds.high[own] = low[columns[own]], high[columns[own]]
    return Bounds(low[count:], high[count:])


def subtotals(block: Constraints) -> tuple[sparse.csr_array, Array]:
    """S and c, such that the sparse totals are S x + c."""
    form, count = block.sparse_form, block.layers.keys.shape[1]
    if form is None:
        return sparse.csr_array((0, count)), np.empty(0)
    columns, sums = form.columns(block.cells), form.equations.sums
    own = np.flatnonzero(columns >= 0)
    choice = placing(columns[own], own, (sums.shape[1], count))
    return sparse.csr_array(sums @ choice), form.equations.offsets + sums @ form.given


def _reach(block: Constraints) -> Array:
    """How far each sparse total may lie from S x + c, since its published parts are rounded."""
    return np.empty(0) if block.sparse_form is None else block.sparse_form.equations.reach


def with_combinations(block: Constraints, values: Array, proof: Proof) -> Proof:
    """The proof, also fixing what only some sum and difference of totals determines."""
    plan, (sums, offsets) = block.plan_without(proof.ignored), subtotals(block)
    bounds, totals = proof.variables, proof.totals
    fixed, fixed_totals = bounds.low < bounds.high, totals.low < totals.high
    if block.sparse_form is not None:
        fixed_totals &= block.sparse_form.totals.defined & (_reach(block) == 0)
    loose, changes = 1.0 * fixed, null_vectors(plan, bounds, len(block.remaining))
    for _ in range(2):  # one vector would mistake a variable in ten million
        if fixed.any() or fixed_totals.any():
            change = next(changes)
            fixed &= np.abs(change) < UNMOVED
            fixed_totals &= np.abs(sums @ change) < UNMOVED
    if not (fixed.any() or fixed_totals.any()):
        return proof
    # Their values are the same in every solution, and this one is met to the last digit.
    exact = np.where(loose, values, bounds.low)
    correct(exact, loose, plan, block.remaining)
    errors = 10 * _errors(block)
    found = _tidy(exact, errors)[fixed].clip(*bounds.at(fixed))
    bounds.low[fixed] = bounds.high[fixed] = found
    found = sums @ exact + offsets
    found = _tidy(found, abs(sums) @ errors + FLOAT64_ERROR * np.abs(found))
    totals.low[fixed_totals] = totals.high[fixed_totals] = found[fixed_totals]
    return proof


def _errors(block: Constraints) -> Array:
    """How far arithmetic may have moved each variable, by the largest of its totals."""
    return FLOAT64_ERROR * np.append(0, block.magnitudes[1:]).take(block.layers.keys).max(
        0, initial=0
    )


def _tidy(values: Array, errors: Array) -> Array:
    """The values, rounded to drop the digits that lie within their errors."""
    finite = np.isfinite(values) & (errors > 0)
    unit = 10.0 ** np.floor(-np.log10(errors[finite])).clip(0, 300)
    tidy, rounded = values.copy(), np.rint(values[finite] * unit) / unit + 0.0
    near = np.abs(rounded - values[finite]) <= errors[finite]
    tidy[finite] = np.where(near, rounded, values[finite])
    return tidy


def settled(block: Constraints, proof: Proof) -> Proof:
    """The proof with the rounding errors of subtraction taken out."""
    if not block.has_totals or block.support.whole:
        return proof
    bounds, errors = proof.variables, _errors(block)
    if block.support.precision:  # the totals themselves are rounded: widen by as much
        errors *= 2 * block.support.precision / FLOAT64_ERROR * (bounds.low < bounds.high)
        bounds = Bounds(bounds.low - errors, bounds.high + errors)
    else:
        bounds = Bounds(*(_tidy(end, errors / 10) for end in bounds))
    largest = np.abs(np.nan_to_num(proof.totals.high, posinf=0))
    totals = Bounds(*(_tidy(end, 100 * FLOAT64_ERROR * largest) for end in proof.totals))
    return Proof(Bounds(*(end.clip(*block.bounds()) for end in bounds)), totals, proof.ignored)


def arithmetic_error(block: Constraints) -> Array:
    """How far rounding may have moved each open cell that the totals determine.

    Figures with few decimals give it back exactly. Those that fill a float cannot.
    """
    if block.support.whole:
        return np.zeros(len(block.cells))
    figures = np.append(block.observed.values, np.nan_to_num(block.rows.sizes)) * 10.0**DECIMALS
    if np.allclose(figures, np.rint(figures), FLOAT64_ERROR, 0):
        return np.zeros(len(block.cells))
    share = (2 * block.support.precision + SOLVING_ERROR) / FLOAT64_ERROR
    return share * _errors(block)[: len(block.cells)]


def sharpened(block: Constraints, values: Array, proof: Proof) -> tuple[Proof, bool]:
    """The proof with the bounds of linear programming, and whether all of them are sharp."""
    if len(block.keys) < 2 and block.sparse_form is None:  # under one view they are sharp already
        return proof, True
    count, (sums, offsets) = len(values), subtotals(block)
    wanted = np.flatnonzero((proof.totals.low < proof.totals.high) & (np.diff(sums.indptr) > 0))
    kept = np.ones(len(block.remaining), bool) if proof.ignored is None else ~proof.ignored
    rows = np.flatnonzero(kept[1:]) + 1
    matrix = sparse.block_array([
        [block.layers.matrix(len(kept))[rows], None],
        [sums[wanted], -sparse.eye_array(len(wanted))],
    ], format="csr")  # fmt: skip
    known, reach = proof.totals.at(wanted), _reach(block)[wanted]
    bounds = Bounds(*map(np.append, proof.variables, (known.low - reach, known.high + reach)))
    exact = block.support.whole and not (matrix.data % 1).any()
    centre = np.append(values, sums[wanted] @ values + offsets[wanted])
    if exact:  # whole numbers leave an exact miss, however large they are
        centre = np.where(bounds.low < bounds.high, np.rint(centre), bounds.low)
    misses = np.nan_to_num(np.append(block.remaining[rows], -offsets[wanted]) - matrix @ centre)
    errors = np.append(_errors(block), abs(sums[wanted]) @ _errors(block))
    layers = layers_of(matrix, np.arange(len(centre)), len(centre))
    plan = make_plan(layers, len(misses) + 1)
    sharp = programs.sharpen(plan, centre, np.append(0, misses) * exact, bounds, errors, exact)
    totals = Bounds(*map(np.copy, proof.totals))
    totals.low[wanted] = (bounds.low[count:] - reach).clip(*known)
    totals.high[wanted] = (bounds.high[count:] + reach).clip(*known)
    return Proof(bounds.at(slice(count)), totals, proof.ignored), sharp and proof.ignored is None
