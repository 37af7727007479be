"""What words say of a mark: in a legend, a footnote or a column of remarks."""

import math
import re
from collections.abc import Iterable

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
LIMITS = re.compile(
    r"(?:between|from|of|counts?|values?) (?P<low>\d+) ?(?:and|to|-|–) ?(?P<high>\d+)\b"
    r"|(?:fewer than|less than|under|below|<) ?(?P<below>\d+)\b(?! ?(%|year|per))"
    r"|(?P<most>\d+) or (?:fewer|less)"
)
SAYS = r"(?:=|:|–|—|\t|means|denotes|indicates|represents|signifies|is used|for)"
LONGEST = 300  # characters of a mark's explanation


def described(text: str) -> Meaning | None:
    """By the first telling word. A range is read only of what is withheld for being small."""
    text = fold(text)[:LONGEST]
    found = [(m.start(), n) for n, words in MEANINGS.items() if (m := re.search(words, text))]
    if NEGLIGIBLE.search(text) and not re.search(r"\bnil\b", text):
        return Meaning(Status.WITHHELD, 0, 0.5)
    limits = list(LIMITS.finditer(text))
    meaning = min(found)[1] if found else None
    if meaning == marks.UNKNOWN and re.search(MEANINGS[marks.WITHHELD], text.partition(". ")[0]):
        meaning = marks.WITHHELD  # "unknown or kept secret"
    if meaning in (marks.WITHHELD, None) and len(limits) == 1 and not COMPLEMENTS.search(text):
        (ends,) = limits
        if meaning or ends.start() < 20:
            high = float(ends["high"] or ends["most"] or int(ends["below"]) - 1)
            return Meaning(Status.WITHHELD, float(ends["low"] or -math.inf), high)
    return meaning


def explanation(mark: str, lines: Iterable[str]) -> str | None:
    """What the notes say after a mark. Their cells are joined by tabs."""
    own = re.escape(mark.strip("[]()") if mark[1:-1].isalnum() else mark)
    bracketed = rf"[(\[]{own}[)\]]" if own[-1].isalnum() else own
    forms = (
        rf"(?:^|\t|; ) *(?:{own}|{bracketed})(?: *{SAYS} *| +)",
        rf"""["'“‘](?:{own}|{bracketed})["'”’] *{SAYS}? *""",
        rf"(?<=[ ,.])(?<!{re.escape(mark[0])})(?:{own}|{bracketed}) *"
        r"(?:=|means|denotes|indicates|represents) *",
    )
    for line in lines:
        for form in forms:
            for found in re.finditer(form, line.replace("…", "..."), re.IGNORECASE):
                rest = re.split(
                    r"\t|; \S{1,4} (?:= )?|, \S{1,4} ?= ", line[found.end() :].lstrip("\t")
                )[0]
                # "A survey is..." explains no mark A.
                bare = mark.isalpha() and not re.search(rf"{SAYS}|[)\]\"'”’]", found[0])
                if described(rest[:30] if bare else rest):
                    return rest.strip()
    return None
