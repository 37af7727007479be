"""Totals that the labels suggest and the figures bear out: by indentation, code, word or band."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from mtc.tables.totals import arithmetic, bands, structure
from mtc.tables.totals.evidence import SURE, judge
from mtc.tables.totals.hierarchy import Rule
from mtc.tables.totals.search import BY_WORDS, Search
from mtc.tables.totals.structure import Family
from mtc.tables.totals.tangles import MOST_JUDGED, adopt, sample, unopposed
from mtc.tables.totals.tops import top_of

MOSTLY = 0.75


def add_structure(search: Search, coded: bool) -> None:
    """Add the first family that the figures bear out, and then each total that names its parts."""
    spellings = [search.texts, *search.hints.names]
    enclosed = _enclosed(search, spellings * coded)
    inner = {child for children in enclosed.values() for child in children}
    family = _without(_without_chains(search, search.hints.indented), inner)
    if unopposed(search, family):
        adopt(search, family, "indentation")
    elif borne_out := next(_families(search, spellings * coded), None):
        adopt(search, _without(borne_out[0], inner), borne_out[1])
    for names in spellings:
        proposals = [*structure.by_code_ranges(names).items(), *structure.of_which(names).items()]
        for parent, named in sorted(proposals, key=lambda each: len(each[1])):
            of_which = structure.OF_WHICH.match(names[named[0]])
            if parent in search.parents and not of_which:
                continue
            children = [c for c in named if c not in search.under(set(named) - {c})]
            if of_which:
                _add_of_which(search, parent, children)
            elif search.bears_out(parent, children):
                search.add(parent, children, "codes")
    if not search.rules:
        _add_by_names(search)
    for parent, children in enclosed.items():
        verdict = judge(search.grid, parent, children)
        whole = verdict.sure and 2 * verdict.near > verdict.complete
        search.rules.append(Rule(parent, tuple(children), partial=not whole, found_by="codes"))


def _enclosed(search: Search, spellings: Sequence[Sequence[str]]) -> Family:
    """Labels that are listed beside the one that their code puts them in, and never exceed it."""
    for family in map(structure.by_rare_suffix, map(structure.codes_in, spellings)):
        if family and not any(judge(search.grid, *each).contradicted for each in sample(family)):
            return family
    return {}


def _without(family: Family, labels: set[int]) -> Family:
    kept = {parent: [c for c in children if c not in labels] for parent, children in family.items()}
    return {parent: children for parent, children in kept.items() if children}


def _holds(search: Search, family: Family, coverage: float, plain: bool = False) -> bool:
    """Whether a family takes in most labels, and its sums mostly agree but for noise.

    Labels leave little doubt of a `plain` family: 113 is above 1131, but 10 seldom above 11.
    """
    involved = len(family.keys() | {child for each in family.values() for child in each})
    if not family or involved < coverage * len(search.texts):
        return False
    some = sample(family)
    verdicts = [judge(search.grid, parent, children) for parent, children in some]
    if sum(each.contradicted for each in verdicts) > (1 - MOSTLY) * len(verdicts):
        return False
    # A parent of one child, such as a nation above the one state of a file, need not equal it.
    tested = [v for v, (_, parts) in zip(verdicts, some, strict=True) if len(parts) > 1 or v.near]
    near, complete = (sum(getattr(v, n) for v in tested) for n in ("near", "complete"))
    evidence = sum(max(float(each.evidence), 0.0) - 1 for each in tested)
    branching = sum(len(children) > 1 for children in family.values())
    noisy = near >= SURE and branching >= (1 if plain else 3)
    needed = SURE - np.log(involved / len(family)) * (involved > 10)
    sure = evidence >= needed and (plain or branching > 0)
    return bool(near >= MOSTLY * complete and (noisy or sure))


def _add_of_which(search: Search, parent: int, children: Sequence[int]) -> None:
    if len(children) > 1 and judge(search.grid, parent, children).sure:
        if parent not in search.parents:
            search.add(parent, children, BY_WORDS)
        return
    kept = (
        rule._replace(children=tuple(c for c in rule.children if c not in children))
        for rule in search.rules
    )
    search.rules = [rule for rule in kept if rule.children]
    search.rules += [Rule(parent, (c,), partial=True, found_by=BY_WORDS) for c in children]


def _add_by_names(search: Search) -> None:
    """Add totals that share words with their parts, as "All beds" does with "Urgent beds"."""
    labels, sizes = range(len(search.texts)), search.grid.sizes
    named = [n for n in labels if structure.suggests_total(search.texts[n])]
    if len(named) < 2 or len(labels) > arithmetic.MOST_NESTED:
        return
    family = structure.by_shared_words(search.texts, labels, named)
    parents = sorted(family, key=sizes.__getitem__)
    for parent in parents[:-1] if len(family) == len(named) else parents:  # one is the top
        roots = set(search.roots)
        children = [c for c in family[parent] if sizes[c] < sizes[parent] and c in roots]
        if len(children) > 1 and search.bears_out(parent, children, SURE / 2):
            search.add(parent, children, BY_WORDS)


def _without_chains(search: Search, family: Family) -> Family:
    """The family without its accounts of "Less:", "Plus:" and "Equals:", which are added as rules
    of their own."""
    family = dict(family)
    for parent, children in list(family.items()):
        chains, family[parent] = structure.by_accounting(search.texts, parent, children)
        for total, plus, less in chains:
            owners = [total] if total is not None else search.strays + list(family)
            verdicts = {
                n: judge(search.grid, n, plus, less) for n in owners if n not in plus + less
            }
            sure = [(float(each.evidence), n) for n, each in verdicts.items() if each.sure]
            if sure:
                search.rules.append(Rule(max(sure)[1], tuple(plus), tuple(less), found_by=BY_WORDS))
    return {parent: children for parent, children in family.items() if children}


def _families(search: Search, spellings: Sequence[Sequence[str]]) -> Iterator[tuple[Family, str]]:
    if _holds(search, search.hints.headed, 0.5, plain=True):
        yield search.hints.headed, "the rows that they head"
    for codes in map(structure.codes_in, spellings):
        if _holds(search, family := structure.by_prefix(codes, "-/"), 0.5, plain=True):
            yield family, "codes"
        # 06010 is a county beside 06011, where 06000 is their state.
        family = structure.by_prefix(codes, "0-/")
        few = len(family) < 10 * MOST_JUDGED
        slight = [p for p in family if few and not codes[p].endswith(("00", "-", "/"))]
        if wrong := {p for p in slight if not search.bears_out(p, family[p])}:
            family = structure.by_prefix(codes, "0-/", wrong)
        if _holds(search, family, 0.5):
            yield family, "codes"
    for group in search.hints.groups:
        if _holds(search, family := structure.by_group(group, search.grid.sizes), 0.8):
            yield family, "a column of groups"
    worded = structure.by_subtotal_words(search.texts)
    worded.sort(key=lambda f: -sum(judge(search.grid, *e).evidence + len(e[1]) for e in f.items()))
    for family in worded:
        agreeing = sum(search.agrees(*each) is not None for each in family.items())
        if agreeing > len(family) / 2 and unopposed(search, family):
            yield family, BY_WORDS


def add_bands(search: Search, named: Sequence[int]) -> None:
    """If bands overlap, add the wide ones that narrower ones fill, and each tiling of the total."""
    spans = bands.spans_of(search.texts)
    ordered = sorted(spans.values())
    if search.rules or all(one[1] <= other[0] for one, other in pairwise(ordered)):
        return
    tilings = [(label, bands.tiling(span, spans)) for label, span in spans.items()]
    top = top_of(search, [label for label in named if label not in spans])
    if top is not None and top in named:
        whole = ordered[0][0], max(end for _, end in ordered)
        unknown = [n for n in range(len(search.texts)) if n not in spans and n not in named]
        left = set(spans) - {child for _, children in tilings for child in children}
        while left.intersection(parts := bands.tiling(whole, spans, list(left))):
            tilings.append((top, parts + unknown))
            left -= set(parts)
    for parent, children in tilings:
        if children and not judge(search.grid, parent, children).contradicted:
            search.add(parent, children, "bands")
