"""A study's indicators, from columns of its table or from files of their own."""

from collections.abc import Sequence
from functools import reduce
from pathlib import Path

import numpy as np

from mtc.core.problem import Indicator, Mode
from mtc.core.views import Aggregation
from mtc.runtime.errors import InputError, unknown_name
from mtc.sources.download import find_files
from mtc.tables.figures import Figures
from mtc.tables.problem.indicators import lay_out
from mtc.tables.reading.numbers import parse_numbers
from mtc.tables.reading.options import ReadOptions
from mtc.tables.reading.reader import PathLike, load
from mtc.tables.reading.table import Column, Table, examples


def read_indicators(
    named: Sequence[PathLike],
    tables: Sequence[Table],
    modes: Sequence[Mode],
    groupings: Sequence[Aggregation],
    cache_dir: PathLike | None,
) -> tuple[Indicator, ...]:
    """Each of `named` is a column of `tables`, or a file with labels and one column of figures."""
    names, by_name = [mode.name for mode in modes], {each.name: each for each in groupings}
    found = []
    for name in map(str, named):
        if tables[0].find(name):
            parts = (_facts(table, table.column(name), names) for table in tables)
            values = (lay_out(part, modes, {}, quiet=True).values for part in parts)
            found.append(Indicator(name, reduce(np.fmax, values)))  # a file is NaN beyond its rows
        elif Path(name).suffix or Path(name).exists():
            # Settings such as a sheet or a header row describe the study's table, not this one.
            own = tables[0].options
            read = ReadOptions(decimal=own.decimal, encoding=own.encoding, day_first=own.day_first)
            table = load(find_files(name, cache_dir), read)
            facts = _facts(table, _figures(table, [*names, *by_name]), [*names, *by_name])
            found.append(lay_out(facts, modes, by_name, quiet=False))
        else:
            raise InputError(
                f"No file has that name, nor a column of {tables[0].name}: "
                f"{unknown_name('indicator', name, tables[0].columns)}"
            )
    return tuple(found)


def _figures(table: Table, labels: Sequence[str]) -> str:
    rest = [header for header in table.columns if header not in map(table.find, labels)]
    if len(rest) != 1 or len(table.columns) == 1:
        raise InputError(
            f"{table.name} has the columns {examples(table.columns)}. An indicator needs some of "
            f"{examples(labels)} and one column of figures. Rename or drop the others."
        )
    return rest[0]


def _facts(table: Table, figures: str, labels: Sequence[str]) -> Figures:
    columns = {name: Column.of(table, header) for name in labels if (header := table.find(name))}
    return Figures.of(figures, table, columns, parse_numbers(table, figures))
