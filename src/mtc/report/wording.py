"""Numbers, lists and notes as they stand in a sentence."""

import re
from collections.abc import Iterable, Iterator, Sequence

from mtc.core.problem import Problem
from mtc.tables.totals.discrepancy import short_name

# A note on one table begins with its name: a word, or a path with its suffix.
OF_A_TABLE = re.compile(r"(\S+|[^']*?\.\w{1,8}(?: and \d+ more)?): (.*)", re.DOTALL)


def rounded(number: float, digits: int = 3) -> str:
    """To so many digits, but never more coarsely than to a whole number."""
    whole = abs(number) >= 10 ** (digits - 1)
    return f"{(round(number) if whole else float(f'{number:.{digits}g}')) + 0:,.15g}"


def percent(share: float) -> str:
    return f"{rounded(100 * share, 2)}%"


def counted(count: int, one: str, several: str) -> str:
    return f"{count:,} {one if count == 1 else several}"


def listing(items: Sequence[str], most: int = 6) -> str:
    if len(items) > most:
        items = [*items[:most], f"{len(items) - most:,} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def dimensions(problem: Problem) -> str:
    sizes = " x ".join(f"{len(mode):,} {mode.name}" for mode in problem.modes)
    if problem.listed:
        return f"{sizes}: {problem.size:,} cells"
    return f"{sizes} = {problem.size:,} cells"


def one_line(sentence: str) -> str:
    """A label may hold line breaks, or codes that a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", sentence)


def without_folder(note: str) -> str:
    found = OF_A_TABLE.fullmatch(note)
    return f"{short_name(found[1])}: {found[2]}" if found else note


def by_table(notes: Iterable[str]) -> Iterator[str]:
    """Each table's name once, with its notes indented below it."""
    tables: dict[str | None, list[str]] = {}
    for note in notes:
        found = OF_A_TABLE.fullmatch(note)
        tables.setdefault(found and found[1], []).append(found[2] if found else note)
    for table, own in tables.items():
        yield from own if table is None else [f"{short_name(table)}:", *(f"  {n}" for n in own)]
