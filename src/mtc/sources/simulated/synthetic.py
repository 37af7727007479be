"""The exactly low-rank tensor of the paper's appendix."""

import numpy as np

from mtc.core.cells import Cells
from mtc.core.problem import Mode
from mtc.core.tensor import Tensor
from mtc.core.views import Aggregation
from mtc.sources.simulated.common import generator
from mtc.sources.source import Source

SIZE, RANK, GROUPS = 125, 10, 12


def synthetic_source(seed: int = 0) -> Source:
    """Uniform factors, sorted along the two ordered modes; 12 groups on the first two modes."""
    rng = generator(seed)
    factors = rng.random((3, SIZE, RANK))
    factors[1:].sort(axis=1)
    dense = np.einsum("ir,jr,kr->ijk", *factors, optimize=True).astype(np.float32)
    modes = tuple(Mode(name, np.arange(SIZE), ordered=name != "i") for name in "ijk")
    runs = np.arange(SIZE) * GROUPS // SIZE
    groupings = (
        Aggregation("first", 0, np.arange(GROUPS), rng.permutation(runs)),
        Aggregation("second", 1, np.arange(GROUPS), runs),
    )
    tensor = Tensor("synthetic", modes, Cells.from_dense(dense), simulated=True)
    return Source(tensor, groupings, (f"The data are simulated, and exactly of rank {RANK}.",))
