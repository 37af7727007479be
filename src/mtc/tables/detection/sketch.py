"""How a table was read, small enough to keep with its result: its names, trees and a corner."""

from collections.abc import Iterator
from typing import Any

from mtc.tables.detection.corner import corner
from mtc.tables.detection.drafts import Draft
from mtc.tables.detection.naming import names_of
from mtc.tables.reading.table import examples
from mtc.tables.totals.hierarchy import Hierarchy, Rule

WHOLE_TREE = 16  # labels: a larger hierarchy is opened along one branch only
SHOWN_PARTS, SHOWN_TOPS, SHOWN_SPLITS, MOST_DEPTH = 5, 3, 3, 7

Line = tuple[int, str, str]  # its depth in the tree, a label, and what is said of that


def sketch(draft: Draft) -> dict[str, Any]:
    names: dict[str, dict[str, Any]] = {}
    trees = {}
    for hierarchy in draft.hierarchies:
        if not (hierarchy.rules or draft.figures.describing.get(hierarchy.name)):
            continue
        column, labels = names_of(draft, hierarchy)
        if column:
            by_code = dict(zip(hierarchy.labels.texts, labels, strict=True))
            names[hierarchy.name] = {"column": column, "labels": by_code}
        if hierarchy.rules:
            trees[hierarchy.name] = list(_tree(hierarchy, labels))
    return {
        "names": names,
        "trees": trees,
        "sums": draft.layout.sums is not False,
        "corner": corner(draft, {each["column"] for each in names.values()}),
    }


def _tree(hierarchy: Hierarchy, labels: list[str]) -> Iterator[Line]:
    splits: dict[int, list[Rule]] = {}
    for rule in hierarchy.rules:
        splits.setdefault(rule.parent, []).append(rule)
    small, opened = len(labels) <= WHOLE_TREE, set()

    def branch(label: int, depth: int, opens: bool, sign: str = "") -> Iterator[Line]:
        label_rules = splits.get(label, [])
        opens = opens and label not in opened and depth < MOST_DEPTH
        opened.update([label] * opens)
        yield depth, sign + labels[label], _in_words(label_rules[0]) if label_rules else ""
        for index, rule in enumerate(label_rules[:SHOWN_SPLITS] if opens else ()):
            if index:
                yield depth, labels[label], f"also {_in_words(rule)}"
            parts = sorted(rule.members)
            deepest = max(parts, key=lambda part: hierarchy.heights[part], default=None)
            room = len(parts) if small or len(parts) == SHOWN_PARTS + 1 else SHOWN_PARTS
            shown = sorted(sorted(parts, key=lambda n: (n != deepest, n not in splits))[:room])
            for part in shown:
                follows = small or part == deepest
                yield from branch(part, depth + 1, follows, "minus " * (part in rule.less))
            if len(parts) > len(shown):
                yield depth + 1, "", f"and {len(parts) - len(shown):,} more"

    counted = {part for rule in hierarchy.rules for part in rule.members}
    tops = sorted(splits.keys() - counted, key=lambda top: (-hierarchy.heights[top], top))
    for top in tops[:SHOWN_TOPS]:
        yield from branch(top, 0, True)
    if len(tops) > SHOWN_TOPS:
        yield 0, "", f"and {len(tops) - SHOWN_TOPS:,} more totals"
    if apart := [text for n, text in enumerate(labels) if n not in counted and n not in splits]:
        yield 0, "", f"{len(apart):,} in no total: {examples(apart, 3)}"


def _in_words(rule: Rule) -> str:
    count = len(rule.members)
    if not count:
        return "a total of parts that are not known"
    parts = f"{count:,} parts" if count > 1 else "one part"
    words = f"includes {parts}" if rule.partial else f"made of {parts}"
    return words + ", by a guess" * rule.guessed
