"""Sparse storage of a tensor's cells."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

# One array of positions for each axis, standing for their Cartesian product.
Selection = tuple[np.ndarray, ...]


def everything(shape: Sequence[int]) -> Selection:
    return tuple(np.arange(size) for size in shape)


def along(vector: np.ndarray, axis: int, ndim: int) -> np.ndarray:
    """`vector` shaped to broadcast along one axis."""
    return vector.reshape([-1 if other == axis else 1 for other in range(ndim)])


def take_dense(array: np.ndarray, selection: Selection) -> np.ndarray:
    """`array` on an ascending selection, without copying along the axes kept whole."""
    for axis, rows in enumerate(selection):
        if len(rows) and rows[-1] - rows[0] + 1 == len(rows):
            array = array[(slice(None),) * axis + (slice(rows[0], rows[-1] + 1),)]
    for axis, rows in enumerate(selection):
        if len(rows) != array.shape[axis]:
            array = array[(slice(None),) * axis + (rows,)]
    return array


@dataclass(frozen=True, eq=False)
class Cells:
    """Listed cells of a tensor: ascending, distinct C-order flat `keys` and their `values`.

    Values are float32, or float64 where a user's figures must come back as she gave them.
    """

    shape: tuple[int, ...]
    keys: np.ndarray
    values: np.ndarray

    @classmethod
    def empty(cls, shape: Sequence[int]) -> "Cells":
        return cls(tuple(shape), np.empty(0, np.int64), np.empty(0, np.float32))

    @classmethod
    def from_dense(cls, array: np.ndarray, listed: np.ndarray | None = None) -> "Cells":
        """The cells where `listed` is true; by default, those that are not NaN."""
        keys = np.flatnonzero(~np.isnan(array) if listed is None else listed)
        return cls(array.shape, keys, array.ravel()[keys])

    @classmethod
    def from_sparse(cls, matrix: Any) -> "Cells":
        """Of a SciPy matrix in rows."""
        matrix.sum_duplicates()
        rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(matrix.indptr))
        return cls(
            tuple(map(int, matrix.shape)), rows * matrix.shape[1] + matrix.indices, matrix.data
        )

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def size(self) -> int:
        """Cells of the whole tensor, listed or not."""
        return math.prod(self.shape)

    @property
    def sound(self) -> bool:
        """The compiled kernels trust keys, so those from a file are checked with this."""
        keys = self.keys
        if keys.dtype.kind != "i" or keys.ndim != 1 or keys.shape != self.values.shape:
            return False
        inside = not len(keys) or (keys[0] >= 0 and keys[-1] < self.size)
        return bool(inside and np.all(keys[1:] > keys[:-1]))

    def coord(self, axis: int) -> np.ndarray:
        """Each cell's position along one axis."""
        above = self.keys // math.prod(self.shape[axis + 1 :])
        return above - above // self.shape[axis] * self.shape[axis]

    def coords(self) -> np.ndarray:
        """Axes x cells."""
        from mtc.core.keys import unravel  # Numba is slow to import

        return unravel(np.array(self.shape, np.int64), self.keys)

    def where(self, keep: np.ndarray | slice) -> "Cells":
        return Cells(self.shape, self.keys[keep], self.values[keep])

    def chunks(self, length: int = 1 << 20) -> Iterator["Cells"]:
        """Consecutive pieces, to bound the memory of temporaries."""
        for start in range(0, len(self), length):
            yield self.where(slice(start, start + length))

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The position of each key among the listed cells, or -1."""
        if not len(self):
            return np.full(len(keys), -1)
        position = np.minimum(np.searchsorted(self.keys, keys), len(self) - 1)
        return np.where(self.keys[position] == keys, position, -1)

    def locate(self, selection: Selection) -> tuple[np.ndarray, np.ndarray]:
        """Cells inside an ascending selection: their positions here, and their keys in it."""
        from mtc.core.keys import locate_cells  # Numba is slow to import

        return locate_cells(self.shape, self.keys, selection)

    def take(self, selection: Selection) -> "Cells":
        """The sub-tensor on an ascending selection."""
        shape = tuple(len(rows) for rows in selection)
        if shape == self.shape:
            return self
        positions, keys = self.locate(selection)
        return Cells(shape, keys, self.values[positions])

    def to_dense(self, fill: float = 0.0) -> np.ndarray:
        """The dense array. Meant for blocks, not for the whole fine tensor."""
        dense = np.full(self.size, fill, self.values.dtype)
        dense[self.keys] = self.values
        return dense.reshape(self.shape)
