"""The values that a table's cells can take."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

CHUNK = 1 << 18
FLOAT32_ERROR = 2e-7


@dataclass(frozen=True)
class Support:
    """The values that a cell can take, to judge by all published figures."""

    signed: bool  # some are negative
    whole: bool  # all are whole numbers
    precision: float = 0.0  # the relative error of a total, if they have been through float32

    @property
    def counts(self) -> bool:
        return self.whole and not self.signed


def support_of(tables: list[np.ndarray], means: list[np.ndarray]) -> Support:
    def chunks(arrays: list[np.ndarray]) -> Iterator[np.ndarray]:
        return (each[i : i + CHUNK] for each in arrays for i in range(0, len(each), CHUNK))

    everything = tables + means
    signed = any(np.fmin.reduce(table, initial=0) < 0 for table in everything)
    whole = any(map(len, tables)) and not any((c > np.floor(c)).any() for c in chunks(tables))
    narrow = any(table.dtype == np.float32 and len(table) for table in everything) or not any(
        (np.abs(chunk - chunk.astype(np.float32)) > 0).any() for chunk in chunks(everything)
    )
    if narrow and whole and not means:  # small whole numbers lose nothing in float32
        narrow = any(np.fmax.reduce(np.abs(chunk), initial=0) > 2**24 for chunk in chunks(tables))
        narrow &= any(table.dtype == np.float32 for table in tables)
    return Support(signed, whole, FLOAT32_ERROR * narrow)
