from collections.abc import Sequence

from kedro.pipeline import Node, Pipeline

from mtc.pipelines.prediction.nodes import forecast


def create_pipeline(methods: Sequence[str]) -> Pipeline:
    return Pipeline(
        Node(
            forecast,
            [f"{method}_trial", "problem", "description"],
            f"{method}_forecasts",
            name="forecast",
            namespace=f"prediction.{method}",
        )
        for method in methods
    )
