"""Tables as a person reads them, on the page and in the terminal."""

import textwrap

import pandas as pd

from mtc.methods.registry import METHODS

HEADINGS = {
    "pof": "PoF",
    "pof_hidden": "PoF hidden",
    "rmse_hidden": "RMSE hidden",
    "wape_hidden": "WAPE hidden",
    "coverage_uncertain": "intervals hold",
    "start_pof": "PoF at start",
    "p_value": "p against mtc",
    "fit_seconds": "fit s",
    "cpu_seconds": "CPU s",
    "init_seconds": "start s",
    "peak_memory_mb": "peak MB",
    "fraction": "observed",
    "init": "initialisation",
    "known": "maps known",
}
FORMATS = {
    **dict.fromkeys(("fit_seconds", "cpu_seconds", "init_seconds"), "{:,.2f}"),
    **dict.fromkeys(("peak_memory_mb", "iterations", "seeds"), "{:,.0f}"),
    **dict.fromkeys(("fraction", "coverage", "coverage_uncertain"), "{:.1%}"),
    "p_value": "{:.2g}",
}
IN_TERMINAL = ("method", "maps_given", "pof", "pof_hidden", "p_value")
YARDSTICKS = {name: f"{name} (saw the truth)" for name, each in METHODS.items() if each.needs_truth}
COSTS = ("fit_seconds", "peak_memory_mb")


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """Text under plain headings, with NAME_std joined to NAME and empty columns left out."""
    columns = {}
    for name in table.columns:
        # `coverage` also counts cells that the totals fix, so it is not shown as an interval's.
        if not name.endswith("_std") and name != "coverage":
            text = _text(table[name], name)
            if f"{name}_std" in table and name not in ("peak_memory_mb", "iterations"):
                spread = _text(table[f"{name}_std"], name)
                text = text.where(spread == "", text + " ± " + spread)
            if (text != "").any():
                columns[HEADINGS.get(name, name.replace("_", " "))] = text
    return pd.DataFrame(columns)


def is_numeric(column: pd.Series) -> bool:
    """Of a column of `readable`."""
    return bool(column.str.fullmatch(r"[-+\d.,e%± ]*").all())


def results_text(table: pd.DataFrame) -> str:
    """The ranking, and below it why a method could not run."""
    skipped = table["note"].fillna("") != ""
    shown = [name for name in table if str(name).removesuffix("_std") in IN_TERMINAL]
    text = readable(table.loc[~skipped, [*shown, *COSTS]])
    columns = []
    for heading, cells in text.items():
        pad = str.rjust if is_numeric(cells) else str.ljust
        width = max(map(len, [str(heading), *cells]))
        columns.append([pad(cell, width) for cell in (str(heading), *cells)])
    lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    for method, note in zip(table["method"][skipped], table["note"][skipped], strict=True):
        lines.append(skipped_text(method, note))
    return "\n".join(lines).replace("±", "+-")  # not every terminal has the sign


def skipped_text(method: str, reason: str) -> str:
    return textwrap.fill(f"{method} did not run. {reason}", 100, subsequent_indent="  ")


def _text(column: pd.Series, name: str) -> pd.Series:
    if name == "method":
        column = column.replace(YARDSTICKS)
    form = FORMATS.get(name, "{:.3f}" if column.dtype.kind == "f" else "{}")
    cells = ["" if pd.isna(value) else form.format(value) for value in column]
    return pd.Series(cells, column.index, "str")
