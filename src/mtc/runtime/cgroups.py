"""What Linux's control groups, of version 1 or 2, allow this process. Infinite if they set none.

A limit on any group above counts too. Slurm and systemd set theirs there, where joblib's
`cpu_count` does not look.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

MEMBERSHIP, MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


@cache
def memory_bytes() -> float:
    names = "memory.max", "memory.limit_in_bytes"
    limits = (limit for group in _groups("memory") for limit in _numbers(group, names))
    return min(limits, default=math.inf)


@cache
def cores() -> float:
    names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
    quotas = (_numbers(group, names) for group in _groups("cpu"))  # each with its period
    return min((each[0] / each[1] for each in quotas if len(each) == 2), default=math.inf)


def _groups(controller: str) -> Iterator[Path]:
    """This process's folder and those above it. A container may see only the top one."""
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                top = MOUNT / controller if controllers else MOUNT
                yield from (top / each for each in (own, *own.parents))


def _numbers(group: Path, names: tuple[str, ...]) -> list[int]:
    """Those in the files that exist. No limit is written as max or -1, and is left out."""
    words = []
    for name in names:
        with suppress(OSError):
            words += (group / name).read_text().split()
    return [int(word) for word in words if word.isdecimal()]
