"""One pool of threads for the kernels, which release the GIL.

Work is cut by the size of the data, never by the number of threads, so that results do not
depend on the machine.
"""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from mtc.runtime import cgroups
from mtc.runtime.errors import InputError

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_local = threading.local()
_blas_lock = threading.Lock()
_blas_users = 0
_blas_limit: Any = None


def thread_count() -> int:
    """`MTC_NUM_THREADS`, else the cores this process may use. One inside a pool thread."""
    if getattr(_local, "pooled", False):
        return 1
    if setting := os.environ.get("MTC_NUM_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"MTC_NUM_THREADS must be a positive whole number, not '{setting}'.")
        return int(setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, cgroups.cores()))


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process too: a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads, "mtc", lambda: setattr(_local, "pooled", True))


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, seen only once loaded)

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS from spinning on the cores that the pool needs. Safe to nest and to overlap."""
    global _blas_users, _blas_limit
    with _blas_lock:
        if not _blas_users:
            _blas_limit = _blas().limit(limits=1, user_api="blas")
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.restore_original_limits()


def checkpoint() -> None:
    """Call it often in long work. Only the main thread hears Ctrl-C, so a pool thread ends here
    once its caller no longer waits for it."""
    if (abandoned := getattr(_local, "abandoned", None)) is not None and abandoned.is_set():
        raise CancelledError


def _until(abandoned: threading.Event, function: Callable[..., Outcome], *items: Any) -> Outcome:
    _local.abandoned = abandoned
    return function(*items)


def parallel_stream(
    function: Callable[[Item], Outcome], items: Iterable[Item]
) -> Iterator[Outcome]:
    """`map` on the pool, in order, holding at most two results a thread."""
    items = list(items)
    threads = thread_count()
    if threads == 1 or len(items) < 2:
        yield from map(function, items)
        return
    pool = _pool(threads, os.getpid())
    pending: deque[Future[Outcome]] = deque()
    abandoned = threading.Event()
    with single_threaded_blas():
        try:
            for item in items:
                if len(pending) >= 2 * threads:
                    yield pending.popleft().result()
                pending.append(pool.submit(_until, abandoned, function, item))
            while pending:
                yield pending.popleft().result()
        finally:
            abandoned.set()
            for future in pending:
                future.cancel()


def parallel_map(function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """`map` on the pool. The caller takes a share, so a thread slow to wake costs nothing."""
    checkpoint()
    waiting = deque(enumerate(items))
    threads = thread_count()
    if threads == 1 or len(waiting) < 2:
        return [function(item) for _, item in waiting]
    outcomes: list[Any] = [None] * len(waiting)

    def drain() -> None:
        while True:
            try:
                index, item = waiting.popleft()
            except IndexError:
                return
            outcomes[index] = function(item)

    with single_threaded_blas():
        pool, abandoned = _pool(threads, os.getpid()), threading.Event()
        count = min(threads, len(waiting)) - 1
        helpers = [pool.submit(_until, abandoned, drain) for _ in range(count)]
        _local.pooled = True
        try:
            drain()
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
        finally:
            _local.pooled = False
            waiting.clear()
            abandoned.set()
    return outcomes


def spans(length: int, work: float, grain: float) -> list[slice]:
    """`range(length)` in a power of two of equal parts, each worth at least `grain` of `work`."""
    parts = 1
    while parts < 32 and 2 * parts <= min(length, work / grain):
        parts *= 2
    return [slice(length * k // parts, length * (k + 1) // parts) for k in range(parts)]
