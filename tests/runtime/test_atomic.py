import errno
import os
import signal
import subprocess
import sys

import pytest

from mtc.runtime import disk, leftovers
from mtc.runtime.atomic import atomic_path, check_writable
from mtc.runtime.errors import InputError

HALF_WRITTEN = """
import sys
from mtc.runtime.atomic import atomic_path
with atomic_path(sys.argv[1]) as temporary:
    temporary.write_text("half")
    print("writing", flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("old")
    return path


def write(path, text="new"):
    with atomic_path(path) as temporary:
        temporary.write_text(text)


def test_the_old_file_stays_until_the_new_one_is_whole(old):
    with atomic_path(old) as temporary:
        temporary.write_text("new")
        assert old.read_text() == "old"
    assert old.read_text() == "new"
    assert list(old.parent.iterdir()) == [old]


@pytest.mark.parametrize("fault", [RuntimeError, KeyboardInterrupt])
def test_a_failed_write_leaves_no_trace(old, fault):
    with pytest.raises(fault), atomic_path(old) as temporary:
        temporary.write_text("half")
        raise fault
    assert old.read_text() == "old"
    assert list(old.parent.iterdir()) == [old]


def test_a_killed_writer_is_cleaned_up_after_but_a_living_one_is_left_alone(old):
    command = [sys.executable, "-c", HALF_WRITTEN, old]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        assert writer.stdout.readline().strip() == b"writing"
        write(old.with_name("other.csv"))
        assert len(list(old.parent.glob(".*.partial"))) == 1
        writer.kill()
    assert old.read_text() == "old"
    write(old)
    assert sorted(each.name for each in old.parent.iterdir()) == ["other.csv", "table.csv"]


def test_a_writer_whose_process_id_means_nothing_here_is_left_alone(old):
    """As in another container with the same host name."""
    foreign = "import os; os.getpid = lambda: 99_999_999" + HALF_WRITTEN
    command = [sys.executable, "-c", foreign, old]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        write(old.with_name("other.csv"))
    assert (writer.returncode, old.read_text()) == (0, "half")


def test_without_locks_a_write_works_and_removes_nothing_of_another(old, monkeypatch):
    def refuse(file):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(leftovers, "_lock", refuse)
    with atomic_path(old) as temporary:
        temporary.write_text("new")
        monkeypatch.undo()
        write(old.with_name("other.csv"))
    assert old.read_text() == "new"
    assert len(list(old.parent.iterdir())) == 2


def test_a_full_disk_is_explained_and_costs_nothing(old):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, limits[1]))
    try:
        with pytest.raises(InputError, match=r"table\.csv.*Free some space"):
            write(old, "x" * (2 << 20))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert old.read_text() == "old"
    assert list(old.parent.iterdir()) == [old]


def test_a_disk_that_fills_only_on_flushing_is_noticed(old, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="no space left"):
        write(old)
    assert old.read_text() == "old"


@pytest.mark.parametrize("in_one_step", [True, False])
def test_a_folder_is_replaced_whole(tmp_path, monkeypatch, in_one_step):
    if not in_one_step:
        monkeypatch.setattr(disk.ctypes, "CDLL", lambda name: object())
    folder = tmp_path / "shards"
    for name in ("first", "second"):
        with atomic_path(folder) as temporary:
            temporary.mkdir()
            (temporary / name).write_text(name)
    assert [each.name for each in folder.iterdir()] == ["second"]
    assert list(tmp_path.iterdir()) == [folder]


def test_a_private_file_stays_private_and_a_link_stays_a_link(old):
    old.chmod(0o600)
    link = old.with_name("link.csv")
    link.symlink_to(old)
    write(link)
    assert link.is_symlink() and old.read_text() == "new"
    assert old.stat().st_mode & 0o777 == 0o600


def test_trouble_with_another_file_is_not_blamed_on_the_output(old):
    with pytest.raises(PermissionError), atomic_path(old):
        raise PermissionError(errno.EACCES, "Permission denied", "/elsewhere/input.csv")


@pytest.mark.parametrize("attempt", [write, check_writable])
def test_impossible_places_are_refused_by_name(old, attempt):
    pipe = old.with_name("pipe")
    os.mkfifo(pipe)
    places = {old / "x.csv": "is a file", old.parent: "name of a file", pipe: "a pipe"}
    places[old.with_name("x" * 300)] = "shorter name"
    for place, remedy in places.items():
        with pytest.raises(InputError, match=f"{place.name}.*{remedy}"):
            attempt(place)


def test_checking_a_place_creates_nothing(tmp_path):
    check_writable(tmp_path / "new" / "folder" / "table.csv")
    assert not list(tmp_path.iterdir())
