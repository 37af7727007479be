"""Long work says which stage it is in, and how far along, to whoever listens on its thread."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")

_local = threading.local()


@contextmanager
def listening(hear: Callable[[float, str], None]) -> Iterator[None]:
    """`hear` gets the share of the work that is done, and the name of the stage that begins."""
    before, _local.listener = getattr(_local, "listener", None), (hear, 0.0)
    try:
        yield
    finally:
        _local.listener = before


def stage(name: str, share: float) -> None:
    """End the last stage, and begin one that usually takes that `share` of the work left."""
    if (listener := getattr(_local, "listener", None)) is not None:
        hear, done = listener
        _local.listener = hear, done + share * (1 - done)
        hear(done, name)


def in_stages(items: Iterable[Item], count: int, name: str, share: float = 1.0) -> Iterator[Item]:
    """One stage, in a step for each of `count` items that take time to come."""
    coming = iter(items)
    for index in range(count):
        stage(name, share / (count - share * index))
        yield next(coming)
    yield from coming  # nothing, but it lets a generator end
