"""A published table that Dask's workers filled. Its rows are in files, and it has no model."""

import os
from dataclasses import dataclass
from typing import Any, NoReturn

import pandas as pd

from mtc.cluster.filling import Paged
from mtc.result import Result, Where
from mtc.runtime.errors import InputError
from mtc.runtime.limits import require_memory
from mtc.tables import published, writing
from mtc.tables.reading.reader import join

ONLY_ROWS = (
    "Workers filled this table in parts, so its result has only to_table(), write(path), summary() "
    "and diagnostics. For anything else, leave out 'scheduler'."
)


@dataclass(frozen=True, eq=False, repr=False)
class PagedResult(Result):
    paged: Paged

    def to_table(self) -> pd.DataFrame:
        first = next(self.paged.frames())
        row = first.memory_usage().sum() / len(first)
        what = f"A DataFrame of {self.paged.rows:,} rows"
        require_memory(2 * row * self.paged.rows, what, "Stream the table with write(path).")
        return join(list(self.paged.frames())).reset_index(drop=True)

    def write(
        self,
        path: str | os.PathLike[str],
        where: Where | None = None,
        *,
        show_progress: bool = False,
        basis: bool = False,
    ) -> None:
        if where is not None:
            self._refuse()
        writing.check_output(path, self.paged.rows)
        published.write_all(self.paged.frames(), path, self.paged.rows * show_progress)

    def _refuse(self, *args: Any, **settings: Any) -> NoReturn:
        raise InputError(ONLY_ROWS)

    to_frame = to_array = to_xarray = plot = sum = draws = forecast = save = _refuse
