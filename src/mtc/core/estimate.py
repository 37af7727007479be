"""What a method returns: something that can give any block of the fine tensor."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from mtc.core.blocks import split
from mtc.core.cells import Cells, Selection, take_dense
from mtc.runtime.threads import parallel_stream


class Basis(IntEnum):
    """What a cell's value rests on."""

    GIVEN = 0
    DETERMINED = 1  # the inputs leave one value
    ESTIMATED = 2
    EXTRAPOLATED = 3  # it is in no total and no range
    NOT_APPLICABLE = 4  # it cannot exist, and counts as nothing

    @property
    def word(self) -> str:
        return self.name.lower().replace("_", " ")

    @classmethod
    def counted(cls, counts: np.ndarray) -> dict[str, int]:
        """By word. Few tables have cells that are not applicable, so only those list them."""
        listed = (each for each in cls if each != cls.NOT_APPLICABLE or counts[each])
        return {each.word: int(counts[each]) for each in listed}


class Block(NamedTuple):
    """Dense estimates on a selection, and whatever else the method says of each cell."""

    selection: Selection
    values: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    spread: np.ndarray | None = None  # the standard deviation of the error
    basis: np.ndarray | None = None

    def map(self, selection: Selection, function: Callable[[np.ndarray], np.ndarray]) -> "Block":
        """With `function` of each of its arrays."""
        arrays: Any = (None if each is None else function(each) for each in self[1:])
        return Block(selection, *arrays)


def assemble(selection: Selection, blocks: Iterable[Block]) -> Block:
    """The block on `selection`, cut from blocks that cover it."""
    shape = tuple(map(len, selection))
    whole: Block | None = None
    for block in blocks:
        shared = [
            np.intersect1d(own, wanted, assume_unique=True, return_indices=True)
            for own, wanted in zip(block.selection, selection, strict=True)
        ]
        source, place = ([each[side] for each in shared] for side in (1, 2))
        whole = whole or block.map(selection, lambda array: np.empty(shape, array.dtype))
        for array, part in zip(whole[1:], block[1:], strict=True):
            if array is not None and part is not None:
                array[_index(place)] = take_dense(part, tuple(source))
    return whole or Block(selection, np.empty(shape))


def _index(rows: Sequence[np.ndarray]) -> tuple[Any, ...]:
    """Ascending positions as an index. Slices copy many times faster."""
    runs = [len(each) > 0 and each[-1] - each[0] + 1 == len(each) for each in rows]
    if runs.count(False) > 1:
        return np.ix_(*rows)
    return tuple(slice(r[0], r[-1] + 1) if run else r for r, run in zip(rows, runs, strict=True))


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

    def touching(self, selection: Selection) -> list[int]:
        """The blocks that have a cell of the selection."""
        pairs = zip(self.shape, selection, strict=True)
        wanted = [np.isin(np.arange(size), rows) for size, rows in pairs]
        return [
            index
            for index, own in enumerate(self.selections)
            if all(flags[rows].any() for flags, rows in zip(wanted, own, strict=True))
        ]

    def block(self, selection: Selection) -> Block:
        return assemble(selection, parallel_stream(self.read, self.touching(selection)))


@dataclass(frozen=True, eq=False)
class Dense:
    """An estimate held whole. Its blocks come in the order of their labels."""

    whole: Block

    @property
    def shape(self) -> tuple[int, ...]:
        return self.whole.values.shape

    def block(self, selection: Selection) -> Block:
        return self.whole.map(selection, lambda array: take_dense(array, selection))

    def blocks(self) -> Iterator[Block]:
        return (self.block(selection) for selection in split(self.shape))


@dataclass(frozen=True, eq=False)
class Flat:
    """The arrays of a `Block`, with an entry for each of some figures."""

    values: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    spread: np.ndarray | None = None
    basis: np.ndarray | None = None

    @property
    def block(self) -> Block:
        return Block((), self.values, self.lower, self.upper, self.spread, self.basis)


@dataclass(frozen=True, eq=False)
class Listed:
    """An estimate of the cells at `keys`. Any other is zero for certain."""

    shape: tuple[int, ...]
    keys: np.ndarray
    cells: Flat

    def at(self, keys: np.ndarray) -> Block:
        positions = np.searchsorted(self.keys, keys)
        return self.cells.block.map((), lambda array: array[positions])

    def block(self, selection: Selection) -> Block:
        positions, keys = Cells(self.shape, self.keys, self.keys).locate(selection)
        shape = tuple(map(len, selection))

        def dense(array: np.ndarray) -> np.ndarray:
            absent = Basis.DETERMINED if array is self.cells.basis else 0
            return Cells(shape, keys, array[positions]).to_dense(absent)

        return self.cells.block.map(selection, dense)

    def blocks(self) -> Iterator[Block]:
        return (self.block(selection) for selection in split(self.shape))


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
