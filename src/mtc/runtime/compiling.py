"""Compiling a kernel with Numba."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, free of the GIL, and keep the machine code where a folder allows."""
    settings: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "nsz"},
    }
    try:
        return numba.njit(cache=True, **settings)(function)
    except RuntimeError:  # neither the package nor the home folder can be written
        return numba.njit(**settings)(function)
