"""What a mark in place of a figure can mean."""

import math
import re
from numbers import Real
from typing import Any, NamedTuple

from mtc.core.published import Status
from mtc.core.ranges import ANYTHING, as_range
from mtc.runtime.errors import InputError
from mtc.tables.reading.table import fold


class Meaning(NamedTuple):
    """A mark's status and range. Published with no bounds is a note, whose figure stands."""

    status: Status
    low: float = -math.inf
    high: float = math.inf

    @property
    def ranged(self) -> bool:
        return (self.low, self.high) != ANYTHING

    def __str__(self) -> str:
        """The text that `meaning_of` reads back."""
        if self.status != Status.WITHHELD or not self.ranged:
            return next(word for word, meaning in WORDS.items() if meaning == self)
        low, high = (f"{end:.15g}" if math.isfinite(end) else "" for end in self[1:])
        return f"{low} to {high}".strip()


ZERO = Meaning(Status.PUBLISHED, 0, 0)
NOTE = Meaning(Status.PUBLISHED)
WITHHELD = Meaning(Status.WITHHELD)
UNKNOWN = Meaning(Status.UNKNOWN)
NOT_APPLICABLE = Meaning(Status.NOT_APPLICABLE, 0, 0)
WORDS = {
    "0": ZERO, "withheld": WITHHELD, "not applicable": NOT_APPLICABLE, "unknown": UNKNOWN,
    "note": NOTE, "zero": ZERO, "not available": UNKNOWN,
}  # fmt: skip
CHOICES = "0, withheld, a range such as 1-9, 'not applicable', unknown or note"


def meaning_of(given: Any, mark: object) -> Meaning:
    """The meaning that a user wrote: one of WORDS, or a range."""
    if isinstance(given, Meaning):
        return given
    if isinstance(given, str) and (word := fold(re.sub(r"_|\b-\b", " ", given))) in WORDS:
        return WORDS[word]
    if isinstance(given, Real) and given == 0:
        return ZERO
    try:
        return Meaning(Status.WITHHELD, *as_range(given, ""))
    except InputError:
        raise InputError(f"The mark '{mark}' must mean {CHOICES}, not {given!r}.") from None


def mark_key(text: object) -> str:
    """What a mark is matched by. pandas saves the code 1 as 1.0 in a column with blanks."""
    key = fold(str(text)).replace("\u2212", "-").replace("…", "...")
    return re.sub(r"^(-?\d+)\.0$", r"\1", key)
