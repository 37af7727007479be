"""Figures of what was estimated: sample series and factors, under the data's own labels."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mtc.report.canvas import (
    TITLE_LETTERS,
    interval_name,
    legend,
    look,
    message,
    panels,
    png,
    positions,
)
from mtc.report.labels import short
from mtc.report.records import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TRUTH = {"color": "#8a8a8a", "linewidth": 1.1, "label": "truth"}


@png
def series(description: Record, records: Sequence[Record]) -> "Figure":
    """The best method, and beside it the paper's."""
    ranked = _ranked([record for record in records if record["series"]])
    if not ranked:
        return message("No method could run.")
    shown = ranked[:1] + [record for record in ranked[1:] if record["method"] == "mtc"][:1]
    samples = description["series"]
    steps = description["steps"]["labels"] + shown[0].get("future_steps", {}).get("labels", [])
    rows = math.ceil(len(samples) / 2)
    figure, grid = panels(rows, 2, 0.4 + 2 * rows)
    for index, sample in enumerate(samples):
        axes = grid.flat[index]
        x = positions(axes, steps, description["steps"]["dates"])
        past, ahead = np.split(x, [len(sample["observed"])])
        if sample["truth"] is not None:
            future = shown[0]["series"][index].get("future", [])
            axes.plot(x, _numbers(sample["truth"] + future), **TRUTH)
        for record in reversed(shown):
            _plot_estimate(axes, past, ahead, record["series"][index], record)
        given = {"color": "black", "s": 12, "zorder": 5, "label": "observed cell"}
        axes.scatter(past, _numbers(sample["observed"]), **given)
        if len(ahead):
            axes.axvspan(
                past[-1], ahead[-1], color="#f0f0f0", zorder=0, label="held back, forecast"
            )
        axes.set_title(short(sample["label"], TITLE_LETTERS // 2))
    for axes in grid.flat[len(samples) :]:
        axes.set_axis_off()
    legend(figure, "outside lower center", ncols=6)
    return figure


@png
def factors(records: Sequence[Record]) -> "Figure":
    ranked = _ranked([record for record in records if record["factors"]])
    if not ranked:
        return message("No chosen method has factors.")
    method, components = ranked[0]["method"], ranked[0]["factors"]
    figure, grid = panels(len(components), len(components[0]), 0.5 + 1.6 * len(components))
    colour, room = look(method)["color"], TITLE_LETTERS // 2 // len(components[0]) + 4
    for number, (row, component) in enumerate(zip(grid, components, strict=True), 1):
        for axes, mode in zip(row, component, strict=True):
            values = _numbers(mode["values"])
            if mode["ordered"]:
                axes.plot(positions(axes, mode["labels"], mode["dates"]), values, color=colour)
            else:
                places = -np.arange(len(values))
                axes.barh(places, values, color=colour)
                axes.set_yticks(places, [short(label, room) for label in mode["labels"]])
                axes.grid(False, axis="y")
            axes.set_title(f"{number}: {short(mode['name'], room)}")
    figure.suptitle(f"The largest components of {method}", x=0.01, ha="left")
    return figure


def _plot_estimate(axes: Any, past: Any, ahead: Any, lines: Record, record: Record) -> None:
    style = look(record["method"]) | {"linewidth": 1.2, "linestyle": "-"}
    axes.plot(past, _numbers(lines["estimate"]), **style)
    if "lower" in lines:
        name = interval_name(record["diagnostics"].get("level"))
        band = {"color": style["color"], "alpha": 0.15, "linewidth": 0, "label": name}
        axes.fill_between(past, _numbers(lines["lower"]), _numbers(lines["upper"]), **band)
    if "forecast" in lines:
        axes.plot(ahead, _numbers(lines["forecast"]), **style)


def _ranked(records: Sequence[Record]) -> list[Record]:
    """The best first. The oracle saw the truth, and comes last."""

    def merit(record: Record) -> tuple[bool, float]:
        return record["method"] != "oracle-cpd", record["metrics"].get("pof") or 0

    return sorted(records, key=merit, reverse=True)


def _numbers(values: Sequence[float | None]) -> np.ndarray:
    return np.array(values, float)
