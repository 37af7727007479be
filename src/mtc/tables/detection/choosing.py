"""The values and the modes of each of a call's tables, which have to agree with each other."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial

import numpy as np

from mtc.runtime.errors import InputError
from mtc.tables.detection import cautions, modes
from mtc.tables.detection.columns import Choice, Header
from mtc.tables.detection.drafts import Draft
from mtc.tables.layout.labelling import label_column
from mtc.tables.layout.layout import Labelling
from mtc.tables.reading.dates import names_time
from mtc.tables.reading.options import as_tuple
from mtc.tables.reading.table import FILE, Table, examples, header_key

EXPORTED = ("observed", "lower", "upper", "basis")  # what `complete` writes after the values
DATE = "date"


def choose_columns(
    drafts: Sequence[Draft], others: Sequence[Table], fixed: set[str], labelled: set[str],
    groups: Mapping[str, str],
) -> str:  # fmt: skip
    """Give each draft its figures and labels, and return the name of the values.

    The user named the `fixed` columns as modes. Those that are `labelled` hold no values.
    """
    inputs, labelled = drafts[0].inputs, set(labelled)
    for name in filter(None, (inputs.flag, *inputs.selection, inputs.value)):
        if not any(
            each.records.find(name) or each.layout.across and name == inputs.value
            for each in drafts
        ):
            drafts[0].records.column(name)
    values = [each.table.find(each.layout.value or "value") for each in drafts]
    headers = [header_of(each.table, each.aside) for each in drafts]
    for draft, header, value in zip(drafts, headers, values, strict=True):
        labelled |= set(filter(None, map(draft.table.find, draft.layout.headings or ())))
        if (stated := _stated_modes(draft)) is not None:
            labelled |= {draft.table.find(c) or c for each in stated.values() for c in each.columns}
        else:
            value = value or draft.table.find(*filter(None, values))
            labelled |= set(header.numbers_among_labels(labelled, value))
    names: list[str] = []
    for draft, header, value in zip(drafts, headers, values, strict=True):
        if draft.layout.is_whole and not value:
            draft.table.column(draft.layout.value or "value")
        names.append(value or header.table.find(*names) or header.value(labelled, draft.questions))
        draft.read_figures(names[-1])
    ignored: set[str] = set()
    for index, (draft, value) in enumerate(zip(drafts, names, strict=True)):
        elsewhere = [*(each.table for each in drafts if each is not draft), *others]
        header = header_of(draft.table, draft.aside)
        shared = {n for n in header.names if _is_shared(n, header.table, elsewhere)} - ignored
        settled = {name for each in drafts[:index] for name in each.figures.columns}
        required = fixed | (set() if draft.fine else settled | set(groups))
        if (stated := _stated_modes(draft)) is None:
            crossed = partial(_are_crossed, tables=elsewhere)
            gaps = bool(
                draft.layout.flag_hides or draft.inputs.fill or np.isnan(draft.figures.values).any()
            )
            choice = header.choose(value, required, shared, labelled, gaps, crossed)
            stated = modes.plain_modes(header.table, choice.labels, draft.layout.headings or ())
        else:
            stated, choice = _as_stated(
                draft, header, stated, required, shared & labelled, labelled
            )
        if DATE in stated and not draft.table.find(DATE) and not stated[DATE].is_date:
            stated[DATE] = Labelling(modes.date_columns(draft.table), is_date=True)
            draft.note(f"{', '.join(stated[DATE].columns)} are read as one column, '{DATE}'.")
        ignored |= {n for n, why in choice.ignored.items() if why == "the same in every row"}
        _note(draft, choice)
        cautions.question_ignored(draft, header, choice)
        draft.label(stated, choice.describing)
        draft.choose_repeat()
    return names[0]


def header_of(table: Table, aside: Collection[str] = ()) -> Header:
    """The columns that may be labels or values, with Year, Month and Day as one."""
    names = [name for name in table.columns if name not in aside and not _is_filler(table, name)]
    if parts := modes.date_columns(table):
        position = min(map(names.index, parts)) if set(parts) <= set(names) else 0
        names = [name for name in names if name not in parts]
        if not table.find(DATE):
            dates = label_column(table, DATE, Labelling(parts, is_date=True))
            table = table.with_frame(table.frame.assign(**{DATE: dates.distinct.take(dates.codes)}))
            names.insert(position, DATE)
    return Header(table, names)


def _is_filler(table: Table, name: str) -> bool:
    """Whether a column only numbers the rows, or is one that mtc wrote after the values."""
    if name in EXPORTED and name in table.columns[2:]:
        truths = (
            {text.lower() for text in table.coded("observed").texts}
            if table.find("observed") == "observed"
            else set()
        )
        return truths <= {"true", "false"}
    numbering = name.startswith("Unnamed: ") and name == table.columns[0] and len(table.columns) > 2
    return numbering and all(
        t.isdecimal() and (t == "0" or t[0] != "0") for t in table.coded(name).texts
    )


def _stated_modes(draft: Draft) -> dict[str, Labelling] | None:
    if draft.inputs.modes is not None:
        parts = {header_key(name) for name in modes.date_columns(draft.table)}
        names = [DATE if header_key(n) in parts else str(n) for n in as_tuple(draft.inputs.modes)]
        names += [
            name
            for name in draft.layout.headings or ()
            if len(draft.table.coded(draft.table.column(name)).distinct) > 1
        ]
        preset = draft.preset.fields.get("modes", {}) if draft.preset else {}
        spelt_names = (draft.table.find(name) or name for name in names)
        return {name: preset.get(name, Labelling((name,))) for name in spelt_names}
    if draft.layout.modes is not None:
        return dict(draft.layout.modes)
    if not (draft.preset and (preset_modes := draft.preset.fields.get("modes"))):
        return None
    varying = {
        n: each
        for n, each in preset_modes.items()
        if len(draft.table.coded(draft.table.column(each.columns[0])).distinct) > 1
    }
    return (
        dict(varying or list(preset_modes.items())[-1:])
        if draft.preset.varying
        else dict(preset_modes)
    )


def _as_stated(
    draft: Draft, header: Header, stated: dict[str, Labelling], fixed: set[str], mapped: set[str],
    numbered: set[str],
) -> tuple[dict[str, Labelling], Choice]:  # fmt: skip
    table, value = header.table, draft.figures.value
    if not draft.fine and draft.inputs.modes is not None:  # it may lack modes, and group others
        has_time = any(names_time(name) and table.find(name) for name in stated)
        coarse = [
            name
            for name in header.names
            if name in fixed | mapped or names_time(name) and header.size(name) > 1 and not has_time
        ]
        stated = {n: labelling for n, labelling in stated.items() if table.find(n)}
        stated |= {
            name: Labelling((name,)) for name in coarse if name != value and name not in stated
        }
    labels = [
        table.column(c)
        for labelling in stated.values()
        if not labelling.is_date
        for c in labelling.columns
    ]
    if value in labels:
        raise InputError(f"{table.name}: '{value}' cannot be both a mode and the value.")
    if (
        table.files
        and FILE in header.names
        and FILE not in labels
        and not header.adds_nothing(FILE, labels)
    ):
        stated[FILE] = Labelling((FILE,))
    used = {*labels, *stated, value}
    rest = [name for name in header.names if name not in used]
    describing: dict[str, list[str]] = {}
    for name in (
        n
        for n in rest
        if n not in header.numeric or n in numbered or header_key(n).endswith("code")
    ):
        for mode, labelling in stated.items():
            mode_columns = [table.column(c) for c in labelling.columns if not labelling.is_date]
            if mode_columns and header.size(name) > 1 and header.adds_nothing(name, mode_columns):
                describing.setdefault(table.find(mode) or mode, []).append(name)
    ignored = {name: "not needed" * (name != FILE) for name in rest}
    return stated, Choice(list(stated), describing, ignored)


def _note(draft: Draft, choice: Choice) -> None:
    if FILE in choice.labels and draft.table.files:
        draft.note(f"the names of its files are read as a column, '{FILE}'.")
    reasons: dict[str, list[str]] = {}
    for name, why in choice.ignored.items():
        reasons.setdefault(why, []).append(name)
    if shown := [f"{examples(names, 6)} ({why})" for why, names in reasons.items() if why]:
        draft.note(f"ignored {'; '.join(shown)}.")


def _is_shared(name: str, table: Table, others: Sequence[Table]) -> bool:
    """Whether other tables have the column, unless its one label only says which table it is."""
    sharing = [each for each in others if name in each.columns]
    if not sharing or not len(table) or names_time(name):
        return bool(sharing)
    cells = [each.frame[name] for each in (table, *sharing) if len(each)]
    constant = all(each.iloc[:1000].nunique() == 1 == each.nunique() for each in cells)
    return not (constant and len({str(each.iloc[0]).casefold() for each in cells}) > 1)


def _are_crossed(name: str, other: str, tables: Sequence[Table]) -> bool:
    """Whether some table has several labels of `name` for one of `other`, or for one period."""
    for table in (each for each in tables if name in each.columns):
        periods = [n for n in table.columns if names_time(n) and names_time(other) and n != name]
        for column in [other] if other in table.columns else periods * (not names_time(name)):
            if not Header(table, []).adds_nothing(name, [column]):
                return True
    return False
