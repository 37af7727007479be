"""Every table of a call, read by its layout. What none states is detected from them together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from mtc.runtime.errors import InputError, unknown_name
from mtc.runtime.paths import is_url
from mtc.runtime.stages import stage
from mtc.tables.detection.choosing import choose_columns
from mtc.tables.detection.drafts import Draft
from mtc.tables.detection.parts import check_declared
from mtc.tables.detection.presets.proposal import splits_of
from mtc.tables.detection.questions import Questions
from mtc.tables.detection.sources import Source
from mtc.tables.detection.spread import Context
from mtc.tables.detection.totalling import find_totals, nest
from mtc.tables.detection.unadded import read_beside
from mtc.tables.inputs import ABSENT, Inputs, by_name, listed
from mtc.tables.layout.layout import Split
from mtc.tables.layout.marks import mark_key
from mtc.tables.problem import maps
from mtc.tables.reading.frames import is_dict
from mtc.tables.reading.kinds import holds_numbers
from mtc.tables.reading.options import as_tuple
from mtc.tables.reading.reader import load
from mtc.tables.reading.table import Table, header_key, warn


@dataclass(eq=False)
class Loaded:
    """The tables of a call. The first draft is the user's main table.

    Each header is spelt as in the first table to have it.
    """

    drafts: list[Draft] = field(default_factory=list)
    groups: dict[str, str] = field(default_factory=dict)
    map_tables: list[Table] = field(default_factory=list)
    guides: list[Table] = field(default_factory=list)  # indicators, in long form
    denominators: list[Table] = field(default_factory=list)  # likewise; one at most
    value: str = ""
    spelling: dict[str, str] = field(default_factory=dict)

    def spell(self, name: object) -> str:
        return self.spelling.setdefault(header_key(name), str(name))

    def respell(self, table: Table) -> Table:
        if len(set(map(header_key, table.columns))) < len(table.columns):
            return table
        return table.with_frame(table.frame.rename(columns=self.spell))


def load_tables(inputs: Inputs, notes: list[str]) -> Loaded:
    loaded, questions = Loaded(), Questions()
    stage("parsing", 0.1)
    try:
        _read_columns(loaded, inputs, notes, questions)
    except InputError:
        questions.refuse()  # an answer that was only assumed may be the cause
        raise
    questions.refuse()
    _check_markers(inputs, loaded.drafts)
    stage("finding totals", 0.15)
    _find_totals(loaded, inputs)
    return loaded


def _read_columns(loaded: Loaded, inputs: Inputs, notes: list[str], questions: Questions) -> None:
    drafts = loaded.drafts
    given = [] if _is_nothing(inputs.observed) else [("observed", inputs.observed, True)]
    given += [(*each, False) for each in by_name(inputs.coarse, "coarse").items()]
    if not given:
        raise InputError("Give some observed rows or a coarse table.")
    for name, table, fine in given:
        layout = inputs.first_layout(primary=not drafts)
        source = Source.of(name, table, layout, inputs.read, notes, questions)
        drafts.append(Draft(name, fine, source, inputs, notes, questions))
    stage("finding the columns", 0.25)
    glances = [loaded.respell(each.source.glance()) for each in drafts]
    _check_filled(drafts, glances)
    groups = {loaded.spell(n): loaded.spell(mode) for n, mode in (inputs.groups or {}).items()}
    loaded.groups, loaded.map_tables = groups, _map_tables(inputs, loaded, glances, groups)
    observed = glances[0] if drafts[0].fine else None
    indicators, denominators = (
        _sources_beside(inputs, setting, observed, notes, questions)
        for setting in ("indicator", "denominator")
    )
    guides = [*indicators, *denominators]
    others = [*loaded.map_tables, *(loaded.respell(each.glance()) for each in guides)]
    declared = inputs.totals if isinstance(inputs.totals, Mapping) else ()
    fixed = {*groups.values(), *map(loaded.spell, (*as_tuple(inputs.ordered), *declared))}
    labelled = {*fixed, *groups, *map(loaded.spell, as_tuple(inputs.modes))}
    for table in loaded.map_tables:
        labelled |= {
            n for n in table.columns if n in table.columns[:2] or not holds_numbers(table, n)
        }
    free = [
        n
        for n in groups
        if not any(g.find(n) for g, d in zip(glances, drafts, strict=True) if not d.fine)
    ]
    for index, draft in enumerate(drafts):
        rest = [*glances[:index], *glances[index + 1 :], *others]
        aside = [*filter(None, [inputs.flag]), *inputs.columns_beside]
        draft.source.with_columns(
            Context(rest, labelled, free * (not draft.fine), groups), inputs.read.wide, aside
        )
        draft.unfold(loaded.spelling)
        glances[index] = draft.records
    loaded.value = choose_columns(drafts, others, fixed, labelled, groups)
    if inputs.error_column and not any(each.table.find(inputs.error_column) for each in drafts):
        drafts[0].table.column(inputs.error_column)
    for draft in drafts:
        read_beside(draft)
    known = {name for each in drafts for name in each.figures.columns} | set(groups.values())
    for source in guides:
        source.rename_values(loaded.value)
        source.with_columns(Context(glances, known, (), groups), inputs.read.wide, ())
        destination = (
            loaded.denominators if any(source is e for e in denominators) else loaded.guides
        )
        destination.append(loaded.respell(source.unfolded()))


def _is_nothing(observed: Any) -> bool:
    return observed is None or (isinstance(observed, pd.DataFrame) and observed.shape[1] == 0)


def _check_filled(drafts: Sequence[Draft], tables: Sequence[Table]) -> None:
    for draft, table in zip(drafts, tables, strict=True):
        if not len(table) and not any(len(each.body) for each in draft.source.rectangles):
            empty = f"{table.name} is empty: it has no rows below its header."
            if not draft.fine or len(drafts) == 1:
                raise InputError(empty + " Give some observed rows or a coarse table." * draft.fine)
            if table.name != draft.name:  # a file, which may have been cut short
                warn(f"{empty} The table is completed from the totals alone.")


def _map_tables(
    inputs: Inputs, loaded: Loaded, tables: Sequence[Table], groups: Mapping[str, str]
) -> list[Table]:
    given = by_name([inputs.maps] if maps.is_lookup(inputs.maps) else inputs.maps, "maps")
    return [
        maps.from_lookup(each, name, tables, groups)
        if is_dict(each)
        else loaded.respell(load(each, inputs.read, name))
        for name, each in given.items()
    ]


def _sources_beside(
    inputs: Inputs, setting: str, observed: Table | None, notes: list[str], questions: Questions
) -> list[Source]:
    """The indicators, or the denominator, that are not columns of the observed table."""
    sources, given = [], getattr(inputs, setting)
    layout = replace(inputs.first_layout(primary=False), value=None)
    for name, each in by_name(given if is_dict(given) else listed(given), setting).items():
        if isinstance(each, str) and observed is not None and observed.find(each):
            continue
        plain = isinstance(each, str) and not is_url(each) and not Path(each).suffix
        if plain and not Path(each).expanduser().exists():
            where, columns = (
                ("any table", []) if observed is None else (observed.name, observed.columns)
            )
            raise InputError(
                f"No file has that name, nor a column of {where}: "
                f"{unknown_name(setting, each, columns)}"
            )
        sources.append(Source.of(name, each, layout, inputs.read, notes, questions))
        if not len(sources[-1].rectangles[0].body):
            raise InputError(f"{sources[-1].name} is empty: it has no rows below its header.")
    return sources


def _check_markers(inputs: Inputs, drafts: Sequence[Draft]) -> None:
    met = {key for each in drafts for key in each.written.tally()}
    met |= {mark_key(flag) for each in drafts for flag in each.layout.flags or ()}
    met |= {key for each in drafts for key in each.layout.marks or () if key[-1:].isdigit()}
    named = {
        "withheld": set(inputs.marker_ranges) - {ABSENT},
        "marks": set(map(mark_key, inputs.marks or ())),
    }
    for setting, markers in named.items():
        for marker in sorted(markers) if not markers & met else ():
            warn(f"'{setting}' names the marker '{marker}', which no table has.")


def _find_totals(loaded: Loaded, inputs: Inputs) -> None:
    tables = [each.figures for each in loaded.drafts]
    given: dict[str, list[Split]] = {}
    for table in list(loaded.map_tables):
        if parentage := maps.parent_pairs(table, tables, loaded.groups):
            given.setdefault(parentage[0], []).extend(splits_of(parentage[1]))
            loaded.map_tables.remove(table)
    fine = tables[0] if loaded.drafts[0].fine else None
    coarse = tables[bool(fine) :]
    loaded.groups = maps.infer_groups(fine, coarse, loaded.map_tables) | loaded.groups
    for draft in loaded.drafts:
        names = draft.figures.columns.keys()
        kept = set((fine or draft.figures).columns)
        if draft.fine:  # a column that other tables have as a mode is no level of another
            kept = {
                n for each in coarse if len(each.columns.keys() & names) > 1 for n in each.columns
            }
            kept -= loaded.groups.keys()
        presets = draft.preset.fields.get("parts", {}) if draft.preset else {}
        if len(draft.table):
            nest(draft, {*kept, *given, *presets})
            find_totals(draft, given)
    declared = inputs.totals if isinstance(inputs.totals, Mapping) else {}
    check_declared(
        {loaded.spell(name): (inputs.declared_totals or {})[header_key(name)] for name in declared},
        [each.figures for each in loaded.drafts],
    )
