"""The `mtc` command. Each subcommand imports only what it needs, so that it starts quickly."""

import argparse
import atexit
import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import click

from mtc import __version__
from mtc.cli.flags import add_flags
from mtc.runtime.errors import InputError
from mtc.runtime.paths import require_local

FAILED, MISUSED, INTERRUPTED = 1, 2, 130
OBJECTS_BETWEEN_COLLECTIONS = 50_000  # at Python's 700, they take a tenth of a small table's time
VERBS = {
    "fill": "fill the gaps of a published table, and give it back",
    "complete": "estimate every combination of labels",
}
EXAMPLE = """examples:
  mtc fill export.csv --mark c=1-9 --output filled.csv
  mtc complete observed.csv --coarse by_state.csv --coarse by_week.csv \\
      --map county_state.csv --output completed.csv
"""


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # the process is ours
        _collect_seldom()
    arguments = list(sys.argv[1:] if argv is None else argv)
    if arguments[:1] == ["run"]:  # the flags are Kedro's, --help included
        return _guarded(partial(_run, arguments[1:]))
    parser = _parser()
    if not arguments:
        parser.print_help()
        return MISUSED
    args = parser.parse_args(_with_dashes_joined(arguments))
    args.own_process = argv is None
    if args.command is _complete and not (args.output or args.dry_run or args.write_layout):
        missing = "the following arguments are required: -o/--output"
        parser.exit(MISUSED, f"mtc: error: {missing}. See `mtc {arguments[0]} --help`.\n")
    return _guarded(partial(args.command, args))


def _collect_seldom() -> None:
    """Imports and compiling make a million lasting objects, which Python would search again and
    again for garbage, and twice more on the way out."""
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def _with_dashes_joined(arguments: list[str]) -> list[str]:
    """In `--mark -=0`, argparse would take the mark for a flag."""
    joined: list[str] = []
    for each in arguments:
        if joined[-1:] in (["--mark"], ["--withheld"]) and re.match(r"-+\W*=|-\d", each):
            joined[-1] += f"={each}"
        else:
            joined.append(each)
    return joined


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
    if ours := gc.get_threshold()[0] == OBJECTS_BETWEEN_COLLECTIONS:
        gc.disable()
    from mtc.cli.complete import complete

    if ours:
        gc.freeze()  # what was imported is never garbage
        gc.enable()
    complete(args)


def _example(args: argparse.Namespace) -> None:
    from mtc.sources.simulated.example import write_example

    for path in write_example(require_local(args.folder), args.separate):
        print(f"Wrote {path}, a simulated table.")


def _run(arguments: list[str]) -> int:
    from mtc.project import folder as project

    return project.run(arguments)


def _init(args: argparse.Namespace) -> None:
    from mtc.project import folder as project

    project.init(folder := require_local(args.folder))
    print(f"Laid out a project in {folder.resolve()}. Edit conf/, then `mtc run` there.")


def _prune(args: argparse.Namespace) -> None:
    from mtc.project import folder as project

    versions = project.prune(require_local(args.folder), args.keep, args.dry_run)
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

    usage = "%(prog)s [OBSERVED ...] --output FILE [options]"
    for verb, about in VERBS.items():
        add_flags(add(verb, about, _complete, usage=usage, epilog=EXAMPLE), fill=verb == "fill")
    add("run", "run a pipeline; takes the flags of `kedro run`", None)
    example = add("example", "write a small simulated table to try", _example)
    example.add_argument("--separate", action="store_true", help="cells, totals and a map apart")
    init = add("init", "lay out conf/ and data/ to edit", _init)
    prune = add("prune", "remove old versions of catalog entries", _prune)
    for each in (example, init, prune):
        each.add_argument("folder", nargs="?", default=".", help="default: here")
    prune.add_argument("--keep", type=int, default=3, metavar="N", help="newest to keep (3)")
    prune.add_argument("--dry-run", action="store_true", help="only list what would go")
    return parser
