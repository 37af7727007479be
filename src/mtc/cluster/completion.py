"""One call on a cluster: its connection, and its temporary files."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mtc.cluster import jobs
from mtc.cluster.connection import connect
from mtc.cluster.filling import Filling
from mtc.cluster.ingestion import Reading, ingest
from mtc.cluster.output import SOLVED_BY_CLIENT, Files
from mtc.cluster.pool import open_shards
from mtc.cluster.scratch import Scratch
from mtc.cluster.text import NotForWorkers
from mtc.core.problem import Problem
from mtc.methods import registry
from mtc.methods.contract import Callback, Fit, Options
from mtc.methods.registry import METHODS, get_method
from mtc.runtime.errors import MethodNotApplicable
from mtc.storage.stitched import Stitched
from mtc.tables.inputs import Inputs
from mtc.tables.layout.layout import Layout


@dataclass(frozen=True, eq=False)
class Completion:
    """Tables that have been read into shards."""

    scheduler: Any  # as the user named it, to be reached again when the table is written
    client: Any
    scratch: Scratch
    shards: Path
    method: str
    reading: Reading

    @property
    def layout(self) -> Layout:
        """How the first table was read."""
        assert self.reading.layout is not None
        return self.reading.layout

    @property
    def problem(self) -> Problem:
        return self.reading.problem

    def in_words(self) -> str:
        return self.reading.in_words()

    def fit(self, options: Options, callback: Callback) -> Fit:
        if (whole := self.reading.problem).is_sparse:
            fit = registry.fit(self.method, whole, options, callback)
            if not whole.listed:
                SOLVED_BY_CLIENT[fit.estimate] = whole
            return replace(fit, diagnostics=fit.diagnostics | {"shards": 1})
        problem, folder = open_shards(self.shards, self.client), self.scratch.path
        fit = jobs.fit(
            self.method, problem, options, folder, callback, keeper=self.scratch, kept=folder.parent
        )
        assert isinstance(fit.estimate, Stitched) and isinstance(fit.estimate.pages, Files)
        fit.estimate.pages.schedulers = self.client, self.scheduler
        return fit


@contextmanager
def sharded(scheduler: Any, inputs: Inputs, method: str) -> Iterator[Completion | Filling]:
    """The shards last as long as this context. The results of a fit last as long as that fit."""
    if not get_method(method).sharded:
        able = ", ".join(name for name, each in METHODS.items() if each.sharded)
        raise MethodNotApplicable(
            f"'{method}' needs the cells on one machine. Leave out 'scheduler', or use: {able}."
        )
    with connect(scheduler) as client:
        scratch = Scratch.shared_with(client)
        shards = scratch.path / "shards"
        try:
            yield _read(scheduler, client, scratch, shards, method, inputs)
        except BaseException:
            if not any(scratch.path.glob(jobs.FITS)):
                scratch.remove()  # now, as a traceback would keep it alive
            raise
        finally:
            shutil.rmtree(shards, ignore_errors=True)


def _read(
    scheduler: Any, client: Any, scratch: Scratch, shards: Path, method: str, inputs: Inputs
) -> Completion | Filling:
    reason = ""
    if inputs.fill:
        try:
            return Filling.of(client, scratch, inputs, method)
        except NotForWorkers as refusal:
            reason = refusal.reason
    reading = ingest(client, inputs, method, shards, reason)
    return Completion(scheduler, client, scratch, shards, method, reading)
