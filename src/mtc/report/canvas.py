"""What every figure shares: its look, its colours and the way to PNG."""

import functools
import io
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ParamSpec

if TYPE_CHECKING:
    from matplotlib.figure import Figure

P = ParamSpec("P")

WIDTH = 10.5  # inches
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
    "date.converter": "concise",
    "text.parse_math": False,  # a label with dollar signs is text
    "text.usetex": False,
}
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
    "even-split": ("#999999", "--"),
    "oracle-cpd": ("#222222", ":"),
}
OTHERS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


def look(name: str, index: int = 0) -> dict[str, Any]:
    colour, dashes = LINES.get(name, (OTHERS[index % len(OTHERS)], "-"))
    return {"color": colour, "linestyle": dashes, "label": name}


def png(draw: "Callable[P, Figure]") -> Callable[P, bytes]:
    """Draw in the report's style, and return the image."""

    @functools.wraps(draw)
    def drawn(*args: P.args, **kwargs: P.kwargs) -> bytes:
        import matplotlib  # slow to import, and most stages draw nothing

        with matplotlib.rc_context(STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
            draw(*args, **kwargs).savefig(image := io.BytesIO(), format="png", dpi=110)
        return image.getvalue()

    return drawn


def panels(rows: int, columns: int, height: float, **sharing: Any) -> "tuple[Figure, Any]":
    """A figure and its grid of axes."""
    from matplotlib.figure import Figure

    figure = Figure((WIDTH, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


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
