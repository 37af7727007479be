"""Wall time, CPU time and peak memory of one stretch of work."""

import ctypes
import gc
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

SAMPLE_SECONDS = 0.004


class Meter:
    """Measures its `with` block, leaving out whatever runs under `paused()`.

    `peak_bytes` is the greatest growth of resident memory. It is sampled, because the system's
    own high-water mark remembers earlier work and tracing allocations would slow this work down.
    """

    def __init__(self) -> None:
        self.seconds = self.cpu_seconds = 0.0
        self.peak_bytes = 0
        self._process = psutil.Process()
        self._running = False
        self._done = threading.Event()
        self._sampler = threading.Thread(target=self._watch, daemon=True)

    def __enter__(self) -> "Meter":
        _return_free_memory()
        self._baseline = self._process.memory_info().rss
        self._sampler.start()
        self._resume()
        return self

    def __exit__(self, *exception: object) -> None:
        self._pause()
        self._done.set()
        self._sampler.join()

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._pause()
        try:
            yield
        finally:
            self._resume()

    def _resume(self) -> None:
        self._running = True
        self._since = time.perf_counter(), time.process_time()

    def _pause(self) -> None:
        self.seconds += time.perf_counter() - self._since[0]
        self.cpu_seconds += time.process_time() - self._since[1]
        self._sample()
        self._running = False

    def _watch(self) -> None:
        while not self._done.wait(SAMPLE_SECONDS):
            self._sample()

    def _sample(self) -> None:
        if self._running:
            growth = self._process.memory_info().rss - self._baseline
            if self._running:  # still, now that the reading is in
                self.peak_bytes = max(self.peak_bytes, growth)


def _return_free_memory() -> None:
    """Pages that the allocator kept from earlier work would be reused without showing as growth."""
    gc.collect()
    with suppress(AttributeError, OSError, TypeError):  # glibc only
        ctypes.CDLL(None).malloc_trim(0)
