"""JSON-stat and PC-Axis: a list of values in the order of some dimensions, with their totals."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mtc.runtime.errors import InputError
from mtc.runtime.limits import require_memory
from mtc.tables.reading.sheet import Sheet

STATEMENT = re.compile(
    r'\s*(?P<key>[A-Z\d-]+)(?P<language>\[[\w-]+\])?(?:\((?P<of>(?:"[^"]*"|[^")])*)\))?\s*='
    r'(?P<value>(?:"[^"]*"|[^";])*);'
)
ITEM = re.compile(r'((?:"[^"]*"\s*)+)|([^",\s()]+)')
DATUM = re.compile(r'"([^"]*)"|([^\s,;"]+)')
MOST_DOTS = 6  # that stand for a missing figure in PC-Axis


def _sheet(
    name: str, dimensions: Mapping[str, Sequence[str]], columns: Mapping[str, Any],
    stated: Mapping[str, Any],
) -> Sheet:  # fmt: skip
    size = math.prod(map(len, dimensions.values()))
    if (count := len(columns["value"])) != size:
        raise InputError(
            f"{name} has {count:,} values, but its dimensions make {size:,} cells. It is truncated "
            "or damaged: get a whole copy."
        )
    labels = pd.MultiIndex.from_product(list(dimensions.values())).to_frame(index=False)
    frame = labels.set_axis([n + "_" * (n in columns) for n in dimensions], axis=1)
    frame = frame.assign(**columns).astype("str")
    header = pd.DataFrame([list(frame)], columns=frame.columns, dtype="str")
    cells = pd.concat([header, frame], ignore_index=True).set_axis(range(frame.shape[1]), axis=1)
    cells.index += 1
    shape = {"header_rows": [1], "first_row": 2, "value": "value", "decimal": "."}
    return Sheet(name, cells, stated={**shape, **stated})


def _distinct(labels: Sequence[str], codes: Sequence[str]) -> list[str]:
    """The labels, with the code added to any that two categories share."""
    twice = pd.Index(labels).duplicated(keep=False)
    return [f"{a} ({b})" if c else a for a, b, c in zip(labels, codes, twice, strict=True)]


def read_json_stat(text: str, name: str) -> Sheet:
    """Read version 2, or the first dataset of a bundle of version 1 (json-stat.org/full)."""
    try:
        data = json.loads(text)
        data = data if "dimension" in data else next(d for d in data.values() if "dimension" in d)
        return _json_stat(data, name)
    except (ValueError, KeyError, TypeError, StopIteration, AttributeError, IndexError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"{name} is JSON, but not a whole JSON-stat dataset ({error!r}). Export the table as "
            "JSON-stat or CSV."
        ) from None


def _json_stat(data: Mapping[str, Any], name: str) -> Sheet:
    dimensions, parts = {}, {}
    for key in data.get("id") or data["dimension"]["id"]:
        category = data["dimension"][key]["category"]
        index = category.get("index") or list(category["label"])
        codes = index if isinstance(index, list) else sorted(index, key=index.get)
        texts = [str(category.get("label", {}).get(code, code)) for code in codes]
        dimensions[key] = _distinct(texts, codes)
        label = dict(zip(codes, dimensions[key], strict=True))
        parts[key] = {
            label[parent].strip(): [label[each].strip() for each in children if each in label]
            for parent, children in category.get("child", {}).items()
            if parent in label
        }
    size = math.prod(map(len, dimensions.values()))
    require_memory(200 * size, f"Reading {name}", "Ask its publisher for a smaller part.")

    def listed(given: Any) -> np.ndarray:
        """Each cell's text, from a list, a dict by position, or one entry for all."""
        if isinstance(given, list) and (len(given) != 1 or size == 1):
            return np.array(["" if each is None else str(each) for each in given], object)
        entries = np.full(size, "", object)
        if not isinstance(given, dict):
            entries[:] = given[0] if isinstance(given, list) else given
        for position, each in given.items() if isinstance(given, dict) else ():
            entries[int(position)] = "" if each is None else str(each)
        return entries

    columns = {"value": listed(data["value"])}
    stated: dict[str, Any] = {"parts": {key: family for key, family in parts.items() if family}}
    if data.get("status"):
        columns["status"], stated["flag"] = listed(data["status"]), "status"
        stated["legend"] = data.get("extension", {}).get("status", {}).get("label", {})
    stated["measures"] = (data.get("role") or data["dimension"].get("role", {})).get("metric", [])
    return _sheet(name, dimensions, columns, stated)


def _items(text: str) -> list[str]:
    """The items of a keyword's value, joining a long text that was cut into several quotations."""
    return ["".join(re.findall(r'"([^"]*)"', q)) if q else word for q, word in ITEM.findall(text)]


def read_pc_axis(text: str, name: str) -> Sheet:
    """Read the file in its first language, by Statistics Sweden's "PX-file format" of 2013."""
    head, *body = re.split(r"(?:^|(?<=;))\s*DATA\s*=", text, maxsplit=1, flags=re.MULTILINE)
    keywords: dict[tuple[str, ...], list[str]] = {}
    for statement in STATEMENT.finditer(head):
        if not statement["language"]:
            keywords[statement["key"], *_items(statement["of"] or "")] = _items(statement["value"])
    variables = [*keywords.get(("STUB",), ()), *keywords.get(("HEADING",), ())]
    if not body or not variables or any(("VALUES", each) not in keywords for each in variables):
        raise InputError(
            f"{name} is PC-Axis, but lacks its DATA, or the VALUES of a variable. Get a whole copy."
        )
    if any(key[0] == "KEYS" for key in keywords):
        raise InputError(f"{name} lists its rows by KEYS. Export it as a full matrix, or as CSV.")
    dimensions, totals = {}, {}
    parts: dict[str, dict[str, list[str]]] = {}
    for variable in variables:
        labels = keywords["VALUES", variable]
        codes = keywords.get(("CODES", variable), [])
        codes = codes if len(codes) == len(labels) else [str(n + 1) for n in range(len(labels))]
        key = variable.strip()
        dimensions[key] = _distinct(labels, codes)
        label = {code: each.strip() for code, each in zip(codes, dimensions[key], strict=True)}
        if (total := keywords.get(("ELIMINATION", variable), [""])[0]) in labels:
            totals[key] = [total.strip()]
        pairs = re.findall(r"([^\0]*)\0:\0([^\0]*)", _pairs(keywords, variable))
        for parent, child in (pair for pair in pairs if set(pair) <= label.keys()):
            parts.setdefault(key, {}).setdefault(label[parent], []).append(label[child])
    values = [quoted or plain for quoted, plain in DATUM.findall(body[0])]
    measures = [each.strip() for each in keywords.get(("CONTVARIABLE",), ())]
    stated = {"parts": parts, "totals": totals, "measures": measures, "notes": _notes(keywords)}
    return _sheet(name, dimensions, {"value": values}, stated)


def _notes(keywords: Mapping[tuple[str, ...], list[str]]) -> list[str]:
    """The lines of the notes, each ended by a #. A note explains the symbol that is shown, so it is
    repeated for the dots that stand for it in the data."""
    notes = [" ".join(each) for key, each in keywords.items() if key[0] in ("NOTE", "NOTEX")]
    lines = [line for note in notes for line in note.split("#") if line]
    for dots in range(1, MOST_DOTS + 1):
        for symbol in filter(None, keywords.get((f"DATASYMBOL{dots}",), ())):
            shown = re.compile(rf"^\s*'?{re.escape(symbol)}'?(?=\s|[:=])")
            lines += [shown.sub(f"'{'.' * dots}'", line) for line in lines if shown.match(line)]
    return lines


def _pairs(keywords: Mapping[tuple[str, ...], list[str]], variable: str) -> str:
    """HIERARCHIES lists "parent":"child", which `_items` has cut at the colons."""
    return "\0".join(keywords.get(("HIERARCHIES", variable), ()))
