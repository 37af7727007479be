"""Rows and arrays of a result whose cells are only those that its table lists."""

import numpy as np
import pandas as pd

from mtc.core.cells import Cells, Selection
from mtc.core.estimate import Basis, Block, Estimate
from mtc.core.problem import Problem, find_time_axis
from mtc.methods.basis import at_keys
from mtc.tables import export


def _cells(problem: Problem) -> Cells:
    assert problem.keys is not None
    return Cells(problem.shape, problem.keys, problem.keys)


def frame(
    problem: Problem, estimate: Estimate, selection: Selection, value_name: str, basis: bool
) -> pd.DataFrame:
    cells = _cells(problem)
    coords = cells.coords().astype(np.int64)
    inside = np.all([np.isin(own, rows) for own, rows in zip(coords, selection, strict=True)], 0)
    found = at_keys(problem, estimate, cells.keys[inside])
    return export.frame_at(problem.modes, coords[:, inside], found, value_name, basis)


def with_blanks(problem: Problem, block: Block) -> Block:
    """With NaN wherever there is no cell."""
    if not problem.listed and problem.inapplicable is None:
        return block
    exists = np.full(block.values.size, not problem.listed)
    if problem.listed:
        exists[_cells(problem).locate(block.selection)[1]] = True
    exists = exists.reshape(block.values.shape) & (block.basis != Basis.NOT_APPLICABLE)
    return block.map(
        block.selection, lambda a: a if a is block.basis else np.where(exists, a, np.nan)
    )


def of_listed_series(problem: Problem, forecast: pd.DataFrame) -> pd.DataFrame:
    cells, time = _cells(problem), find_time_axis(problem.modes)
    others = [axis for axis in range(len(problem.modes)) if axis != time]
    if not others:
        return forecast
    series = pd.MultiIndex.from_arrays([problem.modes[a].labels[cells.coord(a)] for a in others])
    labels = forecast[[problem.modes[axis].name for axis in others]]
    return forecast[pd.MultiIndex.from_frame(labels).isin(series)].reset_index(drop=True)
