"""One HTML page that holds its own figures and fetches nothing."""

import base64
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from mtc import __version__
from mtc.report.canvas import data_url
from mtc.report.records import Record
from mtc.report.text import is_numeric, readable

FOLDER = Path(__file__).parent


@dataclass(frozen=True)
class Section:
    title: str
    text: str
    figure: bytes | None = None
    table: pd.DataFrame | None = None


def fill_in(template: str, **values: Any) -> str:
    """Every value is escaped. The only script that a page may run is ours, known by its hash."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(FOLDER),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"data_url": data_url, "readable": readable, "notes": _notes}
    environment.filters |= {"thousands": "{:,}".format}
    environment.tests["numeric"] = is_numeric
    script = (FOLDER / "filter.js").read_text("utf-8")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return environment.get_template(template).render(
        version=__version__, script=script, script_hash=f"sha256-{digest}", **values
    )


def render(
    kind: str, description: Record, verdict: Sequence[str], sections: Sequence[Section]
) -> str:
    """The page of a study."""
    return fill_in(
        "page.html",
        title=f"{kind} of {description['name']}",
        simulated=description["simulated"],
        verdict=verdict,
        facts=_facts(description),
        sections=sections,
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
