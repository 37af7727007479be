"""Objects to JSON and back. Arrays and dataclasses become references, so each is stored once."""

import math
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from mtc.core.cells import Cells
from mtc.core.estimate import Blockwise
from mtc.core.frames import to_arrow
from mtc.core.tabulated import Pages, Tabulated
from mtc.storage.schema import FORMAT_VERSION, Header

Types = Callable[[int], dict[str, type]]  # the classes that a version of the format can name


class UnknownContent(Exception):
    """The file names a class or a field that this release does not have."""


class Encoder:
    """Collects `objects`, each after those it refers to, and `arrays` and `pages` by name."""

    def __init__(self, types: Types) -> None:
        self._types = types(FORMAT_VERSION)
        self.objects: list[dict[str, Any]] = []
        self.arrays: dict[str, np.ndarray] = {}
        self.pages: dict[str, Pages] = {}
        self._seen: dict[int, tuple[object, dict[str, Any]]] = {}  # holds on, so ids stay unique

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.bool_ | np.integer | np.floating):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, tuple):
            return {"tuple": [self.encode(item) for item in value]}
        if isinstance(value, Mapping):
            return {"dict": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        if id(value) not in self._seen:
            self._seen[id(value)] = value, self._reference(value)
        return self._seen[id(value)][1]

    def _reference(self, value: Any) -> dict[str, Any]:
        if isinstance(value, np.ndarray):
            member = f"arrays/{len(self.arrays)}.{'json' if value.dtype.hasobject else 'npy'}"
            self.arrays[member] = value
            return {"array": member}
        if isinstance(value, pd.DataFrame):
            sink = pa.BufferOutputStream()
            parquet.write_table(to_arrow(value), sink, compression="zstd")
            return {"frame": self.encode(np.frombuffer(sink.getvalue(), np.uint8))}
        if isinstance(value, Pages):
            folder = f"pages/{len(self.pages)}"
            self.pages[folder] = value
            return {"pages": [folder, len(value)]}
        if isinstance(value, Blockwise) and not isinstance(value, Tabulated):  # of format 1
            return self.encode(Tabulated.copy_of(value.problem.observed, value))  # type: ignore[attr-defined]
        name, members = type(value).__name__, fields(value) if is_dataclass(value) else ()
        if self._types.get(name) is not type(value):
            raise TypeError(f"A {name} cannot be stored: it is not in storage.schema.")
        state = {f.name: self.encode(getattr(value, f.name)) for f in members if f.init}
        self.objects.append({"type": name, "fields": state})
        return {"object": len(self.objects) - 1}


def decode(
    header: Header,
    types: Types,
    read_array: Callable[[str], np.ndarray],
    read_pages: Callable[[str, int], Pages],
) -> Any:
    objects: list[Any] = []
    arrays: dict[str, np.ndarray] = {}

    def value_of(node: Any) -> Any:
        match node:
            case list():
                return [value_of(item) for item in node]
            case {"float": str(text)}:
                return float(text)
            case {"tuple": list(items)}:
                return tuple(value_of(item) for item in items)
            case {"dict": list(pairs)}:
                return {value_of(key): value_of(item) for key, item in pairs}
            case {"object": int(index)}:
                return objects[index]
            case {"array": str(member)}:
                if member not in arrays:
                    arrays[member] = read_array(member)
                return arrays[member]
            case {"frame": content}:
                return parquet.read_table(pa.BufferReader(value_of(content).data)).to_pandas()
            case {"pages": [str(folder), int(count)]}:
                return read_pages(folder, count)
            case dict():
                raise ValueError("unreadable entry in the header")
        return node

    known = types(header["version"])
    classes = [_class_of(entry, known) for entry in header["objects"]]  # before reading arrays
    for cls, entry in zip(classes, header["objects"], strict=True):
        objects.append(cls(**{name: value_of(node) for name, node in entry["fields"].items()}))
        if cls is Cells and not objects[-1].sound:
            raise ValueError("cells are out of order or outside their tensor")
    return value_of(header["root"])


def _class_of(entry: dict[str, Any], known: dict[str, type]) -> type:
    cls = known.get(entry["type"])
    if cls is None:
        raise UnknownContent(f"the type '{entry['type']}'")
    if unknown := set(entry["fields"]) - {each.name for each in fields(cls)}:
        raise UnknownContent(f"the field '{entry['type']}.{min(unknown)}'")
    return cls
