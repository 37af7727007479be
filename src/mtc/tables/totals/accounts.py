"""What a table's own sums show: absent rows, rounding and noise, unlisted labels, and conflicts."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from mtc.core.ranges import ANYTHING, Bounds, Range
from mtc.core.totals import Conflict, Remainders
from mtc.runtime.errors import InputError
from mtc.tables.reading.table import examples
from mtc.tables.totals.discrepancy import (
    FEWEST_TO_STOP,
    Sums,
    are_most,
    in_words,
    noise_of,
    refutes_ranges,
    unlisted_of,
)
from mtc.tables.totals.doubts import doubt_parts, doubt_totals
from mtc.tables.totals.evidence import ROUND_STEPS, last_digit
from mtc.tables.totals.ledger import Ledger, upward

Array = np.ndarray
OFTEN = 0.25  # of a rule's totals: fewer that exceed their parts are mistakes, and conflicts
FEWEST_ABSENT = 4
DECIMAL_STEPS = 0.01, 0.1, 1.0
FEWEST_WHOLE = 6  # figures of one label that show it to have fewer decimals than the others
SLIGHT = 0.01  # of a count: a lone miss within its rounding and within this is no conflict


@dataclass(eq=False)
class Accounts:
    """`known` is of the ledger's listed nodes. `absent` is the range of a row that is not there."""

    ledger: Ledger
    known: Bounds
    absent: Range | None
    rounding: float
    source: str
    notes: list[str] = field(default_factory=list)
    conflicts: list[Conflict] = field(default_factory=list)

    @cached_property
    def values(self) -> Array:
        return np.append(self.known.values, np.full(len(self.ledger) - self.ledger.listed, np.nan))

    @cached_property
    def signed(self) -> bool:
        return bool((self.values < 0).any())

    @cached_property
    def step(self) -> float:
        return last_digit(self.known.values)

    @cached_property
    def _steps(self) -> Array:
        """Each figure's last digit. Offices often round their totals alone, so tiers may differ."""
        ledger, steps = self.ledger, np.where(np.isnan(self.values), 0, self.step)
        # Some labels, such as one country's regions, may have fewer decimals.
        for step in (each for each in DECIMAL_STEPS if each > 2 * self.step):
            digits = self.values / step
            finer = np.abs(digits - np.rint(digits)) > 1e-9 * np.abs(digits)
            for labels in map(ledger.codes, range(len(ledger.hierarchies))):
                broken, filled = (np.bincount(labels, each) for each in (finer, steps > 0))
                steps[((broken == 0) & (filled >= FEWEST_WHOLE))[labels] & (steps > 0)] = step
        if self.step != 1:
            return steps
        tiers = np.zeros(len(ledger), np.int64)
        for mode, each in enumerate(ledger.hierarchies):
            tiers = 2 * tiers + (each.heights > 0)[ledger.codes(mode)] if each.rules else tiers
        for tier in np.unique(tiers):
            figures = np.unique(self.values[(tiers == tier) & (steps > 0)][:10_000])
            # That n figures are all multiples of 10 by chance has odds of 10 to the n.
            fitting = (
                s for s in ROUND_STEPS if not (figures % s).any() and len(figures) * np.log(s) > 9
            )
            steps[(tiers == tier) & (steps > 0)] = next(fitting, 1)
        return steps

    def _reach(self, halves: Array) -> Array:
        """How far each sum may be off, if each node's figure may be off by `halves`."""
        return (
            abs(self.ledger.parts) @ upward(abs(self._through), halves) + halves[self.ledger.owners]
        )

    @cached_property
    def _through(self) -> sparse.csr_array:
        """Nodes x nodes: the parts of each total that has no figure."""
        ledger = self.ledger
        return ledger.step(ledger.primary(ledger.absent > 0) & np.isnan(self.values)[ledger.owners])

    @cached_property
    def lacking(self) -> Array:
        """Sums with an absent row among their parts, or among those of a part with no figure."""
        ledger = self.ledger
        has_absent = np.zeros(len(ledger))
        has_absent[ledger.owners[ledger.primary(ledger.absent > 0) & (ledger.absent > 0)]] = 1
        below = upward(abs(self._through), has_absent * np.isnan(self.values))
        return (ledger.absent > 0) | (abs(ledger.parts) @ below > 0)

    @cached_property
    def doubtful(self) -> Array:
        """By sum: 0 if its parts are all there, 2 if some are absent, and 4 if a part with no row
        lacks some of its own. None is doubtful where absent rows are zero."""
        ledger = self.ledger
        if self.absent == (0, 0):
            return np.zeros(len(ledger.owners), np.int8)
        partly = np.zeros(len(ledger))
        partly[ledger.owners[self.lacking]] = 1
        partly[ledger.owners[~self.lacking]] = partly[: ledger.listed] = 0
        return np.where(abs(ledger.parts) @ partly > 0, 4, 2 * (ledger.absent > 0)).astype(np.int8)

    @cached_property
    def _sums(self) -> Sums:
        """The sums, with absent rows as zero. Ranges that totals refute are left to the method."""
        low, high = self.known
        sums = self._sums_within(self.known)
        if refutes_ranges(sums):
            return self._sums_within(Bounds(low, np.where(low < high, np.inf, high)))
        return sums

    def _sums_within(self, known: Bounds) -> Sums:
        ledger, (low, high) = self.ledger, padded(known, len(self.ledger))
        low = np.where(np.isnan(self.values) & ~np.isfinite(low) & (not self.signed), 0, low)
        given, fixed = Bounds(low, high), np.diff(self._through.indptr) == 0
        for _ in range(1 + sum(int(each.heights.max(initial=0)) for each in ledger.hierarchies)):
            least, most = _add_up(self._through, Bounds(low, high))
            low, high = (
                np.where(fixed, given.low, least.clip(*given)),
                np.where(fixed, given.high, most.clip(*given)),
            )
        least, most = _add_up(ledger.parts, Bounds(low, high))
        most[ledger.partial] = np.inf
        return Sums(self.values[ledger.owners], least, most, self._reach(self._steps / 2))

    def _of_mode(self, mode: int, which: Array) -> Sums:
        ledger = self.ledger
        others = [n for n, each in enumerate(ledger.hierarchies) if n != mode and len(each) > 1]
        return self._sums.at(which)._replace(
            labels=[ledger.codes(n, ledger.owners[which]) for n in others]
        )

    def absent_are_zero(self) -> bool:
        """Whether totals that lack only absent rows agree with the rest as well as others do."""
        sums, allowed = self._sums, self._declared
        published = (sums.least == sums.most) & (np.abs(sums.totals) > 0)
        whole, noise = sums.at(published & ~self.lacking), None
        if whole.misses(allowed[published & ~self.lacking]).any() or not len(whole.totals):
            noise = noise_of(sums.at(published), self.step, self.step > 1)
        if noise is not None:
            allowed = (
                allowed + sums.rounded + noise._replace(region=np.ones(1, bool)).of(sums.totals)
            )
        cases = published & self.lacking
        agreeing = (sums.misses(allowed) == 0)[cases].sum()
        return cases.sum() >= FEWEST_ABSENT and agreeing >= (0.9 if noise else 0.98) * cases.sum()

    @cached_property
    def _declared(self) -> Array:
        halves = self.rounding / 2 * ~np.isnan(self.values)
        return self._reach(halves) if self.rounding else np.zeros(len(self.ledger.owners))

    def settle(self) -> tuple[Array, Remainders]:
        """Each node's tolerance, and each sum's remainder."""
        ledger, sums = self.ledger, self._sums
        tolerance = np.full(len(ledger), self.rounding / 2)
        open_ended = self.lacking & (self.absent != (0, 0))
        noises = []
        shares, allowed = np.zeros(len(ledger.owners)), self._declared.copy()
        for mode, hierarchy in enumerate(ledger.hierarchies):
            in_mode = np.flatnonzero((ledger.modes == mode) & ~ledger.partial)
            if not sums.at(in_mode).misses(allowed[in_mode]).any():
                continue
            tested = self._of_mode(mode, in_mode)
            closed = tested._replace(
                most=np.where(
                    open_ended[in_mode] & (tested.misses(tested.rounded) > 0), np.inf, tested.most
                )
            )
            figures = np.append(ledger.owners[in_mode], ledger.parts[in_mode].indices)
            coarsely = bool((self._steps[figures] > min(self.step, 1)).any())
            if noise := noise_of(closed, self.step, coarsely, allowed[in_mode]):
                owners = ledger.owners[in_mode][noise.region]
                touched = np.union1d(owners, ledger.parts[in_mode[noise.region]].indices)
                # Round figures are rounded even where their sums happen to agree.
                touched = np.union1d(touched, np.flatnonzero(self._steps > 1))
                tolerance[touched] = np.maximum(tolerance[touched], self._steps[touched] / 2)
                np.maximum.at(tolerance, ledger.owners[in_mode], noise.of(tested.totals))
                noises.append(noise)
                allowed = np.maximum(allowed, self._reach(tolerance * ~np.isnan(self.values)))
                self.notes.append(
                    f"{self.source}: totals over '{hierarchy.name}' miss their published parts, "
                    f"evidently because {noise.words}. Bounds and intervals allow for that."
                )
            shares[in_mode] = self._unlisted(mode, in_mode, tested, allowed[in_mode])
        if noises and not any(each.share for each in noises):
            closed = ~(open_ended | (shares != 0) | ledger.partial)
            tolerance, allowed = self._all_off_alike(
                tolerance, allowed, closed, max(n.amount for n in noises)
            )
        remainders = self._remainders(shares)
        self._find_conflicts(tolerance, remainders, allowed, open_ended | (shares != 0))
        return tolerance, remainders

    def _all_off_alike(
        self, tolerance: Array, allowed: Array, closed: Array, noise: float
    ) -> tuple[Array, Array]:
        """If sums still fail, the fewest steps by which every figure must be off for none to.

        Random rounding moves a figure by up to a whole step, and noise is added to cells too.
        """
        sums = self._sums.at(closed)
        if np.count_nonzero(sums.misses(allowed[closed])) >= FEWEST_TO_STOP:
            for steps in range(1, 2 + int(noise / self.step / 2)):
                if not sums.misses(2 * steps * sums.rounded).any():
                    return steps * self._steps, 2 * steps * self._sums.rounded
        return tolerance, allowed

    def _unlisted(self, mode: int, in_mode: Array, sums: Sums, allowed: Array) -> Array:
        """Each sum's usual share that its parts leave over, or NaN if it may have one."""
        hierarchy, rules = self.ledger.hierarchies[mode], self.ledger.rules[in_mode]
        shares, excess = np.zeros(len(in_mode)), {}
        order = np.argsort(rules, kind="stable")
        for rule in np.unique(rules[sums.misses(allowed) > 0]):
            entries = order[slice(*np.searchsorted(rules[order], [rule, rule + 1]))]
            if (share := unlisted_of(sums.at(entries), allowed[entries], OFTEN)) is not None:
                shares[entries], excess[rule] = share, share.max()
        if not excess:
            return shares
        usual = float(np.median(list(excess.values())))
        names = examples(
            [hierarchy.labels.texts[hierarchy.rules[rule].parent] for rule in excess], 3
        )
        self.notes.append(
            f"{self.source}: totals such as {names} exceed the '{hierarchy.name}' that are "
            f"listed, by about {100 * usual:.2g}%. That much is left to labels that no row lists."
        )
        tested = np.bincount(rules, sums.tested) > 0
        if 2 * len(excess) >= tested.sum():  # then the untested ones may be the same
            shares[~tested[rules]] = np.nan
        # An untested total is expected to exceed only if published, and several of its tier do.
        untested = (~tested & (np.bincount(rules, ~np.isnan(sums.totals)) > 0))[rules]
        tiers = hierarchy.heights[hierarchy.parents]
        for tier in np.unique(tiers[list(excess)]):
            alike = [share for rule, share in excess.items() if tiers[rule] == tier]
            if len(alike) >= max(2, tested[tiers[: len(tested)] == tier].sum() / 2):
                shares[untested & (tiers[rules] == tier)] = np.median(alike)
        return shares

    def _remainders(self, shares: Array) -> Remainders:
        ledger, sums = self.ledger, self._sums
        floor = -np.inf if self.signed else 0.0
        sizes = np.abs(
            np.where(np.isnan(sums.totals), np.nan_to_num(sums.least, neginf=0), sums.totals)
        )
        low, high, usual = (
            np.where(shares != 0, floor, 0),
            np.where(shares != 0, np.inf, 0),
            np.nan_to_num(shares) * sizes,
        )
        variance = usual**2  # an unlisted remainder is taken to be exponential
        if self.absent != (0, 0) and (rows := np.flatnonzero(ledger.absent > 0)).size:
            least, most = self.absent or ANYTHING
            count = ledger.absent[rows]
            low[rows], high[rows] = count * max(least, floor), high[rows] + count * most
            if np.isfinite(most):
                usual[rows] += count * (max(least, 0) + most) / 2
                variance[rows] += count * (most - max(least, 0)) ** 2 / 12
        high[ledger.partial], low[ledger.partial], usual[ledger.partial] = np.inf, floor, np.nan
        guessed = ledger.by_rule("guessed") > 0
        low[guessed], high[guessed] = -np.inf, np.inf
        return Remainders(low, high, usual, variance)

    def _find_conflicts(
        self, tolerance: Array, remainders: Remainders, allowed: Array, may_exceed: Array
    ) -> None:
        """Record the sums that fail, and loosen them so that they are only evidence."""
        ledger, sums = self.ledger, self._sums
        misses = sums.misses(allowed)
        misses[may_exceed & (misses > 0)] = 0
        wrong = np.flatnonzero(misses)
        remainders.low[wrong], remainders.high[wrong] = -np.inf, np.inf
        remainders.usual[wrong], remainders.variance[wrong] = 0, misses[wrong] ** 2
        if len(wrong):
            off, loosened = np.abs(misses[wrong]), (tolerance, remainders)
            primary = ledger.primary(self.doubtful)
            doubt_totals(ledger, wrong, sums.at(wrong), off, primary, self.signed, *loosened)
            doubt_parts(ledger, wrong, off, self.values, self._through, *loosened)
        counts = (self.step == 1) & (self._steps[ledger.owners] == 1)  # which are seldom rounded
        slight = sums.misses(sums.rounded) == 0
        slight &= ~counts | (np.abs(misses) <= SLIGHT * np.abs(sums.totals))
        wrong = np.flatnonzero(~slight & (misses != 0) & (ledger.by_rule("guessed") == 0))
        wrong = wrong[np.argsort(-np.abs(misses[wrong]), kind="stable")]
        wrong = wrong[np.sort(np.unique(ledger.owners[wrong], return_index=True)[1])]
        if not len(wrong):
            return
        self._report(wrong, misses, allowed)
        tested = len(np.unique(ledger.owners[(sums.tested & ~may_exceed) | (misses != 0)]))
        if are_most(len(wrong), tested, (np.abs(sums.totals) > 0).sum()):
            raise InputError(
                f"{self.source}: {len(wrong):,} of the {tested:,} totals that can be checked are "
                f"not the sums of their parts ({in_words(self.conflicts[0])}). So the table is "
                "misread, or its figures do not add up, as rates do not. If it holds several "
                "measures, choose one (--select). Otherwise correct 'parts' in its layout "
                "(--write-layout), or read it without totals, which are then cells like the rest."
                + ("\nFor example: --no-totals" if len(wrong) == tested else "")
            )

    def _report(self, wrong: Array, misses: Array, allowed: Array) -> None:
        """Add a conflict for each failed sum, and each total above it that its cells then miss."""
        ledger = self.ledger
        primary, direct = ledger.primary(self.doubtful), np.zeros(len(ledger))
        direct[ledger.owners[wrong]] = misses[wrong] * primary[wrong]
        by_node = upward(ledger.step(primary), direct)
        reach = np.zeros(len(ledger))
        reach[ledger.owners[primary]] = (allowed + self._sums.rounded)[primary]
        by_node[~(np.abs(by_node) > reach) | np.isnan(self.values)] = 0
        unexplained = wrong[by_node[ledger.owners[wrong]] == 0]
        by_node[ledger.owners[unexplained]] = misses[unexplained]
        nodes = np.flatnonzero(by_node)
        nodes = nodes[np.argsort(-np.abs(by_node[nodes]), kind="stable")]
        texts = {
            each.name: np.array(each.labels.texts, object)[ledger.codes(mode, nodes)]
            for mode, each in enumerate(ledger.hierarchies)
        }
        for index, node in enumerate(nodes):
            labels, total = {name: text[index] for name, text in texts.items()}, self.values[node]
            conflict = Conflict(self.source, labels, float(total), float(total - by_node[node]))
            self.conflicts.append(conflict)


def padded(bounds: Bounds, length: int, rest: Range = ANYTHING) -> Bounds:
    more = length - len(bounds.low)
    low, high = (
        np.append(ends, np.full(more, end)) for ends, end in zip(bounds, rest, strict=True)
    )
    return Bounds(low, high)


def _add_up(matrix: sparse.csr_array, bounds: Bounds) -> Bounds:
    if matrix.data.min(initial=0) >= 0:
        return Bounds(matrix @ bounds.low, matrix @ bounds.high)
    plus, less = matrix.maximum(0), (-matrix).maximum(0)
    return Bounds(plus @ bounds.low - less @ bounds.high, plus @ bounds.high - less @ bounds.low)
