"""How wrong the estimates may be, in words that claim no more than was measured."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from mtc.core.problem import Problem
from mtc.methods.auto.trust import IMITATED
from mtc.methods.contract import Fit
from mtc.report.wording import percent, rounded

MEASURED_BY = {
    "held-out cells": "That was measured by hiding some of the given figures and estimating them.",
    "published cells": (
        "That comes from a model of how the published figures vary. None was hidden to test it."
    ),
    "totals": "That is rough: it was measured one level up, by estimating totals from larger ones.",
}


def checked_figures(problem: Problem) -> str:
    """Rates and running totals are checked in the form in which they are completed."""
    if problem.denominator is not None and problem.denominator.per:
        return "counts behind published rates"
    return "increments between published figures" if problem.cumulative else "published figures"


def sentences(problem: Problem, fit: Fit, method: str, counts: Mapping[str, int]) -> Iterator[str]:
    facts, any_given = fit.diagnostics, counts["given"] > 0
    if not counts["estimated"] + counts["extrapolated"]:
        if counts["determined"] and not fit.conflicts:
            yield "No filled cell is estimated. Check that the inputs were read as they are meant."
        return
    if (pof := _number(fit, "estimated_pof")) is not None:
        rmse = _number(fit, "estimated_rmse")
        amount = "" if rmse is None else f"{rounded(rmse, 2)}, or "
        yield (
            f"The filled cells are likely to be off by about {amount}{percent(1 - pof)} of their "
            f"size (root mean square; PoF {pof:.3f}). Small ones may be further off in proportion."
            + " That average counts the determined cells too."
            * (counts["determined"] > counts["estimated"])
        )
        source = facts.get("spread_from", "held-out cells")  # format 1 had no other
        if source and facts.get("holdout") != IMITATED:
            yield MEASURED_BY[source]
        if problem.is_uncertain:
            yield "It allows for the stated errors, which are taken to be independent."
    elif facts.get("unmeasured"):
        yield f"The error is unmeasured: {facts['unmeasured']}."
    elif method == "auto" and problem.is_uncertain:
        yield "The error is unmeasured, beyond the stated errors that the intervals carry."
    elif method == "auto":
        yield "The error is unmeasured: the given cells are too few, or too unlike the hidden ones."
    else:
        yield f"The error is unmeasured: '{method}' does not check itself. The method 'auto' does."
    if (
        facts.get("missingness") == "untested"
        and facts.get("spread_from") != "totals"
        and any_given
    ):
        yield (
            "It is assumed that the hidden cells resemble the given ones: no total shows whether "
            "they do."
        )
    yield from _held_out(facts, checked_figures(problem))
    yield from _intervals(fit)


def _held_out(facts: Mapping[str, Any], figures: str) -> Iterator[str]:
    if not (found := facts.get("held_out")) or found["wape"] is None:
        return
    imitated, raking = facts.get("holdout") == IMITATED, found["raking_wape"]
    yield (
        f"As a check, {found['cells']:,} {figures} were hidden"
        + " in the pattern of the real gaps" * imitated
        + f" and estimated. The errors came to {percent(found['wape'])} of their sum"
        + (
            "."
            if raking is None
            else f", against {percent(raking)} for simply sharing out the totals (raking)."
        )
    )
    if imitated:
        yield (
            "Expect more in the real gaps, which have fewer published neighbours. All this "
            "assumes that withheld figures behave as published ones of their size do."
        )


def _intervals(fit: Fit) -> Iterator[str]:
    level, held = _number(fit, "level"), _number(fit, "estimated_coverage_uncertain")
    if level == 1:
        yield "'lower' and 'upper' are the bounds that the inputs prove."
    elif level is not None:
        interval = f"'lower' and 'upper' are a {100 * level:.4g}% interval"
        if held is not None:
            yield f"{interval}, made wide enough to hold {held:.0%} of the figures in the check."
        elif _number(fit, "estimated_pof") is None:
            yield f"{interval} under the model's assumptions, and may hold less often."
        else:
            yield f"{interval}, if the model is right."
    elif _number(fit, "estimated_coverage") is not None:  # stored in format 1
        yield (
            "'lower' and 'upper' were set by mtc 0.1 to hold about 90% of all hidden cells, those "
            "that the totals fix included. They may hold far fewer of the others."
        )


def _number(fit: Fit, name: str) -> float | None:
    value = fit.diagnostics.get(name)
    return None if value is None or math.isnan(value) else float(value)
