"""Hiding totals along with held-out cells.

A country that did not report has no total either. Held-out cells that kept their totals would be
far easier to estimate than the real gaps are, and would promise too small an error.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mtc.core.cells import Cells
from mtc.core.problem import Problem
from mtc.core.views import View
from mtc.methods.reconciliation.constraints import Constraints

LEAST_CHANCE = 0.15  # a smaller difference between hidden and observed cells changes little


def _has_gaps(view: View) -> bool:
    outside = any(each.groups is not None and each.groups.min() < 0 for each in view.aggregations)
    return outside or bool(np.isnan(view.values).any())


def blanking_chances(problem: Problem, blocks: Sequence[Constraints]) -> dict[str, float]:
    """By view: how often a hidden cell lacks a total that an observed one would have."""
    views = [view.name for view in problem.views if _has_gaps(view)]
    counted, cells = {name: np.zeros(2) for name in views}, np.zeros(2)
    for block in blocks if views else ():
        hidden = np.flatnonzero(np.isnan(block.observed.to_dense(np.nan)))
        if block.problem.ranges is not None:  # cells that can only be zero are no gaps
            hidden = hidden[block.problem.ranges.at(hidden).high != 0]
        kinds = hidden, block.observed.keys
        cells += [len(keys) for keys in kinds]
        for view in (view for view in block.views if view.name in counted):
            published = view.spread(~np.isnan(view.values), False).ravel()
            counted[view.name] += [np.count_nonzero(published[keys]) for keys in kinds]
    shares = {name: counts / cells.clip(1) for name, counts in counted.items()}
    chances = {name: 1 - hidden / given for name, (hidden, given) in shares.items() if given}
    return {name: chance for name, chance in chances.items() if chance > LEAST_CHANCE}


def blanked(problem: Problem, held_out: Cells, chances: dict[str, float], seed: int) -> Problem:
    """The problem with the totals that count a held-out cell blanked, each by its view's chance."""

    def blank(view: View) -> View:
        if view.name not in chances or not view.known:
            return view
        keys = view.keys_of(list(held_out.coords()))
        touched = np.zeros(view.values.shape, bool)
        touched.ravel()[keys[keys >= 0]] = True
        # One draw for a whole series, or its other totals would give a blank one away.
        series = np.where([mode.ordered for mode in problem.modes], 1, touched.shape)
        drawn = np.random.default_rng(seed).random(tuple(series)) < chances[view.name]
        return replace(view, values=np.where(touched & drawn, np.nan, view.values), ranges=None)

    return problem.changed(views=tuple(map(blank, problem.views)))
