"""What each column of a user's tables is: a mode, a grouping of one, or the values."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mtc.runtime.errors import InputError, unknown_name
from mtc.tables.problem.wide import find_spread, melt, without_total
from mtc.tables.reading.dates import names_time
from mtc.tables.reading.numbers import holds_numbers, parse_numbers
from mtc.tables.reading.table import Column, Table, examples, header_key, warn

VALUE_NAMES = ("value", "values", "count", "total", "n", "sum", "mean", "amount", "quantity")
EXPORTED = ("observed", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Facts:
    """A long table: its label columns, and a value for each row (NaN for a blank)."""

    table: Table
    columns: dict[str, Column]
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Roles:
    """The tables, each header spelt as the first table to have it does."""

    observed: Facts | None
    coarse: list[Facts]
    maps: dict[str, tuple[Column, Column]]  # grouping -> its fine labels and their groups
    modes: list[str]
    groups: dict[str, str]  # grouping -> mode
    ordered: list[str]
    value: str

    @property
    def facts(self) -> list[Facts]:
        return [self.observed, *self.coarse] if self.observed else self.coarse


def assign_roles(
    observed: Table | None,
    coarse: Sequence[Table],
    maps: Sequence[Table],
    groups: Mapping[str, str],
    value: str | None,
    ordered: Sequence[str],
) -> Roles:
    spelling: dict[str, str] = {}

    def spell(name: object) -> str:
        return spelling.setdefault(header_key(name), str(name))

    def respell(table: Table) -> Table:
        return table.with_frame(table.frame.rename(columns=spell))

    tables = [_without_marks(respell(t)) for t in (observed, *coarse) if t is not None]
    maps = [respell(table) for table in maps]
    groups = {spell(name): spell(mode) for name, mode in groups.items()}
    ordered = [spell(name) for name in ordered]
    value = value and spell(value)
    first_coarse = int(observed is not None)

    named = {*groups, *groups.values(), *ordered, *(c for each in maps for c in each.columns)}
    free = [name for name in groups if not any(t.find(name) for t in tables[first_coarse:])]
    for index, table in enumerate(tables):
        others = [*tables[:index], *tables[index + 1 :], *maps]
        if not table.find(value or "value") and (
            spread := find_spread(table, others, named, free * (index >= first_coarse), groups)
        ):
            table, headers = without_total(table, spread[0])
            tables[index] = melt(table, headers, spread[1], value or spell("value"))
    if value and not any(table.find(value) for table in tables):
        tables[0].column(value)

    facts: list[Facts] = []
    names: list[str] = []
    for table in tables:
        names.append(_value_column(table, [value or "value", *names], named, tables))
        if table.untyped and names[-1] != value and re.fullmatch(r"-?[\d.,]+", names[-1]):
            raise InputError(
                f"{table.name} seems to have no header: its values are called '{names[-1]}'. Add "
                "a row of column names or, if that is the name, give it as 'value'."
            )
        columns = {name: Column.of(table, name) for name in table.columns if name != names[-1]}
        facts.append(Facts(table, columns, parse_numbers(table, names[-1])))
        named |= set(columns)
    fine = facts[0] if observed is not None else None
    views = facts[first_coarse:]
    groups = _infer_groups(fine, views, maps) | groups
    modes = _modes(fine, views, groups)
    for name in ordered:
        if name not in modes:
            raise unknown_name("ordered column", name, modes)
    for each in facts:
        _refuse_stray_columns(each, [*tables, *maps], [*ordered, *groups, *groups.values()])
    return Roles(fine, views, _match_maps(maps, groups), modes, groups, ordered, names[0])


def _without_marks(table: Table) -> Table:
    """Without a column of remarks, or the marks that follow the values in a table we exported."""
    remarks = table.find("note", "notes", "comment", "comments", "footnote", "footnotes")
    if remarks and "" in Column.of(table, remarks).texts:
        table = table.with_frame(table.frame.drop(columns=remarks))
    extra = [name for name in EXPORTED if name in table.columns[2:]]
    marks = set(Column.of(table, extra[0]).texts) if extra[:1] == ["observed"] else {""}
    if {mark.lower() for mark in marks} <= {"true", "false"}:
        return table.with_frame(table.frame.drop(columns=extra))
    return table


def _value_column(
    table: Table, preferred: Sequence[str], named: Collection[str], tables: Sequence[Table]
) -> str:
    if found := table.find(*preferred):
        return found
    unnamed = [name for name in table.columns if name not in named]
    numeric = [name for name in unnamed if not len(table) or holds_numbers(table, name)]
    if len(numeric) > 1:
        # An `hour` is a label, while `hours` are an amount.
        numeric = [n for n in numeric if not names_time(n) or n.lower().endswith("s")] or numeric
    if len(numeric) > 1:
        usual = [name for name in numeric if header_key(name) in VALUE_NAMES]
        measured = [name for name in numeric if (parse_numbers(table, name) % 1 != 0).any()]
        if len(usual) == 1 or len(measured) > 1:
            numeric = usual if len(usual) == 1 else numeric
        elif not all(_told_apart_without(each, numeric) for each in tables):
            numeric = measured or _counts_among(numeric, table, tables)
    if len(numeric) == 1:
        return numeric[0]
    if not numeric:
        raise InputError(
            f"{table.name} has no column of values among {examples(table.columns, 12)}. Name it "
            "with 'value', and check that the first row is the header."
        )
    raise InputError(
        f"{table.name} has several columns of numbers: {examples(numeric)}. If one holds the "
        "values, name it with 'value'. If each stands for a label, say what they are with the "
        "read setting 'wide'."
    )


def _counts_among(names: list[str], table: Table, tables: Sequence[Table]) -> list[str]:
    """Of columns of whole numbers, those that may be the values: rows differ without them."""
    possible = [
        name
        for name in names
        if all(_told_apart_without(each, [name]) for each in tables if each and each.find(name))
    ]
    last = table.columns[-1]
    most_varied = max(reversed(possible), key=lambda n: table.frame[n].nunique(), default=last)
    return [last] if most_varied == last and last in names else possible or names


def _told_apart_without(table: Table, names: Sequence[str]) -> bool:
    """Whether rows differ without `names`, which are then unlikely to be labels."""
    rest = [name for name in table.columns if name not in names]
    return bool(rest) and len(table) > 0 and not table.frame[rest].head(50_000).duplicated().any()


def _infer_groups(
    fine: Facts | None, views: Sequence[Facts], maps: Sequence[Table]
) -> dict[str, str]:
    """A map from an observed column to a coarse one says what the latter groups."""
    groups = {}
    for table in maps:
        modes = [name for name in table.columns if fine and name in fine.columns]
        for name in table.columns:
            if len(modes) == 1 and name != modes[0] and any(name in v.columns for v in views):
                groups[name] = modes[0]
    return groups


def _modes(fine: Facts | None, views: Sequence[Facts], groups: Mapping[str, str]) -> list[str]:
    coarse_names = list(dict.fromkeys(name for view in views for name in view.columns))
    if fine is not None:
        for name in [name for name in fine.columns if name in groups]:
            if groups[name] not in fine.columns or groups[name] == name:
                raise InputError(
                    f"'{name}' is a column of {fine.table.name}, so it cannot group "
                    f"'{groups[name]}'. Write each group as coarse column = the column it groups."
                )
            warn(f"{fine.table.name}: the coarse column '{name}' is not used. Give it as a map.")
            del fine.columns[name]
        modes = list(fine.columns)
    else:
        modes = list(dict.fromkeys(groups.get(name, name) for name in coarse_names))
    for name, mode in groups.items():
        if name not in coarse_names:
            raise unknown_name("coarse column", name, coarse_names)
        if mode in groups:
            raise InputError(f"'{name}' must group a fine column, and '{mode}' is a coarse one.")
        if mode not in modes:
            raise unknown_name("column to group", mode, modes)
    for view in views:
        covered = [groups.get(name, name) for name in view.columns]
        for name, mode in zip(view.columns, covered, strict=True):
            if mode not in modes:
                guess = next((each for each in modes if each not in covered), None)
                raise InputError(
                    f"{view.table.name}: '{name}' is not among the fine columns "
                    f"({', '.join(modes)}). "
                    + (f"Say which it groups, as in {name}={guess}." if guess else "Drop it.")
                )
            if covered.count(mode) > 1:
                raise InputError(
                    f"{view.table.name} has two columns for '{mode}'. Keep the finer one."
                )
    if len(modes) < 2:
        raise InputError(
            f"A table needs at least two label columns beside its values; found {len(modes)}."
        )
    return modes


def _match_maps(
    maps: Sequence[Table], groups: Mapping[str, str]
) -> dict[str, tuple[Column, Column]]:
    matched: dict[str, tuple[Column, Column]] = {}
    for table in maps:
        names = [name for name, mode in groups.items() if {name, mode} <= set(table.columns)]
        if not names:
            pairs = "; ".join(f"{mode} and {name}" for name, mode in groups.items())
            raise InputError(
                f"{table.name} has the columns {examples(table.columns)}, so it fits no coarse "
                f"table. A map needs a fine column and its group ({pairs or 'none is declared'})."
            )
        for name in names:
            if name in matched:
                raise InputError(f"{table.name} is a second map for '{name}'. Give one.")
            group = Column.of(table, name)
            filled = table.where(np.array([bool(text) for text in group.texts], bool)[group.codes])
            matched[name] = (Column.of(filled, groups[name]), Column.of(filled, name))
    return matched


def _refuse_stray_columns(facts: Facts, tables: Sequence[Table], meant: Collection[str]) -> None:
    """An identifier or a description, taken for a mode, would multiply the table for nothing."""
    rows, source = len(facts.table), facts.table.name
    for name, column in facts.columns.items():
        size = len(column.distinct)
        shared = sum(name in table.columns for table in tables) > 1
        if rows < 30 or size < 2 or shared or name in meant or names_time(name):
            continue
        if size == rows or size > max(1000, 0.5 * rows):
            raise InputError(
                f"{source}: '{name}' has {size:,} labels in {rows:,} rows and is in no other "
                "table, so it looks like an identifier. Drop that column."
            )
        for other in facts.columns.values():
            if other is not column and 4 * len(other.distinct) <= rows:
                implied = np.empty(len(other.distinct), column.codes.dtype)
                implied[other.codes] = column.codes
                if (implied[other.codes] == column.codes).all():
                    raise InputError(
                        f"{source}: '{name}' only describes '{other.name}': each label of "
                        f"'{other.name}' always has the same one. Drop that column."
                    )
