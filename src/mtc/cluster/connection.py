"""Reaching a Dask scheduler, or starting one on this machine."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from mtc.runtime.errors import InputError
from mtc.runtime.threads import thread_count

LOOPBACK = "127.0.0.1"
PATIENCE = 10  # seconds
SETTINGS: dict[str, Any] = {
    "distributed.scheduler.work-stealing": False,  # a stolen task would take its shard along
    "distributed.worker.memory.target": False,  # items share arrays: spill by real memory
    "distributed.admin.large-graph-warning-threshold": "2GB",  # factors travel in the graph
}


@contextmanager
def connect(scheduler: str, **local: Any) -> Iterator[Any]:
    """A client of the scheduler at an address. "local" starts a worker process for each core,
    with `local` as further arguments of `LocalCluster`."""
    import dask
    from distributed import Client, LocalCluster

    logging.getLogger("distributed").setLevel(logging.WARNING)  # it narrates every connection
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(SETTINGS))
        target: Any = scheduler
        if scheduler == "local":
            defaults = {
                "n_workers": thread_count(),
                "threads_per_worker": 1,
                "env": {"MTC_NUM_THREADS": "1"},
                "host": LOOPBACK,
                "dashboard_address": f"{LOOPBACK}:0",
                "worker_dashboard_address": f"{LOOPBACK}:0",
                "scheduler_kwargs": {"dashboard": False},
                "silence_logs": logging.ERROR,
            }
            target = stack.enter_context(LocalCluster(**(defaults | local)))
        try:
            client = stack.enter_context(Client(target, timeout=PATIENCE, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at '{scheduler}' ({error}). Check the address, or "
                "set 'scheduler' to local."
            ) from None
        try:
            client.wait_for_workers(1, timeout=6 * PATIENCE)
        except TimeoutError:
            raise InputError(
                f"The scheduler at '{scheduler}' has no worker. Start some with `dask worker`."
            ) from None
        yield client
