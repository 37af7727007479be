"""What a stored file may hold, and how older files are brought up to date."""

from collections.abc import Callable
from functools import cache
from typing import Any

from mtc.core.cells import Cells
from mtc.core.estimate import CPModel
from mtc.core.problem import Aggregation, Mode, Problem, View
from mtc.core.tensor import Tensor
from mtc.forecast.backtest import Forecast
from mtc.forecast.extrapolation import Continuation, NonNegative
from mtc.methods import registry
from mtc.methods.contract import Conflict, Fit, Options, RecoveredMap
from mtc.scoring.masks import Mask
from mtc.scoring.trial import Trial
from mtc.sources.source import Source

FORMAT_VERSION = 1

Header = dict[str, Any]

# MIGRATIONS[n] turns a header of version n into one of version n + 1. A new field with a default
# needs none. Renaming or removing a class or a field does, along with a new stored sample.
MIGRATIONS: dict[int, Callable[[Header], Header]] = {}


@cache
def stored_types() -> dict[str, type]:
    """The only classes a file can name. They are stored by bare name, so modules may move."""
    classes = (
        *(Cells, Mode, Aggregation, View, Problem, Tensor, CPModel, Source),
        *(Options, Fit, RecoveredMap, Conflict, *registry.STORED_TYPES),
        *(Mask, Trial, Forecast, Continuation, NonNegative),
    )
    named: dict[str, type] = {each.__name__: each for each in classes}
    assert len(named) == len(set(classes)), "two stored classes share a name"
    return named


def migrate(header: Header) -> Header:
    for version in range(header["version"], FORMAT_VERSION):
        header = MIGRATIONS[version](header)
    return header
