"""The user's own table, kept to be given back with its gaps filled."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pandas as pd

Array = np.ndarray


class Status(IntEnum):
    PUBLISHED = 0
    WITHHELD = 1
    UNKNOWN = 2  # not available, or blank: it may be of any size
    NOT_APPLICABLE = 3
    UNCERTAIN = 4  # published with a standard error, so it gets an estimate too


class Role(IntEnum):
    CELL = 0
    TOTAL = 1
    OTHER = 2  # a figure of another measure


@dataclass(frozen=True, eq=False)
class Published:
    """For each row of `records`: its role and status, its number, and where its estimate is.

    That is the cell at its flat position in `keys`, or else the one of the problem's totals at its
    position in `totals`. Both are -1 where neither holds.
    """

    records: pd.DataFrame
    value: str  # the column of figures
    roles: Array
    status: Array
    numbers: Array
    keys: Array
    totals: Array

    def __len__(self) -> int:
        return len(self.roles)

    @property
    def gaps(self) -> Array:
        """The rows that get an estimate."""
        hidden = np.isin(self.status, (Status.WITHHELD, Status.UNKNOWN, Status.UNCERTAIN))
        return hidden & (self.roles != Role.OTHER)
