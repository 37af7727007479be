"""Timings that run unchanged on this checkout and on the release, and print JSON.

`benchmarks.release` runs this file with one tree first on the path, so it may use only names that
both trees have.
"""

import json
import math
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import mtc
from benchmarks import problems
from mtc.core.cells import Cells
from mtc.core.problem import Mode, Problem
from mtc.methods import registry

OBSERVED = 0.05
TIMED_ITERATIONS = 5
TIMED_FITS = 2
SCALING_ROUNDS = 5


def _iteration_seconds(method: str, problem: Problem, rank: int, count: int) -> float:
    """The median, which leaves out the first iteration's compiling and laying out of cells."""
    ticks: list[float] = []
    options = registry.Options(rank, count, tol=0, init="random", jacobi_iter=0)
    registry.fit(method, problem, options, lambda _: ticks.append(time.perf_counter()))
    return float(np.median(np.diff(ticks)))


def exact(shape: list[int], ranks: list[int]) -> list[float]:
    """Seconds an iteration of `mtc-exact` at each rank, on a noisy table without views."""
    rng = np.random.default_rng(0)
    keys = np.flatnonzero(rng.random(math.prod(shape), np.float32) < OBSERVED)
    values = rng.lognormal(0, 0.3, len(keys))
    for size, coord in zip(shape, np.unravel_index(keys, shape), strict=True):
        values *= rng.gamma(2, 1, size)[coord]
    modes = tuple(Mode(str(axis), np.arange(size), axis == 2) for axis, size in enumerate(shape))
    problem = Problem(modes, Cells(tuple(shape), keys, values.astype(np.float32)))
    return [_iteration_seconds("mtc-exact", problem, rank, TIMED_ITERATIONS) for rank in ranks]


def scaling(counts: dict[str, int], rank: int) -> list[list[float]]:
    """For each method, seconds an iteration on one thread and on two, taken in turn."""
    problem = problems.simulate(problems.SMALL)[0]
    problem = problem.with_maps({each.name: None for each in problem.aggregations})

    def seconds(method: str, threads: int) -> float:
        os.environ["MTC_NUM_THREADS"] = str(threads)
        return _iteration_seconds(method, problem, rank, counts[method])

    return [
        np.median([[seconds(m, 1), seconds(m, 2)] for _ in range(SCALING_ROUNDS)], axis=0).tolist()
        for m in counts
    ]


def auto(path: str) -> list[float]:
    """The least seconds for a fit and its `to_array()` after a warm-up, and the PoF."""
    with np.load(path) as arrays:
        truth, observed = arrays["truth"], arrays["observed"]
        views = [(arrays[f"totals{axis}"], {axis: arrays[f"map{axis}"]}) for axis in (0, 2)]
    times = []
    for _ in range(1 + TIMED_FITS):
        start = time.perf_counter()
        completed = mtc.complete_array(observed, views, ordered=[2]).to_array()
        times.append(time.perf_counter() - start)
    return [min(times[1:]), float(1 - np.linalg.norm(completed - truth) / np.linalg.norm(truth))]


if __name__ == "__main__":
    tree, name, arguments = sys.argv[1:]
    if not Path(mtc.__file__).is_relative_to(tree):
        sys.exit(f"mtc was imported from {mtc.__file__}, not from {tree}.")
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[name](*json.loads(arguments))))
