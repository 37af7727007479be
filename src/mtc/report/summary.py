"""A fit in plain words, for a reader who does not know the method."""

import math
from collections.abc import Iterator

import numpy as np

from mtc.core.blocks import split
from mtc.core.problem import Aggregation, Problem
from mtc.methods.contract import Fit

SHOWN_CONFLICTS = 3


def explain(problem: Problem, fit: Fit, method: str) -> str:
    sections = {
        "Table": _table(problem, method),
        "Accuracy": _accuracy(problem, fit, method),
        "Totals": _totals(problem, fit),
        "Maps": _maps(problem, fit),
        "Notes": iter(fit.diagnostics.get("notes") or ()),
    }
    lines = []
    for title, sentences in sections.items():
        if body := [f"  {sentence}" for sentence in sentences]:
            lines += [title, *body]
    return "\n".join(lines)


def needs_map(aggregation: Aggregation) -> bool:
    """False for a mode that is summed out entirely, about which there is nothing to tell."""
    return len(aggregation) > 1 or aggregation.groups is None or bool(aggregation.groups.any())


def dimensions(problem: Problem) -> str:
    sizes = " x ".join(f"{len(mode):,} {mode.name}" for mode in problem.modes)
    return f"{sizes} = {problem.observed.size:,} cells"


def _table(problem: Problem, method: str) -> Iterator[str]:
    given, size = len(problem.observed), problem.observed.size
    yield f"{dimensions(problem)}."
    yield (
        f"{given:,} ({100 * given / size:.3g}%) were given and are unchanged; "
        f"{size - given:,} were estimated by the method '{method}'."
    )


def _accuracy(problem: Problem, fit: Fit, method: str) -> Iterator[str]:
    if len(problem.observed) == problem.observed.size:
        return
    pof, coverage, coverage_nonzero = (
        _number(fit, f"estimated_{name}") for name in ("pof", "coverage", "coverage_nonzero")
    )
    if pof is not None:
        yield (
            f"The error of the estimated cells is about {1 - pof:.1%} of their size "
            f"(PoF {pof:.3f}: 1 is perfect, 0 is no better than writing zeros)."
        )
        yield "This was measured by hiding some of the given cells and estimating them."
    elif not len(problem.observed):
        yield "The error is unmeasured: there are no given cells to check the estimates against."
    elif method == "auto":
        yield "The error is unmeasured: the given cells are too few, or too unlike the hidden ones."
    else:
        yield f"The error is unmeasured: '{method}' does not check itself. The method 'auto' does."
    if coverage is not None:
        non_zero = "" if coverage_nonzero is None else f" ({coverage_nonzero:.0%} of non-zero ones)"
        yield (
            "'lower' and 'upper' are a 90% interval, set so as to hold the true value in "
            f"{coverage:.0%} of those cells{non_zero}."
        )
    if fit.diagnostics.get("converged") is False and "iterations" in fit.diagnostics:
        yield f"The fit stopped at its limit of {fit.diagnostics['iterations']} iterations."


def _totals(problem: Problem, fit: Fit) -> Iterator[str]:
    if not problem.views:
        return
    if "max_total_error" not in fit.diagnostics:
        yield "The estimates were not made to add up to the totals."
        return
    problem = problem.with_maps({each.name: each.groups for each in fit.recovered if each.used})
    guiding = fit.diagnostics.get("guiding_views", ())
    binding = [view.name for view in problem.views if view.known and view.name not in guiding]
    if fit.conflicts:
        yield from _conflicts(fit)
    elif binding:
        yield f"The table adds up to the totals of {', '.join(map(repr, binding))}."
    for view in problem.views:
        if not view.known:
            yield f"For want of a map, it is not made to add up to {view.name!r}."
        elif view.name in guiding:
            yield f"{view.name!r} guided the estimates but is not met exactly: its map is in doubt."
    if all(view.known for view in problem.views) and (uncounted := _uncounted(problem)):
        yield (
            f"{uncounted:,} of the estimated cells are in no published total. Trust them less "
            "than the rest."
        )


def _conflicts(fit: Fit) -> Iterator[str]:
    yield (
        f"{fit.diagnostics['n_conflicts']:,} of the totals could not be met: they disagree with "
        "other totals or with the given cells, so the table is a compromise. The largest:"
    )
    for conflict in fit.conflicts[:SHOWN_CONFLICTS]:
        place = ", ".join(f"{column} {label}" for column, label in conflict.labels.items())
        yield (
            f"  {conflict.view}, {place}: published {conflict.published:,.8g}, "
            f"completed {conflict.completed:,.8g}"
        )


def _uncounted(problem: Problem) -> int:
    """How many estimated cells lie under only blank totals, or outside every group."""
    published = []
    for view in problem.views:
        listed = ~np.isnan(view.values)
        if listed.all() and all(a.sizes.sum() == problem.shape[a.mode] for a in view.aggregations):
            return 0
        published.append(np.pad(listed, (0, 1)))  # the group -1 finds the False at the end
    count = 0
    for selection in split(problem.shape):
        counted = np.zeros(tuple(map(len, selection)), bool)
        for view, listed in zip(problem.views, published, strict=True):
            rows = list(selection)
            for each in view.aggregations:
                assert each.groups is not None
                rows[each.mode] = each.groups[rows[each.mode]]
            counted |= listed[np.ix_(*rows)]
        counted.ravel()[problem.observed.take(selection).keys] = True
        count += counted.size - int(np.count_nonzero(counted))
    return count


def _maps(problem: Problem, fit: Fit) -> Iterator[str]:
    recovered = {each.name: each for each in fit.recovered}
    for aggregation in filter(needs_map, problem.aggregations):
        name = f"{problem.modes[aggregation.mode].name} to {aggregation.name}"
        if aggregation.known:
            yield f"{name}: given."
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
