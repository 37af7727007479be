"""Completing a user's own tables."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from mtc.core.problem import Problem
from mtc.methods import registry
from mtc.methods.contract import Options
from mtc.methods.progress import progress_bar
from mtc.result import Result
from mtc.runtime.errors import InputError
from mtc.tables.problem.build import build_problem
from mtc.tables.reading.reader import ReadOptions

Table = pd.DataFrame | str | os.PathLike[str]


def complete(
    observed: Table | None = None,
    coarse: Sequence[Table] | Mapping[str, Table] = (),
    groups: Mapping[str, str] | None = None,
    maps: Sequence[Table] = (),
    *,
    method: str = "auto",
    rank: int | None = None,
    max_iter: int = Options.max_iter,
    tol: float = Options.tol,
    random_state: int | None = Options.random_state,
    value: str | None = None,
    ordered: Sequence[str] = (),
    means: Sequence[str | int] = (),
    absent: str = "zero",
    read: Mapping[str, Any] | None = None,
    show_progress: bool = False,
    **options: Any,
) -> Result:
    """Estimate every cell of a table from some of its cells and its coarse totals.

    Each table is a DataFrame or the path of a file.

    Args:
        observed: The known cells, a column for each mode and one of values. An absent row is
            unknown. None if there are only totals.
        coarse: Tables of totals, in a list or by name. A blank value is unknown.
        groups: Coarse column -> the mode it groups, such as `{"state": "county"}`.
        maps: Two-column tables, such as (county, state). A map that is left out is unknown.
        method: `auto` chooses on held-out cells, meets the totals and measures its error.
        rank: Components of the model. By default `auto` chooses and the others take 10.
        max_iter: The most iterations of a fit.
        tol: Stop when the loss changes by less than this share. 0 never stops early.
        random_state: The same seed gives the same answer.
        value: The column of values, where that is not plain.
        ordered: Modes whose labels have an order, besides dates.
        means: Names or positions of the coarse tables that hold means instead of sums.
        absent: Whether a row absent from a coarse table is "zero" or "unknown".
        read: Settings for ambiguous files, such as `{"decimal": ",", "day_first": True}`.
        show_progress: Draw a progress bar.
        **options: Further settings of the method, such as `recover_maps=False`.

    Raises:
        InputError: For any mistake in the input, before fitting starts.
    """
    usual = {"rank": rank, "max_iter": max_iter, "tol": tol, "random_state": random_state}
    settings = Options.parse(usual | options)
    check_method(method)
    problem, value_name = build_problem(
        observed,
        coarse,
        groups,
        maps,
        value=value,
        ordered=ordered,
        means=means,
        absent=absent,
        read=ReadOptions.parse(read),
    )
    return complete_problem(problem, value_name, method, settings, show_progress)


def complete_problem(
    problem: Problem, value_name: str, method: str, options: Options, show_progress: bool = False
) -> Result:
    """The step that DataFrames, arrays, files and the `recovery` pipeline have in common."""
    check_method(method)
    with progress_bar(method, show_progress) as callback:
        return Result(problem, registry.fit(method, problem, options, callback), method, value_name)


def check_method(method: str) -> None:
    if registry.get_method(method).needs_truth:
        raise InputError(
            f"The method '{method}' is a yardstick that needs the whole true table, so it cannot "
            "complete one. Use 'auto'."
        )
