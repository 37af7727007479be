"""Refusing, before allocating, what cannot fit."""

import os

import psutil

from mtc.runtime import cgroups
from mtc.runtime.errors import InputError

MAX_MODE_SIZE = 5_000_000
MAX_CELLS = 10**13
MAX_KEY = 4 * 10**18  # where only listed cells exist, their flat positions must fit 64 bits
MAX_RANK = 512
MAX_VALUE = 1e16  # squares must fit float32


def memory_limit() -> int:
    """Bytes this process may use: `MTC_MEMORY_GB`, else the machine's or container's memory."""
    if setting := os.environ.get("MTC_MEMORY_GB"):
        try:
            return int(float(setting) * 1e9)
        except (ValueError, OverflowError):
            raise InputError(f"MTC_MEMORY_GB must be a number, not '{setting}'.") from None
    return int(min(psutil.virtual_memory().total, cgroups.memory_bytes()))


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise if `what`, needing `n_bytes`, would take over four fifths of the memory."""
    limit = 0.8 * memory_limit()
    if n_bytes > limit:
        raise InputError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory and the limit here is "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )
