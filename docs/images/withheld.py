"""Draws withheld.png from the table of `mtc example`: python docs/images/withheld.py"""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import mtc
from mtc.sources.simulated.example import example

WITHHELD, ESTIMATED, BLUE = "#f6dfa4", "#dcecf7", "#005a8e"

published = example()
completed = mtc.complete(published, indicator="population", whole=True).to_frame()
cells = completed.set_index(["county", "year"])
totals = completed.groupby("year")["cases"].sum()
counties, years = list(published["county"].unique()), list(published["year"].unique())

figure = Figure((10, 3.5), layout="constrained")
before, arrow, after = figure.subplots(1, 3, width_ratios=[1, 0.1, 1.25])
for axes, title in ((before, "as published"), (after, "completed by mtc, with 90% intervals")):
    axes.set(xlim=(-1.5, len(years) - 0.5), ylim=(len(counties) - 0.5, -1.5))
    axes.set_axis_off()
    axes.set_title(title, weight="bold" if axes is after else "normal")
    axes.hlines([-0.5, len(counties) - 1.5], -1.5, len(years) - 0.5, "#777777", linewidth=0.8)
    for x, year in enumerate(years):
        axes.text(x, -1, year, ha="center", va="center", color="#555555")
    for y, county in enumerate(counties):
        axes.text(-1.4, y, county, va="center", color="#555555")

for year, county, shown, _ in published.itertuples(index=False):
    x, y = years.index(year), counties.index(county)
    before.text(x, y, shown, ha="center", va="center")
    if county == "Total":
        after.text(x, y, f"{totals[year]:.0f}", ha="center", va="center")
    elif (cell := cells.loc[county, year])["observed"]:
        after.text(x, y, f"{cell['cases']:.0f}", ha="center", va="center")
    else:
        for axes, colour in ((before, WITHHELD), (after, ESTIMATED)):
            axes.add_patch(Rectangle((x - 0.47, y - 0.44), 0.94, 0.88, color=colour, linewidth=0))
        look = {"va": "center", "color": BLUE}
        after.text(x - 0.14, y, f"{cell['cases']:.0f}", ha="right", weight="bold", **look)
        after.text(x - 0.06, y, f"({cell['lower']:.0f}–{cell['upper']:.0f})", size=8, **look)

arrow.set_axis_off()
arrow.text(0.5, 0.45, "→", size=22, ha="center", va="center")
caption = (
    "Simulated data. Each estimate is below 11, follows population and meets its year's total."
)
figure.supxlabel(caption, size=9, color="#666666")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
