"""What a table's own totals show of its figures: noise, unlisted labels, and absent rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from mtc.core.ranges import ANYTHING
from mtc.tables.facts import NOISE, UNLISTED, Facts
from mtc.tables.reading.table import examples
from mtc.tables.totals import evidence
from mtc.tables.totals.discrepancy import Sums, noise_of, unlisted_of
from mtc.tables.totals.hierarchy import Hierarchy

Array = np.ndarray
RARE = 0.02  # of the totals: fewer that exceed their parts are mistakes, and named as conflicts
FEWEST_ABSENT = 4


class Tally:
    """One column's totals: an entry for each rule in each context where its parent has a row."""

    def __init__(self, facts: Facts, own: Hierarchy, others: Sequence[Hierarchy]) -> None:
        contexts = np.unique(contexts_of(others, len(facts)), return_inverse=True)[1]
        shape = len(own.texts), int(contexts.max()) + 1
        self.facts, self.own, self.contexts = facts, own, contexts

        def by_label(figures: Array) -> sparse.csr_array:
            return sparse.csr_array((figures.astype(float), (own.codes, contexts)), shape=shape)

        parents = by_label(np.arange(1, len(facts) + 1))[
            [rule.parent for rule in own.rules]
        ].tocoo()
        self.rule, self.rows = parents.row, parents.data.astype(np.int64).clip(max=len(facts)) - 1
        counts = np.array([len(rule.children) for rule in own.rules])
        children = np.concatenate([rule.children for rule in own.rules])
        members = sparse.csr_array(
            (np.ones(len(children)), children, np.append(0, counts.cumsum())),
            shape=(len(counts), shape[0]),
        )

        def add_up(figures: Array) -> Array:
            return (members @ by_label(figures))[self.rule, parents.col]

        self.signed = bool((facts.values < 0).any())
        self.least = add_up(facts.bounds.low if self.signed else facts.bounds.low.clip(0))
        self.most, self.counts = add_up(facts.bounds.high), counts[self.rule]
        self.absent = self.counts - add_up(np.ones(len(facts)))
        # A subtotal that is published for the whole alone says nothing of absent rows.
        subtotal = np.zeros(len(self.rows), bool)
        for each in others:
            subtotal |= np.isin(each.codes[self.rows], [rule.parent for rule in each.rules])
        self.most[subtotal & (self.absent == self.counts)] = np.inf
        self.labels = [each.codes[self.rows] for each in others]

    def sums(self, absent: tuple[float, float]) -> Sums:
        low, high = absent if self.signed else (max(absent[0], 0), absent[1])
        least, most = (
            np.where(self.absent > 0, sums + self.absent.clip(1) * end, sums)
            for sums, end in ((self.least, low), (self.most, high))
        )
        return Sums(self.facts.values[self.rows], least, most, self.counts, self.labels)


def contexts_of(others: Sequence[Hierarchy], length: int) -> Array:
    contexts = np.zeros(length, np.int64)
    for each in others:
        if contexts.max(initial=0) > 1 << 38:
            contexts = np.unique(contexts, return_inverse=True)[1]
        contexts *= len(each.texts)
        contexts += each.codes
    return contexts


def shows_sums(facts: Facts, hierarchies: Sequence[Hierarchy]) -> bool:
    """Whether totals of several published parts are mostly nearer to their sum than their mean."""
    for own in (each for each in hierarchies if each.rules):
        sums = Tally(facts, own, [each for each in hierarchies if each is not own]).sums((0, 0))
        tested = (sums.least == sums.most) & (sums.counts > 1) & (sums.totals > 0)
        off = [np.abs(sums.totals - sums.least / parts)[tested] for parts in (1, sums.counts)]
        if 2 * np.count_nonzero(off[0] < off[1]) > tested.sum():
            return True
    return False


def with_remainders(
    facts: Facts,
    hierarchies: Sequence[Hierarchy],
    rounding: float,
    infer_absent: bool,
    notes: list[str],
) -> Facts:
    tallies = [
        Tally(facts, own, [each for each in hierarchies if each is not own])
        for own in hierarchies
        if own.rules
    ]
    step, source = evidence.last_digit(facts.values), facts.table.name
    if infer_absent and _absent_are_zero(tallies, step, rounding):
        facts = replace(facts, absent=(0.0, 0.0))
        notes.append(
            f"{source}: absent rows are read as zero, since the totals leave them nothing."
        )
    unlisted, noise = np.zeros((2, len(facts)))
    for tally in tallies:
        sums = tally.sums(facts.absent or ANYTHING)
        if found := noise_of(sums, step, rounding):
            np.maximum.at(noise, tally.rows, found[0])
            notes.append(
                f"{source}: totals over '{tally.own.name}' miss their published parts, evidently "
                f"because {found[1]}. Bounds and intervals allow for that."
            )
        elif (shares := _unlisted(tally, sums, rounding, source, notes)) is not None:
            unlisted += shares
    beside = {name: each for name, each in ((UNLISTED, unlisted), (NOISE, noise)) if each.any()}
    return replace(facts, beside=facts.beside | beside)


def _absent_are_zero(tallies: Sequence[Tally], step: float, rounding: float) -> bool:
    """Whether totals that lack only absent rows agree with the rest as well as complete ones do."""
    cases = agreeing = 0
    noisy = False
    for tally in tallies:
        sums = tally.sums((0, 0))
        noise = noise_of(tally.sums(ANYTHING), step, rounding)
        lacking = (tally.absent > 0) & (sums.least == sums.most) & (sums.totals > 0)
        allowed = 0 if noise is None else noise[0]
        cases += lacking.sum()
        agreeing += (np.abs(sums.misses(rounding)) <= allowed)[lacking].sum()
        noisy |= noise is not None
    return cases >= FEWEST_ABSENT and agreeing >= (0.9 if noisy else 1) * cases


def _unlisted(
    tally: Tally, sums: Sums, rounding: float, source: str, notes: list[str]
) -> Array | None:
    """Each row's share. A total also counts what is unlisted under its parts."""
    own, n_contexts = tally.own, int(tally.contexts.max()) + 1
    shares: dict[int, Array] = {}  # by parent, for each context
    for rule in np.unique(tally.rule[sums.misses(rounding) > 0]):
        entries = tally.rule == rule
        if (found := unlisted_of(sums.at(entries), rounding, RARE)) is not None:
            share = shares.setdefault(own.rules[rule].parent, np.zeros(n_contexts))
            share[tally.contexts[tally.rows[entries]]] = found
    if not shares:
        return None
    usual = float(np.median([each.max() for each in shares.values()]))
    notes.append(
        f"{source}: totals such as {examples([own.texts[each] for each in shares], 3)} exceed the "
        f"'{own.name}' that are listed, by about {usual:.{int(usual < 0.1)}%}. That much is "
        "left to labels that no row lists."
    )
    tested = np.bincount(tally.rule, sums.tested, len(own.rules)) > 0
    if 2 * len(shares) >= tested.sum():  # then the untested ones are likely to be the same
        untested = (rule.parent for rule, known in zip(own.rules, tested, strict=True) if not known)
        shares |= {
            parent: np.full(n_contexts, usual) for parent in untested if parent not in shares
        }
    sizes = np.bincount(own.codes, np.abs(np.nan_to_num(tally.facts.values))) + 1e-9
    for rule in own.rules:  # from the bottom up
        for child in (each for each in rule.children if each in shares):
            weight = np.clip(sizes[child] / sizes[rule.parent], 1e-6, 1)
            shares[rule.parent] = shares.get(rule.parent, 0) + weight * shares[child]
    by_row = np.zeros(len(own.codes))
    for parent, share in shares.items():
        rows = np.flatnonzero(own.codes == parent)
        by_row[rows] = share[tally.contexts[rows]].clip(max=1)
    return by_row
