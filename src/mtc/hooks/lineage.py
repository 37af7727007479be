"""Recording what each version was made from, so that a stage run alone loads a matching set."""

import logging
from typing import Any

from kedro.framework.hooks import hook_impl
from kedro.io import DataCatalog
from kedro.pipeline import Pipeline
from kedro.pipeline.node import Node

from mtc.datasets.base import StoredDataset
from mtc.datasets.versions import Lineage, read_lineage, write_lineage
from mtc.runtime.errors import InputError

logger = logging.getLogger(__name__)


class LineageHooks:
    def __init__(self) -> None:
        self._stored: dict[str, StoredDataset] = {}

    @hook_impl
    def before_pipeline_run(self, pipeline: Pipeline, catalog: DataCatalog) -> None:
        datasets = {name: catalog.get(name) for name in sorted(pipeline.datasets())}
        self._stored = {
            name: dataset
            for name, dataset in datasets.items()
            if isinstance(dataset, StoredDataset) and dataset.versioned_by_run
        }
        _choose_versions({n: d for n, d in self._stored.items() if n in pipeline.inputs()})

    @hook_impl
    def before_dataset_saved(self, dataset_name: str, data: Any, node: Node) -> None:
        if (dataset := self._stored.get(dataset_name)) is not None:
            version = str(dataset.resolve_save_version())
            inputs = {k: v for k, v in self.behind(node).items() if k != dataset_name}
            write_lineage(dataset.folder / version, inputs | {dataset_name: version})

    def behind(self, node: Node) -> Lineage:
        """The versions that a node reads, and all that those were made from."""
        lineage: Lineage = {}
        for name in node.inputs:
            lineage |= self.of(name)
        return lineage

    def of(self, name: str) -> Lineage:
        if (dataset := self._stored.get(name)) is None:
            return {}
        version = dataset.path.parent
        return read_lineage(version) | {name: version.name}


def _choose_versions(inputs: dict[str, StoredDataset]) -> None:
    """Give each input its newest version that agrees with those already chosen."""
    candidates = {name: dataset.candidates() for name, dataset in inputs.items()}
    if missing := [name for name, versions in candidates.items() if not versions]:
        raise InputError(
            f"Nothing is stored yet for {', '.join(missing)}. Run the earlier stages first, with "
            "the same 'methods', or the whole pipeline."
        )

    def precedence(name: str) -> tuple[bool, int, str]:
        # An entry with no choice, then the last of a chain: those settle the others.
        newest = candidates[name][0]
        depth = len(read_lineage(inputs[name].folder / newest))
        return len(candidates[name]) > 1, -depth, newest

    settled: Lineage = {}
    for name in sorted(inputs, key=precedence):
        for version in candidates[name]:
            lineage = read_lineage(inputs[name].folder / version) | {name: version}
            if all(settled.get(entry, used) == used for entry, used in lineage.items()):
                break
        else:
            raise InputError(
                f"No stored version of '{name}' was made from the same data as the other inputs. "
                "Run the stage that makes it again, or leave its method out with 'methods'."
            )
        if version != candidates[name][0]:
            logger.info("Using %s of %s, which matches the other inputs.", name, version)
        inputs[name].choose(version)
        settled |= lineage
