"""Shards that workers read and keep. Dask remakes those of a lost worker from their files."""

import pickle
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import cloudpickle

from mtc.cluster.files import read_layout, read_shard
from mtc.cluster.waiting import explained, gather
from mtc.core.shards import ShardedProblem
from mtc.runtime.threads import single_threaded_blas


@dataclass(frozen=True, eq=False)
class Held:
    """An item on a worker. Its size tells Dask to bring tasks to it, not it to them."""

    item: Any
    n_bytes: int

    def __sizeof__(self) -> int:
        return self.n_bytes


def _hold(item: Any) -> Held:
    arrays: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(item, protocol=5, buffer_callback=arrays.append)  # copies no array
    return Held(item, len(rest) + sum(array.raw().nbytes for array in arrays))


def _load(folder: Path, index: int) -> Held:
    return _hold(read_shard(folder, index))


def _apply(held: Held, call: bytes) -> Any:
    function, args = pickle.loads(call)
    with single_threaded_blas():
        return function(held.item, *args)


def _derive(held: Held, call: bytes) -> Held:
    return _hold(_apply(held, call))


def _at(home: str) -> dict[str, Any]:
    return {"workers": [home], "allow_other_workers": True}


@dataclass(frozen=True, eq=False)
class DaskPool:
    client: Any
    futures: list[Any]
    homes: list[str]  # each item's worker, for as long as that lives

    def _submit(self, task: Callable[..., Any], function: Callable[..., Any], args: Any) -> Any:
        # A task of its own, so the arguments reach each worker once however many shards it has.
        key = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
        with explained(self.client):
            call = self.client.submit(bytes, cloudpickle.dumps((function, args)), pure=False)
            return [
                self.client.submit(task, future, call, key=f"{key}-{index}", **_at(home))
                for index, (future, home) in enumerate(zip(self.futures, self.homes, strict=True))
            ]

    def map(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return gather(self.client, self.submit(function, *args))

    def submit(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return self._submit(_apply, function, args)

    def derive(self, function: Callable[..., Any], *args: Any) -> "DaskPool":
        return DaskPool(self.client, self._submit(_derive, function, args), self.homes)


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
        with explained(self.client):
            while not (workers := sorted(self.client.nthreads())):
                gather(self.client, [self.client.submit(int, pure=False)])  # until one is back
            homes = list(islice(cycle(workers), self.count))
            futures = [
                self.client.submit(_load, self.folder, index, pure=False, **_at(home))
                for index, home in enumerate(homes)
            ]
        return DaskPool(self.client, futures, homes)

    def map(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return self._held.map(function, *args)

    def derive(self, function: Callable[..., Any], *args: Any) -> DaskPool:
        return self._held.derive(function, *args)

    def visit(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Futures of function(shard, *args), with each shard in memory only for its turn."""
        if "_held" in vars(self):
            return self._held.submit(function, *args)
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
