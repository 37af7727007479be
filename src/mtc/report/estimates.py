"""The figure of an excerpt: estimates with their intervals and ranges, beside the given cells."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from mtc.core.estimate import Basis
from mtc.report.canvas import TITLE_LETTERS, interval_name, legend, panels, positions, styled
from mtc.report.excerpt import BETWEEN_LABELS
from mtc.report.labels import short, width
from mtc.report.names import YEAR_DIGITS
from mtc.report.records import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLUE, GREEN, ORANGE, RANGE = "#0072b2", "#009e73", "#d55e00", "#f6dfa4"
PURPLE, GOLD = "#9b5fb0", "#e0b040"
POINTS = {
    Basis.GIVEN: {"color": "black", "marker": "o"},
    Basis.DETERMINED: {"color": GREEN, "marker": "s"},
    Basis.ESTIMATED: {"color": BLUE, "marker": "o", "markerfacecolor": "white"},
    Basis.EXTRAPOLATED: {"color": ORANGE, "marker": "D", "markerfacecolor": "white"},
}
MARGIN = 0.08  # of the values' span, at each end of their axis
MOST_FLATTENING = 3  # by proven bounds, of a series that is brought down from its totals
CROWDED_STEPS = 40  # a longer series gets smaller marks
SHORT_STEPS = 12  # series this short are drawn three abreast
LABEL_LETTERS = 22  # a longer label would crowd out its panel
TITLE_LINES = 3
PANEL_INCHES, LINE_INCHES = 2.2, 0.2


@styled
def figure(excerpt: Record, value_name: str) -> "Figure":
    series, ordered = excerpt["series"], excerpt["ordered"]
    longest = max(len(each["steps"]) for each in series)
    abreast = 3 if ordered and longest <= SHORT_STEPS and len(series) != 4 else 2
    columns = min(len(series), abreast)
    rows = math.ceil(len(series) / columns)
    height = PANEL_INCHES + (rows == 1) * 0.5 if ordered else 0.9 + LINE_INCHES * longest
    titles = [_title(each, value_name, TITLE_LETTERS // columns) for each in series]
    height += LINE_INCHES * max(title.count("\n") for title in titles)
    drawn, grid = panels(rows, columns, 0.5 + rows * height)
    for axes, each, title in zip(grid.flat, series, titles, strict=False):
        _panel(axes, each, excerpt)
        axes.set_title(title)
    for axes in grid[:, 0] if ordered else grid.flat[: len(series)][-columns:]:
        (axes.set_ylabel if ordered else axes.set_xlabel)(short(value_name, LABEL_LETTERS))
    if ordered and series[0]["steps"][0].isdecimal() and len(series[0]["steps"][0]) < YEAR_DIGITS:
        for axes in grid.flat[: len(series)][-columns:]:
            axes.set_xlabel(short(excerpt["along"], LABEL_LETTERS))
    for axes in grid.flat[len(series) :]:
        axes.set_axis_off()
    legend(drawn, "outside lower center", ncols=5, columnspacing=1.4, handletextpad=0.4)
    return drawn


def _title(series: Record, value_name: str, room: int) -> str:
    """Names that do not fit on one line each get their own."""
    label, shown = series["label"] or value_name, len(series["steps"])
    part = f" ({shown:,} of {series['out_of']:,} shown)" * (shown < series["out_of"])
    fits = width(label + part) <= room
    *lines, last = [label] if fits else label.split(BETWEEN_LABELS, TITLE_LINES - 1)
    return "\n".join([*(short(each, room) for each in lines), short(last, room - len(part)) + part])


def _panel(axes: Any, series: Record, excerpt: Record) -> None:
    """Ordered steps run across. Other labels run down, where there is room to read them."""
    values, basis = np.array(series["values"], float), np.array(series["basis"])
    lower, upper, low, high = (
        np.array(series[name] or [None] * len(values), float)  # NaN is an open end
        for name in ("lower", "upper", "low", "high")
    )
    periods, indicators = series.get("periods", []), series.get("indicators", {})
    guides = [np.array(each, float) for each in indicators.values()]
    scale = np.concatenate([values, low, high, [mean for *_, mean in periods], *guides])
    bottom, top = _limits(np.concatenate([scale, lower, upper]))
    # A year's total proves only that a quarter lies between nothing and the whole of it.
    flattened = top - bottom > MOST_FLATTENING * np.ptp(_limits(scale))
    if too_wide := excerpt.get("brought_down") and excerpt["level"] == 1 and flattened:
        bottom, top = _limits(scale)
        axes.plot([], [], " ", label="(proven bounds are too wide to draw)")
    if across := excerpt["ordered"]:
        at = positions(axes, series["steps"], excerpt["dates"])
        axes.plot(at, values, color="#c4c4c4", linewidth=0.8)
        for name, guide, dashes in zip(indicators, guides, ("--", ":"), strict=False):
            label = f"{short(name, LABEL_LETTERS)}, rescaled"
            axes.plot(at, guide, dashes, color=PURPLE, linewidth=1.1, label=label)
    else:
        at = np.arange(len(values), dtype=float)
        axes.set_yticks(at, [short(label, LABEL_LETTERS) for label in series["steps"]])
    step = np.diff(at).min() if len(at) > 1 else 1
    ends = at[0] - 0.6 * step, at[-1] + 0.6 * step
    axes.set_xlim(ends if across else (bottom, top))
    axes.set_ylim((bottom, top) if across else ends[::-1])
    axes.grid(False, axis="x" if across else "y")
    label_values(axes.yaxis if across else axes.xaxis)
    if periods:
        first, last, means = np.array(periods).T
        starts, stops = at[first.astype(int)] - step / 2, at[last.astype(int)] + step / 2
        axes.hlines(means, starts, stops, GOLD, linewidth=2.5, label="mean of a published period")
    size = 5.5 if len(values) <= CROWDED_STEPS else 3

    def mark(which: np.ndarray, heights: Any, **look: Any) -> None:
        if which.any():
            places = at[which], np.broadcast_to(heights, at.shape)[which]
            axes.plot(*places[:: 1 if across else -1], linestyle="", markersize=size, **look)

    for kind, look in POINTS.items():
        mark(basis == kind, values, label=kind.name.lower(), zorder=4, **look)
    uncertain = (basis == Basis.ESTIMATED) | (basis == Basis.EXTRAPOLATED)
    if excerpt["has_intervals"] and uncertain.any() and not too_wide:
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


def label_values(axis: Any) -> None:
    """Few enough to fit, and written out, as an offset in a corner is easily missed."""
    axis.get_major_locator().set_params(nbins=4, steps=[1, 2, 5, 10])
    axis.set_major_formatter("{x:,.12g}")
