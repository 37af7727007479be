"""The multipliers of a deep hierarchy, by sparse factorisation.

Nested totals overlap few others, so A diag(give) A' stays sparse when it is factorised.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

Array = np.ndarray
MOST_OVERLAPS = 100  # of a total, on average. Crossed totals have more, and their factors fill in
RIDGE = 1e-12  # of the diagonal: repeated totals make the matrix singular


@dataclass(frozen=True, eq=False)
class DirectSolver:
    matrix: sparse.csr_array  # A, on the `totals` that count a variable that can move
    totals: Array

    @classmethod
    def of(cls, matrix: tuple, loose: Array, count: int) -> "DirectSolver | None":
        """From a component of a plan with `count` totals. None if its factors would be dense."""
        slots, weights = matrix
        layer, variable = np.nonzero(slots * loose)
        entries = weights[layer, variable] if len(weights) else np.ones(len(layer))
        whole = sparse.csr_array((entries, (slots[layer, variable], variable)), (count, len(loose)))
        totals = np.flatnonzero(np.diff(whole.indptr))
        own = whole[totals]
        sparse_enough = len(totals) and (own @ own.T).nnz <= MOST_OVERLAPS * len(totals)
        return cls(own, totals) if sparse_enough else None

    def multipliers(self, give: Array, gap: Array, damping: Array) -> Array:
        """Solve (A diag(give) A' + diag(damping)) d = gap."""
        normal = self.matrix @ sparse.diags_array(give) @ self.matrix.T
        normal += sparse.diags_array(damping[self.totals] + RIDGE * normal.diagonal())
        factors = splu(normal.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        solution = np.zeros(len(gap))
        solution[self.totals] = factors.solve(gap[self.totals])
        return solution
