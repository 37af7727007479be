"""Solving (A diag(give) A' + diag(damping)) d = gap for many totals that hang together.

`give` is how far each variable moves for a unit of its multipliers: c g(x) in `projection`.

Conjugate gradients alone need thousands of steps on a hierarchy. But nested totals form trees,
which elimination solves in two passes, and an order of least degree finds those trees: it leaves
to the last the few totals that link them (George and Liu, SIAM Review 31, 1989). So L D L' is
hardly larger than A, and is the preconditioner. Where crossed totals would fill L in, those are
not eliminated, and keep only their diagonal.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mtc.runtime.compiling import compiled
from mtc.runtime.threads import checkpoint

Array = np.ndarray
Operator = Callable[[Array], Array]
MOST_OVERLAPS = 100  # of a total, on average. Crossed totals have more, and would all be left
MOST_WORK = 200  # multiplications of a factorisation, for each entry of A
RIDGE = 1e-12  # of the diagonal: repeated totals make the matrix singular
MOST_ITERATIONS = 1000  # of conjugate gradients


class Pattern(NamedTuple):
    """Where L has entries, by columns and by rows. Totals are numbered in their `order`."""

    order: Array
    starts: Array
    rows: Array
    row_starts: Array
    columns: Array


@compiled
def _reach(starts: Array, earlier: Array, left: Array, columns: Array) -> tuple:
    """Walk the elimination tree up from each total's `earlier` neighbours, as far as those that are
    `left`. That visits its row of L, which goes to `columns` if there is room (Davis, ACM TOMS 31,
    2005). Returns each total's parent, its column's length, and where each row starts."""
    count = len(left)
    parents, seen = np.full(count, -1), np.full(count, -1)
    lengths, row_starts, entries = np.zeros(count, np.int64), np.zeros(count + 1, np.int64), 0
    for row in range(count):
        seen[row] = row
        for entry in range(starts[row], starts[row + 1]):
            column = np.int64(earlier[entry])
            while seen[column] != row and not left[column]:
                if parents[column] < 0:
                    parents[column] = row
                if entries < len(columns):
                    columns[entries] = column
                entries += 1
                lengths[column] += 1
                seen[column], column = row, parents[column]
        row_starts[row + 1] = entries
    return parents, lengths, row_starts


def _pattern(overlaps: sparse.csr_array, most_work: float) -> Pattern:
    from scipy.sparse.linalg import spilu

    count = overlaps.shape[0]
    # Only SuperLU's order is wanted, so it may drop every entry.
    dominant = sparse.csc_array(overlaps + sparse.diags_array(overlaps.sum(1) + 1))
    settings = {"options": {"SymmetricMode": True}, "panel_size": 1, "relax": 1}
    order = np.argsort(spilu(dominant, 1e9, 1, None, "MMD_AT_PLUS_A", 0.0, **settings).perm_c)
    lower = sparse.tril(overlaps[order][:, order], -1, "csr")
    earlier = lower.indptr.astype(np.int64), lower.indices.astype(np.int32)
    parents, lengths, _ = _reach(*earlier, np.zeros(count, bool), np.empty(0, np.int32))
    rising = np.sort(lengths)
    fresh = lengths >= rising[np.cumsum(rising**2 / 2) > most_work].min(initial=count)
    left = np.zeros(count, bool)
    for total in np.flatnonzero(fresh).tolist():
        while total >= 0 and not left[total]:
            left[total], total = True, parents[total]
    columns = np.empty(lengths[~left].sum(), np.int32)
    row_starts = _reach(*earlier, left, columns)[2]
    entries = np.ones(len(columns), bool), columns, row_starts
    factor = sparse.csr_array(entries, (count, count)).tocsc()
    starts, rows = factor.indptr.astype(np.int64), factor.indices.astype(np.uint32)
    return Pattern(order, starts, rows, row_starts, columns)


@compiled
def _factorise(
    pattern: Pattern, by_total: tuple, by_variable: tuple, give: Array, damping: Array
) -> tuple:
    """The entries of L, and D. A is given by rows and by columns, with its totals in order."""
    _, starts, rows, row_starts, columns = pattern
    (firsts, variables, weights), (variable_firsts, totals, entries) = by_total, by_variable
    lower, pivots, column = np.empty(len(rows)), np.empty(len(damping)), np.zeros(len(damping))
    reached = starts.copy()
    for total in range(len(damping)):
        is_eliminated = starts[total + 1] > starts[total]
        for own in range(firsts[total], firsts[total + 1]):
            variable = variables[own]
            for other in range(variable_firsts[variable], variable_firsts[variable + 1]):
                if totals[other] == total or is_eliminated and totals[other] > total:
                    column[totals[other]] += weights[own] * give[variable] * entries[other]
        least = damping[total] + RIDGE * column[total] + 1e-300
        for own in range(row_starts[total], row_starts[total + 1]):
            earlier = columns[own]
            first = reached[earlier]
            reached[earlier] += 1
            share = lower[first] * pivots[earlier]
            for other in range(first, starts[earlier + 1] if is_eliminated else first + 1):
                column[rows[other]] -= share * lower[other]
        pivots[total], column[total] = max(column[total], 0.0) + least, 0.0
        for own in range(starts[total], starts[total + 1]):
            lower[own], column[rows[own]] = column[rows[own]] / pivots[total], 0.0
    return lower, pivots


@compiled
def _substitute(pattern: Pattern, lower: Array, pivots: Array, gap: Array) -> Array:
    """(L D L')⁻¹ gap: a pass up the trees, and a pass down."""
    order, starts, rows, _, _ = pattern
    ordered, solution = np.empty(len(gap)), np.empty(len(gap))
    for total in range(len(gap)):
        ordered[total] = gap[order[total]]
    for total in range(len(gap)):
        own = ordered[total]
        for entry in range(starts[total], starts[total + 1]):
            ordered[rows[entry]] -= lower[entry] * own
    for total in range(len(gap) - 1, -1, -1):
        own = ordered[total] / pivots[total]
        for entry in range(starts[total], starts[total + 1]):
            own -= lower[entry] * ordered[rows[entry]]
        solution[order[total]] = ordered[total] = own
    return solution


def conjugate_gradients(
    times: Operator, precondition: Operator, gap: Array, diagonal: Array, enough: float,
    solution: Array, steps: int,
) -> None:  # fmt: skip
    """Improve `solution` in place, until Σ residual² / `diagonal` is small `enough`."""
    residual = gap - times(solution) if solution.any() else gap.copy()
    direction, norm = np.zeros(len(gap)), 1.0
    for _ in range(steps):
        checkpoint()
        if residual @ (residual / diagonal) <= enough:
            break
        scaled = precondition(residual)
        before, norm = norm, float(residual @ scaled)
        direction *= norm / before
        direction += scaled
        pushed = times(direction)
        if not (norm > 0 and (bend := direction @ pushed) > 0):
            break
        solution += norm / bend * direction
        residual -= norm / bend * pushed


class Elimination:
    """A solver for the totals whose matrix is A. With no `most_work`, none is eliminated."""

    def __init__(self, matrix: sparse.csr_array, most_work: float = MOST_WORK) -> None:
        self.matrix, self.transposed = matrix, sparse.csr_array(matrix.T)
        self.squares = matrix if (matrix.data == 1).all() else matrix.power(2)
        self.pattern: Pattern | None = None
        if not most_work:
            return
        overlaps = self.squares @ self.squares.T
        if overlaps.nnz <= MOST_OVERLAPS * matrix.shape[0]:
            self.pattern = _pattern(sparse.csr_array(overlaps), most_work * matrix.nnz)
            ordered = matrix[self.pattern.order]
            self._ordered = [
                (each.indptr.astype(np.int64), each.indices.astype(np.uint32), each.data)
                for each in (ordered, ordered.tocsc())
            ]

    def preconditioner(self, give: Array, damping: Array) -> Operator:
        """Nearly the inverse of A diag(give) A' + diag(damping)."""
        if (pattern := self.pattern) is None:
            diagonal = self.squares @ give + damping + 1e-300
            return lambda gap: gap / diagonal
        factors = _factorise(pattern, *self._ordered, give, damping[pattern.order])
        return lambda gap: _substitute(pattern, *factors, gap)

    def multipliers(self, give: Array, gap: Array, damping: Array, accuracy: float) -> Array:
        def times(amounts: Array) -> Array:
            return self.matrix @ (give * (self.transposed @ amounts)) + damping * amounts

        diagonal, solution = self.squares @ give + damping + 1e-300, np.zeros(len(gap))
        enough, inverse = accuracy**2 * (gap @ (gap / diagonal)), self.preconditioner(give, damping)
        conjugate_gradients(times, inverse, gap, diagonal, enough, solution, MOST_ITERATIONS)
        return solution
