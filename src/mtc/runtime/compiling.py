"""Compiling a kernel with Numba."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np

FAST_MATH = ("reassoc", "contract", "nsz")  # enough to vectorise a sum, and NaN keeps its meaning
SETTINGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, free of the GIL, and keep the machine code where a folder allows."""
    # Numba watches only the kernel's own file, but it names the cached code after the kernel.
    key = repr((SETTINGS, FAST_MATH, _ingredients(sys.modules[function.__module__])))
    function.__qualname__ += f"_{hashlib.sha256(key.encode()).hexdigest()[:12]}"
    settings: dict[str, Any] = SETTINGS | {"fastmath": set(FAST_MATH)}
    try:
        return numba.njit(cache=True, **settings)(function)
    except RuntimeError:  # neither the package nor the home folder can be written
        return numba.njit(**settings)(function)


def _ingredients(module: ModuleType) -> list[Any]:
    """A module's source, and whatever it has taken from other files that a kernel can build in."""
    names = (name for name in vars(module) if not name.startswith("__"))
    built_in = ((name, _built_in(getattr(module, name), module.__name__)) for name in names)
    return [_source_hash(module), *(pair for pair in built_in if pair[1] is not None)]


def _built_in(value: Any, user: str) -> Any:
    """What of a global of the module `user` would end up in machine code, or None."""
    if isinstance(value, int | float | str | np.generic | np.dtype):
        return value
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, tuple):
        return [_built_in(each, user) for each in value]
    if isinstance(value, type):  # a named tuple is compiled to the positions of its fields
        return getattr(value, "_fields", value.__name__)
    if hasattr(value, "py_func"):  # a kernel, whose name ends in its own key
        return value.py_func.__qualname__
    if type(value).__module__.startswith("numba."):  # an intrinsic
        value = sys.modules[value.__module__]
    if isinstance(value, ModuleType) and value.__name__ != user:
        ours = value.__name__.partition(".")[0] == user.partition(".")[0]
        return _ingredients(value) if ours and not hasattr(value, "__path__") else None
    return None


@cache
def _source_hash(module: ModuleType) -> str:
    return hashlib.sha256(Path(module.__file__ or "").read_bytes()).hexdigest()
