"""One node function for several nodes."""

from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Any


def bind(function: Callable[..., Any], first: str) -> Callable[..., Any]:
    """`function` with its first argument given, under its own name."""
    bound = update_wrapper(partial(function, first), function)
    del bound.__wrapped__  # or Kedro would check a node's inputs against the unbound signature
    return bound
