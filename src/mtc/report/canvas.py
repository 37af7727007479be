"""What every figure shares: its colours, its panels and the way to an image."""

import base64
import functools
import io
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ParamSpec

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

P = ParamSpec("P")

WIDTH = 10.5  # inches
TITLE_LETTERS = 96  # that fit across that width, less the room that axes take
SVG_KEY = "svg"  # of the text in a PNG that holds the same figure as SVG
# A method keeps its look in every figure. The ablations are variants of MTC's.
LINES = {
    "auto": ("#0072b2", "-"),
    "mtc": ("#d55e00", "-"),
    "mtc-exact": ("#009e73", "-"),
    "mtc-no-multiresolution": ("#e69f00", "--"),
    "mtc-no-jacobi": ("#8c2d04", "-."),
    "mtc-neither": ("#f08f6e", ":"),
    "cpc-als": ("#cc79a7", "-"),
    "bgd": ("#56b4e9", "-"),
    "b-prema": ("#a98fdc", "--"),
    "cmtf-opt": ("#999933", "-"),
    "raking": ("#332288", "--"),
    "interpolate": ("#882255", "--"),
    "even-split": ("#999999", "--"),
    "midpoint": ("#661100", "--"),
    "denton": ("#44aa99", "-."),
    "chow-lin": ("#117733", "-."),
    "oracle-cpd": ("#222222", ":"),
}
OTHERS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


def look(name: str, index: int = 0) -> dict[str, Any]:
    colour, dashes = LINES.get(name, (OTHERS[index % len(OTHERS)], "-"))
    return {"color": colour, "linestyle": dashes, "label": name}


def interval_name(level: float | None) -> str:
    if level is None:  # not stored by mtc 0.1
        return "interval"
    return "proven bounds" if level == 1 else f"{100 * level:.4g}% interval"


def styled(draw: "Callable[P, Figure]") -> "Callable[P, Figure]":
    """Draw in the report's style."""

    @functools.wraps(draw)
    def drawn(*args: P.args, **kwargs: P.kwargs) -> "Figure":
        from mtc.report import drawing  # Matplotlib is slow to import, and most stages draw nothing

        with drawing.style():
            return draw(*args, **kwargs)

    return drawn


def png(draw: "Callable[P, Figure]") -> Callable[P, bytes]:
    """Draw in the report's style, and return the image.

    Catalogs store figures as PNG. One with letters that Matplotlib may have drawn as boxes also
    carries itself as SVG, which a page shows in its place.
    """

    @functools.wraps(draw)
    def drawn(*args: P.args, **kwargs: P.kwargs) -> bytes:
        from PIL import Image, PngImagePlugin

        figure: Any = styled(draw)(*args, **kwargs)
        image, svg = figure.rendered()
        if svg is None:
            return image
        (texts := PngImagePlugin.PngInfo()).add_itxt(SVG_KEY, svg)
        Image.open(io.BytesIO(image)).save(both := io.BytesIO(), "PNG", pnginfo=texts)
        return both.getvalue()

    return drawn


def data_url(image: bytes) -> str:
    """An image from `png`, as a page holds it."""
    from PIL import Image

    svg = Image.open(io.BytesIO(image)).info.get(SVG_KEY)
    kind, content = ("png", image) if svg is None else ("svg+xml", svg.encode())
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def panels(rows: int, columns: int, height: float, **sharing: Any) -> "tuple[Figure, Any]":
    """A figure and its grid of axes."""
    from mtc.report.drawing import Picture

    figure = Picture((WIDTH, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def positions(axes: Any, labels: list[str], are_dates: bool) -> np.ndarray:
    """Where the steps of an ordered mode go along the x axis, which is labelled to match."""
    from mtc.report.drawing import label_steps

    return label_steps(axes, labels, are_dates)


def message(text: str) -> "Figure":
    """In place of a figure that has nothing to show."""
    figure, axes = panels(1, 1, 0.6)
    axes[0, 0].set_axis_off()
    axes[0, 0].text(0, 0.5, text, color="#555555")
    return figure


def legend(figure: "Figure", place: str = "outside right upper", **layout: Any) -> None:
    """One entry for each name, whichever panels it is in."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, names = axes.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    if entries:
        figure.legend(entries.values(), entries, loc=place, **layout)  # type: ignore[call-overload]
