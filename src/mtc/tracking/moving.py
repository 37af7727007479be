"""Keeping a store's artifacts beside it, wherever its folder has been moved or copied."""

import os
import shutil
import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname


def follow(database: Path, artifacts: Path, experiments: Sequence[str]) -> None:
    """MLflow stores absolute paths and has no call that changes them, so this edits its tables."""
    here = artifacts.as_uri()
    with closing(sqlite3.connect(database, timeout=60)) as store, store:
        query = "select experiment_id, name, artifact_location from experiments"
        for experiment, name, old in store.execute(query).fetchall():
            ours = name in experiments and str(old).startswith("file:")
            if not ours or old == here or not old.endswith(f"/{artifacts.name}"):
                continue
            query = (
                "select run_uuid from runs where experiment_id = ? and instr(artifact_uri, ?) = 1"
            )
            for (run,) in store.execute(query, (experiment, old)).fetchall():
                left = Path(url2pathname(urlsplit(old).path), run)
                if os.access(left, os.R_OK):
                    _finish_copy(left, artifacts / run)
                store.execute(
                    "update runs set artifact_uri = ? where run_uuid = ?",
                    (f"{here}/{run}/artifacts", run),
                )
            store.execute(
                "update experiments set artifact_location = ? where experiment_id = ?",
                (here, experiment),
            )


def _finish_copy(original: Path, copy: Path) -> None:
    """The copy may have been begun, by the user or by a run that was killed, and be short."""
    for file in filter(Path.is_file, original.rglob("*")):
        target = copy / file.relative_to(original)
        if not target.exists() or target.stat().st_size < file.stat().st_size:
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(file, target)
