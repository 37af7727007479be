"""The figure of an excerpt: estimates with their intervals and ranges, beside the given cells."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from mtc.core.estimate import Basis
from mtc.report.canvas import TITLE_LETTERS, interval_name, legend, panels, positions, styled
from mtc.report.labels import short
from mtc.report.records import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLUE, GREEN, ORANGE, RANGE = "#0072b2", "#009e73", "#d55e00", "#f6dfa4"
POINTS = {
    Basis.GIVEN: {"color": "black", "marker": "o"},
    Basis.DETERMINED: {"color": GREEN, "marker": "s"},
    Basis.ESTIMATED: {"color": BLUE, "marker": "o", "markerfacecolor": "white"},
    Basis.EXTRAPOLATED: {"color": ORANGE, "marker": "D", "markerfacecolor": "white"},
}
MARGIN = 0.08  # of the values' span, at each end of their axis
CROWDED_STEPS = 40  # a longer series gets smaller marks
SHORT_STEPS = 12  # series this short are drawn three abreast
LABEL_LETTERS = 22  # a longer label would crowd out its panel
PANEL_INCHES, LINE_INCHES = 2.2, 0.2


@styled
def figure(excerpt: Record, value_name: str) -> "Figure":
    series, ordered = excerpt["series"], excerpt["ordered"]
    longest = max(len(each["steps"]) for each in series)
    abreast = 3 if ordered and longest <= SHORT_STEPS and len(series) != 4 else 2
    columns = min(len(series), abreast)
    rows = math.ceil(len(series) / columns)
    height = PANEL_INCHES + (rows == 1) * 0.5 if ordered else 0.9 + LINE_INCHES * longest
    drawn, grid = panels(rows, columns, 0.4 + rows * height)
    for axes, each in zip(grid.flat, series, strict=False):
        _panel(axes, each, excerpt)
        part = f" ({len(each['steps']):,} of {each['out_of']:,} shown)"
        part *= len(each["steps"]) < each["out_of"]
        title = short(each["label"] or value_name, TITLE_LETTERS // columns - len(part))
        axes.set_title(title + part)
    for axes in grid[:, 0] if ordered else grid.flat[: len(series)][-columns:]:
        (axes.set_ylabel if ordered else axes.set_xlabel)(short(value_name, LABEL_LETTERS))
    for axes in grid.flat[len(series) :]:
        axes.set_axis_off()
    legend(drawn, "outside lower center", ncols=7, columnspacing=1.4, handletextpad=0.4)
    return drawn


def _panel(axes: Any, series: Record, excerpt: Record) -> None:
    """Ordered steps run across. Other labels run down, where there is room to read them."""
    values, basis = np.array(series["values"], float), np.array(series["basis"])
    lower, upper, low, high = (
        np.array(series[name] or [None] * len(values), float)  # NaN is an open end
        for name in ("lower", "upper", "low", "high")
    )
    bottom, top = _limits(np.concatenate([values, lower, upper, low, high]))
    if across := excerpt["ordered"]:
        at = positions(axes, series["steps"], excerpt["dates"])
        axes.plot(at, values, color="#c4c4c4", linewidth=0.8)
    else:
        at = np.arange(len(values), dtype=float)
        axes.set_yticks(at, [short(label, LABEL_LETTERS) for label in series["steps"]])
    step = np.diff(at).min() if len(at) > 1 else 1
    ends = at[0] - 0.6 * step, at[-1] + 0.6 * step
    axes.set_xlim(ends if across else (bottom, top))
    axes.set_ylim((bottom, top) if across else ends[::-1])
    axes.grid(False, axis="x" if across else "y")
    _label_values(axes.yaxis if across else axes.xaxis)
    size = 5.5 if len(values) <= CROWDED_STEPS else 3

    def mark(which: np.ndarray, heights: Any, **look: Any) -> None:
        if which.any():
            places = at[which], np.broadcast_to(heights, at.shape)[which]
            axes.plot(*places[:: 1 if across else -1], linestyle="", markersize=size, **look)

    for kind, look in POINTS.items():
        mark(basis == kind, values, label=kind.name.lower(), zorder=4, **look)
    if excerpt["has_intervals"] and (uncertain := basis >= Basis.ESTIMATED).any():
        spans = np.nan_to_num(lower, nan=bottom), np.nan_to_num(upper, nan=top)
        (axes.vlines if across else axes.hlines)(
            *(each[uncertain] for each in (at, *spans)),
            color=BLUE, linewidth=size / 3.5, zorder=3, label=interval_name(excerpt["level"]),
        )  # fmt: skip
        for end, edge, arrows in ((lower, bottom, "<v"), (upper, top, ">^")):
            arrow = {"marker": arrows[across], "color": BLUE, "clip_on": False}
            mark(uncertain & np.isnan(end), edge, label="no limit", **arrow)
    if (ranged := ~(np.isnan(low) & np.isnan(high))).any():
        low, high = np.nan_to_num(low[ranged], nan=bottom), np.nan_to_num(high[ranged], nan=top)
        (axes.bar if across else axes.barh)(
            at[ranged], high - low, 0.7 * step, low, color=RANGE, label="published range"
        )


def _limits(numbers: np.ndarray) -> tuple[float, float]:
    finite = numbers[np.isfinite(numbers)]
    least, most = (finite.min(), finite.max()) if len(finite) else (0, 0)
    margin = MARGIN * (most - least or abs(most) or 1)
    return least - margin, most + margin


def _label_values(axis: Any) -> None:
    """Few enough to fit, and written out, as an offset in a corner is easily missed."""
    axis.get_major_locator().set_params(nbins=4, steps=[1, 2, 5, 10])
    axis.set_major_formatter("{x:,.12g}")
