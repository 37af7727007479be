"""What a map says: which group each label is in and with what weight, or which parent it has."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mtc.runtime.errors import InputError
from mtc.runtime.paths import is_url
from mtc.tables.figures import Figures, Map
from mtc.tables.reading.frames import is_dict
from mtc.tables.reading.kinds import holds_numbers
from mtc.tables.reading.numbers import parse_numbers
from mtc.tables.reading.table import Column, Table, examples, header_key, loose_key, warn

RATIOS = ("res_ratio", "tot_ratio")  # of HUD's files: where people live, then all addresses
WEIGHTS = re.compile(r"weight|share|ratio|fraction|proportion|^afact|^w$|^wt( |$)|percent|pct")
ADDS_UP = 0.005  # published weights are rounded


def is_lookup(given: Any) -> bool:
    """Whether it is a dict from label to group, not one from names to tables."""
    if not is_dict(given) or not given:
        return False
    cells = list(given.values())
    files = all(
        isinstance(each, str)
        and (is_url(each) or Path(each).suffix[1:].isalpha() or Path(each).exists())
        for each in cells[:20]
    )
    return all(map(pd.api.types.is_scalar, cells)) and not files and not isinstance(cells[0], Path)


def from_lookup(
    lookup: Mapping[Any, Any], name: str, tables: Sequence[Table], groups: Mapping[str, str]
) -> Table:
    """A dict as a map table, headed by the columns whose labels its sides match best."""
    table = Table(name, pd.DataFrame({"child": list(lookup), "parent": list(lookup.values())}))
    columns = [
        Column.of(each, header)
        for each in tables
        for header in each.columns
        if each.frame[header].dtype.kind != "f"
    ]

    def best(side: str, among: Sequence[Column]) -> str | None:
        keys = _keys(Column.of(table, side))
        shares = {id(c): len(keys & _keys(c)) / len(keys | _keys(c)) for c in among}
        closest = max(among, key=lambda column: shares[id(column)], default=None)
        return closest.name if closest is not None and shares[id(closest)] else None

    coarse = [
        c
        for c in columns
        if c.name in groups or (c.table is not tables[0] and c.name not in tables[0].columns)
    ]
    group = next((c.name for c in columns if header_key(c.name) == header_key(name)), None)
    member = best("child", [c for c in columns if c.name not in groups])
    parents = _keys(Column.of(table, "parent"))
    nested = [c for c in columns if c.name == member and parents <= _keys(c)]
    group = group or best("parent", coarse) or best("parent", nested or columns)
    member = groups.get(group or "") or member
    if group is None or member is None:
        raise InputError(
            f"{name} fits no table: none has labels like "
            f"{examples(lookup.values() if group is None else lookup, 3)}. "
            "Use the tables' labels, and say in 'groups' which column groups which."
        )
    return table.with_frame(
        table.frame.set_axis([member, "parent" if group == member else group], axis=1)
    )


def _keys(column: Column) -> set[str]:
    return {loose_key(text.removesuffix(" 00:00:00")) for text in column.texts}


def parent_pairs(
    table: Table, figures: Sequence[Figures], groups: Collection[str]
) -> tuple[str, list[tuple[str, str]]] | None:
    """The mode and the pairs of child and parent, if both sides are labels of one column."""
    columns = {name for each in figures for name in each.columns}
    parent = next((name for name in table.columns if "parent" in header_key(name)), None)
    sides = [
        name
        for name in table.columns
        if name != parent
        and (name in columns or len(table.columns) == 2 or header_key(name) in ("child", "code"))
    ]
    sides = [*sides[:1], parent] if parent else sides
    if len(sides) != 2 or not len(table):
        return None
    child, above = (Column.of(table, name) for name in sides)
    if not parent and len(above.distinct) > len(child.distinct):
        child, above = above, child
    if above.name in columns or above.name in groups:
        return None
    labels: dict[str, set[str]] = {}
    for name, column in (pair for each in figures for pair in each.columns.items()):
        if child.name == name or child.name not in columns:
            labels.setdefault(name, set()).update(_keys(column))
    fitting = {
        name: len(keys & _keys(child))
        for name, keys in labels.items()
        if parent or keys & _keys(above)
    }
    if not any(fitting.values()):
        return None
    rows = zip(*(np.array(each.texts, object)[each.codes] for each in (child, above)), strict=True)
    return max(fitting, key=fitting.__getitem__), [(c, p) for c, p in rows if c and p]


def partner(table: Table, name: str) -> str | None:
    """The column to which a map relates `name`: the first that splits its labels, or else the
    first that is more than another name for them."""
    others = [n for n in table.columns if n != name and not WEIGHTS.search(header_key(n))]
    if len(table.columns) > 2:  # numbers after the first two columns are rather weights
        labels = [n for n in others if n in table.columns[:2] or not _holds_amounts(table, n)]
        others = labels or others
    own = table.frame[name].nunique()

    def rank(other: str) -> int:
        if len(table.frame[[name, other]].drop_duplicates()) > own:
            return 0
        return 1 if table.frame[other].nunique() < own else 2

    return min(others, key=rank, default=None)


def _holds_amounts(table: Table, name: str) -> bool:
    """Whether its numbers are no codes, which are whole and all of one length."""
    texts = table.coded(name).texts
    coded = all(map(str.isdecimal, texts)) and len(set(map(len, texts))) == 1
    return holds_numbers(table, name) and (name == table.columns[-1] or not coded)


def infer_groups(
    fine: Figures | None, coarse: Sequence[Figures], maps: Sequence[Table]
) -> dict[str, str]:
    """The finer column that each coarse column groups, as the maps between them show."""
    groups = {}
    known = {name for each in coarse for name in each.columns}
    for table in maps:
        modes = [name for name in table.columns if fine and name in fine.columns]
        if not modes:
            sides = [n for n in table.columns if n in known]
            sides += filter(None, [partner(table, n) for n in sides])
            sizes = {name: table.frame[name].nunique() for name in sides}
            modes = sorted(sides, key=lambda name: (-sizes[name], name in known))[:1]
        for name in table.columns:
            if len(modes) == 1 and name != modes[0] and name in known:
                groups[name] = modes[0]
    return groups


def match_maps(
    maps: Sequence[Table], groups: Mapping[str, str], notes: list[str]
) -> dict[str, Map]:
    matched: dict[str, Map] = {}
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
            unweighted = Map(Column.of(filled, groups[name]), Column.of(filled, name))
            spare = [n for n in table.columns if n not in groups and n not in groups.values()]
            matched[name] = unweighted._replace(weights=_weights(unweighted, spare, notes))
    return matched


def weight_columns(table: Table, spare: Sequence[str], named: bool = False) -> list[str]:
    """The `spare` columns headed as weights; or else, unless `named`, the last one of numbers."""
    numeric = [name for name in spare if len(table) and holds_numbers(table, name)]
    worded = [name for name in numeric if WEIGHTS.search(header_key(name))]
    return list(filter(None, map(table.find, RATIOS))) or worded[:1] or numeric[-1:] * (not named)


def _weights(group_map: Map, spare: Sequence[str], notes: list[str]) -> np.ndarray | None:
    """Each row's share of its label, if the map has a column of those."""
    members, table = group_map.members, group_map.members.table
    numeric = [name for name in spare if len(table) and holds_numbers(table, name)]
    names = weight_columns(table, spare, named=True)
    split = len(
        pd.unique(members.codes.astype(np.int64) * len(table) + group_map.groups.codes)
    ) > len(members.distinct)
    if not names and not (split and len(numeric) == 1):
        return None
    weights = np.zeros(len(table))
    for name in names or numeric:  # a ZIP code where nobody lives goes by all its addresses
        shares = parse_numbers(table, name)
        if (wrong := ~(shares >= 0)).any():
            raise table.error(
                name, int(wrong.argmax()), "is no weight. Give a number of at least 0."
            )
        weights = np.where(np.bincount(members.codes, weights)[members.codes] > 0, weights, shares)
    name = (names or numeric)[0]
    notes.append(
        f"{table.name}: '{name}' has each {members.name}'s share in each {group_map.groups.name}."
    )
    sums = np.bincount(members.codes, weights)
    off = np.abs(sums - 1) > ADDS_UP
    scaled = ~off | (sums > 1)
    if off.any():
        first = int(off.argmax())
        warn(
            f"{table.name}: the weights of {off.sum():,} labels do not add up to one, such as "
            f"'{members.texts[first]}' ({sums[first]:.4g}). Those above one are scaled down to it. "
            f"Below one, the rest is taken to be in no {group_map.groups.name}."
        )
    return weights / np.where(scaled, sums, 1)[members.codes]


def described_map(figures: Figures, mode: str, name: str) -> Map:
    """The map in a column of the table that gives each label's group."""
    name = figures.table.column(name)
    group = Column.of(figures.table, name)
    first = np.zeros(len(figures), bool)
    first[np.unique(figures.columns[mode].codes, return_index=True)[1]] = True
    rows = figures.table.where(keep := first & ~group.rows_with({""}))
    return Map(figures.columns[mode].where(keep, rows), Column.of(rows, name), None, "table")
