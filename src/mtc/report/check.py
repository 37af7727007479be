"""The figure of the held-out check: what was estimated for published figures that were hidden."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mtc.report.canvas import interval_name, legend, panels, png
from mtc.report.estimates import BLUE, ORANGE, label_values
from mtc.report.records import Record
from mtc.report.wording import percent, rounded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DECADES = 30  # figures whose sizes differ by this factor get a logarithmic axis
MOST_TICKS = 6
MOST_BANDS, FEWEST_IN_BAND = 5, 20  # of size, each with an error of its own


@png
def figure(check: Record) -> "Figure":
    truth, estimate, covered = np.array(check["pairs"], float)
    drawn, ((left, right),) = panels(1, 2, 4)
    name = interval_name(check["level"])
    for which, colour, label in ((covered == 1, BLUE, "inside"), (covered == 0, ORANGE, "outside")):
        if which.any():
            look = {"s": 11, "color": colour, "alpha": 0.55, "linewidths": 0}
            left.scatter(truth[which], estimate[which], label=f"{label} its {name}", **look)
    ends = np.nanmin([truth, estimate]), np.nanmax([truth, estimate])
    left.plot(ends, ends, color="#555555", linewidth=0.8, label="exactly right")
    left.set(title="Each estimate against its figure", xlabel="published", ylabel="estimated")
    sizes = np.abs(truth[truth != 0])
    if len(sizes) and sizes.max() > DECADES * (small := np.quantile(sizes, 0.05)):
        linear = 10 ** np.floor(np.log10(small))
        for axis, scale in ((left.xaxis, left.set_xscale), (left.yaxis, left.set_yscale)):
            scale("symlog", linthresh=linear, linscale=0.5)
            axis.get_major_locator().set_params(numticks=MOST_TICKS)
            axis.set_major_formatter("{x:,.12g}")
        left.autoscale_view()
    else:
        label_values(left.xaxis)
        label_values(left.yaxis)
    _by_size(right, truth, estimate)
    legend(drawn, "outside lower center", ncols=3, markerscale=2)
    return drawn


def _by_size(axes: Any, truth: np.ndarray, estimate: np.ndarray) -> None:
    """By the size of the estimate, since that is what a reader knows of a real gap."""
    order = np.argsort(np.abs(estimate), kind="stable")
    bands = np.array_split(order, int(np.clip(len(order) // FEWEST_IN_BAND, 1, MOST_BANDS)))
    bands = [band for band in bands if np.abs(truth[band]).sum()]
    errors = [np.abs(truth - estimate)[band].sum() / np.abs(truth[band]).sum() for band in bands]
    spans = [" to ".join(rounded(abs(x), 2) for x in estimate[band[[0, -1]]]) for band in bands]
    bars = axes.barh(range(len(bands)), errors, 0.6, color=BLUE, tick_label=spans)
    axes.bar_label(bars, list(map(percent, errors)), padding=3)
    axes.set(title="Error as a share of the figures", ylabel="size of the estimate", xticks=[])
    axes.margins(x=0.15)
    axes.spines["bottom"].set_visible(False)
    axes.grid(False)
