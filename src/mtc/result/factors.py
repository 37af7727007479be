"""A result's low-rank model, with a factor for each of the user's columns."""

import numpy as np

from mtc.core.cells import everything
from mtc.core.estimate import Block
from mtc.core.problem import Problem
from mtc.methods.contract import Fit
from mtc.runtime.errors import InputError
from mtc.tables.export import with_parts_apart

Array = np.ndarray


def factors_of(problem: Problem, fit: Fit, method: str) -> tuple[Array, list[Array]]:
    """Where year and month are one mode, each component becomes one for each year."""
    axis = next((axis for axis, mode in enumerate(problem.modes) if mode.parts), None)
    if fit.model is not None:
        factors = list(fit.model.factors)
    elif axis is not None and len(problem.modes) == 1 and method == "auto":
        factors = [fit.estimate.block(everything(problem.shape)).values[:, None]]
    else:
        raise InputError(
            f"This fit of '{method}' has no factors. Use to_array(), or a factor method such as "
            "'mtc-exact'."
        )
    if axis is not None:
        mode, rank = problem.modes[axis], factors[0].shape[1]
        table = np.nan_to_num(with_parts_apart([mode], Block((), factors[axis]))[1].values)
        factors = [np.tile(each, len(table)) for each in factors]
        factors[axis] = np.eye(len(table)).repeat(rank, axis=1)
        factors.insert(max(part.place for part in mode.parts), np.hstack(list(table)))
    return np.ones(factors[0].shape[1]), factors
