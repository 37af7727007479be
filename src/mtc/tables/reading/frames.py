"""The tables of other libraries as pandas frames. None of those libraries is imported here."""

from collections.abc import Mapping
from typing import Any

import pandas as pd


def is_dict(source: Any) -> bool:
    """An xarray Dataset is a Mapping too, but it is one table."""
    return isinstance(source, Mapping) and not hasattr(source, "to_dataframe")


def as_frame(source: Any) -> pd.DataFrame | pd.Series | None:
    """From pandas, xarray, or whatever Narwhals knows, such as Polars and Arrow. Else None."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return source
    library = type(source).__module__.partition(".")[0]
    if library == "xarray":
        return source.to_series() if hasattr(source, "to_series") else source.to_dataframe()
    if library in ("builtins", "pathlib", "numpy"):
        return None
    if hasattr(source, "to_batches") or hasattr(source, "to_struct_array"):  # Arrow's own
        return source.to_pandas(date_as_object=False)
    import narwhals

    frame = narwhals.from_native(source, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        return None
    return frame.to_arrow().to_pandas(date_as_object=False)
