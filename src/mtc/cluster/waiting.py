"""Waiting for workers, and ending with a message where Dask would wait for ever or fail
obscurely."""

import asyncio
import concurrent.futures
import queue
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from mtc.runtime.errors import InputError

LOOK_SECONDS = 1.0
STALLED_SECONDS = 60.0  # long enough for a worker to be started again, or a busy one to answer
MOST_SCATTERS = 4  # data that are lost this often are what ends the workers
KEPT = "Fits that had finished are stored."
NO_SCHEDULER = f"The connection to the Dask scheduler was lost. {KEPT} Run again once it is back."

Name = TypeVar("Name")


class ClusterFault(InputError):
    """The cluster failed, not the input. What was finished stays."""


class Cancelled(ClusterFault):
    """Dask gave the tasks up, having lost the scheduler or data that it cannot make again."""


@contextmanager
def explained(client: Any) -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        yield
    except KilledWorker:
        raise ClusterFault(
            f"A task ended its worker several times, most likely for want of memory. {KEPT} "
            "Give the workers more, and run again."
        ) from None
    except (concurrent.futures.CancelledError, asyncio.CancelledError):
        if not is_connected(client):
            raise Cancelled(NO_SCHEDULER) from None
        raise Cancelled(
            f"Dask cancelled the work: its scheduler restarted or its data were lost. {KEPT} "
            "Run again."
        ) from None
    except CommClosedError:
        raise ClusterFault(NO_SCHEDULER) from None
    except InputError:
        raise
    except Exception:  # a client without its scheduler raises errors of many kinds
        if not is_connected(client):
            raise ClusterFault(NO_SCHEDULER) from None
        raise


def is_connected(client: Any) -> bool:
    comm = client.scheduler_comm
    return client.status == "running" and comm is not None and not comm.closed()


def _started(client: Any, method: Callable[..., Any], *args: Any) -> concurrent.futures.Future[Any]:
    """A call of the client on its own event loop, so that this thread can stop waiting."""

    async def call() -> Any:
        return await method(*args)

    if not is_connected(client):
        raise Cancelled(NO_SCHEDULER)
    return asyncio.run_coroutine_threadsafe(call(), client.loop.asyncio_loop)


def _inspect(dask_scheduler: Any) -> tuple[int, int]:
    """How many workers there are, and how many are at work or ready for it.

    A task that prefers a dead worker, and found no other alive at that moment, is never offered to
    one that joins later. This sends such tasks on.
    """
    workers = dask_scheduler.workers.values()
    if dask_scheduler.running:
        stuck = [task.key for task in dask_scheduler.unrunnable if task.loose_restrictions]
        dask_scheduler.transitions(dict.fromkeys(stuck, "processing"), f"mtc-{time.time()}")
    return len(workers), sum(w in dask_scheduler.running or bool(w.executing) for w in workers)


class _Watch:
    """Looks at the cluster while nothing finishes, and raises if nothing ever would."""

    def __init__(self, client: Any) -> None:
        self.client, self.last_sound = client, time.monotonic()
        self.question: concurrent.futures.Future[Any] | None = None

    def look(self) -> None:
        if not is_connected(self.client):
            raise Cancelled(NO_SCHEDULER)
        self.question = self.question or _started(
            self.client, self.client.run_on_scheduler, _inspect
        )
        trouble = f"The Dask scheduler does not answer. {KEPT} Run again once it is back."
        if concurrent.futures.wait([self.question], LOOK_SECONDS).done:
            (workers, able), self.question = self.question.result(), None
            if able:
                self.last_sound = time.monotonic()
            trouble = (
                f"Every Dask worker has paused for want of memory. {KEPT} Give them more, and run "
                "again."
                if workers
                else f"The Dask cluster has no worker left. {KEPT} Start some, and run again."
            )
        if time.monotonic() - self.last_sound > STALLED_SECONDS:
            raise ClusterFault(trouble)


def finished(client: Any, futures: Sequence[Any]) -> Iterator[Any]:
    """Each future as it ends. One that failed raises its error."""
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
    pending = len(futures)
    with explained(client):
        for future in futures:
            future.add_done_callback(ended.put)
        watch = _Watch(client)
        while pending:
            try:
                future = ended.get(timeout=LOOK_SECONDS)
            except queue.Empty:
                watch.look()
                continue
            if future.status in ("error", "cancelled"):
                future.result()
            pending -= 1
            yield future
            watch = _Watch(client)


def gather(client: Any, futures: Sequence[Any]) -> list[Any]:
    """The results, in order. One that was lost with its worker is made again meanwhile."""
    with explained(client):
        answer, watch = _started(client, client.gather, list(futures)), _Watch(client)
        try:
            while not concurrent.futures.wait([answer], LOOK_SECONDS).done:
                watch.look()
            return list(answer.result())
        finally:
            answer.cancel()


def spread(
    client: Any, function: Callable[..., Any], data: Any, arguments: Mapping[Name, Sequence[Any]]
) -> Iterator[tuple[Name, Any]]:
    """function(data, *each) as it ends. If the workers lose `data`, it is sent again."""
    left = dict(arguments)
    for attempt in range(1, MOST_SCATTERS + 1):
        try:
            with explained(client):
                if left:
                    gather(client, [client.submit(int, pure=False)])  # until a worker is there
                    (shared,) = client.scatter([data], broadcast=True, hash=False)
                names = {
                    client.submit(function, shared, *each, pure=False): name
                    for name, each in left.items()
                }
            for future in finished(client, list(names)):
                (result,) = gather(client, [future])
                del left[names[future]]
                yield names[future], result
            return
        except Cancelled:
            if not is_connected(client):
                raise
            if attempt == MOST_SCATTERS:
                raise ClusterFault(
                    f"The workers lost their data {attempt} times, most likely as they ran out "
                    f"of memory. {KEPT} Give them more, and run again."
                ) from None
