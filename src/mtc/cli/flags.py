"""The flags of `mtc fill` and `mtc complete`."""

import argparse
from functools import partial


def add_flags(parser: argparse.ArgumentParser, fill: bool) -> None:
    """A flag left as None takes the default of the API."""
    parser.set_defaults(fill=fill)
    flag = parser.add_argument_group("tables (flags marked + may be repeated)").add_argument
    several = partial(flag, action="append", default=[])
    flag("observed", nargs="*", metavar="OBSERVED", help="the known cells: like files, or a folder")
    several("--coarse", metavar="FILE", help="+ a table of totals")
    several("--mean", metavar="FILE", help="+ a coarse table that holds means")
    several("--group", metavar="COLUMN=MODE", help="+ a coarse column and the mode it groups")
    several("--map", metavar="FILE", help="+ such as county, state and any weight")
    several("--ordered", metavar="COLUMN", help="+ a mode with an order, besides dates")
    flag("--value", metavar="COLUMN", help="the column of values, where that is not plain")
    flag(
        "--absent",
        choices=("zero", "unknown"),
        default="zero",
        help="what a row missing from a coarse table means (zero)",
    )

    flag("--layout", metavar="FILE", help="read the table as this YAML says")
    several("--mark", metavar="MARK=MEANING", help="+ 0, withheld, 1-9, 'not applicable', unknown")
    several("--select", metavar="COLUMN=LABEL", help="+ use only these rows")
    several("--trust", metavar="FILE", help="+ a coarse table that is met where tables disagree")
    several("--mode", metavar="COLUMN", help="+ a column of labels; others are then ignored")
    several("--total", metavar="COLUMN=LABEL", help="+ a label that totals the column's others")
    flag("--no-totals", action="store_true", help="look for no totals among the rows")
    flag("--no-calendar", action="store_true", help="leave the map of dates to periods unknown")
    several("--withheld", metavar="[MARK=]RANGE", help="+ where unknown cells lie, such as 1-9")
    flag("--flag", metavar="COLUMN", help="where it is not blank, the value is withheld")
    flag("--rounded", type=float, metavar="STEP", help="published figures are rounded to this")
    several("--indicator", metavar="COLUMN_OR_FILE", help="+ what the cells are expected to follow")
    flag("--denominator", metavar="COLUMN_OR_FILE", help="no count exceeds it; rates are of it")
    flag("--standard-error", metavar="COLUMN", help="makes the figures beside it uncertain")
    flag("--margin-of-error", metavar="COLUMN", help="the same, for margins of 90%%")

    flag = parser.add_argument_group("time").add_argument
    flag("--to", metavar="STEP", help="bring totals down to day, week, month, quarter or year")
    flag(
        "--conversion", metavar="RULE", help="a period is the sum, mean, first or last of its steps"
    )
    flag("--cumulative", action="store_true", help="values are running totals, and never fall")
    flag("--year-starts", type=int, metavar="MONTH", help="years are fiscal, and begin then (1-12)")
    flag("--window", type=int, metavar="N", help="each total covers the N steps up to its date")

    flag = parser.add_argument_group("output").add_argument
    flag("-o", "--output", metavar="FILE", help=".csv, .tsv, .csv.gz, .xlsx or .parquet")
    flag("--same-layout", action="store_true", help="write the file back in its own shape")
    flag("--write-layout", metavar="FILE", help="save how the table was read, to edit and replay")
    flag("--save", metavar="FILE", help="also store the result, maps included, for mtc.load")
    flag("--report", metavar="FILE", help="also write a page of HTML with pictures")
    flag("--basis", action="store_true", help="add a column that says what each cell rests on")
    flag("--whole", action="store_true", help="estimate whole numbers")
    flag("--level", type=float, metavar="X", help="of the intervals (0.9); 1 gives proven bounds")
    flag("--dry-run", action="store_true", help="say how the files are understood, and stop")
    flag("-q", "--quiet", action="store_true", help="print only warnings and errors")

    flag = parser.add_argument_group("method").add_argument
    flag("--method", default="auto", metavar="NAME", help="auto, mtc, mtc-exact, raking, ...")
    flag("--rank", type=int, metavar="N", help="components (auto chooses; otherwise 10)")
    flag("--max-iter", type=int, metavar="N", help="the most iterations (200)")
    flag("--tol", type=float, metavar="X", help="stop at this relative change (1e-5); 0 never does")
    flag("--random-state", type=int, metavar="N", help="the seed (0)")
    flag("--scheduler", metavar="ADDRESS", help="run on Dask: local, or such as tcp://host:8786")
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
    flag("--repeat", type=int, metavar="N", help="of rows with the same labels, use the Nth")
