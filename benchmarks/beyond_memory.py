"""A fit on Dask of a problem that no single worker could hold."""

import pickle
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import problems
from benchmarks.harness import peak_gb
from benchmarks.peers import RANK
from mtc import cluster
from mtc.cluster.layout import Layout
from mtc.core.problem import Mode, Problem
from mtc.core.shards import Pool
from mtc.core.tensor import Tensor
from mtc.methods import registry
from mtc.methods.contract import Options, Step

PIECE = (682, 422, 362)  # a quarter of the GCSS shape
N_PIECES, N_WORKERS, LIMIT_GB, ITERATIONS = 40, 8, 3.5, 6


def write(folder: Path) -> None:
    """Ten times the GCSS shape: scaled copies of one simulated piece, written one at a time."""
    piece, truth = problems.simulate(PIECE)
    (by_state, by_week), (states, _) = piece.views, piece.aggregations
    groups = (states.groups + len(states) * np.arange(N_PIECES)[:, None]).ravel()
    everywhere = replace(states, labels=np.arange(groups.max() + 1), groups=groups)
    views = replace(by_state, aggregations=(everywhere,)), by_week
    layout = cluster.plan_layout(
        (Mode("county", np.arange(len(groups))), *piece.modes[1:]), views, 1
    )
    layout = Layout(layout.modes, layout.views, 0, np.arange(len(groups)) // PIECE[0])

    def scaled(by: np.float32) -> tuple[Problem, Tensor]:
        observed, cells = (replace(c, values=c.values * by) for c in (piece.observed, truth.cells))
        views = tuple(replace(view, values=view.values * by) for view in piece.views)
        return Problem(piece.modes, observed, views), replace(truth, cells=cells)

    cluster.write_pieces(folder, layout, map(scaled, np.linspace(0.5, 2, N_PIECES, dtype="f4")))


@dataclass
class Counted:
    """A pool that adds up the bytes of its arguments and answers."""

    pool: Pool
    moved: list[int] = field(default_factory=lambda: [0, 0])

    def map(self, function: Any, *args: Any) -> list[Any]:
        answers = self.pool.map(function, *args)
        self.moved[0] += len(pickle.dumps(args)) * N_WORKERS
        self.moved[1] += len(pickle.dumps(answers))
        return answers

    def derive(self, function: Any, *args: Any) -> "Counted":
        return Counted(self.pool.derive(function, *args), self.moved)


def _bytes(shard: Any) -> int:
    observed, views = shard.problem.observed, shard.problem.views
    return observed.keys.nbytes + observed.values.nbytes + sum(v.values.nbytes for v in views)


def fit(folder: Path) -> list[str]:
    with cluster.connect("local", n_workers=N_WORKERS, memory_limit=LIMIT_GB * 1e9) as client:
        problem = cluster.open_shards(folder, client)
        size = sum(problem.shards.map(_bytes)) / 1e9
        lines = [f"{problem.shape}: {size:.1f} GB of cells and totals, {N_WORKERS} workers"]
        for method in ("mtc", "mtc-exact"):
            pool, marks = Counted(problem.shards), []

            def mark(step: Step, pool: Counted = pool, marks: list[Any] = marks) -> None:
                marks.append([time.perf_counter(), *pool.moved])

            options = Options(RANK, ITERATIONS, tol=0, init="random", jacobi_iter=0)
            model = registry.fit(method, replace(problem, shards=pool), options, mark).estimate
            seconds, out, back = np.median(np.diff(marks, axis=0), axis=0)
            lines.append(
                f"{method}: {seconds:.1f} s, {out / 1e6:.0f} MB out and {back / 1e6:.0f} MB back "
                f"an iteration; PoF {cluster.score(problem, model)['pof']:.3f} after {ITERATIONS}"
            )
        peak = max(client.run(peak_gb).values())
    return [*lines, f"peak of a worker {peak:.1f} GB (limit {LIMIT_GB}), client {peak_gb():.1f} GB"]
