"""What a run prints when it ends: the results, and where the outputs are."""

import os
from pathlib import Path
from typing import Any

import click
from kedro.framework.hooks import hook_impl
from kedro.io import DataCatalog
from kedro.pipeline import Pipeline

from mtc.datasets.entries import Entry
from mtc.report.text import results_text, skipped_text
from mtc.runtime.places import Place

TABLES = ("results", "study_completion_table")


class ConsoleHooks:
    """It keeps what it will print, as not every dataset can give back what it was given."""

    def __init__(self) -> None:
        self.before_pipeline_run()

    @hook_impl
    def before_pipeline_run(self) -> None:
        self._texts: list[str] = []
        self._skipped: dict[tuple[str, str], str] = {}  # by method and reason
        self._explained: set[tuple[str, str]] = set()  # below a ranking

    @hook_impl
    def after_dataset_saved(self, dataset_name: str, data: Any) -> None:
        if dataset_name in TABLES and len(data):
            self._texts.append(results_text(data))
            self._explained.update(zip(data["method"], data["note"], strict=True))
        elif dataset_name == "recovery_scores":
            self._texts.append(data["summary"])
        elif dataset_name.endswith("_trial") and data.skipped:
            self._skipped[data.method, data.skipped] = skipped_text(data.method, data.skipped)
        elif dataset_name == "study_fits":
            for method, reason in ((fit["method"], fit["skipped"]) for fit in data.values()):
                if reason:
                    self._skipped[method, reason] = skipped_text(f"Some fits of {method}", reason)

    @hook_impl
    def after_pipeline_run(
        self, run_params: dict[str, Any], pipeline: Pipeline, catalog: DataCatalog
    ) -> None:
        unsaid = [text for key, text in self._skipped.items() if key not in self._explained]
        for text in (*self._texts, *unsaid):
            click.echo(f"\n{text}")
        click.echo(f"\nFinished. The outputs have version {run_params['run_id']}.")
        tables = {name for name in pipeline.all_outputs() if name.endswith(("results", "_table"))}
        listed = sorted(pipeline.outputs() | tables)
        for name in listed:
            if (entry := Entry.of(catalog.get(name))) and entry.dataset.exists():
                click.echo(f"  {name:<{max(map(len, listed))}}  {_near(entry.file)}")


def _near(file: Place) -> str:
    near = file.local and file.local.is_relative_to(Path.cwd())
    return os.path.relpath(file.path) if near else str(file)
