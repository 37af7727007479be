from collections.abc import Sequence

from kedro.pipeline import Node, Pipeline

from mtc.pipelines.reporting.nodes import FIGURES, draw, write_page


def create_pipeline(methods: Sequence[str]) -> Pipeline:
    figures = {name: f"{name}_figure" for name in FIGURES}
    return Pipeline(
        [
            Node(
                draw,
                ["description", *(f"{method}_scores" for method in methods)],
                figures,
                name="draw_figures",
                namespace="reporting",
            ),
            Node(
                write_page,
                ["description", "results", "prediction_results", *figures.values()],
                "completion_report",
                name="write_report",
                namespace="reporting",
            ),
        ]
    )
