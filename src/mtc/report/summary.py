"""A fit in plain words, in the order in which a reader with no ground truth asks."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from mtc.core.problem import Mode, Problem
from mtc.core.published import Published, Role, Status
from mtc.core.ranges import Bounds
from mtc.core.views import Aggregation, View
from mtc.methods.basis import count_basis
from mtc.methods.contract import Fit
from mtc.report import accuracy
from mtc.report.conflicts import named
from mtc.report.wording import by_table, counted, listing, one_line, without_folder
from mtc.tables.totals.discrepancy import short_name

FILLED, WRONG = "What was filled", "How wrong it may be"
ATTENTION, MADE, READ = "What needs your attention", "How it was estimated", "How it was read"
SHOWN_CONFLICTS, SHOWN_TABLES, SHOWN_CAUTIONS = 3, 4, 8
NOT_PUBLISHED = (
    "These are estimates of withheld cells, not published figures. The publisher's terms may "
    "forbid passing them on."
)
A_FLAG = re.compile(r"[ (]--[a-z]")  # a note that names one leaves the user a choice

Counts = Mapping[str, int]


def explain(problem: Problem, fit: Fit, method: str, value_name: str) -> str:
    told = problem.with_maps({each.name: each.groups for each in fit.recovered if each.used})
    counts = fit.diagnostics.get("basis") or count_basis(told)
    choices = [note for note in problem.notes if A_FLAG.search(note)]
    withheld = problem.withheld or fit.diagnostics.get("missingness") == "suppressed"
    sections = {
        FILLED: _filled(problem, counts),
        WRONG: accuracy.sentences(problem, fit, method, counts),
        ATTENTION: [
            *_conflicts(problem, fit),
            *_cautions([*problem.cautions, *choices]),
            *_shortfalls(told, fit, counts),
            *(fit.diagnostics.get("notes") or ()),
            *[NOT_PUBLISHED] * (withheld and counts["given"] < problem.size),
        ],
        MADE: [
            f"By the method '{method}'.",
            *_met(told, fit),
            *_indicators(problem, fit, method),
            *_maps(problem, fit),
        ],
        READ: [
            *_tables(problem, value_name),
            *by_table(note for note in problem.notes if note not in choices),
        ],
    }
    lines = []
    for title, sentences in sections.items():
        if body := [f"  {one_line(sentence)}" for sentence in sentences]:
            lines += [title, *body]
    return "\n".join(lines)


def needs_map(aggregation: Aggregation) -> bool:
    """False for a mode that is summed out entirely, about which there is nothing to tell."""
    if aggregation.is_balance:
        return False
    return len(aggregation) > 1 or aggregation.groups is None or bool(aggregation.groups.any())


def is_among_rows(view: View) -> bool:
    """Earlier releases held a table's own totals as views, under names that they made up."""
    return view.name.startswith(("totals over ", "totals by "))


def table_name(view: View) -> str:
    """One that the user did not name goes by its columns, which would then be said twice."""
    return "A table" if view.name.startswith("by ") else f"'{short_name(view.name)}'"


def _are_bands(mode: Mode, grouping: Aggregation) -> bool:
    """A table's own bands of a mode go by the mode's name and that table's."""
    return mode.open_bands is not None and grouping.name.startswith(f"{mode.name} in ")


def kind_of(view: View) -> str:
    """A stock, or a mean over time, is held as a weighted sum, but is no total to a reader."""
    for each in view.aggregations:
        partly = each.groups is not None and (each.groups < 0).any()
        if each.origin == "calendar" and (partly or each.weights is not None):
            return "figure"
    return "mean" if view.mean else "total"


def summed_over(problem: Problem, view: View) -> str:
    """What each figure of a coarse table is of, by that table's own columns."""
    grouped = {each.mode: each for each in view.aggregations}
    if view.is_balance:
        modes = [problem.modes[mode].name for mode, each in grouped.items() if each.is_balance]
        return f"over {listing(modes)} that must be equal"
    columns = [
        grouped[axis].name if axis in grouped and not _are_bands(mode, grouped[axis]) else mode.name
        for axis, mode in enumerate(problem.modes)
        if axis not in grouped or needs_map(grouped[axis])
    ]
    unmapped = [each.name for each in view.aggregations if not each.known]
    words = f"by {listing(columns)}" if columns else "of the whole table"
    return words + f", with no map of {listing(unmapped)}" * bool(unmapped)


def _tables(problem: Problem, value_name: str) -> Iterator[str]:
    modes = [f"{mode.name} ({len(mode):,})" for mode in problem.modes]
    yield f"The cells are '{value_name}' by {listing(modes, len(modes))}."
    views = [view for view in problem.views if not is_among_rows(view)]
    for view in views[:SHOWN_TABLES]:
        yield f"{table_name(view)} gives {kind_of(view)}s {summed_over(problem, view)}."
    if more := len(views[SHOWN_TABLES:]):
        yield f"{counted(more, 'more table gives', 'more tables give')} totals."


def _filled(problem: Problem, counts: Counts) -> Iterator[str]:
    if problem.listed and problem.published is not None:
        yield from _filled_gaps(problem, problem.published, counts)
        return
    void = counts.get("not applicable", 0)
    given, adjusted = counts["given"], len(problem.errors or ())
    filled = problem.size - given - adjusted - void
    yield _headline(filled, counted(problem.size, "cell", "cells"), given, "given")
    uncertain = counts["estimated"] + counts["extrapolated"]
    yield from _adjusted(adjusted) if adjusted else _kinds(counts["determined"], uncertain, 0)
    if void:
        yield f"{counted(void, 'is', 'are')} not applicable, with no estimate."


def _filled_gaps(problem: Problem, table: Published, counts: Counts) -> Iterator[str]:
    adjusted, own = table.status == Status.UNCERTAIN, table.roles != Role.OTHER
    gaps = table.gaps & ~adjusted
    hidden_totals = table.totals[gaps & (table.totals >= 0)]
    totals = 0 if problem.totals is None else int(problem.totals.defined[hidden_totals].sum())
    cells = np.count_nonzero(gaps & (table.keys >= 0))
    given, void = (
        np.count_nonzero(own & (table.status == each))
        for each in (Status.PUBLISHED, Status.NOT_APPLICABLE)
    )
    filled, size = int(cells + totals), np.count_nonzero(own)
    yield _headline(filled, counted(int(size), "figure", "figures"), int(given), "published")
    uncertain = min(counts["estimated"] + counts["extrapolated"], int(cells))
    if adjusted.any():
        yield from _adjusted(int(adjusted.sum()))
    else:
        yield from _kinds(int(cells) - uncertain, uncertain, totals)
    for count, reason in (
        (np.count_nonzero(gaps) - filled, "blank, as totals whose parts are not known"),
        (void, "without an estimate, as not applicable"),
        (len(table) - size, "as found, being of other measures or not selected"),
    ):
        if count:
            yield f"{counted(int(count), 'figure is', 'figures are')} left {reason}."


def _headline(filled: int, whole: str, kept: int, how: str) -> str:
    share = f"{filled:,} of the" if filled else "None of the"
    unchanged = f" {counted(kept, f'was {how} and is', f'were {how} and are')} unchanged."
    return f"{share} {whole} {'were' if filled > 1 else 'was'} filled." + unchanged * bool(kept)


def _adjusted(count: int) -> Iterator[str]:
    which = counted(count, "has a stated error, and was", "have stated errors, and were")
    yield f"{which} estimated afresh, to agree with the rest."


def _kinds(determined: int, estimated: int, totals: int) -> Iterator[str]:
    kinds = (
        (estimated, "is an estimate", "are estimates"),
        (determined, "follows exactly from the inputs", "follow exactly from the inputs"),
        (totals, "is a total, added up from its parts", "are totals, added up from their parts"),
    )
    if determined or totals:
        yield f"Of those filled, {listing([counted(*each) for each in kinds if each[0]])}."


def _conflicts(problem: Problem, fit: Fit) -> Iterator[str]:
    if fit.conflicts:
        yield (
            f"{fit.diagnostics['n_conflicts']:,} of the totals could not be met: they disagree "
            "with other totals, given cells or ranges, so any estimates in them are a compromise. "
            "The largest:"
        )
    elif problem.conflicts:
        count = counted(len(problem.conflicts), "total disagrees", "totals disagree")
        yield f"{count} with the published parts. The largest:"
    for each in (fit.conflicts or problem.conflicts)[:SHOWN_CONFLICTS]:
        yield f"  {named(problem, each)}"


def _cautions(cautions: list[str]) -> Iterator[str]:
    cautions = list(dict.fromkeys(cautions))
    yield from map(without_folder, cautions[:SHOWN_CAUTIONS])
    if len(cautions) > SHOWN_CAUTIONS:
        yield f"Reading gave {len(cautions) - SHOWN_CAUTIONS:,} more warnings."


def _has_ranges(problem: Problem) -> bool:
    """Whether some cell was published with a range that leaves it any room."""
    if (ranges := problem.ranges) is None:
        return False
    tables = Bounds(*np.array(ranges.rest)[:, None]), Bounds(ranges.low.values, ranges.high.values)
    return any((each.bounded & (each.low < each.high)).any() for each in tables)


def _shortfalls(problem: Problem, fit: Fit, counts: Counts) -> Iterator[str]:
    """What a reader may take for granted, and is not so."""
    facts = fit.diagnostics
    guiding = facts.get("guiding_views", ())
    if facts.get("missingness") == "refuted":
        yield "The totals refute a range, so not every estimate lies within its own."
    elif not facts.get("in_ranges") and _has_ranges(problem):
        yield (
            "This method cannot use ranges, and estimates may lie outside theirs. Set 'reconcile'."
        )
    if facts.get("converged") is False and "iterations" in facts:
        yield f"The fit stopped at its limit of {facts['iterations']} iterations."
    if not problem.views and problem.totals is None:
        return
    if "max_total_error" not in facts:
        yield "The estimates were not made to add up to the totals."
        return
    for view in problem.views:
        name = short_name(view.name)
        if not view.known:
            yield f"For want of a map, the table is not made to add up to '{name}'."
        elif view.name in guiding:
            yield f"'{name}' guided the estimates but is not met exactly: its map is in doubt."
    if counts["extrapolated"] and not guiding and all(view.known for view in problem.views):
        yield (
            f"{counts['extrapolated']:,} of the estimated cells are in no published total and no "
            "range. They are marked 'extrapolated': trust them less than the rest."
        )


def _met(problem: Problem, fit: Fit) -> Iterator[str]:
    facts, totals = fit.diagnostics, problem.totals
    if facts.get("in_ranges") and facts.get("missingness") != "refuted" and _has_ranges(problem):
        yield "Every estimate lies within the range of its cell."
    guiding = facts.get("guiding_views", ())
    binding = [view for view in problem.views if view.known and view.name not in guiding]
    if "max_total_error" not in facts or fit.conflicts or not (binding or totals is not None):
        return
    tables = ["totals" if is_among_rows(view) else view.name for view in binding]
    tables += [] if totals is None else [each.name for each in totals.listings]
    unnamed = {v.name: summed_over(problem, v) for v in binding if v.name.startswith("by ")}
    names = [
        unnamed.get(name) or f"of '{short_name(name)}'"
        for name in dict.fromkeys(tables)
        if name != "totals"
    ]
    which = ["the totals among its rows"] * ("totals" in tables)
    rates = problem.denominator is not None and problem.denominator.per
    sums = not rates and all(kind_of(view) == "total" for view in binding)
    which += [f"the {'totals' if sums else 'figures'} {listing(names, SHOWN_TABLES)}"] * bool(names)
    how = f", as closely as rounding to {problem.rounding:g} allows" if problem.rounding else ""
    if any(view.unlisted is not None for view in binding):
        how += ", less what they count of labels that no row lists"
    loose = totals is not None and not problem.rounding and totals.is_loose
    if problem.is_uncertain:
        how += ", once the figures with errors have given way"
    elif loose or any(view.noise is not None for view in binding):
        how += ", as closely as the published figures agree with each other"
    yield f"The table {'adds up to' if sums else 'agrees with'} {' and '.join(which)}{how}."


def _indicators(problem: Problem, fit: Fit, method: str) -> Iterator[str]:
    followed = fit.diagnostics.get("indicators") or {}
    for name in dict.fromkeys([*(each.name for each in problem.indicators), *followed]):
        how = followed.get(name, f"not used, as {method!r} cannot follow an indicator")
        yield f"The indicator '{short_name(name)}' was {how}."


def _maps(problem: Problem, fit: Fit) -> Iterator[str]:
    recovered = {each.name: each for each in fit.recovered}
    for aggregation in filter(needs_map, problem.aggregations):
        name = f"The map of {problem.modes[aggregation.mode].name} to {aggregation.name}"
        if aggregation.known:
            split = aggregation.weights is not None and aggregation.origin != "calendar"
            banded = _are_bands(problem.modes[aggregation.mode], aggregation)
            if aggregation.origin != "table" and not banded:  # the notes on reading tell of those
                how = "from the calendar" if aggregation.origin == "calendar" else "given"
                yield f"{name}: {how}." + " Its weights are taken to be exact." * split
        elif (found := recovered.get(aggregation.name)) is None:
            yield f"{name}: not given, and not recovered."
        else:
            how = "recovered from the data" if found.identified else "the data do not settle it"
            use = "used" if found.used else "not used"
            confidence = f"mean confidence {found.confidence.mean():.0%}"
            yield f"{name}: not given; {how} ({confidence}, {use}). {found.note}".rstrip()
