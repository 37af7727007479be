"""What a run prints when it ends: the results, and where the outputs are."""

import os
from pathlib import Path
from typing import Any

import click
from kedro.framework.hooks import hook_impl
from kedro.io import DataCatalog
from kedro.pipeline import Pipeline

from mtc.datasets.base import StoredDataset
from mtc.report.text import results_text

TABLES = ("results", "study_completion_table")


class ConsoleHooks:
    @hook_impl
    def after_pipeline_run(
        self, run_params: dict[str, Any], pipeline: Pipeline, catalog: DataCatalog
    ) -> None:
        made = pipeline.all_outputs()
        for name in TABLES:
            if name in made and catalog.exists(name) and len(table := catalog.load(name)):
                click.echo(f"\n{results_text(table)}")
        if "recovery_scores" in made and catalog.exists("recovery_scores"):
            click.echo(f"\n{catalog.load('recovery_scores')['summary']}")
        click.echo(f"\nFinished. The outputs have version {run_params['run_id']}.")
        listed = sorted(pipeline.outputs() | {n for n in made if n.endswith(("results", "_table"))})
        for name in listed:
            if isinstance(dataset := catalog.get(name), StoredDataset) and dataset.exists():
                click.echo(f"  {name:<{max(map(len, listed))}}  {_near(dataset.path)}")


def _near(path: Path) -> str:
    return os.path.relpath(path) if path.is_relative_to(Path.cwd()) else str(path)
