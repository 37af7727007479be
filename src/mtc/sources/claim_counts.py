"""Counting diagnoses on claim lines, in little more memory than the counts take."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mtc.core.cells import Cells, Selection
from mtc.runtime.limits import require_memory

PART_ROWS = 1 << 18


@dataclass(frozen=True, eq=False)
class Lines:
    """Rows as positions along the modes. A `codes` of -1 is an empty slot, or a row left out."""

    shape: tuple[int, ...]  # locations, codes, days
    place: np.ndarray
    codes: np.ndarray  # rows x diagnosis columns
    day: np.ndarray

    def mentions(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each diagnosis in `rows`, in order: its position in `rows`, its code and its cell."""
        which, slot = np.nonzero(self.codes[rows] >= 0)
        row = rows[which]
        code = self.codes[row, slot]
        return which, code, np.ravel_multi_index((self.place[row], code, self.day[row]), self.shape)


def add_counts(lines: Lines, counts: np.ndarray) -> Cells:
    """Ready counts, added up by cell. One that is unknown makes its cell NaN."""
    _require(lines, 80)
    row, _, keys = lines.mentions(np.arange(len(counts)))
    keys, position = np.unique(keys, return_inverse=True)
    return Cells(lines.shape, keys, np.bincount(position, counts[row]).astype(np.float32))


def count_claims(lines: Lines, claims: np.ndarray) -> Cells:
    """The claims in each cell. A diagnosis counts where and when its claim first has it."""
    _require(lines, 32)
    keys = np.concatenate(list(_first_mentions(lines, claims)))
    keys.sort()
    starts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    counts = np.empty(len(starts), np.float32)
    np.subtract(starts[1:], starts[:-1], out=counts[:-1], casting="unsafe")
    counts[-1] = len(keys) - starts[-1]
    return Cells(lines.shape, keys[starts], counts)


def _require(lines: Lines, bytes_each: int) -> None:
    n_mentions = int(np.count_nonzero(lines.codes >= 0))
    remedy = "Narrow 'start' and 'end', or give ready counts."
    require_memory(bytes_each * n_mentions, f"Counting {n_mentions:,} diagnoses", remedy)


def _first_mentions(lines: Lines, claims: np.ndarray) -> Iterator[np.ndarray]:
    n_parts = len(claims) // PART_ROWS + 1
    parts = (claims % n_parts).astype(np.uint16)  # a claim's lines are all in one part
    for part in range(n_parts):
        rows = np.flatnonzero(parts == part)
        when_where = lines.day[rows].astype(np.int64) * lines.shape[0] + lines.place[rows]
        rows = rows[np.argsort(when_where)]
        which, code, keys = lines.mentions(rows)
        pairs = pd.factorize(claims[rows])[0][which] * lines.shape[1] + code
        yield keys[~pd.Series(pairs).duplicated().to_numpy()]


def most_frequent(cells: Cells, axis: int, n_days: int, limit: int | None) -> np.ndarray:
    """The labels of one mode with the largest counts in the first days. Ties go by label."""
    totals = np.zeros(cells.shape[axis])
    for chunk in cells.chunks():
        weights = np.nan_to_num(chunk.values, nan=1.0) * (chunk.coord(2) < n_days)
        totals += np.bincount(chunk.coord(axis), weights, len(totals))
    ranking = np.argsort(-totals, kind="stable")[: np.count_nonzero(totals)]
    return np.sort(ranking[:limit])


def keep(cells: Cells, selection: Selection) -> tuple[Cells, bool]:
    """The selected counts, and whether all are known. If not, the zeros are listed too."""
    cells = cells.take(selection)
    if not np.isnan(cells.values).any():
        return (cells if cells.values.all() else cells.where(cells.values != 0)), True
    require_memory(
        20 * math.prod(cells.shape), "Telling suppressed counts from zeros", "Keep fewer locations."
    )
    return Cells.from_dense(cells.to_dense()), False
