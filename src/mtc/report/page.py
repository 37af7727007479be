"""One HTML page that holds its own figures, runs no script and fetches nothing."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2
import pandas as pd

from mtc import __version__
from mtc.report.canvas import data_url
from mtc.report.records import Record
from mtc.report.text import is_numeric, readable


@dataclass(frozen=True)
class Section:
    title: str
    text: str
    figure: bytes | None = None
    table: pd.DataFrame | None = None


def render(
    kind: str,
    description: Record,
    verdict: Sequence[str],
    sections: Sequence[Section],
    facts: Mapping[str, str] | None = None,
) -> str:
    """`facts` stand under the title, in place of those of a study's description."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"data_url": data_url, "readable": readable, "notes": _notes}
    environment.tests["numeric"] = is_numeric
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    return template.render(
        title=f"{kind} of {description['name']}",
        simulated=description["simulated"],
        verdict=verdict,
        facts=facts or _facts(description),
        sections=sections,
        version=__version__,
    )


def _facts(description: Record) -> dict[str, str]:
    modes, observed = description["modes"], description["observed_cells"]
    mask, horizon = description.get("mask"), description.get("horizon")
    maps = (
        f"{name} {'known' if known else 'unknown'}" for name, known in description["maps"].items()
    )
    return {
        "Table": " × ".join(f"{size:,} {name}" for name, size in modes.items()),
        "Observed": f"{observed:,} cells ({observed / math.prod(modes.values()):.1%})"
        + (f", by a {mask['kind']} mask" if mask else ""),
        "Coarse views": ", ".join(description["views"]) or "none",
        "Maps": ", ".join(maps),
        "Held back": f"the last {horizon:,} steps" if horizon else "",
        "Seeds": ", ".join(map(str, description.get("seeds", ()))),
        "Notes": " ".join(description["notes"]),
    }


def _notes(table: pd.DataFrame) -> list[str]:
    """Each note once, after the methods that it concerns. A wide table would cut them off."""
    if "note" not in table:
        return []
    groups = table[table["note"].fillna("") != ""].groupby("note", sort=False)["method"]
    return [f"{', '.join(methods.unique())}: {note}" for note, methods in groups]
