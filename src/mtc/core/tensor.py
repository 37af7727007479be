"""A fully known fine tensor: the ground truth of a study."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtc.core.cells import Cells, Selection, along
from mtc.core.problem import Indicator, Mode, take_modes
from mtc.core.views import Aggregation, View
from mtc.runtime.limits import require_memory


@dataclass(frozen=True, eq=False)
class Tensor:
    """Labelled sparse cells. An unlisted cell is zero, or unknown if not `absent_is_zero`."""

    name: str
    modes: tuple[Mode, ...]
    cells: Cells
    absent_is_zero: bool = True
    simulated: bool = False
    indicators: tuple[Indicator, ...] = ()  # known whatever is hidden

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cells.shape

    def take(self, selection: Selection) -> "Tensor":
        modes, cells = take_modes(self.modes, selection), self.cells.take(selection)
        indicators = tuple(each.take(selection) for each in self.indicators)
        return Tensor(self.name, modes, cells, self.absent_is_zero, self.simulated, indicators)

    def block(self, selection: Selection) -> np.ndarray:
        """Dense values on an ascending selection, NaN where unknown."""
        return self.cells.take(selection).to_dense(0.0 if self.absent_is_zero else np.nan)

    def view(self, name: str, aggregations: Sequence[Aggregation]) -> View:
        """Sum over known maps. A total that counts an unknown cell is blank."""
        shape = list(self.shape)
        for each in aggregations:
            shape[each.mode] = len(each)
        require_memory(np.prod(shape, dtype=float) * 16, f"View '{name}'", "Use larger groups.")
        view = View(name, tuple(aggregations), np.zeros(shape, np.float32))
        totals = np.zeros(view.values.size)
        listed = np.zeros(0 if self.absent_is_zero else len(totals), np.int32)
        for chunk in self.cells.chunks():
            keys = view.keys_of([chunk.coord(axis) for axis in range(len(shape))])
            counted = keys >= 0
            np.add.at(totals, keys[counted], chunk.values[counted].astype(np.float64))
            if not self.absent_is_zero:
                np.add.at(listed, keys[counted], np.int32(1))
        view.values[...] = totals.reshape(shape)
        if not self.absent_is_zero:
            members = np.ones([1] * len(shape), np.int64)
            for each in aggregations:
                members = members * along(each.sizes, each.mode, len(shape))
            view.values[listed.reshape(shape) < members] = np.nan
        return view
