"""What a data source gives a study."""

from dataclasses import dataclass

from mtc.core.tensor import Tensor
from mtc.core.views import Aggregation


@dataclass(frozen=True, eq=False)
class Source:
    """A fine tensor, the known maps that come with it, and sentences about how it was read."""

    tensor: Tensor
    groupings: tuple[Aggregation, ...] = ()
    notes: tuple[str, ...] = ()
