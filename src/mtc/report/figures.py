"""Figures of scores. Records of several seeds are drawn as their mean."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mtc.report import tables
from mtc.report.canvas import legend, look, message, panels, png
from mtc.report.records import Record
from mtc.report.text import YARDSTICKS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FLOOR = -0.25  # a diverged fit must not flatten every other curve
NOTHING = "No chosen method has anything to show here."

nothing = png(message)


@png
def ranking(records: Sequence[Record]) -> "Figure":
    table = tables.over_seeds(records).dropna(subset="pof").sort_values("pof")
    if not len(table):
        return message(NOTHING)
    figure, ((left, right),) = panels(1, 2, 1 + 0.27 * len(table), sharey=True, width_ratios=[2, 1])
    colours = [look(name)["color"] for name in table["method"]]
    names = table["method"].replace(YARDSTICKS)
    spread = table["pof_std"].fillna(0) if table["pof_std"].notna().any() else None
    bars = left.barh(names, table["pof"].clip(lower=0), xerr=spread, color=colours)
    left.bar_label(bars, [f"{value:.3f}" for value in table["pof"]], padding=3)
    left.set(xlim=(0, 1.08), title="PoF over all cells (higher is better)")
    bars = right.barh(names, table["fit_seconds"], color="#bbbbbb")
    right.bar_label(bars, fmt="{:,.2f}", padding=3)
    right.set(title="Seconds to fit", xmargin=0.15)
    for axes in (left, right):
        axes.grid(False, axis="y")
    return figure


@png
def convergence(records: Sequence[Record]) -> "Figure":
    if not _curves(records, "method"):
        return message("No chosen method iterates with a PoF to follow.")
    figure, (axes,) = panels(1, 2, 3.6, sharey=True)
    _by_iteration_and_time(axes, records)
    legend(figure)
    return figure


@png
def convergence_with_ablations(records: Sequence[Record]) -> "Figure":
    """Every method at the configured fraction, then the ablations at each other one."""
    fractions = list(dict.fromkeys(record["fraction"] for record in records))
    if not fractions:
        return message(NOTHING)
    figure, grid = panels(len(fractions), 2, 3 * len(fractions), sharey="row")
    for axes, fraction in zip(grid, fractions, strict=True):
        chosen = [record for record in records if record["fraction"] == fraction]
        _by_iteration_and_time(axes, chosen, f"{fraction:.1%} observed: ")
    legend(figure)
    return figure


@png
def curves_by(records: Sequence[Record], panel: str, line: str) -> "Figure":
    """PoF by iteration, with a panel for each value of one label and a line for another's."""
    values = list(dict.fromkeys(record[panel] for record in records))
    if not values:
        return message(NOTHING)
    figure, (row,) = panels(1, len(values), 3.6, sharey=True)
    for axes, value in zip(row, values, strict=True):
        _plot_curves(axes, [each for each in records if each[panel] == value], line, "iteration")
        axes.set_title(value if isinstance(value, str) else f"{value:.1%} observed")
    _limit(row[0], "PoF")
    legend(figure, "outside lower center", ncols=6)
    return figure


@png
def by_fraction(records: Sequence[Record]) -> "Figure":
    table = tables.over_seeds(records, ["fraction"]).dropna(subset="pof").sort_values("fraction")
    if not len(table):
        return message(NOTHING)
    figure, ((axes,),) = panels(1, 1, 3.6)
    for name, rows in table.groupby("method"):
        spread = rows["pof_std"].fillna(0)
        axes.errorbar(rows["fraction"], rows["pof"], spread, marker="o", **look(str(name)))
    ticks = table["fraction"].unique()
    axes.set(xscale="log", xlabel="share of the cells observed")
    axes.set_xticks(ticks, [f"{100 * tick:g}%" for tick in ticks])
    axes.set_xticks([], minor=True)
    _limit(axes, "PoF")
    legend(figure)
    return figure


@png
def by_maps(records: Sequence[Record]) -> "Figure":
    table = tables.over_seeds(records, ["known"])
    if table["pof"].isna().all():
        return message(NOTHING)
    figure, ((axes,),) = panels(1, 1, 3.6)
    scenarios, width = list(table["known"].unique()), 0.85 / table["method"].nunique()
    for index, (name, rows) in enumerate(table.groupby("method", sort=False)):
        rows = rows.dropna(subset="pof")
        places = np.array([scenarios.index(each) for each in rows["known"]]) + width * index
        style = {"color": look(str(name))["color"], "label": name, "align": "edge"}
        heights, spread = rows["pof"].clip(lower=0), rows["pof_std"].fillna(0)
        bars = axes.bar(places, heights, 0.92 * width, yerr=spread, **style)
        axes.bar_label(bars, [f"{value:.2f}" for value in rows["pof"]], fontsize=8)
    axes.set_xticks(np.arange(len(scenarios)) + 0.425, scenarios)
    axes.set(xlabel="maps known", ylabel="PoF", ylim=(0, 1.05))
    axes.grid(False, axis="x")
    legend(figure)
    return figure


@png
def forecast(records: Sequence[Record]) -> "Figure":
    """Above, the paper's forecaster on each method. Below, every forecaster on the best."""
    table = tables.forecasts(records).dropna(subset="pof_cumulative")
    if not len(table):
        return message("Nothing was held back to forecast.")
    chosen = table[table["forecaster"] == "auto"].groupby("method")["pof_cumulative"].mean()
    best = (
        chosen.drop("oracle-cpd", errors="ignore").idxmax() if len(chosen) > 1 else chosen.idxmax()
    )
    mine = table[(table["method"] == best) & (table["forecaster"] != "auto")]
    rows = [
        (table[table["forecaster"] == "gp"], "method", "Gaussian process on each method"),
        (mine, "forecaster", f"Each forecaster on {best}"),
    ]
    rows = [row for row in rows if len(row[0])]
    figure, grid = panels(len(rows), 2, 3.1 * len(rows))
    for pair, (part, by, title) in zip(grid, rows, strict=True):
        for axes, kind in zip(pair, ("daily", "cumulative"), strict=True):
            for index, (name, line) in enumerate(part.groupby(by, sort=False)):
                style = look(str(name), index) | {"marker": "o", "markersize": 2.5}
                axes.plot(line["horizon"], line[f"pof_{kind}"], **style)
            axes.set(title=f"{title}: {kind}", xlabel="steps ahead")
            axes.locator_params(axis="x", integer=True)
            _limit(axes, "PoF")
        pair[1].legend(loc="upper left", bbox_to_anchor=(1.02, 1))
    return figure


def _by_iteration_and_time(pair: Any, records: Sequence[Record], prefix: str = "") -> None:
    for axes, x in zip(pair, ("iteration", "seconds"), strict=True):
        _plot_curves(axes, records, "method", x)
        axes.set_title(f"{prefix}by {'time' if x == 'seconds' else x}")
    if pair[1].lines:
        pair[1].set_xscale("log")
        pair[1].xaxis.set_major_formatter("{x:g}")
        pair[1].tick_params(axis="x", which="minor", labelbottom=False)
    _limit(pair[0], "PoF")


def _plot_curves(axes: Any, records: Sequence[Record], by: str, x: str) -> None:
    for index, (name, curve) in enumerate(_curves(records, by).items()):
        axes.plot(curve[x], curve["pof"], **look(name, index))
    axes.set_xlabel(x)


def _curves(records: Sequence[Record], by: str) -> dict[str, pd.DataFrame]:
    """Mean curves. A fit that stopped early keeps its last values."""
    found: dict[str, list[pd.DataFrame]] = {}
    for record in records:
        curve = pd.DataFrame(record["curve"], dtype=float).dropna(subset="pof")
        if len(curve) > 1:
            found.setdefault(record[by], []).append(curve.groupby("iteration").last())
    means = {}
    for name, curves in found.items():
        steps = np.unique(np.concatenate([curve.index for curve in curves]))
        means[name] = pd.DataFrame({"iteration": steps})
        for column in ("seconds", "pof"):
            lines = [np.interp(steps, curve.index, curve[column]) for curve in curves]
            means[name][column] = np.mean(lines, axis=0)
    return means


def _limit(axes: Any, label: str) -> None:
    low, high = axes.get_ylim()
    top = min(high, 1.02) if low < 1 else high
    axes.set(ylabel=label, ylim=(max(low, FLOOR) if top > 0 else low, top))
