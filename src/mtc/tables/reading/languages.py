"""Months, quarters and units of time in the main European languages, from Babel's locale data."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
ENGLISH = {name[:end]: n for n, name in enumerate(MONTHS, 1) for end in range(3, len(name) + 1)}
LANGUAGES = (
    "de", "fr", "es", "pt", "it", "nl", "ca", "pl", "cs", "sk", "sl", "sv", "da", "nb", "fi", "et",
    "lt", "lv", "hu", "ro", "el", "bg", "tr", "ru", "uk",
)  # fmt: skip
WORD = re.compile(r"[^\W\d_]{3,}")
FILLER = re.compile(r"(?<= )(de|del|of|di) |\.(?= |$|[-/])| (r|m|g|г)\.?$")
QUARTER = re.compile(r"(?:q|qtr|quarter)\.? ?([1-4])|([1-4])(?:st|nd|rd|th)? ?(?:q|qtr|quarter)")
ROMAN = {"i": "1", "ii": "2", "iii": "3", "iv": "4"}
YEAR = re.compile(r"(?<!\d)(?:1[89]|2[01])\d\d(?!\d)")


class Words(NamedTuple):
    months: dict[str, int]
    quarters: dict[str, int]
    units: dict[str, str]  # such as jahr -> year


def _bare(text: str) -> str:
    """The text in lower case and without accents, which headers often lose."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFD", text.casefold())
    return "".join(each for each in letters if not unicodedata.combining(each))


def _letters_and_digits(text: str) -> str:
    return re.sub(r"[\W_ºªᵉʳ]", "", _bare(text).replace("°", ""))


@cache
def _words() -> Words:
    from babel import Locale  # slow, as it reads a file for each language: only for likely words

    months: dict[str, set[int]] = defaultdict(set)
    quarters: dict[str, int] = {}
    units: dict[str, str] = {}
    for locale in map(Locale.parse, LANGUAGES):
        for context, width in (
            (c, w) for c in ("format", "stand-alone") for w in ("wide", "abbreviated")
        ):
            for number, name in locale.months[context][width].items():
                for word in WORD.findall(_bare(name))[-1:]:
                    months[word].add(number)
            for number, name in locale.quarters[context][width].items():
                key = _letters_and_digits(name)
                # Also without the ending of its ordinal: 1er trimestre, 1 trimestre.
                for each in (key, re.sub(r"^(\d)(er|e|o|r|n|t)(?=tr|kw)", r"\1", key)):
                    if not each.isdecimal():
                        quarters[each] = number
        for unit in ("year", "quarter", "month", "week"):
            forms = locale._data["unit_patterns"].get(f"duration-{unit}", {}).get("long", {})
            for form in filter(lambda each: isinstance(each, str), forms.values()):
                units.setdefault(_bare(form.replace("{0}", "")).strip(), unit)
    for word, numbers in list(months.items()):
        if len(word) > 4 and len(months.get(word[:3], numbers)) == 1:
            months.setdefault(word[:3], set(numbers))
    return Words({w: min(n) for w, n in months.items() if len(n) == 1}, quarters, units)


def english_month(word: str) -> int | None:
    return ENGLISH.get(word)


def month_named(word: str) -> int | None:
    word = _bare(word).strip(" .")
    return english_month(word) or _words().months.get(word)


def in_english(text: str) -> str:
    """A folded date with its month in English. Any other text is returned as it is."""
    words = WORD.findall(text)
    if not 0 < len(words) < 3 or len(text) > 32 or not re.search(r"\d\d", text):
        return text
    if (
        any(map(english_month, words))
        or not YEAR.search(text)
        and not re.search(r"[-/]\d\d$", text)
    ):
        return text
    for word in words:
        if number := _words().months.get(_bare(word)):
            return FILLER.sub("", text.replace(word, MONTHS[number - 1]))
    return text


def quarter_named(text: str) -> int | None:
    """The quarter that a folded label with no year names, such as q3, 3. quartal or t3."""
    if match := QUARTER.fullmatch(text):
        return int(match[1] or match[2])
    if not re.search(r"[^\W\d]", text) or not re.search(r"[1-4]|\bi[iv]*\b", text):
        return None
    arabic = re.sub(r"^(iv|i{1,3})\b", lambda match: ROMAN[match[0]], text)
    keys = map(_letters_and_digits, (text, arabic))
    return next(filter(None, map(_words().quarters.get, keys)), None)


def months_named(labels: Sequence[str]) -> list[int] | None:
    """The number of each folded label, if all are months with no year."""
    if all(english := list(map(english_month, labels))):
        return [each for each in english if each]
    # Other languages are slow to load, and "ago" or "set" alone may be any word.
    likely = len(labels) == len(MONTHS) or any(english_month(each[:3]) for each in labels)
    if not (likely and 2 < len(labels) <= len(MONTHS)):
        return None
    return _each_once(labels, month_named)


def quarters_named(labels: Sequence[str]) -> list[int] | None:
    """The number of each folded label, if all are quarters. T1 and T2 alone may be anything."""
    likely = len(labels) == 4 or (1 < len(labels) < 4 and min(map(len, labels)) > 2)
    return _each_once(labels, quarter_named) if likely else None


def _each_once(labels: Sequence[str], number: Callable[[str], int | None]) -> list[int] | None:
    numbers = list(filter(None, map(number, labels)))
    return numbers if len(set(numbers)) == len(labels) else None


def unit_of_time(header: str) -> str | None:
    """year, quarter, month or week, if a header is such a word in another language."""
    return _words().units.get(_bare(header).strip())
