"""`mtc complete`: from flags to the arguments of the API, and from a result to files."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from mtc.api import check_method, complete_problem, complete_shards
from mtc.cluster.completion import sharded
from mtc.cluster.ingestion import Reading
from mtc.cluster.output import check_folder, names_folder
from mtc.core.problem import Problem
from mtc.methods.contract import Options
from mtc.report.understanding import output_warning, understanding
from mtc.result import Result
from mtc.runtime.atomic import atomic_path, check_writable, real_path
from mtc.runtime.errors import InputError
from mtc.tables.export import check_output
from mtc.tables.inputs import Inputs
from mtc.tables.problem.build import read_problem
from mtc.tables.reading.files import files_of
from mtc.tables.reading.options import ReadOptions
from mtc.tables.reading.table import warn


def complete(args: argparse.Namespace) -> None:
    options = Options(**_given(args, Options))
    check_method(args.method)
    inputs = _inputs(args)
    outputs = _checked_outputs(args, [*args.observed, *inputs.coarse, *args.map, *args.indicator])
    if args.scheduler is None:
        problem, value_name = read_problem(inputs)
        if _announce(args, problem, understanding(problem, value_name)):
            result = complete_problem(problem, value_name, args.method, options, not args.quiet)
            _deliver(args, result, None, outputs)
        return
    with sharded(args.scheduler, inputs, args.method) as shards:
        if _announce(args, shards.reading.problem, shards.reading.in_words()):
            result = complete_shards(shards, options, not args.quiet)
            _deliver(args, result, shards.reading, outputs)


def _announce(args: argparse.Namespace, problem: Problem, understood: str) -> bool:
    """Say how the tables were read. False if that is all that was asked."""
    if args.dry_run or not args.quiet:
        print(understood, file=sys.stdout if args.dry_run else sys.stderr)
    if large := output_warning(problem, ".parquet" if _by_workers(args) else args.output or ".csv"):
        warn(large)
    if not (args.dry_run or args.quiet):
        print(f"Completing with '{args.method}'", file=sys.stderr)
    return not args.dry_run


def _deliver(
    args: argparse.Namespace, result: Result, reading: Reading | None, outputs: Sequence[str]
) -> None:
    if args.save:  # first, so that a disk too small for the table does not cost the fit
        result.save(args.save)
    result.write(args.output, show_progress=not args.quiet, basis=args.basis)
    if args.report:
        page = _page(result, reading, Path([*args.observed, *args.coarse, *args.mean][0]).name)
        with atomic_path(args.report) as temporary:
            temporary.write_text(page, encoding="utf-8")
    if not args.quiet:
        print(result.summary())
        print(f"Wrote {' and '.join(outputs)}")


def _page(result: Result, reading: Reading | None, name: str) -> str:
    from mtc.report import recovery, tables  # Matplotlib is slow to import

    if reading is None:
        return recovery.page_of(result, name)
    about = {"name": name, "simulated": False, "notes": [], "value_name": result.value_name}
    record = reading.counted(recovery.account(result))
    return recovery.write(about, record, tables.maps(result.maps), *recovery.draw(about, record))


def _by_workers(args: argparse.Namespace) -> bool:
    return args.scheduler is not None and bool(args.output) and names_folder(args.output)


def _inputs(args: argparse.Namespace) -> Inputs:
    coarse = args.coarse + [table for table in args.mean if table not in args.coarse]
    return Inputs(
        observed=args.observed[0] if len(args.observed) == 1 else args.observed or None,
        coarse=coarse,
        groups=_groups(args.group),
        maps=args.map,
        value=args.value,
        ordered=args.ordered,
        means=[coarse.index(table) for table in args.mean],
        absent=args.absent,
        read=ReadOptions(**_given(args, ReadOptions)),
        withheld=_withheld(args.withheld),
        flag=args.flag,
        rounded=args.rounded,
        modes=args.mode or None,
        totals=_totals(args.total, args.no_totals),
        indicator=args.indicator or None,
        calendar=not args.no_calendar,
    )


def _withheld(given: Sequence[str]) -> dict[str | None, str] | None:
    ranges: dict[str | None, str] = {}
    for each in given:
        marker, named, ends = each.rpartition("=")
        if ranges.setdefault(marker if named else None, ends) != ends:
            raise InputError(f"--withheld {each}: those cells have a range already. Keep one.")
    return ranges or None


def _totals(pairs: Sequence[str], none: bool) -> dict[str, list[str]] | bool | None:
    if none and pairs:
        raise InputError("--total names a total, and --no-totals says there is none. Keep one.")
    totals: dict[str, list[str]] = {}
    for pair in pairs:
        column, named, label = pair.partition("=")
        if not (column.strip() and named):
            raise InputError(f"--total {pair}: write COLUMN=LABEL, such as county=State.")
        totals.setdefault(column.strip(), []).append(label.strip())
    return False if none else totals or None


def _given(args: argparse.Namespace, settings: Any) -> dict[str, Any]:
    """The flags that were given and are named as fields of a dataclass."""
    values = {each.name: getattr(args, each.name, None) for each in fields(settings)}
    return {name: value for name, value in values.items() if value is not None}


def _groups(pairs: Sequence[str]) -> dict[str, str]:
    groups: dict[str, str] = {}
    for pair in pairs:
        column, _, mode = (part.strip() for part in pair.partition("="))
        if not (column and mode):
            raise InputError(f"--group {pair}: write COLUMN=MODE, such as state=county.")
        if groups.setdefault(column, mode) != mode:
            raise InputError(f"--group gives '{column}' two modes. Keep one.")
    return groups


def _checked_outputs(args: argparse.Namespace, inputs: Sequence[str]) -> list[str]:
    outputs = list(filter(None, [args.output, args.save, args.report]))
    matched = (name for each in inputs if not Path(each).exists() for name, _ in files_of(each))
    sources = list(filter(Path.exists, map(real_path, [*inputs, *matched])))
    for output in outputs:
        (check_folder if output is args.output and _by_workers(args) else check_writable)(output)
        target = real_path(output)
        for source in sources:
            nested = target.is_relative_to(source) or source.is_relative_to(target)
            if nested or (target.exists() and target.samefile(source)):
                raise InputError(f"Writing {output} would change an input. Choose another name.")
    if len(set(map(real_path, outputs))) < len(outputs):
        raise InputError(
            "Two of --output, --save and --report name the same file. Give each its own."
        )
    if args.output and not _by_workers(args):
        check_output(args.output)
    return outputs
