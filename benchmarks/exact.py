"""An iteration of `mtc-exact` against that of another version, in CPU time on one thread.

The table is simulated: 600 x 1,000 x 128, with 5% observed and no views. Each version runs this
file in a process of its own, so it may use only names that both have.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import mtc
from mtc.core.cells import Cells
from mtc.core.problem import Mode, Problem
from mtc.methods import registry

SHAPE, OBSERVED, RANKS = (600, 1000, 128), 0.05, (10, 20, 50)
ITERATIONS = 5
HERE = Path(__file__).resolve().parents[1] / "src"
ONE_THREAD = dict.fromkeys(("MTC_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def _problem() -> Problem:
    rng = np.random.default_rng(0)
    keys = np.flatnonzero(rng.random(math.prod(SHAPE), np.float32) < OBSERVED)
    values = rng.lognormal(0, 0.3, len(keys))
    for size, coord in zip(SHAPE, np.unravel_index(keys, SHAPE), strict=True):
        values *= rng.gamma(2, 1, size)[coord]
    modes = tuple(Mode(str(axis), np.arange(size), axis == 2) for axis, size in enumerate(SHAPE))
    return Problem(modes, Cells(SHAPE, keys, values.astype(np.float32)))


def _iterate(problem: Problem, rank: int) -> tuple[float, float]:
    """The median seconds, which leave out compiling and laying out the cells, and the last loss."""
    steps: list[tuple[float, float | None]] = []
    options = registry.Options(rank, ITERATIONS, tol=0, init="random")
    registry.fit(
        "mtc-exact", problem, options, lambda s: steps.append((time.process_time(), s.loss))
    )
    ticks, losses = np.array(steps).T
    return np.median(np.diff(ticks)), losses[-1]


def _measure(source: Path) -> list[list[float]]:
    words = sys.executable, "-P", __file__, source, "--alone"
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(source)}
    return json.loads(subprocess.check_output(words, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="the other version's src folder")
    parser.add_argument("--rounds", type=int, default=3, help="each times both versions in turn")
    parser.add_argument("--alone", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    source = args.source.resolve()
    if not (source / "mtc").is_dir():
        parser.error(f"{source} holds no folder 'mtc'. Give the src folder of a checkout.")
    if args.alone:
        if not Path(mtc.__file__).is_relative_to(source):
            sys.exit(f"mtc was imported from {mtc.__file__}, not from {source}.")
        problem = _problem()
        print(json.dumps([_iterate(problem, rank) for rank in RANKS]))
        return
    rounds = [[_measure(source), _measure(HERE)] for _ in range(args.rounds)]
    for rank, (then, old_loss), (now, loss) in zip(RANKS, *np.median(rounds, axis=0), strict=True):
        print(
            f"rank {rank}: {then * 1e3:.0f} ms there and {now * 1e3:.0f} ms here, "
            f"{then / now:.2f}x as fast; the losses differ by {abs(loss / old_loss - 1):.0e}"
        )


if __name__ == "__main__":
    main()
