"""From an estimate to rows, a block at a time."""

from collections.abc import Container, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mtc.core.blocks import split
from mtc.core.cells import Selection, along
from mtc.core.estimate import Basis, Block, Estimate
from mtc.core.problem import Mode


def free_name(name: str, taken: Container[str]) -> str:
    """The user's own column keeps its name."""
    while name in taken:
        name += "_"
    return name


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
    columns: dict[str, Any] = {
        mode.name: pd.Series(mode.labels).array.take(positions)
        for mode, positions in zip(modes, coords, strict=True)
    }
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
