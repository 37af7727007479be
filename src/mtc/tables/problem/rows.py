"""Where each row of the user's table went, so that it can be given back."""

from typing import Any

import numpy as np

from mtc.core.published import Published, Role, Status
from mtc.tables.detection.drafts import other_figures
from mtc.tables.detection.unadded import ERROR
from mtc.tables.problem.axes import Axes
from mtc.tables.problem.loading import Loaded
from mtc.tables.problem.roles import Roles

Array = np.ndarray


def published_rows(loaded: Loaded, roles: Roles, axes: Axes, totals: Array | None) -> Published:
    assert roles.observed is not None
    draft, book, shape = loaded.drafts[0], roles.books.get(None), tuple(map(len, axes.modes))
    count = len(draft.figures)
    is_cell, counted = (
        (np.ones(count, bool),) * 2
        if book is None
        else (book.is_cell[:count], book.counted[:count])
    )
    keys = np.full(count, -1)
    if count and roles.observed.columns.keys() >= set(roles.modes):
        keys[is_cell] = axes.keys(roles.observed, roles.modes, shape)
    chosen, figures = draft.chosen, book.figures if book else roles.observed

    def on_every_row(of_chosen: Array, otherwise: Any) -> Array:
        if chosen.all():
            return of_chosen
        whole = np.full(len(chosen), otherwise, of_chosen.dtype)
        whole[chosen] = of_chosen
        return whole

    uncertain = figures.beside.get(ERROR, np.zeros(count)) > 0
    status = on_every_row(
        np.where(uncertain, np.uint8(Status.UNCERTAIN), figures.status), Status.PUBLISHED
    )
    numbers = np.where(figures.status == Status.PUBLISHED, figures.values, np.nan)
    numbers = on_every_row(numbers, np.nan)
    if not chosen.all():
        numbers[~chosen] = other_figures(
            draft.records.where(~chosen), draft.figures.value, draft.layout
        )
        status[~chosen & np.isnan(numbers)] = Status.UNKNOWN
    return Published(
        draft.records.frame.set_axis(draft.published, axis=1),
        draft.published[draft.records.columns.index(figures.value)],
        on_every_row(np.where(counted, Role.CELL, Role.TOTAL).astype(np.uint8), Role.OTHER),
        status,
        numbers,
        on_every_row(keys, -1),
        on_every_row(np.full(count, -1) if totals is None else totals, -1),
    )
