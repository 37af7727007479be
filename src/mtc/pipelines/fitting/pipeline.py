from collections.abc import Sequence

from kedro.pipeline import Node, Pipeline

from mtc.methods.registry import METHODS
from mtc.pipelines.fitting.nodes import fit, fit_on_cluster
from mtc.pipelines.wiring import bind


def runs_on_shards(method: str) -> bool:
    """A study holds its whole table, so `auto` is compared at its best: on all of it at once."""
    return METHODS[method].sharded and method != "auto"


def create_pipeline(methods: Sequence[str], on_cluster: bool) -> Pipeline:
    shared = ["description", "params:options"]

    def node(method: str) -> Node:
        function, inputs = bind(fit, method), ["problem", "truth", *shared]
        if on_cluster and runs_on_shards(method):
            function, inputs = bind(fit_on_cluster, method), ["shards", "cluster", *shared]
        return Node(function, inputs, f"{method}_trial", name="fit", namespace=f"fitting.{method}")

    return Pipeline(map(node, methods))
