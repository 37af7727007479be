"""An estimate as an xarray Dataset. xarray is optional, and imported only here."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from mtc.core.cells import Selection
from mtc.core.estimate import Basis, Block, assemble
from mtc.core.problem import Mode
from mtc.tables.export import with_parts_apart

if TYPE_CHECKING:
    import xarray


def dataset(
    modes: Sequence[Mode], blocks: Iterable[Block], selection: Selection, value_name: str
) -> "xarray.Dataset":
    """A Dataset whose variables are named as the columns of `export.frames` are."""
    try:
        import xarray
    except ImportError as error:
        raise ImportError(
            "to_xarray() needs xarray: pip install xarray. to_frame() and to_array() do not."
        ) from error
    modes, whole = with_parts_apart(modes, assemble(selection, blocks))
    named = [
        (value_name, whole.values.astype(float, copy=False)),
        ("observed", whole.basis == Basis.GIVEN),
    ]
    if whole.lower is not None and whole.upper is not None:
        named += [
            ("lower", whole.lower.astype(float, copy=False)),
            ("upper", whole.upper.astype(float, copy=False)),
        ]
    coords = {mode.name: mode.labels.copy() for mode in modes}
    variables: dict[str, Any] = {}
    for name, array in named:
        while name in coords or name in variables:  # the user's own column keeps its name
            name += "_"
        variables[name] = list(coords), array
    return xarray.Dataset(variables, coords)
