"""Publishers' layouts, recognised by content. Each only translates to the general settings."""

from mtc.tables.publishers import bea, eurostat, qcew, wonder
from mtc.tables.publishers.translation import Translation
from mtc.tables.reading.table import Table

PUBLISHERS = (wonder, eurostat, bea, qcew)


def translate(table: Table, value: str | None) -> Translation | None:
    """`value` is the column that the user asked for, if any."""
    return next(filter(None, (each.translate(table, value) for each in PUBLISHERS)), None)
