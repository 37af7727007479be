"""The tables of other libraries as pandas frames. Optional ones are not imported here."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
import pyarrow as pa

ARROW_READS = ("to_table", "read_all", "read")  # of a dataset or scanner, a stream, a Parquet file


def is_dict(source: Any) -> bool:
    """Whether it is a mapping of tables. An xarray Dataset is a Mapping too, but is one table."""
    return isinstance(source, Mapping) and not hasattr(source, "to_dataframe")


def is_table(source: Any) -> bool:
    """Whether `as_frame` takes it. Nothing is read, so a stream is not used up."""
    return _converter(source) is not None


def as_frame(source: Any) -> pd.DataFrame | pd.Series | None:
    """A table of pandas, xarray, Arrow or a library that Narwhals knows, in pandas. Else None."""
    convert = _converter(source)
    return convert() if convert else None


def _converter(source: Any) -> Callable[[], pd.DataFrame | pd.Series] | None:
    if isinstance(source, pd.DataFrame | pd.Series):
        return lambda: source
    library = type(source).__module__.partition(".")[0]
    if library == "xarray":
        return getattr(source, "to_series", None) or getattr(source, "to_dataframe", None)
    if library in ("builtins", "pathlib", "numpy"):
        return None
    if library == "pyarrow":
        if isinstance(source, pa.Table | pa.RecordBatch):
            return lambda: _from_arrow(source)
        read = next((getattr(source, n) for n in ARROW_READS if hasattr(source, n)), None)
        if read is None or isinstance(source, pa.NativeFile):  # which reads bytes
            return None
        return lambda: _from_arrow(read())
    import narwhals

    frame = narwhals.from_native(source, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        return lambda: _from_arrow(frame.collect().to_arrow())
    if isinstance(frame, narwhals.DataFrame):
        return lambda: _from_arrow(frame.to_arrow())
    return None


def _from_arrow(table: Any) -> pd.DataFrame:
    return table.to_pandas(date_as_object=False)
