"""From an estimate to rows, a block at a time."""

from collections.abc import Container, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mtc.core.blocks import split
from mtc.core.cells import Selection, along
from mtc.core.estimate import Basis, Block, Estimate
from mtc.core.problem import Mode
from mtc.tables.reading.parts import spelt_parts


def free_name(name: str, taken: Container[str]) -> str:
    """`name`, with underscores added until it is free, so the user's own column keeps its name."""
    while name in taken:
        name += "_"
    return name


def label_columns(modes: Sequence[Mode]) -> int:
    return sum(len(mode.parts) or 1 for mode in modes)


def with_parts_apart(modes: Sequence[Mode], whole: Block) -> tuple[list[Mode], Block]:
    """The modes and block with an axis for each of the user's columns. A step that the calendar
    lacks is NaN."""
    axis = next((axis for axis, mode in enumerate(modes) if mode.parts), None)
    if axis is None:
        return list(modes), whole
    mode = modes[axis]
    parts = sorted(spelt_parts(mode), key=lambda spelt: spelt[0].place)
    distinct = [np.unique(codes, return_inverse=True) for *_, codes in parts]
    first, second = (
        Mode(p.name, texts[used]) for (p, texts, _), (used, _) in zip(parts, distinct, strict=True)
    )
    place = min(parts[1][0].place, len(modes))

    def apart(array: np.ndarray) -> np.ndarray:
        front = np.moveaxis(array, axis, 0)
        void = Basis.NOT_APPLICABLE if array is whole.basis else np.nan
        wider = np.full((len(first), len(second), *front.shape[1:]), void, array.dtype)
        wider[distinct[0][1], distinct[1][1]] = front
        return np.moveaxis(wider, (0, 1), (axis, place))

    rest = [*modes[:axis], first, *modes[axis + 1 :]]
    return [*rest[:place], second, *rest[place:]], whole.map((), apart)


def frames(
    modes: Sequence[Mode], blocks: Iterable[Block], value_name: str, basis: bool = False
) -> Iterator[pd.DataFrame]:
    for block in blocks:
        shape = block.values.shape
        coords = (
            np.broadcast_to(along(rows, axis, len(shape)), shape).ravel()
            for axis, rows in enumerate(block.selection)
        )
        yield frame_at(modes, coords, block.map((), np.ravel), value_name, basis)


def frame_at(
    modes: Sequence[Mode], coords: Iterable[np.ndarray], cells: Block, value_name: str, basis: bool
) -> pd.DataFrame:
    """Rows of labels and the value, then whichever of `observed`, `lower`, `upper` there are."""
    labels, later = [], []
    for mode, positions in zip(modes, coords, strict=True):
        parts = sorted(spelt_parts(mode), key=lambda each: each[0].place)
        part_columns = [
            (p.name, pd.Series(texts).array.take(codes[positions])) for p, texts, codes in parts
        ]
        labels += part_columns[:1] or [(mode.name, pd.Series(mode.labels).array.take(positions))]
        later += [(parts[1][0].place, each) for each in part_columns[1:]]
    for place, column in later:
        labels.insert(place, column)
    columns: dict[str, Any] = dict(labels)
    void = None if cells.basis is None else cells.basis == Basis.NOT_APPLICABLE

    def numbers(array: np.ndarray) -> np.ndarray:
        array = array.astype(np.float64)
        if void is not None:
            array[void] = np.nan
        return array

    named: list[tuple[str, Any]] = [(value_name, numbers(cells.values))]
    if cells.basis is not None:
        named.append(("observed", cells.basis == Basis.GIVEN))
    if cells.lower is not None and cells.upper is not None:
        named += [("lower", numbers(cells.lower)), ("upper", numbers(cells.upper))]
    if basis and cells.basis is not None:
        words = pd.array([each.word for each in Basis], "str")
        named.append(("basis", words.take(cells.basis.astype(np.intp))))
    for name, column in named:
        columns[free_name(name, columns)] = column
    return pd.DataFrame(columns, copy=False)


def blocks_on(estimate: Estimate, selection: Selection) -> Iterator[Block]:
    """The estimate on a selection, in blocks of bounded size."""
    if tuple(map(len, selection)) == tuple(estimate.shape):
        yield from estimate.blocks()
        return
    for part in split([len(rows) for rows in selection]):
        yield estimate.block(tuple(rows[i] for rows, i in zip(selection, part, strict=True)))
