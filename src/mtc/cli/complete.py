"""`mtc fill` and `mtc complete`: from flags to the API's arguments, and from a result to files."""

import argparse
import sys
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mtc.api import check_method, complete_problem, complete_shards, joins_time
from mtc.core.problem import Problem
from mtc.methods.contract import Options
from mtc.methods.progress import progress
from mtc.report.understanding import output_warning, rows_as_read, understanding
from mtc.result import Result
from mtc.runtime.atomic import atomic_path, check_writable
from mtc.runtime.compiling import interpret_if_tiny
from mtc.runtime.errors import InputError
from mtc.runtime.paths import file_name, is_url, names_folder, real_path
from mtc.tables import published, refilling
from mtc.tables.inputs import Inputs, listed
from mtc.tables.layout.layout import Layout
from mtc.tables.layout.text import layout_text
from mtc.tables.layout.unfolding import Rectangle
from mtc.tables.problem.build import read_tables
from mtc.tables.reading.files import files_of
from mtc.tables.reading.options import ReadOptions
from mtc.tables.reading.table import warn
from mtc.tables.writing import check_output

if TYPE_CHECKING:
    from mtc.cluster.ingestion import Reading

UNSAVED = (
    "to", "conversion", "cumulative", "year_starts", "window", "standard_error", "margin_of_error",
    "denominator", "rounded", "indicator",
)  # fmt: skip


def complete(args: argparse.Namespace) -> None:
    options = Options(**_given(args, Options), factors=bool(args.save))
    check_method(args.method)
    inputs = _inputs(args)
    read = [*args.observed, *inputs.coarse, *args.map, *args.indicator, *listed(args.denominator)]
    outputs = _checked_outputs(args, read)
    if args.scheduler is None:
        if args.own_process:
            interpret_if_tiny(0)
        with progress("reading", not args.quiet):
            problem, value_name, layout, source = read_tables(inputs)
        if args.own_process:
            interpret_if_tiny(problem.size + len(problem.totals or ()))
        _show_layout(args, problem, layout)
        if args.same_layout and args.output:
            refilling.check_same_layout(source.rectangles, problem.published, args.output)
        write = partial(_refill, source.rectangles[0], layout) if args.same_layout else _write
        del source  # its sheets may be large
        if _announce(args, problem, understanding(problem, value_name)):
            result = complete_problem(problem, value_name, args.method, options, not args.quiet)
            _deliver(args, result, write, None, outputs)
    else:
        _on_cluster(args, inputs, options, outputs)


def _on_cluster(
    args: argparse.Namespace, inputs: Inputs, options: Options, outputs: Sequence[str]
) -> None:
    from mtc.cluster.completion import sharded  # slow to import
    from mtc.cluster.filling import Filling

    if args.same_layout:
        raise InputError("--same-layout needs the file on this machine. Leave out --scheduler.")
    with sharded(args.scheduler, inputs, args.method) as shards:
        reading = None if isinstance(shards, Filling) else shards.reading
        if reading is None and (args.save or args.report):
            raise InputError(
                "Workers fill this table in parts, which leaves no model for --save or --report. "
                "Leave those out, or --scheduler."
            )
        _show_layout(args, shards.problem, shards.layout)
        if _announce(args, shards.problem, shards.in_words()):
            result = complete_shards(shards, options, not args.quiet)
            _deliver(args, result, _write, reading, outputs)


def _show_layout(args: argparse.Namespace, problem: Problem, layout: Layout) -> None:
    if not (args.dry_run or args.write_layout):
        return
    text = layout_text(layout, _name(args))
    if flags := [f"--{n.replace('_', '-')}" for n in UNSAVED if getattr(args, n)]:
        text += f"\n# These are no part of a layout, so give them again: {' '.join(flags)}\n"
    if args.write_layout:
        with atomic_path(args.write_layout) as temporary:
            temporary.write_text(text, encoding="utf-8")
    if args.dry_run:
        print(text)
        if problem.published is not None:
            print(rows_as_read(problem.published), end="\n\n")


def _name(args: argparse.Namespace) -> str:
    return file_name([*args.observed, *args.coarse, *args.mean][0])


def _write(args: argparse.Namespace, result: Result) -> None:
    if args.fill and not result.problem.listed:  # there were only totals
        published.write(result.to_table(), args.output, not args.quiet)
    else:
        result.write(args.output, show_progress=not args.quiet, basis=args.basis)


def _refill(rectangle: Rectangle, layout: Layout, args: argparse.Namespace, result: Result) -> None:
    assert result.problem.published is not None
    filled = published.with_useful_digits(result.to_table())
    refilling.write_same_layout(rectangle, layout, result.problem.published, filled, args.output)


def _announce(args: argparse.Namespace, problem: Problem, understood: str) -> bool:
    """Say how the tables were read. False if that is all that was asked."""
    if args.dry_run or not args.quiet:
        print(understood, file=sys.stdout if args.dry_run else sys.stderr)
    if large := output_warning(problem, ".parquet" if _by_workers(args) else args.output or ".csv"):
        warn(large)
    going_on = bool(args.output) and not args.dry_run
    if going_on and not args.quiet:
        print(f"Completing with '{args.method}'", file=sys.stderr)
    return going_on


def _deliver(
    args: argparse.Namespace,
    result: Result,
    write: Callable[[argparse.Namespace, Result], None],
    reading: "Reading | None",
    outputs: Sequence[str],
) -> None:
    if args.save:  # first, so that a disk too small for the table does not cost the fit
        result.save(args.save)
    write(args, result)
    if args.report:
        page = _page(result, reading, _name(args))
        with atomic_path(args.report) as temporary:
            temporary.write_text(page, encoding="utf-8")
    if not args.quiet:
        print(result.summary())
        print(f"Wrote {' and '.join(outputs)}")


def _page(result: Result, reading: "Reading | None", name: str) -> str:
    from mtc.report import recovery, tables  # Matplotlib is slow to import

    if reading is None:
        return recovery.page_of(result, name)
    about = {"name": name, "simulated": False, "notes": [], "value_name": result.value_name}
    record = reading.counted(recovery.account(result))
    return recovery.write(about, record, tables.maps(result.maps), *recovery.draw(about, record))


def _by_workers(args: argparse.Namespace) -> bool:
    sharding = args.scheduler is not None and not args.fill
    return sharding and bool(args.output) and names_folder(args.output)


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
        layout=args.layout,
        marks=_marks(args.mark),
        select=_labels("--select", args.select, "unit=NR") or None,
        trust=[coarse.index(table) if table in coarse else table for table in args.trust],
        to=args.to,
        conversion=args.conversion,
        cumulative=args.cumulative,
        year_starts=args.year_starts,
        window=args.window,
        standard_error=args.standard_error,
        margin_of_error=args.margin_of_error,
        denominator=args.denominator,
        joining=joins_time(args.method),
        fill=args.fill,
    )


def _marks(given: Sequence[str]) -> dict[str, str] | None:
    marks: dict[str, str] = {}
    for each in given:
        mark, named, meaning = each.rpartition("=")
        if not named:
            raise InputError(f"--mark {each}: write MARK=MEANING, such as c=1-5 or x=withheld.")
        if marks.setdefault(mark, meaning) != meaning:
            raise InputError(f"--mark gives '{mark}' two meanings. Keep one.")
    return marks or None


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
    return False if none else _labels("--total", pairs, "county=State") or None


def _labels(flag: str, pairs: Sequence[str], example: str) -> dict[str, list[str]]:
    labels: dict[str, list[str]] = {}
    for pair in pairs:
        column, named, label = pair.partition("=")
        if not (column.strip() and named):
            raise InputError(f"{flag} {pair}: write COLUMN=LABEL, such as {example}.")
        labels.setdefault(column.strip(), []).append(label.strip())
    return labels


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


def _exists(path: str) -> bool:
    """On a disk."""
    return isinstance(real := real_path(path), Path) and real.exists()


def _checked_outputs(args: argparse.Namespace, inputs: Sequence[str]) -> list[str]:
    outputs = list(filter(None, [args.output, args.save, args.report, args.write_layout]))
    matched = (name for each in inputs if not _exists(each) for name, _ in files_of(each))
    sources = [real_path(each) for each in (*inputs, *matched) if is_url(each) or _exists(each)]
    for output in outputs:
        if output is args.output and _by_workers(args):
            from mtc.cluster.output import check_folder

            check_folder(output)
        else:
            check_writable(output)
        target = real_path(output)
        for source in sources:
            nested = target.is_relative_to(source) or source.is_relative_to(target)
            linked = _exists(output) and isinstance(source, Path) and source.exists()
            if nested or (linked and Path(target).samefile(source)):
                raise InputError(f"Writing {output} would change an input. Choose another name.")
    if len(set(map(real_path, outputs))) < len(outputs):
        raise InputError(
            "Two of --output, --save, --report and --write-layout name the same file. Give each "
            "its own."
        )
    if args.output and not _by_workers(args):
        check_output(args.output)
    return outputs
