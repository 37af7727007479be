"""What `auto` may claim about its own error, and the reasons that it gives."""

import math
from typing import Any

import numpy as np

from mtc.core.problem import Problem, find_time_axis
from mtc.methods.auto.checked import Checked
from mtc.methods.auto.missingness import Missingness
from mtc.methods.holdout import Holdout
from mtc.methods.reconciliation.audit import Audit

MOST_NOISE = 0.035  # the standard error of a PoF that is still worth stating
MOST_UNSEEN = 1 / 3  # of the cells in a range, that may lie in series of which nothing is published
MOST_UNMET = 0.25  # squared misses of totals, over the squared error that would be stated
COVERAGES = ("estimated_coverage", "estimated_coverage_nonzero", "estimated_coverage_uncertain")
NOISY = (
    "The totals contradict each other, and held-out cells were estimated better without meeting "
    "them exactly. They were treated as noisy."
)
ALL_ZERO = (
    "The totals leave nothing for any hidden cell, so all are zero. If the totals count only the "
    "cells that were reported, they say nothing of the others: leave them out."
)
REFUTED = (
    "Some totals leave their withheld cells more than a range that ends at {} allows. The likely "
    "cause is complementary suppression: larger cells hidden to protect the small ones. So some "
    "estimates lie above that range."
)
APART = (
    "no two steps of time with published figures are neighbours. Seasons and noise between them "
    "cannot be seen, and the intervals leave those out"
)
IMITATED = "copies of the real gaps"
ADVICE = "If the publisher states their range, give it as 'withheld' (--withheld 1-9, say)."


def _never_adjacent(problem: Problem) -> bool:
    """Whether series are published only every so often, as by a census."""
    if (time := find_time_axis(problem.modes)) is None:
        return False
    shown = np.flatnonzero(np.bincount(problem.observed.coord(time)))
    return bool(len(shown) > 1 and np.diff(shown).min() > 1)


def assess(
    problem: Problem, checked: Checked | None, missing: Missingness, holdout: Holdout | None,
    spread_from: str | None, audit: Audit, level: float, unseen: float,
) -> dict[str, Any]:  # fmt: skip
    """Diagnostics. `unmeasured` says why there is no estimated PoF, where there is none.

    With no `holdout`, the cells that were held out were copies of the real gaps.
    """
    hidden = int(audit.cells[1:4].sum())
    scores = checked.scores if checked else {}
    squares, size = audit.squared_error, audit.squared_size * scores.get("size_ratio", 1.0)
    if (
        checked and holdout and holdout.by_cell and problem.ranges is None
    ):  # a fair sample of the hidden cells
        squares = size * scores["relative_error"] ** 2
    error = math.sqrt(squares / size) if size else 0.0
    notes, unmeasured = [], None
    unmet = sum((each.published - each.completed) ** 2 for each in audit.conflicts)
    if hidden and not audit.cells[2:4].any() and not audit.conflicts:  # all are determined
        notes += [ALL_ZERO] * (
            not audit.squared_size and not (problem.ranges and problem.ranges.bounded)
        )
    elif not checked and problem.ranges is not None and unmet > MOST_UNMET * squares:
        unmeasured = "the totals cannot be met within the ranges, so one or the other is wrong"
    elif missing.verdict == "suppressed":
        low, high = missing.range
        notes.append(
            f"The hidden cells look suppressed: they are unlike the given ones, and seem to lie "
            f"mostly from {low:,.6g} to {high:,.6g}. They were estimated so, but that is a "
            f"guess. {ADVICE}"
        )
    elif missing.verdict == "unlike" and not (checked and holdout is None):
        if not 0.8 <= missing.share <= 1.25:
            how = "smaller" if missing.share < 1 else "larger"
            unmeasured = f"the totals show the hidden cells to be {how} than the given ones"
        else:
            unmeasured = "the hidden cells may have been withheld for their size"
        if missing.share <= 1.25:
            notes.append(f"The hidden cells may be suppressed. {ADVICE}")
    elif spread_from is None:
        unmeasured = "there are too few given cells and totals to measure it by"
    elif spread_from == "totals" and len({each.mode for each in problem.aggregations}) < 2:
        unmeasured = (
            "totals over one mode cannot show how the cells differ within them, as by season"
        )
    elif _never_adjacent(problem):
        unmeasured = APART
    elif unseen > MOST_UNSEEN:
        unmeasured = "many series are withheld throughout, and no total shows how large they are"
    elif checked and holdout and not holdout.by_cell and scores["noise"] * error > MOST_NOISE:
        unmeasured = f"cells are missing by {holdout.unit}, and too few of those can be held out"
    elif checked and holdout is None and scores["noise"] * error > 2 * MOST_NOISE:
        unmeasured = "a few large series would decide it"
    elif checked and holdout and holdout.too_short:
        unmeasured = "the missing stretch is too long to be imitated with the given cells"
    if not audit.squared_error and spread_from is None and not audit.cells[2:4].any():
        unmeasured = None
    stated = unmeasured is None and hidden > 0
    return {
        "estimated_pof": 1 - error if stated and size else None,
        "estimated_rmse": math.sqrt(squares / hidden) if stated else None,
        **{name: scores.get(name) if stated and level < 1 else None for name in COVERAGES},
        "squares": [squares, size],
        "unmeasured": unmeasured,
        "level": level if spread_from else 1.0,
        "spread_from": spread_from,
        "missingness": missing.verdict,
        "holdout": (holdout.unit if holdout else IMITATED) if checked else None,
        "held_out": scores.get("held_out"),
        "notes": notes + [NOISY] * bool(checked and not checked.binding),
    }
