"""The settings that settle what a file leaves ambiguous."""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

from mtc.runtime.errors import InputError, check_names


def as_tuple(value: Any) -> tuple[Any, ...]:
    """None, one item or several, as a tuple."""
    if value is None:
        return ()
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(value) if several else (value,)


def check_counts(least: int, **counts: object) -> None:
    for name, count in counts.items():
        if isinstance(count, bool) or not isinstance(count, Integral) or int(count) < least:
            raise InputError(f"'{name}' must be a whole number of at least {least}, not {count!r}.")


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. Each setting is detected when left as None."""

    encoding: str | None = None
    delimiter: str | None = None
    header_row: int | None = None  # counted from 1
    sheet: str | None = None  # of a workbook, or the file within a zip archive
    decimal: str | None = None  # "." or ","
    day_first: bool | None = None  # whether 01/02/2020 is in February
    missing: tuple[str, ...] = ()  # further spellings of an unknown value
    wide: str | None = None  # what the value columns of a wide table are, such as "symptom"
    repeat: int | None = None  # of rows with the same labels, which is used; counted from 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "missing", tuple(map(str, as_tuple(self.missing))))
        if self.delimiter in ("tab", r"\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.encoding is not None:
            try:
                codecs.lookup(str(self.encoding))
            except LookupError:
                raise self._wrong("encoding", "an encoding such as utf-8 or cp1250") from None
        if self.delimiter not in (None, "\t", *" !#$%&*,/:;@^|~"):
            raise self._wrong("delimiter", "one punctuation mark, or 'tab'")
        if self.decimal not in (None, ".", ","):
            raise self._wrong("decimal", "'.' or ','")
        if not isinstance(self.day_first, bool | None):
            raise self._wrong("day_first", "true or false")
        if self.header_row is not None and not (
            isinstance(self.header_row, int) and self.header_row >= 1
        ):
            raise self._wrong("header_row", "a row number, counted from 1")
        if self.repeat is not None:
            check_counts(1, repeat=self.repeat)
        if not isinstance(self.wide, str | None):
            raise self._wrong("wide", "a name for what the value columns are")

    def _wrong(self, name: str, expected: str) -> InputError:
        return InputError(
            f"The read setting '{name}' must be {expected}, not {getattr(self, name)!r}."
        )

    @classmethod
    def parse(cls, settings: Mapping[str, Any] | None) -> Self:
        """The options that a configuration gives, refusing a misspelt name."""
        return cls(**check_names("read setting", settings, cls))


DETECT = ReadOptions()
