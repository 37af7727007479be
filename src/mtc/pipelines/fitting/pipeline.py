from collections.abc import Sequence

from kedro.pipeline import Node, Pipeline

from mtc.methods.registry import METHODS
from mtc.pipelines.fitting.nodes import fit, fit_on_cluster
from mtc.pipelines.wiring import bind


def create_pipeline(methods: Sequence[str], on_cluster: bool, reconcile: bool) -> Pipeline:
    shared = ["description", "params:options"]

    def node(method: str) -> Node:
        function, inputs = bind(fit, method), ["problem", "truth", *shared]
        if on_cluster and METHODS[method].sharded:
            function, inputs = bind(fit_on_cluster, method), ["shards", "cluster", *shared]
            if reconcile or not METHODS[method].has_factors:
                inputs.append("problem")
        return Node(function, inputs, f"{method}_trial", name="fit", namespace=f"fitting.{method}")

    return Pipeline(map(node, methods))
