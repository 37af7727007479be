"""Completed shards, and the folder of Parquet files that workers make of them."""

import io
import math
import re
import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import starmap
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from mtc.cluster.connection import connect
from mtc.cluster.files import require_folder
from mtc.cluster.scratch import blind_workers
from mtc.cluster.waiting import ClusterFault, explained, finished, is_connected
from mtc.core.cells import everything
from mtc.core.estimate import Block, Dense, Estimate, assemble
from mtc.core.problem import Problem
from mtc.core.tabulated import Pages
from mtc.methods.basis import annotated
from mtc.methods.progress import progress
from mtc.runtime.atomic import atomic_path, check_writable
from mtc.runtime.errors import InputError
from mtc.runtime.places import Place
from mtc.storage import archive
from mtc.storage.stitched import Stitched
from mtc.tables.export import blocks_on, frames
from mtc.tables.reading.reader import PathLike
from mtc.tables.reading.table import warn
from mtc.tables.writing import write_table

PART = re.compile(r"part-\d{5,}\.parquet")
SORTED_CELLS = 4_000_000  # a larger shard is written in the order that it was computed in
# What the client solved in the workers' place is written as they would have: a folder of parts.
SOLVED_BY_CLIENT: WeakKeyDictionary[Estimate, Problem] = WeakKeyDictionary()


class Files(Pages):
    """Pages that workers wrote. `keeper` lives as long as they must."""

    def __init__(self, paths: list[Path], keeper: object = None) -> None:
        self.paths, self._keeper = paths, keeper
        self.schedulers: Sequence[Any] = ()  # the client that fitted them, and where it came from

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: Any) -> Any:
        with self.open(index) as file:
            return file.read()

    def open(self, index: int) -> io.BufferedReader:
        try:
            return self.paths[index].open("rb")
        except FileNotFoundError:
            raise InputError(
                f"'{self.paths[index]}' is gone, with its part of the completed table. Complete "
                "the table again, and keep the result with save()."
            ) from None


def workers_write(estimate: Estimate) -> bool:
    pages = getattr(estimate, "pages", None)
    by_workers = isinstance(pages, Files) and bool(pages.schedulers)
    return by_workers or estimate in SOLVED_BY_CLIENT


def check_folder(path: PathLike) -> None:
    """Refuse, before long work, to replace anything but an earlier folder of parts."""
    target = Place.of(path)
    if target.exists() and not target.is_folder():
        raise InputError(
            f"Cannot write {path}: it is a file, and workers write a folder. Remove it, or choose "
            "another name."
        )
    if other := next((each for each in target.files() if not PART.fullmatch(each)), None):
        raise InputError(
            f"Cannot write {path}: the folder would be replaced, and it holds '{other}'. "
            "Choose another name."
        )
    check_writable(str(target.parent / f".{target.name}.part"))


def write_folder(
    table: Any, path: PathLike, value_name: str, basis: bool, show_progress: bool
) -> None:
    """By the cluster that fitted `table`, or by this process if that cannot."""
    check_folder(path)
    if table in SOLVED_BY_CLIENT:
        export_whole(SOLVED_BY_CLIENT[table], table, path, value_name, basis)
        return
    client, scheduler = table.pages.schedulers
    with ExitStack() as stack:
        advance = stack.enter_context(progress("writing", show_progress, "shards"))

        def write(by: Any) -> None:
            export(by, table, path, value_name, basis, lambda n: advance(n, len(table.pages), ""))

        try:
            write(client if is_connected(client) else stack.enter_context(connect(scheduler)))
        except ClusterFault as fault:
            warn(f"This process writes {path} itself. {str(fault).partition('. ')[0]}.")
            write(None)


def export(
    client: Any, table: Stitched, folder: PathLike, value_name: str, basis: bool = False,
    advance: Callable[[int], None] = lambda done: None,
) -> None:  # fmt: skip
    """Every cell, as a folder of Parquet files that appears whole or not at all."""
    pages = table.pages
    with atomic_path(folder) as temporary:
        temporary.mkdir()
        if client is not None and (blind := blind_workers(client, temporary)):
            raise ClusterFault(
                f"The worker at {blind[0]} does not see '{temporary.parent}'. Write to a folder "
                "that every worker has."
            )
        with tempfile.TemporaryDirectory(dir=temporary) as copies:
            tasks = (
                (_on_disk(pages, i, Path(copies)), temporary / f"part-{i:05}.parquet")
                for i in range(len(pages))
            )
            write = partial(_write, value_name=value_name, basis=basis)
            if client is None:
                written: Iterable[Any] = starmap(write, tasks)
            else:
                with explained(client):
                    futures = [client.submit(write, *task, pure=False) for task in tasks]
                written = finished(client, futures)
            for done, _ in enumerate(written, 1):
                advance(done)


def export_whole(
    problem: Problem, estimate: Estimate, folder: PathLike, value_name: str, basis: bool
) -> None:
    """The same folder, of a table that was not cut."""
    with atomic_path(folder) as temporary:
        temporary.mkdir()
        _write_part(problem, estimate, temporary / "part-00000.parquet", value_name, basis)


def _on_disk(pages: Pages, index: int, folder: Path) -> Path:
    """A stored result's page is copied out, or it would have to pass through the scheduler."""
    if isinstance(pages, Files):
        return pages.paths[index]
    (path := folder / f"{index}.mtc").write_bytes(pages[index])
    return path


def _write(page: Path, path: Path, value_name: str, basis: bool) -> None:
    require_folder(path.parent)
    part = archive.load(page)
    _write_part(part["problem"], part["fit"].estimate, path, value_name, basis)


def _write_part(
    problem: Problem, estimate: Estimate, path: Path, value_name: str, basis: bool
) -> None:
    found = blocks_on(estimate, everything(problem.shape))
    blocks: Iterable[Block] = (annotated(problem, each) for each in found)
    if math.prod(problem.shape) <= SORTED_CELLS:
        blocks = Dense(assemble(everything(problem.shape), blocks)).blocks()
    write_table(frames(problem.modes, blocks, value_name, basis), path)
