"""The layout of large tables, settled on samples by the detection of one machine."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mtc.cluster import survey
from mtc.cluster.findings import Findings
from mtc.cluster.partitions import Partitioned
from mtc.cluster.text import BY_ROWS_ABOVE, NOT_LONG, NotForWorkers
from mtc.core.cells import Cells
from mtc.core.problem import Mode, Problem
from mtc.core.ranges import Range
from mtc.core.support import Support
from mtc.core.views import View
from mtc.tables.detection.drafts import Draft
from mtc.tables.figures import Figures
from mtc.tables.inputs import Inputs, by_name
from mtc.tables.problem.loading import Loaded, load_tables
from mtc.tables.reading.table import header_key
from mtc.tables.totals.structure import says_total

OBSERVED = None  # its key among the tables; a coarse table's is its name
MOST_SAMPLES = 5  # each may show a label or a mark that changes how the one before was read
Key = str | None


class Settled(NamedTuple):
    """The tables as read from `samples`, which were taken by the very layouts that they gave."""

    loaded: Loaded
    samples: dict[Key, survey.Sample]
    notes: list[str]


def key_of(draft: Draft) -> Key:
    return OBSERVED if draft.fine else draft.name


@contextmanager
def held_warnings() -> Iterator[list[Any]]:
    """They are given only if the reading stands."""
    with warnings.catch_warnings(record=True, action="always") as warned:
        yield warned
    for each in warned:
        warnings.warn(each.message, stacklevel=2)


def settle(
    inputs: Inputs, client: Any, sources: Mapping[Key, Partitioned], warned: list[Any]
) -> Settled:
    """`warned` is left with the warnings of the last reading."""
    requests = {k: survey.Request.first(each, inputs, k is OBSERVED) for k, each in sources.items()}
    samples: dict[Key, survey.Sample] = {}
    unsettled = list(sources)
    for _ in range(MOST_SAMPLES):
        for key in unsettled:
            samples[key] = survey.take_sample(client, sources[key], requests[key])
            if samples[key].stacked:
                raise NotForWorkers(NOT_LONG, key)
        warned.clear()
        notes = [note for each in sources.values() for note in each.notes]
        loaded = load_tables(_with_samples(inputs, samples), notes)
        drafts = {key_of(each): each for each in loaded.drafts if key_of(each) in sources}
        for draft in drafts.values():
            _check_layout(draft)
        unsettled = [k for k, each in drafts.items() if Findings.of(each) != requests[k].findings]
        for key in unsettled:
            requests[key] = requests[key].after(drafts[key], samples[key].counts.rows)
        if not unsettled:
            return Settled(loaded, samples, notes)
    raise NotForWorkers("samples did not settle its layout. Give 'modes'", unsettled[0])


def _with_samples(inputs: Inputs, samples: Mapping[Key, survey.Sample]) -> Inputs:
    coarse = {
        name: samples[name].sheet if name in samples else given
        for name, given in by_name(inputs.coarse, "coarse").items()
    }
    return replace(inputs, observed=samples[OBSERVED].sheet, coarse=coarse)


def _check_layout(draft: Draft) -> None:
    """Workers read each row by its own cells."""
    layout = draft.layout
    if layout.across:
        raise NotForWorkers(NOT_LONG, key_of(draft))
    indented = any(each.indented for each in (layout.modes or {}).values())
    if layout.sections or layout.fill_down or layout.repeat or indented:
        raise NotForWorkers(BY_ROWS_ABOVE, key_of(draft))


def check_unproven_totals(draft: Draft) -> None:
    """A sample may lack the figures to prove a total, which must not then pass for a place."""
    if (declared := draft.inputs.declared_totals) is None or draft.layout.is_whole:
        return
    for hierarchy in (each for each in draft.hierarchies if not each.rules):
        name, texts = hierarchy.name, hierarchy.labels.texts
        words = list(filter(says_total, texts))
        if words and len(texts) > 1 and declared.get(header_key(name)) != ():
            raise NotForWorkers(
                f"'{words[0]}' in '{name}' may be a total. If it is none, say totals=False "
                "(--no-totals)",
                key_of(draft),
            )


def support_of_samples(tables: list[Figures], rest: Range) -> Support:
    """The whole table's, which every shard inherits. Samples have a witness of each trait."""
    ends = [np.concatenate([*each.bounds, each.absent or rest]) for each in tables]
    ends = [np.where(np.isfinite(each), each, np.nan) for each in ends]
    length = max(map(len, ends))
    views = tuple(
        View(figures.name, (), np.resize(own, length), figures.mean)
        for figures, own in zip(tables, ends, strict=True)
    )
    cells = Cells((length,), np.empty(0, np.int64), np.empty(0))
    return Problem((Mode("figure", np.arange(length)),), cells, views).support
