"""What a method returns: something that can give any block of the fine tensor."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mtc.core.blocks import split
from mtc.core.cells import Cells, Selection
from mtc.runtime.threads import parallel_stream


class Block(NamedTuple):
    """Dense estimates on a selection, with their 90% interval where one was calibrated."""

    selection: Selection
    values: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None


def assemble(selection: Selection, blocks: Iterable[Block]) -> Block:
    """The block on `selection`, cut from blocks that cover it."""
    shape = tuple(map(len, selection))
    arrays: list[np.ndarray] = []
    for block in blocks:
        shared = [
            np.intersect1d(own, wanted, assume_unique=True, return_indices=True)
            for own, wanted in zip(block.selection, selection, strict=True)
        ]
        source, place = (np.ix_(*(each[side] for each in shared)) for side in (1, 2))
        parts = [part for part in block[1:] if part is not None]
        arrays = arrays or [np.empty(shape, part.dtype) for part in parts]
        for array, part in zip(arrays, parts, strict=True):
            array[place] = part[source]
    return Block(selection, *(arrays or [np.empty(shape)]))


class Estimate(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    def block(self, selection: Selection) -> Block:
        """The estimate on one ascending selection."""
        ...

    def blocks(self) -> Iterator[Block]:
        """The whole estimate, in disjoint blocks of bounded size."""
        ...


class Blockwise(ABC):
    """An estimate that comes in fixed blocks, so that a cell has one value however it is read."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def selections(self) -> Sequence[Selection]: ...

    @abstractmethod
    def read(self, index: int) -> Block: ...

    def blocks(self) -> Iterator[Block]:
        return parallel_stream(self.read, range(len(self.selections)))

    def block(self, selection: Selection) -> Block:
        pairs = zip(self.shape, selection, strict=True)
        wanted = [np.isin(np.arange(size), rows) for size, rows in pairs]
        touched = [
            index
            for index, own in enumerate(self.selections)
            if all(flags[rows].any() for flags, rows in zip(wanted, own, strict=True))
        ]
        return assemble(selection, parallel_stream(self.read, touched))


def khatri_rao(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Column-wise Kronecker product, the last factor's rows varying fastest."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, None] * factor[None]).reshape(-1, factor.shape[1])
    return product


def gram_product(left: Sequence[np.ndarray], right: Sequence[np.ndarray]) -> np.ndarray:
    """khatri_rao(left).T @ khatri_rao(right), without forming either."""
    product = left[0].T @ right[0]
    for first, second in zip(left[1:], right[1:], strict=True):
        product *= first.T @ second
    return product


@dataclass(frozen=True, eq=False)
class CPModel:
    """A sum of rank-one tensors. Unpacks as `(weights, factors)`, the form TensorLy takes."""

    factors: tuple[np.ndarray, ...]

    def __iter__(self) -> Iterator[np.ndarray | list[np.ndarray]]:
        return iter((np.ones(self.rank), list(self.factors)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor) for factor in self.factors)

    @property
    def rank(self) -> int:
        return self.factors[0].shape[1]

    def squared_norm(self) -> float:
        return float(gram_product(self.factors, self.factors).sum())

    def take(self, selection: Selection) -> "CPModel":
        pairs = zip(self.factors, selection, strict=True)
        return CPModel(tuple(factor[rows] for factor, rows in pairs))

    def at(self, cells: Cells) -> np.ndarray:
        """The model's value at each listed cell, in float64."""
        from mtc.core.keys import model_at  # Numba is slow to import

        return model_at(cells.shape, cells.keys, self.factors)

    def block(self, selection: Selection) -> Block:
        part = self.take(selection)
        values = khatri_rao(part.factors[:-1]) @ part.factors[-1].T
        return Block(selection, values.reshape(part.shape))

    def blocks(self) -> Iterator[Block]:
        return (self.block(selection) for selection in split(self.shape))
