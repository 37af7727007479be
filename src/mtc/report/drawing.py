"""Our figure and our ticks. This imports Matplotlib, so import it only to draw."""

import contextlib
import functools
import io
import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib import dates, font_manager, ticker
from matplotlib.figure import Figure
from matplotlib.text import Text

from mtc.report.labels import short, width

DPI = 110
STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "text.parse_math": False,  # a label with dollar signs is text
    "text.usetex": False,
    "svg.fonttype": "none",  # the browser draws the text, with every font that it has
    "svg.hashsalt": "mtc",  # the same figure gives the same bytes
}
OWN_FONT = "DejaVu Sans"  # the one that comes with Matplotlib
# What Linux, macOS and Windows have for Chinese, Japanese and Korean.
FURTHER_FONTS = (
    "Noto Sans CJK JP",
    "Noto Sans CJK SC",
    "WenQuanYi Micro Hei",
    "Droid Sans Fallback",
    "Arial Unicode MS",
    "Microsoft YaHei",
    "Yu Gothic",
    "Malgun Gothic",
)
FONT_FILES = re.compile(r"NotoSansCJK|wqy-microhei|DroidSansFallback")  # of those for Linux
LETTER_POINTS = 6.2  # the width of a digit at our font size
GAP_LETTERS = 2.5  # between neighbouring tick labels
TICK_LETTERS = 14  # a longer label would leave room for few ticks
CALENDAR_STRIDES = (1, 2, 3, 4, 6, 12)  # these keep ticks in the same months of each year
FEWEST_TICKS = 3  # dates are labelled by year or by month if that gives this many


def style() -> Any:
    """A context in which figures are made and drawn."""
    return matplotlib.rc_context(STYLE | {"font.family": [OWN_FONT, *_fonts(), "sans-serif"]})


@functools.cache
def _fonts() -> list[str]:
    """Those further fonts that are installed. Matplotlib lists fonts once, and misses new ones."""
    if set(FURTHER_FONTS).isdisjoint(font_manager.get_font_names()):
        for path in filter(FONT_FILES.search, font_manager.findSystemFonts()):
            with contextlib.suppress(OSError, RuntimeError):  # a damaged font is as good as none
                font_manager.fontManager.addfont(path)
    return [name for name in FURTHER_FONTS if name in font_manager.get_font_names()]


class Picture(Figure):
    """A figure that keeps our style, and that a notebook shows without pyplot."""

    def draw(self, renderer: Any) -> None:
        with style():  # ticks are made only now
            super().draw(renderer)

    def rendered(self) -> tuple[bytes, str | None]:
        """As PNG, and also as SVG if it has letters that Matplotlib's own font lacks."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
            self.savefig(png := io.BytesIO(), format="png", dpi=DPI)
            letters = "".join(text.get_text() for text in self.findobj(Text))
            if set(map(ord, letters)) <= _own_letters():
                return png.getvalue(), None
            with style():
                self.savefig(svg := io.StringIO(), format="svg", metadata={"Date": None})
        return png.getvalue(), svg.getvalue()

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        png, svg = self.rendered()
        return {"image/png": png} if svg is None else {"image/svg+xml": svg}


@functools.cache
def _own_letters() -> set[int]:
    return {ord("\n"), *font_manager.get_font(font_manager.findfont(OWN_FONT)).get_charmap()}


class Spaced(ticker.Locator):
    """As many of some labelled places as fit side by side, however wide the axis turns out."""

    def __init__(self, labels: Mapping[float, str], strides: tuple[int, ...] = (1,)) -> None:
        self.places, self.strides = np.array(list(labels)), strides
        self.points = LETTER_POINTS * (max(map(width, labels.values())) + GAP_LETTERS)

    def __call__(self) -> Any:
        axis: Any = self.axis
        if len(self.places) < 2:
            return self.places
        room = max(axis.axes.bbox.width * 72 / axis.axes.figure.dpi, 1)
        start, end = axis.get_view_interval()
        gap = room * np.diff(self.places).min() / (end - start)
        least, longest = math.ceil(self.points / gap), self.strides[-1]
        stride = next((n for n in self.strides if n >= least), math.ceil(least / longest) * longest)
        places = self.places[::stride]
        # The layout does not always leave room for a label that hangs over the right end.
        inside = (
            room * (end - places) / (end - start) >= self.points / 2 - GAP_LETTERS * LETTER_POINTS
        )
        return places[inside] if inside.any() else places[:1]


def label_steps(axes: Any, labels: list[str], are_dates: bool) -> np.ndarray:
    strides: tuple[int, ...] = (1,)
    if are_dates:
        moments = np.array(labels, "M8[s]")
        ticks = _calendar_ticks(moments)
        strides = CALENDAR_STRIDES if ticks.dtype == "M8[M]" else strides
        x, places = dates.date2num(moments), dates.date2num(ticks)
        texts = [str(tick).replace("T", " ") for tick in ticks]
        axes.xaxis_date()
    else:
        x = places = np.arange(len(labels), dtype=float)
        texts = [short(label, TICK_LETTERS) for label in labels]
    named = dict(zip(places.tolist(), texts, strict=True))
    axes.xaxis.set_major_locator(Spaced(named, strides))
    axes.xaxis.set_major_formatter(ticker.FuncFormatter(functools.partial(_text_at, named)))
    return x


def _text_at(named: Mapping[float, str], place: float, _: object) -> str:
    return named.get(place, "")


def _calendar_ticks(moments: np.ndarray) -> np.ndarray:
    """Starts of years, months or days if there are several; else the moments themselves."""
    for unit in ("Y", "M", "D", "m"):
        periods = moments.astype(f"M8[{unit}]")
        if (periods == moments).all():
            return periods
        starts = np.arange(periods[0], periods[-1] + 1) if unit != "m" else periods[:0]
        if len(starts := starts[starts >= moments[0]]) >= FEWEST_TICKS:
            return starts
    return moments
