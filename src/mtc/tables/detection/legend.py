"""What words say of a mark: in a legend, a footnote or a column of remarks."""

import math
import re
from collections.abc import Sequence

from mtc.core.published import Status
from mtc.tables.layout import marks
from mtc.tables.layout.marks import Meaning
from mtc.tables.reading.table import fold

# In English, German, French, Spanish, Portuguese, Italian, Dutch and the Nordic languages.
MEANINGS = {
    marks.NOT_APPLICABLE: (
        r"not applicable|inapplicable|does not apply|cannot (exist|occur)|nicht sinnvoll|gesperrt"
        r"|sans objet|sin objeto|n[ãa]o (se )?aplic|no (se )?aplic|no procede|non applicabile"
        r"|kan (niet|inte|ikke) (voorkomen|förekomma|forekomme)|not relevant"
    ),
    marks.WITHHELD: (
        r"suppress|withh[eo]ld|confiden[ctz]|disclos|redact|mask|hidden|not shown|anonym|privacy"
        r"|secre[tc]|sigilo|inibid|segreto|geheim|datenschutz|sekretess|diskretion|offentliggjøres"
        r"|small (number|count|cell)s?"
    ),
    marks.UNKNOWN: (
        r"not (yet )?(available|collected|reported|published|known)|unavailable|unknown|missing"
        r"|no (data|figure|information|value)|unreliable|unbekannt|nicht (verfügbar|sicher)"
        r"|später an|keine angabe|(non|no|n[ãa]o) disp[oa]n|ontbre|onbekend|saknas|mangler"
    ),
    marks.ZERO: r"\b(nil|zero|none|nought|cero|nul|néant|nihil|noll|null)\b|nichts vorhanden",
}
SMALL = re.compile(r"small|few|low (number|count)|less than|under \d|below \d|klein|peque")
NEGLIGIBLE = re.compile(r"less than half|rounded to zero|rounds to zero|weniger als die hälfte")
COMPLEMENTS = re.compile(r"secondary|complementar")
END = r"(?<![\d.,])(?:\d{1,3}(?:,\d{3})+|\d+(?:[.,]\d+)?)\b(?![.,]\d)"  # 5, 0.5 or 1,000
LIMITS = re.compile(
    rf"(?:(?:between|from|of|counts?|values?) |^['\"“‘]?)(?P<low>{END}) ?(?:and|to|-|–) ?"
    rf"(?P<high>{END})"
    rf"|(?:fewer than|less than|under|below|<) ?(?P<below>{END})(?! ?(%|year|per))"
    rf"|(?P<most>{END}) or (?:fewer|less)"
)
SHOWN_AS = (
    r"(?:shown|displayed|presented|marked|replaced|indicated|denoted) (?:as|by|with)(?: an?)?"
)
SAYS = r"(?:=|:|–|—|\t|means|denotes|indicates|represents|signifies|is used|for)"
LONGEST = 300  # characters of a mark's explanation


def described(text: str) -> Meaning | None:
    """The meaning that a text describes, by its first keyword, or None.

    A range is read only for figures that are withheld for being small.
    """
    text = fold(text)[:LONGEST]
    matches = [(m.start(), n) for n, words in MEANINGS.items() if (m := re.search(words, text))]
    if NEGLIGIBLE.search(text) and not re.search(r"\bnil\b", text):
        return Meaning(Status.WITHHELD, 0, 0.5)
    limits = list(LIMITS.finditer(text))
    meaning = min(matches)[1] if matches else None
    if meaning == marks.UNKNOWN and re.search(MEANINGS[marks.WITHHELD], text.partition(". ")[0]):
        meaning = marks.WITHHELD  # "unknown or kept secret"
    if meaning in (marks.WITHHELD, None) and len(limits) == 1 and not COMPLEMENTS.search(text):
        (ends,) = limits
        if meaning or ends.start() < 20:
            high = _end(ends["high"] or ends["most"] or ends["below"])
            high -= bool(ends["below"]) and high.is_integer()
            return Meaning(Status.WITHHELD, _end(ends["low"]) if ends["low"] else -math.inf, high)
    return meaning


def _end(text: str) -> float:
    return float(re.sub(r"(?<!^0),(?=\d{3}\b)", "", text).replace(",", "."))


def explanation(mark: str, lines: Sequence[str]) -> str | None:
    """What the notes say after a mark, or else before it. Their cells are joined by tabs."""
    pattern = re.escape(mark.strip("[]()") if mark[1:-1].isalnum() else mark)
    if re.fullmatch(r"-\d+", mark):  # the notes may group a code's digits
        pattern = "-" + r"[\s.,]?".join(mark[1:])
    bracketed = rf"[(\[]{pattern}[)\]]" if pattern[-1].isalnum() else pattern
    forms = (
        rf"(?:^|\t|\n|; ) *(?:{pattern}|{bracketed})(?: *{SAYS} *| +)",
        rf"""["'“‘](?:{pattern}|{bracketed})["'”’] *{SAYS}? *""",
        rf"(?<=[ ,.])(?<!{re.escape(mark[0])})(?:{pattern}|{bracketed}) *"
        r"(?:=|means|denotes|indicates|represents) *",
    )
    for line in lines:
        for form in forms:
            for match in re.finditer(form, line.replace("…", "..."), re.IGNORECASE):
                rest = re.split(
                    r"\t|; \S{1,4} (?:= )?|(?:, |\n *)\S{1,4} ?= ", line[match.end() :].lstrip("\t")
                )[0]
                # "A survey is..." explains no mark A.
                bare = mark.isalpha() and not re.search(rf"{SAYS}|[)\]\"'”’]", match[0])
                if described(rest[:30] if bare else rest):
                    return rest.strip()
    # "Values between 0 and 5 are shown as '--'."
    before = (
        r"\b((?:values?|counts?|numbers?|figures?|cells?)\b(?:(?!\. )[^\t\n;]){1,80}?) "
        rf"""{SHOWN_AS} ["'“‘]?(?:{pattern}|{bracketed})(?=["'”’ ,;]|\.(?!\.)|$)"""
    )
    for line in lines:
        for match in re.finditer(before, line.replace("…", "..."), re.IGNORECASE):
            if described(match[1]):
                return match[1]
    return None
