"""From a user's tables to a folder of shards, read by the workers wherever they can."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mtc.cluster.census import Census, Tally
from mtc.cluster.files import write_layout, write_problem
from mtc.cluster.partitions import PARTITION_ROWS
from mtc.cluster.scratch import require_shared
from mtc.cluster.shuffling import shuffle
from mtc.cluster.sizing import Load, Workers, choose_layout
from mtc.cluster.skeleton import Skeleton, build_skeleton
from mtc.cluster.text import NotForWorkers
from mtc.core.cells import everything
from mtc.core.problem import Problem
from mtc.runtime.atomic import atomic_path
from mtc.runtime.errors import InputError
from mtc.storage import archive
from mtc.tables.inputs import Inputs
from mtc.tables.layout.layout import Layout
from mtc.tables.problem.build import read_tables
from mtc.tables.reading.table import warn

READING = "reading.mtc"
LABELLED_ROW_BYTES = 200  # a row of a partition, from the file to the shuffle


class Reading(NamedTuple):
    """What the client keeps of the tables. `problem` has labels and maps, and no figures.

    One that `is_sparse` cannot be cut, so it is whole, and there are no shards.
    """

    problem: Problem
    value_name: str
    census: Census
    layout: Layout | None = None  # of the first table; it is not stored

    def in_words(self) -> str:
        problem, given = self.problem, self.census.given
        sizes = " x ".join(f"{len(mode):,} {mode.name}" for mode in problem.modes)
        listed = f", of which {problem.size:,} are listed" * problem.listed
        lines = [
            f"Read '{self.value_name}' by {sizes} = {problem.observed.size:,} cells{listed}",
            f"{given:,} cells are given and {problem.size - given:,} are not.",
        ]
        lines += [
            f"{view.name!r}: {own.published:,} figures" + ", with no map" * (not view.known) + "."
            for view, own in zip(problem.views, self.census.views, strict=True)
        ]
        lines += [f"Indicator: {name!r}." for name in self.census.indicators]
        return "\n  ".join([*lines, *problem.notes])

    def counted(self, record: dict[str, Any]) -> dict[str, Any]:
        """The record of a report, with the counts that `problem` cannot give."""
        return record if self.problem.is_sparse else record | {"reading": self.in_words()}


def ingest(client: Any, inputs: Inputs, method: str, folder: Path, reason: str = "") -> Reading:
    """Write shards that suit `method` and the workers. `reading_of` gives the answer again.

    A `reason` says why workers cannot read the tables, if that is known already.
    """
    with atomic_path(folder) as temporary:
        temporary.mkdir()
        require_shared(client, temporary, "Keep the shards in a folder that every worker has.")
        skeleton, reason = (None, reason) if reason else _skeleton(client, inputs)
        if skeleton is None:
            reading = _on_client(client, inputs, method, temporary, reason)
        else:
            reading = _on_workers(client, method, temporary, skeleton)
        problem, value_name, census, _ = reading
        stored = {"problem": problem, "value_name": value_name, "census": asdict(census)}
        archive.save(stored, temporary / READING)
    return reading


def reading_of(folder: Path) -> Reading:
    if not (folder / READING).exists():
        raise InputError(
            f"The shards in '{folder}' are those of an older mtc. Read the tables again."
        )
    stored = archive.load(folder / READING, dict)
    views = tuple(Tally(**each) for each in stored["census"]["views"])
    return Reading(**stored | {"census": Census(**stored["census"] | {"views": views})})


def _skeleton(client: Any, inputs: Inputs) -> tuple[Skeleton | None, str]:
    try:
        return build_skeleton(inputs, client), ""
    except NotForWorkers as refusal:
        return None, refusal.reason


def _on_client(client: Any, inputs: Inputs, method: str, folder: Path, reason: str) -> Reading:
    problem, value_name, table_layout, source = read_tables(inputs)
    if (rows := sum(len(each.sheet) for each in source.rectangles)) > PARTITION_ROWS:
        warn(f"The client read all {rows:,} rows of {source.name} itself, as {reason}.")
    del source
    census = Census.of(problem, everything(problem.shape))
    if problem.is_sparse:
        why = (
            reason
            if problem.listed or inputs.restates
            else "only `fill` cuts a table with totals among its rows"
        )
        note = f"The client read and solves the tables itself, as {why}."
    else:
        note = f"The client read the tables and cut them into shards, as {reason}."
        layout = choose_layout(problem, Load.of(problem), method, Workers.of(client))
        write_problem(folder, layout, problem)
        problem = census.outline(problem)
    return Reading(replace(problem, notes=(*problem.notes, note)), value_name, census, table_layout)


def _on_workers(client: Any, method: str, folder: Path, skeleton: Skeleton) -> Reading:
    problem, value_name, workers = skeleton.problem, skeleton.roles.value, Workers.of(client)
    longest = max(len(part.rows) for each in skeleton.tables for part in each.source.partitions)
    workers.require(
        LABELLED_ROW_BYTES * longest * workers.threads,
        f"to read {longest:,} rows at once",
        ", or write the files in smaller row groups",
    )
    layout = choose_layout(problem, _load(skeleton), method, workers)
    census, notes = shuffle(client, skeleton, layout, folder)
    write_layout(folder, layout)
    problem = replace(census.outline(problem), notes=(*problem.notes, *notes))
    bounded = problem.ranges is not None and problem.ranges.bounded
    if not (census.given or bounded or any(each.published for each in census.views)):
        raise InputError(f"Every '{value_name}' is blank, so there is nothing to go on.")
    return Reading(
        problem,
        value_name,
        census,
        skeleton.tables[0].source.with_rows(skeleton.tables[0].findings.layout),
    )


def _load(skeleton: Skeleton) -> Load:
    problem, (observed, *coarse) = skeleton.problem, skeleton.tables
    held, given = Load.of(problem), observed.counts.rows - observed.counts.unknown
    columns = [observed.figures.columns[mode.name] for mode in problem.modes]
    weights = [
        np.bincount(skeleton.axes.rows(column), minlength=size) / len(observed.figures)
        for column, size in zip(columns, problem.shape, strict=True)
    ]
    return Load(
        given,
        max(held.ranged - given, observed.counts.unknown),
        held.totals + sum(int(np.prod(each.form.shape)) for each in coarse if each.form),
        held.indicators + len(skeleton.indicator_columns),
        weights,
    )
