"""A completed table held as numbers, compressed block by block. docs/formats.md has the layout."""

import tempfile
import threading
import weakref
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from mtc.core.cells import Cells, Selection
from mtc.core.estimate import Basis, Block, Blockwise
from mtc.runtime.errors import InputError

EXACT_CELLS = 1 << 25  # a larger table may be stored compactly
VALUE_BITS = 15  # of a compact estimate's mantissa: within 2e-5 of itself, so totals are still met
SPREAD_BITS = 3  # a spread is not known to better than 6%
RATIO_BITS = 4  # nor are an interval's ends, counted in spreads, to better than 3%
IN_MEMORY_BYTES = 1 << 28


class Pages(Sequence[bytes]):
    """Each block's bytes, wherever they are. A copy or a pickle holds them itself."""

    @abstractmethod
    def __getitem__(self, index: Any) -> Any: ...

    def __reduce__(self) -> tuple[Any, ...]:
        return Spooled, (list(self),)


class Spooled(Pages):
    """In memory at first, and then in a temporary file that has no name."""

    def __init__(self, pages: Iterable[bytes]) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._ends, self._lock = [0], threading.Lock()
        for page in pages:
            try:
                self._ends.append(self._ends[-1] + self._file.write(page))
            except OSError as error:
                raise InputError(
                    f"Cannot keep the completed table in '{tempfile.gettempdir()}': "
                    f"{error.strerror}. Free some space, or name another folder in TMPDIR."
                ) from None

    def __len__(self) -> int:
        return len(self._ends) - 1

    def __getitem__(self, index: Any) -> Any:
        start, stop = self._ends[index], self._ends[index + 1]
        with self._lock:
            self._file.seek(start)
            return self._file.read(stop - start)


def shortened(values: np.ndarray, bits: int) -> np.ndarray:
    """As float32, rounded to `bits` of mantissa. The zeros that follow take no room."""
    dropped = 23 - bits
    pattern = values.astype(np.float32).view(np.uint32) + np.uint32(1 << dropped - 1)
    return (pattern & np.uint32(0xFFFFFFFF >> dropped << dropped)).view(np.float32)


def encode(keys: np.ndarray, cells: Block, compact: bool = False) -> bytes:
    """The page of a block's hidden cells, which `cells` lists flat. Those left out are zero."""
    columns: dict[str, Any] = {"key": keys, "value": cells.values}
    if cells.basis is not None:
        columns["basis"] = cells.basis
    if cells.spread is not None:
        columns["spread"] = cells.spread.astype(np.float32, copy=False)
    if compact and cells.spread is not None:
        assert cells.lower is not None and cells.upper is not None
        columns["spread"] = shortened(cells.spread, SPREAD_BITS)
        unit = 1 / np.maximum(columns["spread"], np.float32(1e-30))
        below = (cells.values - cells.lower) * unit
        # An end at zero, or so near that rounding could pass it, gets a mark of its own.
        below[(cells.lower >= 0) & (cells.lower <= (cells.values - cells.lower) / 8)] = -1
        columns["below"] = shortened(below, RATIO_BITS)
        columns["above"] = shortened((cells.upper - cells.values) * unit, RATIO_BITS)
    elif cells.lower is not None:
        columns |= {"lower": cells.lower, "upper": cells.upper}
    whole = ("key", "basis")
    encodings = {n: "DELTA_BINARY_PACKED" if n in whole else "BYTE_STREAM_SPLIT" for n in columns}
    sink = pa.BufferOutputStream()
    parquet.write_table(
        pa.table(columns), sink, compression="zstd", use_dictionary=False,
        column_encoding=encodings, write_statistics=False, store_schema=False,
    )  # fmt: skip
    return sink.getvalue().to_pybytes()


def decode(page: bytes) -> tuple[np.ndarray, Block]:
    table = parquet.ParquetFile(pa.BufferReader(page)).read(use_threads=False)
    columns = {name: table[name].to_numpy() for name in table.column_names}
    values, spread = columns["value"], columns.get("spread")
    lower, upper = columns.get("lower"), columns.get("upper")
    if "below" in columns:
        lower = np.where(columns["below"] < 0, 0, values - columns["below"] * spread)
        upper = values + columns["above"] * spread
    return columns["key"], Block((), values, lower, upper, spread, columns.get("basis"))


def flat_selections(selections: Sequence[Selection]) -> tuple[np.ndarray, np.ndarray]:
    rows = np.concatenate([rows for each in selections for rows in each]).astype(np.int32)
    return rows, np.array([list(map(len, each)) for each in selections])


def selections_of(rows: np.ndarray, lengths: np.ndarray) -> list[Selection]:
    runs = iter(np.split(rows.astype(np.int64), np.cumsum(lengths)[:-1]))
    return [tuple(next(runs) for _ in own) for own in lengths]


@dataclass(frozen=True, eq=False)
class Tabulated(Blockwise):
    """Block i lies on the next `lengths[i]` entries of `rows`, mode after mode."""

    observed: Cells
    rows: np.ndarray
    lengths: np.ndarray  # blocks x modes
    pages: Pages

    @classmethod
    def of(
        cls, observed: Cells, selections: Sequence[Selection], pages: Iterable[bytes]
    ) -> "Tabulated":
        return cls(observed, *flat_selections(selections), Spooled(pages))

    @classmethod
    def copy_of(cls, observed: Cells, estimate: Blockwise) -> "Tabulated":
        """Of an estimate that computes its blocks, and does not know their cells' basis."""

        def page(block: Block) -> bytes:
            filled = (
                block.values != 0
                if block.upper is None
                else (block.upper != 0) | (block.lower != 0)
            )
            keys = np.flatnonzero(filled)
            return encode(keys, block.map((), lambda array: array.ravel()[keys]))

        return cls.of(observed, estimate.selections, map(page, estimate.blocks()))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.observed.shape

    @cached_property
    def selections(self) -> list[Selection]:
        return selections_of(self.rows, self.lengths)

    def read(self, index: int) -> Block:
        selection = self.selections[index]
        keys, hidden = decode(self.pages[index])
        given = self.observed.take(selection)
        arrays: list[np.ndarray | None] = []
        of_given = (*[given.values] * 3, 0, Basis.GIVEN)
        of_absent = (0, 0, 0, 0, Basis.DETERMINED)
        wide = np.result_type(hidden.values, given.values)
        kinds: Any = (wide, wide, wide, np.float32, np.uint8)
        for column, known, absent, kind in zip(hidden[1:], of_given, of_absent, kinds, strict=True):
            if column is None:
                arrays.append(None)
                continue
            dense = np.full(given.size, absent, kind)
            dense[keys], dense[given.keys] = column, known
            arrays.append(dense.reshape(given.shape))
        return Block(selection, *arrays)  # type: ignore[arg-type]
