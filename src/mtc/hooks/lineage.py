"""Recording what each version was made from, so that a stage run alone loads a matching set."""

import logging
from typing import Any

from kedro.framework.hooks import hook_impl
from kedro.io import DataCatalog
from kedro.pipeline import Pipeline
from kedro.pipeline.node import Node

from mtc.datasets.entries import Entry
from mtc.datasets.versions import Lineage, read_lineage, write_lineage
from mtc.runtime.errors import InputError

logger = logging.getLogger(__name__)


class LineageHooks:
    def __init__(self) -> None:
        self._stored: dict[str, Entry] = {}
        self._known: dict[str, Lineage] = {}

    @hook_impl
    def before_pipeline_run(
        self, run_params: dict[str, Any], pipeline: Pipeline, catalog: DataCatalog
    ) -> None:
        self._version = run_params["run_id"]
        entries = {name: Entry.of(catalog.get(name)) for name in sorted(pipeline.datasets())}
        self._stored = {name: each for name, each in entries.items() if each and each.versioned}
        inputs = pipeline.inputs()
        self._known = _choose_versions({n: e for n, e in self._stored.items() if n in inputs})

    @hook_impl
    def before_dataset_saved(self, dataset_name: str, data: Any, node: Node) -> None:
        """An entry without versions passes its lineage on too, but only within this run."""
        entry = self._stored.get(dataset_name)
        version = str(entry.dataset.resolve_save_version()) if entry else self._version
        inputs = {k: v for k, v in self.behind(node).items() if k != dataset_name}
        self._known[dataset_name] = lineage = inputs | {dataset_name: version}
        if entry:
            write_lineage(entry.folder / version, lineage)
            entry.choose(version)  # whatever another run writes meanwhile

    def behind(self, node: Node) -> Lineage:
        """The versions that a node reads, and all that those were made from."""
        lineage: Lineage = {}
        for name in node.inputs:
            lineage |= self.of(name)
        return lineage

    def of(self, name: str) -> Lineage:
        return self._known.get(name, {})


def _choose_versions(inputs: dict[str, Entry]) -> dict[str, Lineage]:
    """Give each input its newest version that agrees with those already chosen."""
    candidates = {name: entry.candidates() for name, entry in inputs.items()}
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
    chosen = {}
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
        chosen[name] = lineage
        settled |= lineage
    return chosen
