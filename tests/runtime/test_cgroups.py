"""Limits of a container or a batch job, from invented control groups."""

import os

import pytest

from mtc.runtime import cgroups
from mtc.runtime.limits import memory_limit
from mtc.runtime.threads import thread_count

V1 = "4:memory:/jobs/7\n2:cpu,cpuacct:/jobs/7\n0::/"
V2 = "0::/jobs/7"
NO_LIMIT_V1 = {
    "memory/jobs/7/memory.limit_in_bytes": "9223372036854771712",
    "cpu/jobs/7/cpu.cfs_quota_us": "-1",
    "cpu/jobs/7/cpu.cfs_period_us": "100000",
}
NO_LIMIT_V2 = {"jobs/7/memory.max": "max", "jobs/7/cpu.max": "max 100000"}


@pytest.fixture
def limits(tmp_path, monkeypatch):
    def forget():
        cgroups.memory_bytes.cache_clear()
        cgroups.cores.cache_clear()

    def under(membership, files):
        for name, text in (files | {"membership": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        forget()
        return memory_limit(), thread_count()

    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cgroups, "MOUNT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in ("MTC_MEMORY_GB", "MTC_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    yield under
    forget()


@pytest.mark.parametrize("group", ["", "jobs/", "jobs/7/"])
def test_a_limit_on_the_own_group_or_any_above_it_counts(limits, group):
    first = {
        f"memory/{group}memory.limit_in_bytes": 1000,
        f"cpu/{group}cpu.cfs_quota_us": 250_000,
        f"cpu/{group}cpu.cfs_period_us": 100_000,
    }
    assert limits(V1, NO_LIMIT_V1 | first) == (1000, 3)
    second = {f"{group}memory.max": 2000, f"{group}cpu.max": "50000 100000"}
    assert limits(V2, NO_LIMIT_V2 | second) == (2000, 1)


@pytest.mark.parametrize(("membership", "files"), [(V1, NO_LIMIT_V1), (V2, NO_LIMIT_V2), (V2, {})])
def test_without_a_limit_the_machine_counts(limits, membership, files):
    memory, threads = limits(membership, files)
    assert 1e8 < memory < 1e15 and threads == 64
