"""Draws overview.png from simulated data: python docs/images/overview.py"""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from mtc.core.problem import Problem
from mtc.methods import registry
from mtc.methods.contract import Options
from mtc.scoring.masks import Mask, observe
from mtc.sources.simulated import gcss_source
from mtc.tables.reading.calendar import group_dates

source = gcss_source(n_regions=40, n_states=5, n_days=84)
truth, (states,) = source.tensor, source.groupings
weeks = group_dates(truth.modes[2], 2, 7, "week")
views = truth.view("state", [states]), truth.view("week", [weeks])
problem = Problem(truth.modes, observe(truth, Mask(fraction=0.05)), views)
fit = registry.fit("auto", problem, Options())

whole = tuple(map(np.arange, truth.shape))
actual, completed = truth.block(whole), fit.estimate.block(whole).values
symptom = int(actual.std(axis=2).sum(axis=0).argmax())
panels = {
    "5% of the cells": (problem.observed.to_dense(np.nan), "county", "day"),
    "totals by state": (views[0].values / states.sizes[:, None, None], "state", "day"),
    "totals by week": (views[1].values / weeks.sizes, "county", "week"),
    "completed by mtc": (completed, "county", "day"),
    "the hidden truth": (actual, "county", "day"),
}

figure = Figure((11, 2.9), layout="constrained")
gap, wide = 0.16, 1
axes = figure.subplots(1, 9, width_ratios=[wide, gap] * 2 + [wide, 2 * gap, wide, gap, wide])
colours = matplotlib.colormaps["YlGnBu"].with_extremes(bad="#f4f4f4")
scale = PowerNorm(0.8, 0, np.quantile(actual[:, symptom], 0.995))
for panel, (title, (values, rows, columns)) in zip(axes[::2], panels.items(), strict=True):
    panel.imshow(values[:, symptom], colours, scale, aspect="auto", interpolation="nearest")
    panel.set(xticks=[], yticks=[], xlabel=f"{rows} × {columns}")
    panel.set_title(title, weight="bold" if "mtc" in title else "normal")
    panel.spines[:].set_color("#bbbbbb")
for between, sign in zip(axes[1::2], "++→≈", strict=True):
    between.set_axis_off()
    between.text(0.5, 0.5, sign, size=22, ha="center", va="center")
caption = f"Simulated data: one of {truth.shape[1]} symptoms. Totals are drawn as their mean."
figure.supxlabel(caption, size=9, color="#666666")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
