"""This checkout against the first release, each timed in a fresh process."""

import json
import math
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import roofline, tensors
from benchmarks.accuracy import Setting
from benchmarks.harness import isolated
from benchmarks.peers import RANK
from benchmarks.probe import OBSERVED
from benchmarks.problems import SMALL

RELEASE = "26fdd54"
ROOT = Path(__file__).resolve().parents[1]
EXACT_RANKS = {(600, 1000, 128): (10, 20, 50), (682, 422, 362): (20,)}
SCALING_ITERATIONS = {"mtc": 40, "mtc-exact": 8}  # about a third of a second each
# The benchmark tensors of 0.35 to 1.4 million cells.
REAL = ("gcss", "brazil", "flights-by-carrier", "flights-by-hour", "groceries")
SIMULATED = ("simulated-gcss", "simulated-claims")

Lines = Iterator[str]


def _checkout(work: Path) -> Path:
    if not (tree := work / f"release-{RELEASE}").exists():
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        tree.mkdir()
        subprocess.run(["tar", "-x"], input=archive, cwd=tree, check=True)
    return tree


def _both(work: Path, probe: str, *arguments: Any) -> list[Any]:
    """What a function of `benchmarks/probe.py` returns on the release, and on this checkout."""
    answers = []
    for tree in (_checkout(work), ROOT):
        words = sys.executable, "-P", ROOT / "benchmarks/probe.py", tree, probe
        paths = {"PYTHONPATH": os.pathsep.join(map(str, (tree / "src", tree)))}
        output = subprocess.check_output([*words, json.dumps(arguments)], env=os.environ | paths)
        answers.append(json.loads(output.splitlines()[-1]))
    return answers


def exact(work: Path) -> Lines:
    """An iteration of `mtc-exact`, release then now. Its share of the peak counts Gram matrices."""
    peak = isolated(roofline.arithmetic_peak)[0]
    yield f"peak: {peak / 1e9:.0f} GFLOP/s by SGEMM"
    for shape, ranks in EXACT_RANKS.items():
        for rank, then, now in zip(ranks, *_both(work, "exact", shape, ranks), strict=True):
            at_peak = len(shape) * OBSERVED * math.prod(shape) * rank * (rank + 1) / peak
            yield (
                f"{shape}, rank {rank}: {then * 1e3:.0f} ms and {now * 1e3:.0f} ms, "
                f"{then / now:.2f}x; {at_peak / then:.0%} and {at_peak / now:.0%} of the peak"
            )


def _store_arrays(name: str, data: Path, path: Path) -> None:
    source = tensors.load(name, data)
    problem = Setting().problem(source, 0)
    arrays = {
        "truth": source.tensor.cells.to_dense(),
        "observed": problem.observed.to_dense(np.nan),
    }
    for view, grouping in zip(problem.views, source.groupings, strict=True):
        arrays |= {f"totals{grouping.mode}": view.values, f"map{grouping.mode}": grouping.groups}
    np.savez(path, **arrays)


def auto(work: Path, data: Path | None = None) -> Lines:
    """`auto` and `to_array()` after a warm-up, release then now: 5% observed, two known maps."""
    ratios = []
    for name in REAL if data else SIMULATED:
        _store_arrays(name, data or Path(), path := work / f"{name}.npz")
        (then, then_pof), (now, now_pof) = _both(work, "auto", str(path))
        ratios.append(then / now)
        yield (
            f"{name}: {then:.2f} s and {now:.2f} s, {then / now:.2f}x; "
            f"PoF {then_pof:.4f} and {now_pof:.4f}"
        )
    yield f"geometric mean: {np.exp(np.log(ratios).mean()):.2f}x"


def scaling(work: Path) -> Lines:
    """An iteration on one thread and on two, on the small shape."""
    answers = _both(work, "scaling", SCALING_ITERATIONS, RANK)
    for tree, times in zip(("release", "now"), answers, strict=True):
        for method, (one, two) in zip(SCALING_ITERATIONS, times, strict=True):
            yield (
                f"{method} at {SMALL}, {tree}: {one * 1e3:.1f} ms and {two * 1e3:.1f} ms, "
                f"{one / two:.2f}x"
            )
