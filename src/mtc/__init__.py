"""Recover a fine-grained table from a few of its cells and its coarse totals."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mtc.runtime.errors import ConvergenceWarning, DataWarning, InputError

if TYPE_CHECKING:
    from mtc.api import complete, fill
    from mtc.arrays import complete_array
    from mtc.result import Result, load

__version__ = "0.3.0"
__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "InputError",
    "Result",
    "complete",
    "complete_array",
    "fill",
    "load",
]

# Imported on first use, so that `mtc --help` and worker processes do not wait for pandas.
_HOMES = {
    "complete": "api",
    "fill": "api",
    "complete_array": "arrays",
    "Result": "result",
    "load": "result",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mtc' has no attribute '{name}'")
    return getattr(import_module(f"mtc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
