"""Publishers, recognised by content. Each is a preset of fields that a user could give."""

from collections.abc import Sequence

from mtc.tables.detection.presets import bea, eurostat, offices, qcew, wonder
from mtc.tables.detection.presets.proposal import Preset
from mtc.tables.layout.layout import Layout
from mtc.tables.reading.table import Table

PRESETS = (wonder.preset, eurostat.preset, bea.preset, qcew.preset, *offices.PRESETS)


def find_preset(table: Table, layout: Layout, lines: Sequence[str]) -> Preset | None:
    """The first preset that recognises the table. `lines` are the titles and notes around it."""
    return next(filter(None, (recognise(table, layout, lines) for recognise in PRESETS)), None)
