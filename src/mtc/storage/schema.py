"""What a stored file may hold."""

from functools import cache
from typing import Any

from mtc.core.cells import Cells
from mtc.core.estimate import CPModel, Flat, Listed
from mtc.core.problem import Denominator, Indicator, Mode, Part, Problem
from mtc.core.published import Published
from mtc.core.ranges import Ranges
from mtc.core.support import Support
from mtc.core.tabulated import Tabulated
from mtc.core.tensor import Tensor
from mtc.core.totals import Conflict, Listing, Totals
from mtc.core.views import Aggregation, View
from mtc.forecast.backtest import Forecast
from mtc.forecast.extrapolation import Continuation, NonNegative
from mtc.forecast.intervals import Band
from mtc.methods.contract import Fit, Options, RecoveredMap
from mtc.methods.uncertainty.draws import Uncertainty, Working
from mtc.methods.uncertainty.quantiles import ErrorTable
from mtc.scoring.masks import Mask
from mtc.scoring.trial import Trial
from mtc.sources.source import Source

FORMAT_VERSION = 3

Header = dict[str, Any]


@cache
def stored_types(version: int = FORMAT_VERSION) -> dict[str, type]:
    """The only classes that a file of a version can name. They go by bare name, so may move."""
    classes: tuple[type, ...] = (
        *(Cells, Mode, Aggregation, View, Problem, Tensor, CPModel, Source),
        *(Options, Fit, RecoveredMap, Conflict),
        *(Mask, Trial, Forecast, Continuation, NonNegative),
    )
    if version == 1:
        from mtc.storage import format1

        classes += format1.TYPES
    else:
        classes += (Ranges, Indicator, Support, Tabulated, Uncertainty, ErrorTable, Band)
    if version >= 3:
        classes += (Totals, Listing, Flat, Listed, Published, Part, Denominator, Working)
    named = {each.__name__: each for each in classes}
    assert len(named) == len(classes), "two stored classes share a name"
    return named
