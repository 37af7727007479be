"""Any figure of a sum that fails may be the wrong one, so none of them proves anything."""

import numpy as np
from scipy import sparse

from mtc.core.totals import Remainders
from mtc.tables.totals.discrepancy import Sums
from mtc.tables.totals.ledger import Ledger, upward

Array = np.ndarray


def doubt_totals(
    ledger: Ledger, wrong: Array, sums: Sums, misses: Array, primary: Array, signed: bool,
    tolerance: Array, remainders: Remainders,
) -> None:  # fmt: skip
    """Let the total of a `wrong` sum lie wherever its parts allow. The totals above it may miss
    their cells by as much."""
    room, off, endless = sums.most - sums.least, np.zeros(len(ledger)), np.zeros(len(ledger))
    np.maximum.at(off, ledger.owners[wrong], misses + np.where(room < np.inf, room, 0))
    tolerance += upward(abs(ledger.step(primary)), off)
    endless[ledger.owners[wrong[room == np.inf]]] = 1
    counting = abs(ledger.parts) @ endless > 0
    negative = signed or ledger.parts.data.min() < 0
    remainders.high[counting | (endless[ledger.owners] > 0) & negative] = np.inf
    remainders.low[(endless[ledger.owners] > 0) | counting & negative] = -np.inf


def doubt_parts(
    ledger: Ledger, wrong: Array, misses: Array, values: Array, through: sparse.csr_array,
    tolerance: Array, remainders: Remainders,
) -> None:  # fmt: skip
    """Let each published part of a `wrong` sum be off: by the whole miss in bounds, and by its
    share of the miss, by size, in estimates.

    `through` has the parts of each total that has no figure.
    """
    parts, through, sizes = abs(ledger.parts), abs(through), np.abs(np.nan_to_num(values))
    shares = misses / np.maximum(parts[wrong] @ upward(through, sizes), misses)
    down, in_wrong_sums = through.T.tocsr(), parts[wrong].T
    tolerance += sizes * upward(down, in_wrong_sums @ shares)
    published = ~np.isnan(values)
    off = upward(down, in_wrong_sums @ misses) * published
    reach = (parts @ upward(through, off) + off[ledger.owners]) * published[ledger.owners]
    remainders.low[:] -= reach
    remainders.high[:] += reach
