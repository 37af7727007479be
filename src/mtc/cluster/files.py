"""A folder of shards: the layout in `layout.mtc`, the cells in `TABLE/shard=N/cells.parquet`."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from mtc.cluster.layout import Layout, plan_layout
from mtc.core.cells import Cells
from mtc.core.problem import Problem, take_modes
from mtc.core.shards import Shard
from mtc.core.tensor import Tensor
from mtc.runtime.atomic import atomic_path
from mtc.runtime.errors import InputError
from mtc.storage import archive
from mtc.storage.schema import FORMAT_VERSION

LAYOUT, EXTRAS = "layout.mtc", "extras.mtc"
STAMP = b"mtc_format_version"


@dataclass(frozen=True, eq=False)
class StoredShard(Shard):
    folder: Path
    index: int

    def truth(self) -> Tensor:
        """Read only to score, and not kept."""
        for table, absent_is_zero in (("truth", True), ("known_truth", False)):
            if (path := _path(self.folder, table, self.index)).exists():
                cells = _read_cells(path, self.problem.shape)
                return Tensor("truth", self.problem.modes, cells, absent_is_zero)
        raise InputError(f"The shards in '{self.folder}' hold no truth to score against.")


def _path(folder: Path, table: str, shard: int) -> Path:
    return folder / table / f"shard={shard}" / "cells.parquet"


def write_shards(folder: Path, problem: Problem, truth: Tensor | None, n_shards: int) -> None:
    """Cut a problem that is in memory."""
    problem = problem.in_dense_form()
    with atomic_path(folder) as temporary:
        write_problem(
            temporary, plan_layout(problem.modes, problem.views, n_shards), problem, truth
        )


def write_problem(
    folder: Path, layout: Layout, problem: Problem, truth: Tensor | None = None
) -> None:
    write_layout(folder, layout)
    for shard in range(len(layout)):
        own = None if truth is None else truth.take(layout.selection(shard))
        write_shard(folder, shard, cut(problem, layout, shard), own)


def cut(problem: Problem, layout: Layout, shard: int) -> Problem:
    """One shard's part. A view that is only an outline stays one."""
    selection = layout.selection(shard)
    views = tuple(
        view.take(selection, rows)
        if view.values.size
        else replace(view, aggregations=view.regrouped(selection, rows))
        for view, rows in zip(problem.views, layout.view_rows(shard), strict=True)
    )
    conflicts = () if shard else problem.conflicts  # every fit counts those that it is given
    part = problem.changed(views=(), published=None, conflicts=conflicts).take(selection)
    return part.changed(views=views)


def write_layout(folder: Path, layout: Layout) -> None:
    archive.save({f.name: getattr(layout, f.name) for f in fields(layout)}, folder / LAYOUT)


def write_shard(folder: Path, shard: int, problem: Problem, truth: Tensor | None = None) -> None:
    """A task that is run again writes the same files again."""
    require_folder(folder)
    problem.check_values()
    _write_cells(_path(folder, "observed", shard), problem.observed)
    for index, view in enumerate(problem.views):
        _write(_path(folder, f"view_{index}", shard), value=view.values.ravel())
    archive.save(_extras(problem), _path(folder, "extras", shard).with_name(EXTRAS))
    if truth is not None:
        table = "truth" if truth.absent_is_zero else "known_truth"
        _write_cells(_path(folder, table, shard), truth.cells)


def require_folder(folder: Path) -> None:
    """A worker must not make the folder anew: on a disk of its own, or after its run has ended."""
    if not folder.is_dir():
        raise InputError(f"A worker does not see '{folder}'. Every one must have it at that path.")


def shard_files(folder: Path, shard: int) -> list[Path]:
    return [folder / LAYOUT, *sorted(folder.glob(f"*/shard={shard}/[!.]*"))]


def _extras(problem: Problem) -> dict[str, Any]:
    """All that is neither a label, a cell nor a total."""
    names = (
        *("ranges", "rounding", "withheld", "inherited", "levels"),
        *("unavailable", "inapplicable", "trusted", "conflicts"),
    )
    own = {name: getattr(problem, name) for name in names}
    own["indicators"] = tuple(i for i in problem.indicators if not np.isnan(i.values).all())
    views = [
        {"ranges": view.ranges, "unlisted": view.unlisted, "noise": view.noise}
        for view in problem.views
    ]
    return {"problem": own, "views": views}


def _write_cells(path: Path, cells: Cells) -> None:
    _write(path, key=cells.keys, value=cells.values)


def _write(path: Path, **columns: np.ndarray) -> None:
    with atomic_path(path) as temporary:
        parquet.write_table(
            pa.table(columns, metadata={STAMP: str(FORMAT_VERSION)}),
            temporary,
            use_dictionary=False,
            column_encoding={"key": "DELTA_BINARY_PACKED"} if "key" in columns else None,
            write_page_checksum=True,
        )


def read_layout(folder: Path) -> Layout:
    return Layout(**archive.load(folder / LAYOUT, dict))


def read_shard(folder: Path, index: int) -> StoredShard:
    layout = read_layout(folder)
    selection, view_rows = layout.selection(index), layout.view_rows(index)
    views = []
    extras: dict[str, Any] = {"problem": {}, "views": [{}] * len(layout.views)}
    if (folder / "extras").exists():  # format 1 had none
        extras = archive.load(_path(folder, "extras", index).with_name(EXTRAS), dict)
    for number, (view, rows) in enumerate(zip(layout.views, view_rows, strict=True)):
        path, shape = _path(folder, f"view_{number}", index), tuple(map(len, rows))
        (values,) = _read(path, "value")
        if len(values) != np.prod(shape):
            raise _damaged(path, "it has the wrong number of totals")
        aggregations = view.regrouped(selection, rows)
        views.append(
            replace(
                view,
                aggregations=aggregations,
                values=values.reshape(shape),
                **extras["views"][number],
            )
        )
    observed = _read_cells(_path(folder, "observed", index), tuple(map(len, selection)))
    problem = Problem(
        take_modes(layout.modes, selection), observed, tuple(views), **extras["problem"]
    )
    return StoredShard(problem, selection, view_rows, folder, index)


def _read_cells(path: Path, shape: tuple[int, ...]) -> Cells:
    cells = Cells(shape, *_read(path, "key", "value"))
    if not cells.sound:
        raise _damaged(path, "cells are out of order or outside their shard")
    return cells


def _read(path: Path, *names: str) -> list[np.ndarray]:
    try:
        with parquet.ParquetFile(path, page_checksum_verification=True) as file:
            version = int((file.schema_arrow.metadata or {})[STAMP])
            # Copied, because the kernels are compiled for arrays that can be written.
            columns = [np.array(file.read([name], use_threads=False)[name]) for name in names]
    except (OSError, pa.ArrowException, KeyError, ValueError) as error:
        raise _damaged(path, str(error).strip()) from None
    pa.default_memory_pool().release_unused()
    if version > FORMAT_VERSION:
        raise InputError(f"'{path}' was written by a newer mtc. Upgrade mtc.")
    return columns


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"Cannot read the shard '{path}' ({cause}). Every worker must see it at that path. "
        "If it is damaged, write the shards again."
    )
