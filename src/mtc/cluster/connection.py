"""Reaching a Dask scheduler, or starting one on this machine."""

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any

from mtc.cluster.sizing import Workers
from mtc.cluster.waiting import NO_SCHEDULER, ClusterFault, explained, is_connected
from mtc.runtime.errors import InputError
from mtc.runtime.limits import memory_limit
from mtc.runtime.threads import thread_count

LOOPBACK = "127.0.0.1"
PATIENCE = 10  # seconds
LOCAL_WORKER_BYTES = 2e9  # with less for each core, fewer workers are started
CLIENT_SETTINGS = {"distributed.admin.large-graph-warning-threshold": "2GB"}  # factors travel in it
LOCAL_SETTINGS = {"distributed.worker.memory.target": False}  # items share arrays: use real memory


@contextmanager
def connect(scheduler: Any, **local: Any) -> Iterator[Any]:
    """A client of the scheduler at an address. "local" starts a worker process for each core,
    with `local` as further arguments of `LocalCluster`. A client is used as it is."""
    if find_spec("distributed") is None:
        raise InputError("'scheduler' needs Dask. Install it with: pip install 'mtc[dask]'")
    import dask
    from distributed import Client

    logging.getLogger("distributed").setLevel(logging.WARNING)  # it narrates every connection
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(CLIENT_SETTINGS))
        if isinstance(scheduler, Client):
            if not is_connected(client := scheduler):
                raise ClusterFault(NO_SCHEDULER)
        elif scheduler == "local":
            stack.enter_context(dask.config.set(LOCAL_SETTINGS))
            stack.enter_context(_script_hidden())
            client = stack.enter_context(_client(stack.enter_context(_local_cluster(local))))
        elif isinstance(scheduler, str):
            client = stack.enter_context(_client(scheduler))
        else:
            raise InputError(
                f"'scheduler' must be local, an address such as tcp://host:8786 or a Dask Client, "
                f"not {scheduler!r}."
            )
        with explained(client):
            try:
                client.wait_for_workers(1, timeout=6 * PATIENCE)
            except TimeoutError:
                raise ClusterFault(
                    f"The scheduler at '{client.scheduler_info()['address']}' has no worker that "
                    "runs. Start some with `dask worker`, with at least 1 GB of memory each."
                ) from None
        Workers.of(client).require(0, "to run mtc at all")
        yield client


@contextmanager
def _script_hidden() -> Iterator[None]:
    """A new process first runs its parent's script again, which would start a cluster of its own.
    Workers need nothing of it, so while they may be started the script has no name and no file."""
    script = vars(sys.modules["__main__"])
    names: dict[str, Any] = {n: script[n] for n in ("__spec__", "__file__") if n in script}
    script.update(dict.fromkeys(names))
    try:
        yield
    finally:
        script.update(names)


def _local_cluster(settings: dict[str, Any]) -> Any:
    from distributed import LocalCluster

    workers = max(1, min(thread_count(), int(memory_limit() / LOCAL_WORKER_BYTES)))
    defaults = {
        "n_workers": workers,
        "threads_per_worker": 1,
        "memory_limit": memory_limit() // settings.get("n_workers", workers),
        "env": {"MTC_NUM_THREADS": "1"},
        "host": LOOPBACK,
        "dashboard_address": f"{LOOPBACK}:0",
        "worker_dashboard_address": f"{LOOPBACK}:0",
        "scheduler_kwargs": {"dashboard": False},
        "silence_logs": logging.ERROR,
    }
    settings = defaults | settings
    if not isinstance(memory := settings["memory_limit"], str | None) and memory:
        Workers(1, memory, 1).require(0, "to run mtc at all")  # it might die as it starts
    return LocalCluster(**settings)


def _client(target: Any) -> Any:
    from distributed import Client

    try:
        return Client(target, timeout=PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ClusterFault(
            f"No Dask scheduler answers at '{target}' ({error}). Check the address, or set "
            "'scheduler' to local."
        ) from None
