"""A table's figures on other labels: new = W old, for a sparse W of new labels x old ones."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from mtc.core.kronecker import column_entries
from mtc.tables.figures import Figures
from mtc.tables.layout.labelling import combined
from mtc.tables.reading.table import Column

Array = np.ndarray


class Move:
    """The terms of each new figure. `places` has the column of W for each row of `figures`."""

    def __init__(self, figures: Figures, old: str, matrix: sparse.csc_array, places: Array) -> None:
        self.figures, self.old = figures, old
        self.rows, labels, self.weights = column_entries(matrix, places)
        others = [column for name, column in figures.columns.items() if name != old]
        context = pd.factorize(combined(others))[0][self.rows] if others else 0
        _, self.first, self.owners = np.unique(
            context * matrix.shape[0] + labels, return_index=True, return_inverse=True
        )
        self.labels = labels[self.first]
        self.is_partial = (
            np.bincount(self.owners) < np.bincount(matrix.indices)[self.labels]
        )  # some of its old labels have no row

    def add_up(self, terms: Array) -> Array:
        return np.bincount(self.owners, terms)

    def of(self, by_row: Array) -> Array:
        return self.add_up(by_row[self.rows] * self.weights)

    def with_values(self, values: Array, new: str, labels: Array) -> Figures:
        """The table in which the column `new` has taken the old one's place."""
        figures, rows = self.figures, self.rows[self.first]
        frame = dict(
            (new, labels[self.labels])
            if name == self.old
            else (name, c.distinct.take(c.codes[rows]))
            for name, c in figures.columns.items()
        )
        table = figures.table.with_frame(pd.DataFrame(frame, figures.table.frame.index[rows]))
        columns = {name: Column.of(table, name) for name in frame}
        return replace(Figures.of(figures.name, table, columns, values), value=figures.value)
