"""The kernels' rates beside the best that this machine shows."""

import timeit
from pathlib import Path

import numpy as np

from benchmarks import problems
from benchmarks.harness import median_seconds
from benchmarks.peers import RANK
from mtc.methods.cp.terms import DenseTerm, SparseTerm
from mtc.runtime.threads import parallel_map

HIGH_RANK = 50  # the paper's on claims


def arithmetic_peak() -> float:
    """Operations a second in SGEMM, at its best."""
    square = np.random.default_rng(0).random((3000, 3000), np.float32)
    return 2 * 3000**3 / min(timeit.repeat(lambda: square @ square, number=1, repeat=15))


def rates(folder: Path) -> list[str]:
    rng = np.random.default_rng(0)
    peak, stream = arithmetic_peak(), np.ones((8, 1 << 25), np.float32)
    read = timeit.repeat(lambda: parallel_map(np.max, stream), number=1, repeat=15)
    bandwidth = stream.nbytes / min(read)
    lines = [f"peak: {peak / 1e9:.0f} GFLOP/s by SGEMM, {bandwidth / 1e9:.1f} GB/s read"]

    problem = problems.load(folder)
    cells, weekly = SparseTerm(problem.observed), problem.views[1].values
    fibers, values, count = cells.fibers, cells.cells.values, len(problem.observed)
    factors, totals = ([rng.random((n, RANK)) for n in s] for s in (problem.shape, weekly.shape))
    wide = [rng.random((n, HIGH_RANK)) for n in problem.shape]
    residual = np.empty_like(values)
    kernels = {  # each with its useful operations, and the bytes of data that it moves
        "residual and MTTKRP": (
            lambda: fibers.residual(values, factors, residual), 4 * RANK * count, 12 * count
        ),
        "MTTKRP": (lambda: fibers.mttkrp(values, 0, factors), 2 * RANK * count, 8 * count),
        "row Gram matrices": (
            lambda: cells.grams(0, factors), RANK * (RANK + 1) * count, 4 * count
        ),
        f"row Gram matrices at rank {HIGH_RANK}": (
            lambda: cells.grams(0, wide), HIGH_RANK * (HIGH_RANK + 1) * count, 4 * count
        ),
        "MTTKRP of the weekly view": (
            lambda: DenseTerm(weekly).mttkrp(0, totals), 2 * RANK * weekly.size, weekly.nbytes
        ),
    }  # fmt: skip
    for name, (kernel, operations, n_bytes) in kernels.items():
        seconds = median_seconds(kernel)
        lines.append(
            f"{name}: {seconds * 1e3:.0f} ms, {operations / seconds / peak:.0%} of the arithmetic "
            f"peak, {n_bytes / seconds / bandwidth:.0%} of the bandwidth"
        )
    return lines
