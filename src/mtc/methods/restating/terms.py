"""What the restatements have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mtc.core.estimate import Basis, Block, Flat, Listed
from mtc.core.problem import Problem
from mtc.core.ranges import ANYTHING, Bounds
from mtc.methods.basis import at_keys, totals_of
from mtc.methods.contract import Fit, Options
from mtc.methods.uncertainty.correlation import Scores
from mtc.methods.uncertainty.draws import Sampler, Working
from mtc.runtime.limits import require_memory

Array = np.ndarray
Solve = Callable[[Problem, Options], Fit]
Drawing = Callable[[Scores, float], Array]  # to every cell, from the scores and a tolerance
BYTES_A_CELL = 300


def keys_of(problem: Problem) -> Array:
    return np.arange(problem.size) if problem.keys is None else problem.keys


def bounds_of(problem: Problem, keys: Array) -> Bounds:
    """The published value or range of the cells at `keys`."""
    ends = (np.full(len(keys), end) for end in ANYTHING)
    bounds = Bounds(*ends) if problem.ranges is None else problem.ranges.at(keys)
    places = problem.observed.find(keys)
    bounds.low[places >= 0] = bounds.high[places >= 0] = problem.observed.values[
        places[places >= 0]
    ]
    return bounds


class Solved:
    """A working problem's fit, with its cells and its sparse totals as flat arrays."""

    def __init__(self, problem: Problem, fit: Fit) -> None:
        self.fit, self.keys = fit, keys_of(problem)
        cells = at_keys(problem, fit.estimate, self.keys)
        self.cells = cells.map((), lambda a: a if a is cells.basis else a.astype(np.float64))
        self.totals = None if problem.totals is None else totals_of(problem, fit)


class Restatement(ABC):
    def __init__(self, problem: Problem) -> None:
        require_memory(
            BYTES_A_CELL * problem.size,
            f"Holding all {problem.size:,} cells at once",
            "Complete the table in parts.",
        )
        self.problem, self.keys = problem, keys_of(problem)

    @abstractmethod
    def fit(self, solve: Solve, options: Options) -> Fit:
        """Fit the working problem with `solve`, and put the result in the user's terms."""

    @abstractmethod
    def drawing(self, working: Sampler) -> Drawing: ...

    def finished(self, solved: Solved, cells: Block, totals: Block | None, note: str) -> Fit:
        """The working fit, with estimates and claims in the user's terms."""
        problem, fit, basis = self.problem, solved.fit, cells.basis
        assert basis is not None
        tally = np.bincount(basis, minlength=len(Basis))
        tally[Basis.DETERMINED] += problem.size - len(basis)
        diagnostics = fit.diagnostics | {
            "basis": Basis.counted(tally),
            "notes": [*fit.diagnostics.get("notes", ()), *filter(None, [note])],
        }
        hidden = (basis != Basis.GIVEN) & (basis != Basis.NOT_APPLICABLE)
        if cells.spread is not None and diagnostics.get("estimated_rmse") is not None:
            squares = float(np.sum(cells.spread[hidden] ** 2))
            size = squares + float(np.sum(cells.values[hidden] ** 2))
            diagnostics |= {
                "estimated_rmse": math.sqrt(squares / max(hidden.sum(), 1)),
                "estimated_pof": 1 - math.sqrt(squares / size) if size else None,
                "squares": [squares, size],
            }
        uncertainty = fit.uncertainty
        if uncertainty is not None:
            table = Listed(problem.shape, solved.keys, Flat(*solved.cells[1:]))
            uncertainty = replace(uncertainty, problem=problem, working=Working(table, uncertainty))
        return replace(
            fit,
            estimate=Listed(problem.shape, self.keys, Flat(*cells[1:])),
            model=None,
            diagnostics=diagnostics,
            uncertainty=uncertainty,
            totals=None if totals is None else Flat(*totals[1:]),
        )
