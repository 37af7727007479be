"""A lower resolution by averaging neighbours, as MRTL makes it."""

import numpy as np

from mtc.core.cells import Cells
from mtc.core.problem import Mode, Problem
from mtc.core.views import Aggregation, View
from mtc.methods.cp.system import Factors, System


def _average(cells: Cells, parents: Factors) -> Cells:
    shape = tuple(int(rows[-1]) + 1 for rows in parents)
    coords = tuple(rows[cells.coord(axis)] for axis, rows in enumerate(parents))
    keys, position = np.unique(np.ravel_multi_index(coords, shape), return_inverse=True)
    means = np.bincount(position, cells.values) / np.bincount(position)
    return Cells(shape, keys, means.astype(np.float32))


def pooled(problem: Problem, system: System, parents: Factors) -> Problem:
    """The problem with each aspect's rows merged into `parents`, and every map unknown."""
    labels = [np.arange(rows[-1] + 1) for rows in parents]
    modes = tuple(Mode(m.name, labels[i], m.ordered) for i, m in enumerate(problem.modes))
    views = []
    for term, view in enumerate(problem.views, start=1):
        aspects = [system.terms[term][each.mode] for each in view.aggregations]
        groupings = tuple(Aggregation(str(a), system.aspects[a].mode, labels[a]) for a in aspects)
        cells = _average(Cells.from_dense(view.totals), system.pick(term, parents))
        views.append(View(view.name, groupings, cells.to_dense(np.nan)))
    return Problem(modes, _average(problem.observed, system.pick(0, parents)), tuple(views))
