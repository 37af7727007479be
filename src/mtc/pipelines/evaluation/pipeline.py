from collections.abc import Sequence

from kedro.pipeline import Node, Pipeline

from mtc.pipelines.evaluation.nodes import score, tabulate


def create_pipeline(methods: Sequence[str]) -> Pipeline:
    scoring = [
        Node(
            score,
            [f"{method}_trial", f"{method}_forecasts", "future", "problem", "description"],
            f"{method}_scores",
            name="score",
            namespace=f"evaluation.{method}",
        )
        for method in methods
    ]
    ranking = Node(
        tabulate,
        [f"{method}_scores" for method in methods],
        ["results", "prediction_results"],
        name="rank_methods",
        namespace="evaluation",
    )
    return Pipeline([*scoring, ranking])
