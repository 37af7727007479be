"""Waiting for workers, and ending with a message where Dask would wait for ever or fail
obscurely."""

import asyncio
import concurrent.futures
import queue
import threading
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from mtc.runtime.errors import InputError

LOOK_SECONDS = 1.0
STALLED_SECONDS = 60.0  # long enough for a worker to be started again, or a busy one to answer
MOST_LOSSES = 4  # data that are lost this often are what ends the workers
KEPT = "Fits that had finished are stored."
NO_SCHEDULER = f"The connection to the Dask scheduler was lost. {KEPT} Run again once it is back."
KEEPS_LOSING = (
    f"The workers lost their data {MOST_LOSSES} times, most likely as they ran out of memory. "
    f"{KEPT} Give them more, and run again."
)

Name = TypeVar("Name")


class ClusterFault(InputError):
    """The cluster failed, not the input. What was finished stays."""


class Cancelled(ClusterFault):
    """Dask gave the tasks up, having lost the scheduler or data that it cannot make again."""


class WorkerGone(ClusterFault):
    """Some tasks may run only on a worker that has left."""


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
    return bool(client.status == "running")


def _started(client: Any, method: Callable[..., Any], *args: Any) -> concurrent.futures.Future[Any]:
    """A call of the client on a thread of its own, so that this one can stop waiting."""
    answer: concurrent.futures.Future[Any] = concurrent.futures.Future()

    def call() -> None:
        try:
            answer.set_result(method(*args))
        except BaseException as error:
            answer.set_exception(error)

    if not is_connected(client):
        raise Cancelled(NO_SCHEDULER)
    threading.Thread(target=call, daemon=True).start()  # an executor's would hold up the exit
    return answer


def workers_of(client: Any) -> dict[str, Any]:
    """What the scheduler says of each worker, by address."""
    with explained(client):
        return dict(client.scheduler_info(n_workers=-1).get("workers", {}))


def _is_able(worker: Mapping[str, Any]) -> bool:
    """A paused worker may still finish what it has begun."""
    counts = worker["metrics"].get("task_counts", {})
    return worker["status"] == "running" or bool(counts.get("executing"))


class _Watch:
    """Looks at the cluster while nothing finishes, and raises if nothing ever would."""

    def __init__(self, client: Any, needed: Collection[str] = ()) -> None:
        self.client, self.needed, self.last_sound = client, set(needed), time.monotonic()
        self.question: concurrent.futures.Future[Any] | None = None

    def look(self) -> None:
        if not is_connected(self.client):
            raise Cancelled(NO_SCHEDULER)
        self.question = self.question or _started(self.client, workers_of, self.client)
        trouble = f"The Dask scheduler does not answer. {KEPT} Run again once it is back."
        if concurrent.futures.wait([self.question], LOOK_SECONDS).done:
            workers, self.question = self.question.result(), None
            if self.needed - workers.keys():
                raise WorkerGone(KEEPS_LOSING)
            bound = [_is_able(workers[address]) for address in self.needed]
            if all(bound) and any(map(_is_able, workers.values())):
                self.last_sound = time.monotonic()
            trouble = (
                f"Dask's workers have paused for want of memory. {KEPT} Give them more, and run "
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


def gather(client: Any, futures: Sequence[Any], needed: Collection[str] = ()) -> list[Any]:
    """The results, in order. One that was lost with its worker is made again meanwhile, unless it
    is bound to that worker. `needed` has the addresses that the futures are bound to."""
    with explained(client):
        answer, watch = _started(client, client.gather, list(futures)), _Watch(client, needed)
        try:
            while not concurrent.futures.wait([answer], LOOK_SECONDS).done:
                watch.look()
            return list(answer.result())
        finally:
            for future in () if answer.done() else futures:  # which ends the tasks and the thread
                future.release()


def _caught(refusal: type[Exception], function: Callable[..., Any], *args: Any) -> Any:
    """A worker would log a refusal as a crash."""
    try:
        return function(*args)
    except refusal as error:
        return error


def each_result(
    client: Any, function: Callable[..., Any], calls: Sequence[Sequence[Any]],
    refusal: type[Exception] = InputError,
) -> Iterator[tuple[int, Any]]:  # fmt: skip
    """The position of each call and function(*call), as it ends. Earlier calls start first."""
    with explained(client):
        key = f"{function.__name__}-{uuid.uuid4().hex}"
        numbers = {
            client.submit(_caught, refusal, function, *call, key=f"{key}-{number}"): number
            for number, call in enumerate(calls)
        }
    try:
        for future in finished(client, list(numbers)):
            (result,) = gather(client, [future])
            future.release()  # or Dask would make it again if its worker were lost
            if isinstance(result, refusal):
                raise result
            yield numbers[future], result
    finally:
        for future in numbers:  # or a traceback would keep the rest running
            future.release()


def await_worker(client: Any) -> None:
    with explained(client):
        gather(client, [client.submit(int, pure=False)])


def spread(
    client: Any, function: Callable[..., Any], data: Any, arguments: Mapping[Name, Sequence[Any]]
) -> Iterator[tuple[Name, Any]]:
    """function(data, *each) as it ends. If the workers lose `data`, it is sent again."""
    left = dict(arguments)
    for attempt in range(1, MOST_LOSSES + 1):
        try:
            with explained(client):
                if left:
                    await_worker(client)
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
            if attempt == MOST_LOSSES:
                raise ClusterFault(KEEPS_LOSING) from None
