"""A fit in plain words, for a reader who does not know the method."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mtc.core.problem import Problem
from mtc.core.views import Aggregation
from mtc.methods.auto.trust import IMITATED
from mtc.methods.basis import count_basis
from mtc.methods.contract import Fit
from mtc.tables.totals.discrepancy import in_words

SHOWN_CONFLICTS = 3
SHOWN_VIEWS = 4
NOT_PUBLISHED = (
    "These are estimates of withheld cells, not published figures. The publisher's terms may "
    "forbid passing them on."
)
MEASURED_BY = {
    "held-out cells": "This was measured by hiding some of the given cells and estimating them.",
    "published cells": (
        "This follows from a model of how the cells vary, fitted to what was published."
    ),
    "totals": "This is rough: it was measured one level up, by estimating totals from larger ones.",
}


def explain(problem: Problem, fit: Fit, method: str) -> str:
    counts = fit.diagnostics.get("basis") or count_basis(problem.with_maps(_used_maps(fit)))
    withheld = problem.withheld or fit.diagnostics.get("missingness") == "suppressed"
    notes = [*(fit.diagnostics.get("notes") or ())]
    sections = {
        "Table": _table(problem, counts, method),
        "Reading": problem.notes,
        "Accuracy": _accuracy(problem, fit, counts, method),
        "Totals": _totals(problem, fit, counts),
        "Indicators": _indicators(problem, fit, method),
        "Maps": _maps(problem, fit),
        "Notes": notes + [NOT_PUBLISHED] * (withheld and counts["given"] < problem.size),
    }
    lines = []
    for title, sentences in sections.items():
        if body := [f"  {sentence}" for sentence in sentences]:
            lines += [title, *body]
    return "\n".join(lines)


def _used_maps(fit: Fit) -> dict[str, np.ndarray]:
    return {each.name: each.groups for each in fit.recovered if each.used}


def needs_map(aggregation: Aggregation) -> bool:
    """False for a mode that is summed out entirely, about which there is nothing to tell."""
    if aggregation.is_balance:
        return False
    return len(aggregation) > 1 or aggregation.groups is None or bool(aggregation.groups.any())


def dimensions(problem: Problem) -> str:
    sizes = " x ".join(f"{len(mode):,} {mode.name}" for mode in problem.modes)
    if problem.listed:
        return f"{sizes}: {problem.size:,} cells"
    return f"{sizes} = {problem.size:,} cells"


def _table(problem: Problem, counts: Mapping[str, int], method: str) -> Iterator[str]:
    yield f"{dimensions(problem)}, completed by the method '{method}'."
    yield (
        f"{counts['given']:,} were given and are unchanged, {counts['determined']:,} are "
        f"determined by the inputs, {counts['estimated']:,} are estimated and "
        f"{counts['extrapolated']:,} are extrapolated."
    )
    if void := counts.get("not applicable"):
        yield f"{void:,} are not applicable, and have no estimate."
    table = problem.published if problem.listed else None
    if table is not None and (hidden := np.count_nonzero(table.gaps & (table.totals >= 0))):
        yield f"{hidden:,} withheld totals are added up from the cells."


def _accuracy(problem: Problem, fit: Fit, counts: Mapping[str, int], method: str) -> Iterator[str]:
    facts = fit.diagnostics
    if not counts["estimated"] + counts["extrapolated"]:
        return
    if (pof := _number(fit, "estimated_pof")) is not None:
        rmse = _number(fit, "estimated_rmse")
        yield (
            f"The error of the cells that were not given is about {1 - pof:.1%} of their size "
            f"(PoF {pof:.3f}: 1 is perfect, 0 is no better than writing zeros)."
            + ("" if rmse is None else f" Its root mean square is about {rmse:,.3g}.")
        )
        if facts.get("holdout") != IMITATED:
            yield MEASURED_BY[facts.get("spread_from") or "held-out cells"]
    elif facts.get("unmeasured"):
        yield f"The error is unmeasured: {facts['unmeasured']}."
    elif method == "auto":
        yield "The error is unmeasured: the given cells are too few, or too unlike the hidden ones."
    else:
        yield f"The error is unmeasured: '{method}' does not check itself. The method 'auto' does."
    if (
        facts.get("missingness") == "untested"
        and facts.get("spread_from") != "totals"
        and counts["given"]
    ):
        yield (
            "It is assumed that the hidden cells resemble the given ones: that could not be tested."
        )
    yield from _held_out(facts)
    yield from _intervals(fit)
    if facts.get("converged") is False and "iterations" in facts:
        yield f"The fit stopped at its limit of {facts['iterations']} iterations."


def _held_out(facts: Mapping[str, Any]) -> Iterator[str]:
    if not (found := facts.get("held_out")) or found["wape"] is None:
        return
    imitated, raking = facts.get("holdout") == IMITATED, found["raking_wape"]
    how = "in the pattern of the real gaps, with complements" if imitated else "as a check"
    yield (
        f"With {found['cells']:,} published figures hidden {how}, the errors added up to "
        f"{found['wape']:.1%} of them"
        + ("." if raking is None else f", and raking's to {raking:.1%}.")
    )
    if imitated:
        yield (
            "That assumes that withheld figures behave as published ones of their size do. The "
            "real gaps have fewer published neighbours, so expect more."
        )


def _intervals(fit: Fit) -> Iterator[str]:
    level, held = _number(fit, "level"), _number(fit, "estimated_coverage_uncertain")
    if level == 1:
        yield "'lower' and 'upper' are the bounds that the inputs prove."
    elif level is not None:
        interval = f"'lower' and 'upper' are a {100 * level:.4g}% interval"
        if held is not None:
            yield (
                f"{interval}, set to hold {held:.0%} of the hidden given cells that totals left "
                "uncertain."
            )
        elif _number(fit, "estimated_pof") is None:
            yield f"{interval} under the model's assumptions, and may hold less often."
        else:
            yield f"{interval} under that model."
    elif _number(fit, "estimated_coverage") is not None:  # stored in format 1
        yield (
            "'lower' and 'upper' were set by mtc 0.1 to hold about 90% of all hidden cells, those "
            "that the totals fix included. They may hold far fewer of the others."
        )


def _totals(problem: Problem, fit: Fit, counts: Mapping[str, int]) -> Iterator[str]:
    facts = fit.diagnostics
    if problem.ranges is not None and len(problem.ranges.ends):
        if facts.get("missingness") == "refuted":
            yield "The totals refute a range, so not every estimate lies within its own."
        elif facts.get("in_ranges"):
            yield "Every estimate lies in the range that its cell was published with."
        else:
            yield (
                "This method cannot use ranges, and estimates may lie outside theirs. Set "
                "'reconcile'."
            )
    if not problem.views and problem.totals is None:
        return
    if "max_total_error" not in facts:
        yield "The estimates were not made to add up to the totals."
        return
    problem = problem.with_maps(_used_maps(fit))
    guiding = facts.get("guiding_views", ())
    binding = [view for view in problem.views if view.known and view.name not in guiding]
    if fit.conflicts:
        yield from _conflicts(fit)
    elif binding or problem.totals is not None:
        names = [repr(view.name) for view in binding]
        for listing in () if problem.totals is None else problem.totals.listings:
            names.append("its own rows" if listing.name == "totals" else repr(listing.name))
        listed = ", ".join(names[:SHOWN_VIEWS]) + f" and {len(names) - SHOWN_VIEWS} more" * (
            len(names) > SHOWN_VIEWS
        )
        how = f", as closely as rounding to {problem.rounding:g} allows" if problem.rounding else ""
        if any(view.unlisted is not None for view in binding):
            how += ", less what they count of labels that no row lists"
        loose = problem.totals is not None and not problem.rounding
        if any(view.noise is not None for view in binding) or (loose and problem.totals.is_loose):  # type: ignore[union-attr]
            how += ", as closely as the published figures agree with each other"
        yield f"The table adds up to the totals of {listed}{how}."
    for view in problem.views:
        if not view.known:
            yield f"For want of a map, it is not made to add up to {view.name!r}."
        elif view.name in guiding:
            yield f"{view.name!r} guided the estimates but is not met exactly: its map is in doubt."
    if counts["extrapolated"] and not guiding and all(view.known for view in problem.views):
        yield (
            f"{counts['extrapolated']:,} of the estimated cells are in no published total and no "
            "range. Those are the extrapolated ones: trust them less than the rest."
        )


def _indicators(problem: Problem, fit: Fit, method: str) -> Iterator[str]:
    followed = fit.diagnostics.get("indicators") or {}
    for name in dict.fromkeys([*(each.name for each in problem.indicators), *followed]):
        yield (
            f"{name}: {followed.get(name, f'not used, as {method!r} cannot follow an indicator')}."
        )


def _conflicts(fit: Fit) -> Iterator[str]:
    yield (
        f"{fit.diagnostics['n_conflicts']:,} of the totals could not be met: they disagree with "
        "other totals, given cells or ranges, so the table is a compromise. The largest:"
    )
    yield from (f"  {in_words(conflict)}" for conflict in fit.conflicts[:SHOWN_CONFLICTS])


def _maps(problem: Problem, fit: Fit) -> Iterator[str]:
    recovered = {each.name: each for each in fit.recovered}
    for aggregation in filter(needs_map, problem.aggregations):
        name = f"{problem.modes[aggregation.mode].name} to {aggregation.name}"
        if aggregation.known:
            split = aggregation.weights is not None
            if aggregation.origin != "table":  # the section Reading tells of those
                how = "from the calendar" if aggregation.origin == "calendar" else "given"
                yield f"{name}: {how}." + " Its weights are taken to be exact." * split
        elif (found := recovered.get(aggregation.name)) is None:
            yield f"{name}: not given, and not recovered."
        else:
            how = "recovered from the data" if found.identified else "the data do not settle it"
            use = "used" if found.used else "not used"
            confidence = f"mean confidence {found.confidence.mean():.0%}"
            yield f"{name}: not given; {how} ({confidence}, {use}). {found.note}".rstrip()


def _number(fit: Fit, name: str) -> float | None:
    value = fit.diagnostics.get(name)
    return None if value is None or math.isnan(value) else float(value)
