"""A user's DataFrame in Arrow's types."""

import pandas as pd
import pyarrow as pa


def to_arrow(frame: pd.DataFrame) -> pa.Table:
    """A column that mixes numbers and marks becomes text."""
    mixed = {}
    for name, column in frame.items():
        if column.dtype == object or isinstance(column.dtype, pd.CategoricalDtype):
            try:
                pa.array(column, from_pandas=True)
            except (pa.ArrowInvalid, pa.ArrowTypeError):
                mixed[name] = "str"
    return pa.Table.from_pandas(frame.astype(mixed) if mixed else frame, preserve_index=False)
