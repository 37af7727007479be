"""Shards that workers read and keep.

A shard's tasks are bound to one worker, so no scheduler moves or steals them, whatever its
settings. When a worker is lost, its shards get other homes and are made again from their files.
"""

import pickle
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, reduce
from pathlib import Path
from typing import Any

import cloudpickle

from mtc.cluster.files import read_layout, read_shard
from mtc.cluster.waiting import MOST_LOSSES, WorkerGone, await_worker, explained, gather, workers_of
from mtc.core.shards import ShardedProblem
from mtc.runtime.threads import single_threaded_blas


@dataclass(frozen=True, eq=False)
class Held:
    """An item on a worker. Its size counts towards that worker's memory."""

    item: Any
    n_bytes: int

    def __sizeof__(self) -> int:
        return self.n_bytes


def _hold(item: Any) -> Held:
    arrays: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(item, protocol=5, buffer_callback=arrays.append)  # copies no array
    return Held(item, len(rest) + sum(array.raw().nbytes for array in arrays))


def _load(folder: Path, index: int, calls: tuple[bytes, ...]) -> Held:
    return reduce(_derive, calls, _hold(read_shard(folder, index)))


def _apply(held: Held, call: bytes) -> Any:
    function, args = pickle.loads(call)
    with single_threaded_blas():
        return function(held.item, *args)


def _derive(held: Held, call: bytes) -> Held:
    return _hold(_apply(held, call))


def _settle(client: Any, homes: list[str]) -> None:
    """Each shard without a live home gets the worker that has the fewest."""
    while not (workers := sorted(workers_of(client))):
        await_worker(client)
    for index, home in enumerate(homes):
        if home not in workers:
            homes[index] = min(workers, key=homes.count)


@dataclass(frozen=True, eq=False)
class DaskPool:
    """Its items are the shards in `folder`, after each of the `calls`."""

    client: Any
    folder: Path
    homes: list[str]  # each item's worker; the pools that derive from one share this list
    calls: tuple[bytes, ...] = ()
    items: dict[int, tuple[str, Any]] = field(default_factory=dict)  # a home, and a future there

    def _item(self, index: int) -> Any:
        home = self.homes[index]
        if index not in self.items or self.items[index][0] != home:
            load = _load, self.folder, index, self.calls
            self.items[index] = home, self.client.submit(*load, pure=False, workers=[home])
        return self.items[index][1]

    def _submit(self, task: Callable[..., Any], name: str, call: bytes) -> list[Any]:
        key = f"{name.strip('_')}-{uuid.uuid4().hex}"
        with explained(self.client):
            # A task of its own, so the call reaches each worker once however many shards it has.
            sent = self.client.submit(bytes, call, pure=False)
            return [
                self.client.submit(task, self._item(n), sent, key=f"{key}-{n}", workers=[home])
                for n, home in enumerate(self.homes)
            ]

    def map(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        call, losses = cloudpickle.dumps((function, args)), 0
        while True:
            try:
                futures = self._submit(_apply, function.__name__, call)
                return gather(self.client, futures, self.homes)
            except WorkerGone:
                if (losses := losses + 1) == MOST_LOSSES:
                    raise
                _settle(self.client, self.homes)

    def derive(self, function: Callable[..., Any], *args: Any) -> "DaskPool":
        call = cloudpickle.dumps((function, args))
        futures = self._submit(_derive, function.__name__, call)
        items = dict(enumerate(zip(self.homes, futures, strict=True)))
        return DaskPool(self.client, self.folder, self.homes, (*self.calls, call), items)


def _visit(index: int, folder: Path, call: bytes) -> Any:
    return _apply(Held(read_shard(folder, index), 0), call)


@dataclass(frozen=True, eq=False)
class StoredPool:
    """Shards on disk. The workers hold them all only once a method goes back to them."""

    client: Any
    folder: Path
    count: int

    @cached_property
    def _held(self) -> DaskPool:
        _settle(self.client, homes := [""] * self.count)
        return DaskPool(self.client, self.folder, homes)

    def map(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return self._held.map(function, *args)

    def derive(self, function: Callable[..., Any], *args: Any) -> DaskPool:
        return self._held.derive(function, *args)

    def visit(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Futures of function(shard, *args), with each shard in memory only for its turn."""
        vars(self).pop("_held", None)
        key = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
        call = cloudpickle.dumps((function, args))
        with explained(self.client):
            return [
                self.client.submit(_visit, index, self.folder, call, key=f"{key}-{index}")
                for index in range(self.count)
            ]


def open_shards(folder: Path, client: Any) -> ShardedProblem:
    """The caller reads only the labels and the maps."""
    folder = Path(folder).resolve()
    layout = read_layout(folder)
    return ShardedProblem(layout.modes, layout.views, StoredPool(client, folder, len(layout)))
