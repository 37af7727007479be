"""Choosing the way to read a calendar that fits the figures best."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mtc.core.problem import Problem
from mtc.core.views import View
from mtc.tables.problem.calendars import Calendar, Way
from mtc.tables.problem.roles import Roles

Array = np.ndarray
MOST_CELLS = 50_000_000  # a larger table is not tried in each way
UNUSUAL = 1.5  # the cost of each place down the list of ways, in standard errors
EXACTLY_MET = 20.0  # the gain if all totals whose cells are published are met
UNCOVERED = 3  # a listed day outside every period is as odd as this many unlisted days inside


def with_calendars(roles: Roles, assemble: Callable[[Roles], Problem], notes: list[str]) -> Roles:
    """The roles with a map for each calendar, read in the way that fits best."""
    maps = dict(roles.maps)
    unsettled = replace(
        roles, maps={n: m for n, m in maps.items() if n not in {c.name for c in roles.calendars}}
    )
    for calendar in roles.calendars:
        trial = _Trial(calendar, unsettled, assemble)
        way = trial.best_way()
        source = next(each for each in roles.coarse if calendar.name in each.columns).table.name
        if calendar.header != calendar.name and trial.are_single_steps(way):
            coarse = [each.renamed(calendar.name, calendar.mode) for each in roles.coarse]
            roles = replace(
                roles,
                coarse=coarse,
                groups={n: m for n, m in roles.groups.items() if n != calendar.name},
            )
            continue
        grow = trial.growth(way) if roles.conversion == "sum" else (True, True)
        maps[calendar.name] = calendar.map(way, grow)
        note = f"{source}: '{calendar.header}' is read as {way.words}, and the calendar is its map."
        for side, grows in zip(("first", "last"), grow, strict=True):
            note += f" The {side} counts only the steps that are listed." * (not grows)
        notes.append(note)
    return replace(roles, maps=maps)


class _Trial:
    def __init__(
        self, calendar: Calendar, roles: Roles, assemble: Callable[[Roles], Problem]
    ) -> None:
        self.calendar, self.roles, self.assemble = calendar, roles, assemble
        self.sums: dict[int, tuple[Array, ...] | None] = {}

    def _sums(self, way: Way) -> tuple[Array, ...] | None:
        """Arrays of periods x series: totals, observed sums, observed counts and cell counts."""
        if id(way) not in self.sums:
            self.sums[id(way)] = self._add_up(way) if len(self.calendar.steps) else None
        return self.sums[id(way)]

    def _add_up(self, way: Way) -> tuple[Array, ...] | None:
        calendar, roles = self.calendar, self.roles
        others = {each.name for each in roles.calendars} - {calendar.name}
        coarse = [each for each in roles.coarse if not others & each.columns.keys()]
        groups = {name: mode for name, mode in roles.groups.items() if name not in others}
        maps = roles.maps | {calendar.name: calendar.map(way, (False, False))}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem = self.assemble(replace(roles, coarse=coarse, groups=groups, maps=maps))
        axis = roles.modes.index(calendar.mode)
        views = (
            v
            for v in problem.views
            if (grouping := v.aggregation(axis)) and grouping.name == calendar.name
        )
        if (view := next(views, None)) is None or problem.observed.size > MOST_CELLS:
            return None
        cells = View("", view.aggregations, view.values, mean=True).as_sums(
            np.ones(view.values.shape)
        )
        given = seen = np.zeros(view.values.shape)
        if view.known:
            dense = problem.observed.to_dense(np.nan)
            given, seen = view.add_up(np.nan_to_num(dense)), view.add_up(1.0 * ~np.isnan(dense))
        arrays = (
            np.moveaxis(each, axis, 0).reshape(each.shape[axis], -1)
            for each in (view.totals, given, seen, cells)
        )
        totals, *rest = arrays
        published = ~np.isnan(totals).all(1)
        return totals[published], *(each[published] for each in rest)

    def _misalignment(self, way: Way) -> float:
        """The days by which the listed steps and the periods differ, at ends that nearly agree."""
        days = self.calendar.days(way)
        stepped, totalled = (np.flatnonzero(days[name]) for name in ("stepped", "totalled"))
        if way.steps.days > 1 or not (len(stepped) and len(totalled)):
            return 0.0
        beyond = np.array([stepped[0] - totalled[0], totalled[-1] - stepped[-1]])
        beyond = beyond[np.abs(beyond) < way.periods.days]
        return float(
            np.minimum(np.where(beyond < 0, -UNCOVERED * beyond, beyond), 2 * UNCOVERED).sum()
        )

    def best_way(self) -> Way:
        ways = self.calendar.ways
        if len(ways) == 1:
            return ways[0]
        costs = [self._misalignment(way) + UNUSUAL * min(rank, 2) for rank, way in enumerate(ways)]
        fits = [self._fit(way) for way in ways]
        count = min(each[0] for each in fits)
        for index, (_, squares, met) in enumerate(fits):
            # The logarithm of a mean of n squares has a standard error of about 2 / sqrt(n).
            costs[index] += np.sqrt(count) / 2 * np.log(squares) - EXACTLY_MET * met
        return ways[int(np.argmin(costs))]

    def _fit(self, way: Way) -> tuple[int, float, float]:
        """How many totals can be compared with their cells, their mean squared relative gap, and
        the share of those with no hidden cell that are met."""
        if (sums := self._sums(way)) is None:
            return 0, 1.0, 0.0
        totals, given, seen, cells = (each[(sums[2] > 0) & (np.abs(sums[0]) > 0)] for each in sums)
        if not len(totals):
            return 0, 1.0, 0.0
        gaps = (given - totals * seen / cells) / np.abs(totals)
        complete = np.abs(gaps[seen > cells - 1e-6])
        met = float(np.mean(complete < 1e-4)) if len(complete) > 1 else 0.0
        return len(gaps), float(np.mean(np.minimum(gaps**2, 1))) + 1e-8, met

    def _coverage(self, way: Way, period: int | slice) -> float | None:
        """The ratio of some periods' totals to what the listed cells in them suggest."""
        if (sums := self._sums(way)) is None or not len(sums[0]):
            return None
        totals, given, seen, cells = (each[period] for each in sums)
        for usable in (seen > cells - 1e-6, seen > 0):
            usable &= ~np.isnan(totals) & (cells > 0)
            if (expected := (given * cells)[usable] @ (1 / seen[usable])) > 0:
                return float(totals[usable].sum() / expected)
        return None

    def are_single_steps(self, way: Way) -> bool:
        coverage = self._coverage(way, slice(None))
        return coverage is not None and coverage < np.sqrt(way.steps.days / way.periods.days)

    def growth(self, way: Way) -> tuple[bool, bool]:
        """At each end, whether a period that the listed steps only reach into is counted whole."""
        days = self.calendar.days(way)
        shares = days[days["totalled"]].groupby("period", sort=False)["stepped"].mean().to_numpy()
        grow = []
        for end, inner in ((0, 1), (-1, -2)):
            coverage = None
            if len(shares) and 0 < shares[end] < 1:
                coverage = self._coverage(way, end)
                sums = self._sums(way)
                if coverage is None and sums is not None and len(sums[0]) > 1:
                    rates = np.nansum(sums[0], 1) / np.nansum(sums[3] + 0 * sums[0], 1)
                    coverage = rates[end] / rates[inner] if rates[inner] else None
            grow.append(coverage is None or bool(coverage > shares[end] ** -0.5))
        return grow[0], grow[1]
