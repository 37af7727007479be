"""Timing, peak memory and the description of the machine."""

import multiprocessing
import os
import platform
import re
import statistics
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from mtc.runtime.threads import thread_count


def hardware() -> str:
    name = platform.processor()
    with suppress(OSError, IndexError):
        name = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    memory = psutil.virtual_memory().total / 1e9
    return f"{name}, {thread_count()} cores, {memory:.0f} GB, Python {platform.python_version()}"


def median_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def peak_gb() -> float:
    """This process's greatest resident memory, the interpreter included. Needs Linux."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024e-9


def _measured(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    return function(*args), peak_gb()


def isolated(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The result, from a fresh process, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, *args).result()


def command(*words: str | Path, cwd: Path) -> tuple[float, float]:
    """Seconds and peak GB of a command."""
    start = time.perf_counter()
    with (cwd / "output.log").open("w") as log:
        process = subprocess.Popen(words, cwd=cwd, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError((cwd / "output.log").read_text())
    return time.perf_counter() - start, usage.ru_maxrss * 1024e-9
