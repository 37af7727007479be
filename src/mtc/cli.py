"""The `mtc` command. Each subcommand imports only what it needs, so that it starts quickly."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import click

from mtc import __version__
from mtc.runtime.errors import InputError

FAILED, MISUSED, INTERRUPTED = 1, 2, 130
EXAMPLE = """example:
  mtc complete observed.csv --coarse by_state.csv --coarse by_week.csv \\
      --group state=county --group week=date --map county_state.csv --output completed.csv
"""


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    if arguments[:1] == ["run"]:  # the flags are Kedro's, --help included
        return _guarded(partial(_run, arguments[1:]))
    parser = _parser()
    if not arguments:
        parser.print_help()
        return MISUSED
    args = parser.parse_args(arguments)
    return _guarded(partial(args.command, args))


# Kedro takes a project's commands from this group, so `kedro run` and `mtc run` are one.
@click.group(name="mtc")
def cli() -> None:
    pass


@cli.command(add_help_option=False, context_settings={"ignore_unknown_options": True})
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def run(arguments: tuple[str, ...]) -> None:
    """Run the pipeline."""
    raise SystemExit(main(["run", *arguments]))


def _guarded(command: Callable[[], int | None]) -> int:
    """Run a command so that what a user can cause ends in one line, not in a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # labels that the terminal lacks
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        try:
            status = command() or 0
            sys.stdout.flush()
            return status
        except KeyboardInterrupt:
            _say("mtc: interrupted. No file was left half-written.")
            return INTERRUPTED
        except BrokenPipeError:  # as after `| head`; Python would complain again on exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except MemoryError:
            _say("mtc: error: Out of memory. Use a smaller table or rank, or a larger machine.")
        except (InputError, OSError) as error:
            _say(f"mtc: error: {error}")
        return FAILED


def _say(line: str) -> None:
    print(line, file=sys.stderr)


def _complete(args: argparse.Namespace) -> None:
    from mtc.api import check_method, complete_problem
    from mtc.methods.contract import Options
    from mtc.report.summary import dimensions
    from mtc.tables.problem.build import build_problem
    from mtc.tables.reading.reader import ReadOptions

    options = Options(**_given(args, Options))
    read = ReadOptions(**_given(args, ReadOptions))
    check_method(args.method)
    coarse = args.coarse + [table for table in args.mean if table not in args.coarse]
    _check_outputs(args, [*filter(None, [args.observed]), *coarse, *args.map])
    problem, value_name = build_problem(
        args.observed,
        coarse,
        _groups(args.group),
        args.map,
        value=args.value,
        ordered=args.ordered,
        means=[coarse.index(table) for table in args.mean],
        absent=args.absent,
        read=read,
    )
    bars = not args.quiet and sys.stderr.isatty()
    if not args.quiet:
        _say(f"Completing {dimensions(problem)} with '{args.method}'")
    result = complete_problem(problem, value_name, args.method, options, bars)
    if args.save:  # first, so that a disk too small for the table does not cost the fit
        result.save(args.save)
    result.write(args.output, show_progress=bars)
    if not args.quiet:
        print(result.summary())
        print(f"Wrote {' and '.join(filter(None, [args.output, args.save]))}")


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


def _check_outputs(args: argparse.Namespace, inputs: Sequence[str]) -> None:
    from mtc.runtime.atomic import check_writable, real_path
    from mtc.tables.export import check_output

    sources = [real_path(each) for each in inputs]
    for output in filter(None, [args.output, args.save]):
        check_writable(output)
        target = real_path(output)
        for source in filter(Path.exists, sources):
            if target.is_relative_to(source) or (target.exists() and target.samefile(source)):
                raise InputError(f"Writing {output} would change an input. Choose another name.")
    if args.save and real_path(args.save) == real_path(args.output):
        raise InputError("--output and --save name the same file. Give each its own.")
    check_output(args.output)


def _run(arguments: list[str]) -> int:
    from mtc.project import folder as project

    return project.run(arguments)


def _init(args: argparse.Namespace) -> None:
    from mtc.project import folder as project

    project.init(args.folder)
    print(f"Laid out a project in {args.folder.resolve()}. Edit conf/, then `mtc run` there.")


def _prune(args: argparse.Namespace) -> None:
    from mtc.project import folder as project

    versions = project.prune(args.folder, args.keep, args.dry_run)
    for version in versions:
        print(version)
    verb = "Would remove" if args.dry_run else "Removed"
    print(f"{verb} {len(versions)} old version{'' if len(versions) == 1 else 's'}.")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation would stop working as soon as a similar flag was added.
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(MISUSED, f"mtc: error: {message}. See `{self.prog} --help`.\n")


def _parser() -> _Parser:
    about = "Recover a fine-grained table from a few of its cells and its coarse totals."
    parser = _Parser(prog="mtc", description=about, epilog=EXAMPLE)
    parser.add_argument("--version", action="version", version=f"mtc {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(name: str, about: str, command: Any, **settings: Any) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=about, description=about, **settings)
        subparser.set_defaults(command=command)
        return subparser

    usage = "%(prog)s [OBSERVED] --output FILE [options]"
    _add_flags(add("complete", "complete your own tables", _complete, usage=usage, epilog=EXAMPLE))
    add("run", "run a pipeline; takes the flags of `kedro run`", None)
    init = add("init", "lay out conf/ and data/ to edit", _init)
    prune = add("prune", "remove old versions of catalog entries", _prune)
    for each in (init, prune):
        each.add_argument("folder", nargs="?", type=Path, default=Path(), help="default: here")
    prune.add_argument("--keep", type=int, default=3, metavar="N", help="newest to keep (3)")
    prune.add_argument("--dry-run", action="store_true", help="only list what would go")
    return parser


def _add_flags(parser: argparse.ArgumentParser) -> None:
    """The flags of `mtc complete`. One left as None takes the default of the API."""
    flag = parser.add_argument_group("tables (flags marked + may be repeated)").add_argument
    several = partial(flag, action="append", default=[])
    flag("observed", nargs="?", metavar="OBSERVED", help="the known cells, if there are any")
    several("--coarse", metavar="FILE", help="+ a table of totals")
    several("--mean", metavar="FILE", help="+ a coarse table that holds means")
    several("--group", metavar="COLUMN=MODE", help="+ a coarse column and the mode it groups")
    several("--map", metavar="FILE", help="+ two columns, such as county and state")
    several("--ordered", metavar="COLUMN", help="+ a mode with an order, besides dates")
    flag("--value", metavar="COLUMN", help="the column of values, where that is not plain")
    flag(
        "--absent",
        choices=("zero", "unknown"),
        default="zero",
        help="what a row missing from a coarse table means (zero)",
    )

    flag = parser.add_argument_group("output").add_argument
    flag("-o", "--output", required=True, metavar="FILE", help=".csv, .tsv, .csv.gz or .parquet")
    flag("--save", metavar="FILE", help="also store the result, maps included, for mtc.load")
    flag("-q", "--quiet", action="store_true", help="print only warnings and errors")

    flag = parser.add_argument_group("method").add_argument
    flag("--method", default="auto", metavar="NAME", help="auto, mtc, mtc-exact, raking, ...")
    flag("--rank", type=int, metavar="N", help="components (auto chooses; otherwise 10)")
    flag("--max-iter", type=int, metavar="N", help="the most iterations (200)")
    flag("--tol", type=float, metavar="X", help="stop at this relative change (1e-5); 0 never does")
    flag("--random-state", type=int, metavar="N", help="the seed (0)")
    flag("--reconcile", action="store_true", help="make a factor method meet the totals")
    flag(
        "--no-recover-maps",
        dest="recover_maps",
        action="store_false",
        help="do not estimate unknown maps, which may undo the anonymity of locations",
    )

    flag = parser.add_argument_group("read settings (each is detected unless given)").add_argument
    flag("--encoding", metavar="NAME", help="such as utf-8 or cp1250")
    flag("--delimiter", metavar="MARK", help="one punctuation mark, or tab")
    flag("--header-row", type=int, metavar="N", help="counted from 1")
    flag("--sheet", metavar="NAME", help="of a workbook, or the file within a zip archive")
    flag("--decimal", metavar="MARK", help="'.' or ','")
    flag("--day-first", action=argparse.BooleanOptionalAction, help="01/02/2020 is in February")
    flag("--missing", action="append", metavar="TEXT", help="+ a spelling of an unknown value")
    flag("--wide", metavar="NAME", help="what the value columns of a wide table are")
