"""A cross-tab may have each figure's error or denominator under a heading of its own."""

from collections.abc import Sequence

import pandas as pd

from mtc.tables.layout.layout import Layout
from mtc.tables.reading.table import Table, header_key


def with_partners(table: Table, layout: Layout, names: Sequence[str]) -> tuple[Table, Layout]:
    """Each of `names` that is such a heading becomes a column, and its own rows are left out."""
    headings = [table.column(each) for each in layout.headings or ()]
    for name, heading in ((n, h) for n in names for h in headings):
        column = table.coded(heading)
        labels = [text for text in column.texts if header_key(text) == header_key(name)]
        if labels and not table.find(name):
            others = (table.frame[each] for each in headings if each != heading)
            places = pd.MultiIndex.from_arrays([table.frame.index, *others])
            partner_rows = column.rows_with(labels)
            partners = pd.Series(table.frame["value"][partner_rows].array, places[partner_rows])
            partners = partners[~partners.index.duplicated()].reindex(places)
            table = table.with_frame(table.frame.assign(**{name: partners.array}))
            left_out = [*(layout.leave_out or {}).get(heading, ()), *labels]
            layout = layout.decide("", leave_out={**(layout.leave_out or {}), heading: left_out})
    return table, layout
