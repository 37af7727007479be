"""Waiting for workers, and ending with a message where Dask would wait for ever or fail
obscurely."""

import queue
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from mtc.runtime.errors import InputError

LOOK_SECONDS = 1.0
WORKERLESS_SECONDS = 60.0  # long enough for a worker to be started again
KEPT = "Fits that had finished are stored."


@contextmanager
def explained(client: Any) -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    lost = InputError(f"The connection to the Dask scheduler was lost. {KEPT} Run again.")
    try:
        yield
    except KilledWorker:
        raise InputError(
            f"A task ended its worker several times, most likely for want of memory. {KEPT} "
            "Give the workers more, and run again."
        ) from None
    except (CancelledError, CommClosedError):
        raise lost from None
    except InputError:
        raise
    except Exception:
        if (
            client.status != "running"
            or client.scheduler_comm is None
            or client.scheduler_comm.closed()
        ):
            raise lost from None
        raise


def finished(client: Any, futures: Sequence[Any]) -> Iterator[Any]:
    """Each future as it ends. One that failed raises its error."""
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(ended.put)
    pending, last_worker = len(futures), time.monotonic()
    with explained(client):
        while pending:
            try:
                future = ended.get(timeout=LOOK_SECONDS)
            except queue.Empty:
                if client.nthreads():
                    last_worker = time.monotonic()
                elif time.monotonic() - last_worker > WORKERLESS_SECONDS:
                    raise InputError(
                        f"The Dask cluster has no worker left. {KEPT} Start some, and run again."
                    ) from None
                continue
            if future.status in ("error", "cancelled"):
                future.result()
            pending -= 1
            yield future


def gather(client: Any, futures: Sequence[Any]) -> list[Any]:
    """The results, in order. One that was lost with its worker is made again meanwhile."""
    with explained(client):
        while True:
            try:
                return client.sync(client._gather, list(futures), callback_timeout=LOOK_SECONDS * 5)
            except TimeoutError:
                for _ in finished(client, futures):
                    pass
