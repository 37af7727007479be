"""Completing a user's own tables."""

import inspect
import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import pandas as pd

from mtc.core.problem import Problem
from mtc.methods import registry
from mtc.methods.contract import Options
from mtc.methods.progress import progress, progress_bar
from mtc.report.conflicts import warn_of_conflicts
from mtc.result import Result
from mtc.runtime.errors import InputError
from mtc.tables.inputs import Inputs
from mtc.tables.problem.build import read_tables

if TYPE_CHECKING:  # the cluster's code is slow to import, so only a call with a scheduler does
    from mtc.cluster.completion import Completion
    from mtc.cluster.filling import Filling

Table = pd.DataFrame | str | os.PathLike[str] | Any  # Polars, Arrow and xarray too
Range = tuple[float | None, float | None] | str


def complete(
    observed: Table | None = None,
    coarse: Sequence[Table] | Mapping[str, Table] = (),
    groups: Mapping[str, str] | None = None,
    maps: Sequence[Table] | Mapping[Any, Any] = (),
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
    withheld: Range | Mapping[Any, Range] | None = None,
    flag: str | None = None,
    rounded: float | None = None,
    modes: Sequence[str] | None = None,
    totals: Mapping[str, Any] | bool | None = None,
    indicator: Table | Sequence[Table] | None = None,
    calendar: bool = True,
    layout: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    marks: Mapping[Any, Any] | None = None,
    select: Mapping[str, Any] | None = None,
    trust: Sequence[str | int] = (),
    to: str | None = None,
    conversion: str | None = None,
    cumulative: bool = False,
    year_starts: int | None = None,
    window: int | None = None,
    standard_error: str | None = None,
    margin_of_error: str | None = None,
    denominator: Table | None = None,
    whole: bool = Options.whole,
    level: float = Options.level,
    scheduler: str | Any = None,
    show_progress: bool = False,
    **options: Any,
) -> Result:
    """Estimate every cell of a table from some of its cells and its coarse totals.

    Each table is a DataFrame (pandas, Polars, Arrow or xarray), or the path of a file, of a folder
    of like files, or a pattern that matches some.

    Args:
        observed: The known cells, a column for each mode and one of values. An absent row is
            unknown. None if there are only totals.
        coarse: Tables of totals, in a list or by name. A blank value is unknown.
        groups: Coarse column -> the mode it groups, such as `{"state": "county"}`.
        maps: Tables such as (county, state), with any weights in a third column, or dicts. A map
            that is left out is unknown, unless the calendar gives it.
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
        withheld: The range of every unknown cell, as `(1, 9)`, or by marker: `{"*": (1, 7)}`.
        flag: A column that, where it is not blank, marks the value beside it as withheld.
        rounded: The step to which the published figures were rounded.
        modes: The columns of labels. Any other column that no argument names is ignored.
        totals: Column -> the labels that total its others. False looks for none.
        indicator: A column, a table or a list of them, which the cells are expected to follow.
        calendar: False leaves the map between dates and periods unknown.
        layout: How the first table is read, as `--write-layout` saves it. Other settings win.
        marks: What marks mean: 0, "withheld", a range, "not applicable" or "unknown".
        select: Column -> the label, or labels, of the rows to use.
        trust: Names or positions of the coarse tables that are met where the tables disagree.
        to: Bring the totals down to this step: "day", "week", "month", "quarter" or "year".
        conversion: A period's figure is the "sum", "mean", "first" or "last" of its steps.
        cumulative: Values are running totals, and never fall.
        year_starts: The month in which fiscal years begin. 2019 and 2019-20 begin in 2019, and
            FY2020 ends in 2020.
        window: Each total covers so many steps, which end at its date.
        standard_error: A column that makes the figures beside it uncertain.
        margin_of_error: The same, for margins of 90%.
        denominator: A column or a table that no count exceeds, and that rates are of.
        whole: Estimate whole numbers, which still meet the totals and the ranges.
        level: Of `lower` and `upper`. 1 gives the bounds that the inputs prove.
        scheduler: Run on Dask: "local", a scheduler's address or a `distributed.Client`. Workers
            read large tables in Parquet or text, so those may outgrow this machine.
        show_progress: Draw a progress bar.
        **options: Further settings of the method, such as `recover_maps=False`.

    Raises:
        InputError: For any mistake in the input, before fitting starts.
    """
    return _run(locals(), fill=False)


def fill(observed: Table | None = None, *tables: Any, **settings: Any) -> Result:
    """Fill the gaps of a published table. Its cells are only the figures that it lists.

    It takes the arguments of `complete`. `to_table()` of its result is the table again, with an
    estimate and an interval for every withheld figure, totals included.
    """
    arguments = inspect.signature(complete).bind(observed, *tables, **settings)
    arguments.apply_defaults()
    return _run(arguments.arguments, fill=True)


def _run(arguments: Mapping[str, Any], fill: bool) -> Result:
    def of(settings: Any) -> dict[str, Any]:
        return {f.name: arguments[f.name] for f in fields(settings) if f.name in arguments}

    options = Options.parse(of(Options) | arguments["options"])
    method, show_progress = arguments["method"], arguments["show_progress"]
    check_method(method)
    inputs = Inputs(**of(Inputs), fill=fill, joining=joins_time(method))
    if arguments["scheduler"] is not None:
        from mtc.cluster.completion import sharded

        with sharded(arguments["scheduler"], inputs, method) as shards:
            return complete_shards(shards, options, show_progress)
    with progress("reading", show_progress):
        problem, value_name = read_tables(inputs)[:2]  # and not the sheets, which may be large
    return complete_problem(problem, value_name, method, options, show_progress)


def complete_problem(
    problem: Problem, value_name: str, method: str, options: Options, show_progress: bool = False
) -> Result:
    """The step that DataFrames, arrays, files and the `recovery` pipeline have in common."""
    check_method(method)
    with progress_bar(method, show_progress) as callback:
        fit = registry.fit(method, problem, options, callback)
    warn_of_conflicts(problem, fit)
    return Result(problem, fit, method, value_name)


def complete_shards(
    shards: "Completion | Filling", options: Options, show_progress: bool = False
) -> Result:
    from mtc.cluster.filling import Filling
    from mtc.result.paged import PagedResult

    with progress_bar(shards.method, show_progress) as callback:
        if isinstance(shards, Filling):
            problem, fit, paged = shards.fill(options, callback)
            result: Result = PagedResult(problem, fit, shards.method, shards.value_name, paged)
        else:
            fit = shards.fit(options, callback)
            result = Result(shards.problem, fit, shards.method, shards.reading.value_name)
    warn_of_conflicts(result.problem, fit)
    return result


def joins_time(method: str) -> bool:
    """A factor method keeps a factor for the year and another for its month."""
    return method == "auto" or not registry.get_method(method).has_factors


def check_method(method: str) -> None:
    if registry.get_method(method).needs_truth:
        raise InputError(
            f"The method '{method}' is a yardstick that needs the whole true table, so it cannot "
            "complete one. Use 'auto'."
        )
