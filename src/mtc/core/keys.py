"""Compiled walks over the sorted keys of sparse cells."""

from collections.abc import Sequence

import numpy as np

from mtc.runtime.compiling import compiled
from mtc.runtime.threads import parallel_map, spans

Array = np.ndarray


@compiled
def _model_at(shape: Array, keys: Array, table: Array, out: Array) -> None:
    product = np.empty(table.shape[1])
    trailing = table[len(table) - shape[-1] :]
    base, end = 0, 0
    for cell in range(len(keys)):
        if not base <= keys[cell] < end:
            above = keys[cell] // shape[-1]
            base = above * shape[-1]
            end = base + shape[-1]
            offset = len(table) - shape[-1]
            product[:] = 1.0
            for axis in range(len(shape) - 2, -1, -1):
                offset -= shape[axis]
                row = table[offset + above % shape[axis]]
                for column in range(len(product)):
                    product[column] *= row[column]
                above //= shape[axis]
        row = trailing[keys[cell] - base]
        value = 0.0
        for column in range(len(product)):
            value += product[column] * row[column]
        out[cell] = value


def model_at(shape: Sequence[int], keys: Array, factors: Sequence[Array]) -> Array:
    """A CP model's values at flat positions."""
    table = np.ascontiguousarray(np.concatenate(factors), np.float64)
    sizes, out = np.array(shape, np.int64), np.empty(len(keys))
    parts = spans(len(keys), len(keys), 100_000)
    parallel_map(lambda part: _model_at(sizes, keys[part], table, out[part]), parts)
    return out


@compiled
def unravel(shape: Array, keys: Array) -> Array:
    """Axes x cells. It divides once a fiber, not once a cell."""
    coords = np.empty((len(shape), len(keys)), np.uint32)
    lead = np.empty(len(shape) - 1, np.uint32)
    base, end = 0, 0
    for cell in range(len(keys)):
        if not base <= keys[cell] < end:
            above = keys[cell] // shape[-1]
            base = above * shape[-1]
            end = base + shape[-1]
            for axis in range(len(lead) - 1, -1, -1):
                lead[axis] = above % shape[axis]
                above //= shape[axis]
        for axis in range(len(lead)):
            coords[axis, cell] = lead[axis]
        coords[-1, cell] = keys[cell] - base
    return coords


@compiled
def _locate(
    keys: Array, bases: Array, lows: Array, highs: Array, tail: Array, tail_size: int, most: int
) -> tuple[Array, Array]:
    positions, renumbered = np.empty(most, np.int64), np.empty(most, np.int64)
    count = 0
    for run in range(len(bases)):
        for cell in range(lows[run], highs[run]):
            place = tail[keys[cell] - bases[run]]
            if place >= 0:
                positions[count] = cell
                renumbered[count] = run * tail_size + place
                count += 1
    return positions[:count], renumbered[:count]


def flat_keys(shape: Sequence[int], selection: Sequence[Array]) -> Array:
    """Flat positions of every cell of a selection."""
    keys = np.zeros(1, np.int64)
    for size, rows in zip(shape, selection, strict=True):
        keys = (keys[:, None] * size + rows).ravel()
    return keys


def locate_cells(
    shape: Sequence[int], keys: Array, selection: Sequence[Array]
) -> tuple[Array, Array]:
    """Bisect for each selected label of the leading axes; look the trailing axes up in a table."""

    def cost(lead: int) -> float:
        searches = np.prod([len(rows) for rows in selection[:lead]], dtype=float)
        span = np.prod(shape[lead:], dtype=float)
        return 40 * searches + span + len(keys) * searches * span / np.prod(shape, dtype=float)

    if not len(keys):
        return np.empty(0, np.int64), np.empty(0, np.int64)
    lead = min(range(1, len(shape) + 1), key=cost)
    chosen = flat_keys(shape[lead:], selection[lead:])
    tail = np.full(int(np.prod(shape[lead:])), -1)
    tail[chosen] = np.arange(len(chosen))
    bases = flat_keys(shape[:lead], selection[:lead]) * len(tail)
    lows, highs = np.searchsorted(keys, bases), np.searchsorted(keys, bases + len(tail))
    return _locate(keys, bases, lows, highs, tail, len(chosen), int((highs - lows).sum()))
