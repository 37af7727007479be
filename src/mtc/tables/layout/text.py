"""A Layout as YAML, with a comment on each choice, and back."""

import os
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import yaml

from mtc.core.published import Status
from mtc.core.ranges import ANYTHING, as_range
from mtc.runtime.errors import InputError, unknown_name, unreadable
from mtc.runtime.places import open_binary
from mtc.tables.layout.layout import Labelling, Layout, Split
from mtc.tables.layout.marks import CHOICES, Meaning, meaning_of
from mtc.tables.reading.options import as_tuple

VERSION_KEY, VERSION = "mtc_format_version", 3
REST = "rest"
GIVEN = "the layout"
WIDTH = 100
HELP = {
    "sheet": "The worksheet, or the file in an archive",
    "encoding": "The encoding",
    "delimiter": "What parts the cells",
    "decimal": "The decimal mark",
    "day_first": "Whether 01/02/2020 is in February",
    "header_rows": "The rows of the header, counted from 1",
    "first_row": "The first row of figures",
    "last_row": "The last row of figures, or 0 for the end",
    "stop_at": "The table ends above the first row that begins so",
    "across": "A cross-tab's columns of figures, as C, D:H, or D: for all from D on",
    "flag_columns": "Columns that flag the figures to their left",
    "headings": "A name for what each header row says of the figures",
    "names": "Names for columns of labels, by letter",
    "sections": "Levels of headings among the rows, each of which becomes a column",
    "fill_down": "Columns in which a blank repeats the label above",
    "joined": "The mark that joins several labels in the first column",
    "value": "The column of figures",
    "select": "Only rows with these labels are used",
    "repeat": "Of rows with the same labels, which is used, counted from 1",
    "leave_out": "Rows with these labels are not",
    "marks": f"What each mark means: {CHOICES}",
    "flag": "The column of flags",
    "flags": "What each flag means",
    "flag_hides": "Whether a number beside a flag only holds the figure's place",
    "whole_numbers": "Whether the figures are whole, so that <11 ends at 10",
    "percentages": "Whether they are percentages, so that >95 ends at 100",
    "indicator": "Columns that the estimates follow",
    "modes": "The columns of labels. A list of several is levels of one mode, the outermost first",
    "parts": (
        "By mode, each total and its parts, such as Capital: [East, West]. 'rest' is every label "
        "that no other total counts, and a list of lists is several splits"
    ),
    "sums": "Whether totals are sums of their parts. Those of rates and means are not",
    "absent": "What a row that is not there means: 0, a range or unknown",
}
ALWAYS = ("value", "select", "marks", "modes", "parts")  # written even when empty, to be edited


def _truth(given: Any) -> bool:
    if str(given).lower() not in ("true", "false"):
        raise ValueError("write true or false")
    return str(given).lower() == "true"


def _texts(given: Any) -> tuple[str, ...]:
    if isinstance(given, Mapping) or any(isinstance(x, list | dict) for x in as_tuple(given)):
        raise ValueError("write a label, or a list of labels")
    return tuple(map(str, as_tuple(given)))


def _text(given: Any) -> str:
    (text,) = _texts(given)
    return text


def _each(convert: Callable[[Any], Any]) -> Callable[[Any], dict[str, Any]]:
    return lambda given: {str(key): convert(each) for key, each in dict(given or {}).items()}


def _only(given: Mapping[str, Any], keys: tuple[str, ...]) -> None:
    for key in set(given) - set(keys):
        raise ValueError(str(unknown_name("entry", key, keys)).rstrip("."))


def _labelling(given: Any) -> Labelling:
    if not isinstance(given, Mapping):
        columns = _texts(given)
        return Labelling(columns, ("",) * (len(columns) > 1))
    _only(given, ("columns", "date_of", "above", "replace", "code", "indented"))
    patterns = tuple((str(old), str(new)) for old, new in dict(given.get("replace", {})).items())
    for pattern, _ in patterns:
        re.compile(pattern)
    return Labelling(
        _texts(given.get("date_of") or given["columns"]), _texts(given.get("above")),
        "date_of" in given, patterns, given.get("code"), _truth(given.get("indented", False)),
    )  # fmt: skip


def _splits(total: str, given: Any) -> Iterator[Split]:
    if isinstance(given, Mapping):
        _only(given, ("plus", "less", "includes", "guessed"))
        (split,) = _splits(total, given.get("plus", given.get("includes", [])))
        yield split._replace(
            less=_texts(given.get("less")),
            partial="includes" in given,
            guessed=_truth(given.get("guessed", False)),
        )
    elif any(isinstance(each, list | tuple | Mapping) for each in as_tuple(given)):
        yield from (split for each in given for split in _splits(total, each))
    else:
        yield Split(total, None if given == REST else _texts(given))


def _parts(given: Any) -> list[Split]:
    return [s for total, each in dict(given or {}).items() for s in _splits(str(total), each)]


def _meanings(given: Any) -> dict[str, Meaning]:
    return {str(mark): meaning_of(each, mark) for mark, each in dict(given or {}).items()}


def _whole(given: Any) -> int:
    if int(given) < 0:
        raise ValueError("write a whole number that is not negative")
    return int(given)


READERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(HELP, _text),
    **dict.fromkeys(("first_row", "last_row", "sections", "repeat"), _whole),
    **dict.fromkeys(("day_first", "flag_hides", "whole_numbers", "percentages", "sums"), _truth),
    **dict.fromkeys(("across", "flag_columns", "headings", "fill_down", "indicator"), _texts),
    **dict.fromkeys(("select", "leave_out"), _each(_texts)),
    **dict.fromkeys(("marks", "flags"), _meanings),
    "header_rows": lambda given: tuple(map(_whole, as_tuple(given))),
    "names": _each(_text),
    "modes": lambda given: _each(_labelling)(
        given if isinstance(given, Mapping) else {name: name for name in _texts(given)}
    ),
    "parts": _each(_parts),
    "absent": lambda given: ANYTHING if given == "unknown" else as_range(given, "it"),
}
# What a written layout means by leaving a field out.
UNSAID: dict[str, Any] = {
    **dict.fromkeys(("across", "flag_columns", "headings", "fill_down", "indicator"), ()),
    **{name: {} for name in ("names", "select", "leave_out", "marks", "flags", "parts")},
    **dict.fromkeys(("stop_at", "joined", "flag"), ""),
    **dict.fromkeys(("flag_hides", "whole_numbers", "percentages"), False),
    **{"last_row": 0, "sections": 0, "sums": True},
}


def read_layout(source: Any) -> Layout:
    """A layout from a file or a dict. Without a format version, what it leaves out is detected."""
    if source is None or isinstance(source, Layout):
        return source or Layout()
    name, entries = "'layout'", source
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        try:
            with open_binary(source) as file:
                # Every scalar as text, or the label NO would be false and 01 a number.
                entries = yaml.load(file, yaml.BaseLoader)
        except OSError as error:
            raise unreadable(name, error) from None
        except yaml.YAMLError as error:
            where = " ".join(str(error).split())
            raise InputError(f"{name} is not valid YAML: {where}. Correct that line.") from None
    if not isinstance(entries, Mapping):
        raise InputError(f"{name} must be a layout, as --write-layout writes one, or a dict.")
    if str(entries.get(VERSION_KEY, VERSION)) != str(VERSION):
        raise InputError(f"{name} was written by a later mtc. Upgrade, or write it again.")
    settings = {}
    for key, given in entries.items():
        if key not in (*READERS, VERSION_KEY):
            raise InputError(f"{name}: {unknown_name('entry', key, READERS)}")
        try:
            if key != VERSION_KEY and given is not None:
                settings[key] = READERS[key](given)
        except (ValueError, TypeError, KeyError, re.error) as error:
            raise InputError(f"{name}, entry '{key}': {error}. {HELP[key]}.") from None
    layout = Layout(is_whole=VERSION_KEY in entries).propose(GIVEN, **settings)
    _ = layout.read_options
    return layout.propose("", **UNSAID) if layout.is_whole else layout


def _plain(given: Any) -> Any:
    """A layout's value as the plain lists, dicts and texts that READERS take."""
    if isinstance(given, Meaning):
        return 0 if str(given) == "0" else str(given)
    if isinstance(given, Labelling):
        columns = list(given.columns)
        if given == _labelling(columns):
            return columns if len(columns) > 1 else columns[0]
        more: dict[str, Any] = {"above": list(given.above), "replace": dict(given.replace)}
        more |= {"code": given.code, "indented": given.indented}
        first = {"date_of" if given.is_date else "columns": columns}
        return first | {key: each for key, each in more.items() if each}
    if isinstance(given, Split):
        parts = REST if given.parts is None else list(given.parts)
        more = {"less": list(given.less), "guessed": given.guessed}
        if not (given.partial or any(more.values())):
            return parts
        return {"includes" if given.partial else "plus": parts} | {
            key: each for key, each in more.items() if each
        }
    if isinstance(given, Mapping):
        return {key: _plain(each) for key, each in given.items()}
    return [_plain(each) for each in given] if isinstance(given, list | tuple) else given


def _entry(key: str, value: Any, reason: str = "", indent: str = "") -> str:
    settings: Any = {"allow_unicode": True, "sort_keys": False, "width": 1 << 30}
    key, text = (
        yaml.safe_dump([each], default_flow_style=True, default_style=style, **settings)[1:-2]
        for each in (key, value)
        for style in ['"' if "\\n" in repr(each) else None]
    )
    return f"{indent}{key}: {text}" + f"  # {' '.join(reason.split())}" * bool(reason)


def _lines(layout: Layout, name: str) -> Iterator[str]:
    value, reasons = getattr(layout, name), layout.reasons
    if name == "absent":
        yield _entry(name, "unknown" if value == ANYTHING else _range(*value))
    elif not (value and isinstance(value, Mapping)):
        yield _entry(name, _plain(value))
    else:
        yield f"{name}:"
        for key, entry in value.items():
            reason = reasons.get(f"{name}.{key}", "")
            if name != "parts" or not entry:
                yield _entry(key, {} if name == "parts" else _plain(entry), reason, "  ")
                continue
            yield _entry(key, 0, reason, "  ").replace(": 0  #", ":  #", 1).removesuffix(" 0")
            totals: dict[str, list[Any]] = {}
            for split in entry:
                totals.setdefault(split.total, []).append(_plain(split))
            for total, splits in totals.items():
                several = [{"plus": s} if s == REST else s for s in splits]
                yield _entry(total, several if len(splits) > 1 else splits[0], "", "    ")


def _range(low: float, high: float) -> Any:
    return 0 if low == high == 0 else str(Meaning(Status.WITHHELD, low, high))


def layout_text(layout: Layout, source: str) -> str:
    lines = [
        f"# How mtc reads {source}.",
        "# Edit it, and give it as --layout. Nothing is then guessed.",
        f"{VERSION_KEY}: {VERSION}",
    ]
    for name, about in HELP.items():
        value = getattr(layout, name)
        unsaid = value is None or (name in UNSAID and _plain(value) == _plain(UNSAID[name]))
        if unsaid and name not in ALWAYS:
            continue
        reason = layout.reasons.get(name, "")
        comment = f"{about}." + f" Here: {reason}." * (reason not in ("", GIVEN))
        lines += ["", *textwrap.wrap(comment, WIDTH, initial_indent="# ", subsequent_indent="# ")]
        lines += _lines(layout.propose("", **UNSAID), name)
    return "\n".join(lines) + "\n"
