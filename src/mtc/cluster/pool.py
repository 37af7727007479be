"""Shards that workers read and keep. Dask remakes those of a lost worker from their files."""

import pickle
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import cloudpickle

from mtc.cluster.files import read_layout, read_shard
from mtc.cluster.waiting import gather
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
        call = self.client.submit(bytes, cloudpickle.dumps((function, args)), pure=False)
        key = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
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


def open_shards(folder: Path, client: Any) -> ShardedProblem:
    """Deal the shards out among the workers. The caller reads only the labels and the maps."""
    folder = Path(folder).resolve()
    layout = read_layout(folder)
    client.wait_for_workers(1)
    homes = list(islice(cycle(sorted(client.nthreads())), len(layout)))
    futures = [
        client.submit(_load, folder, index, pure=False, **_at(home))
        for index, home in enumerate(homes)
    ]
    return ShardedProblem(layout.modes, layout.views, DaskPool(client, futures, homes))
