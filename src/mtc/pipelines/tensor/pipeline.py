from kedro.pipeline import Node, Pipeline

from mtc.pipelines.tensor.nodes import split_source, sum_views


def create_pipeline() -> Pipeline:
    return Pipeline(
        [
            Node(
                split_source,
                ["source", "params:horizon", "params:views", "params:date_groups"],
                ["truth", "future", "maps", "data_facts"],
                name="hold_back_the_future",
                namespace="tensor",
            ),
            Node(
                sum_views,
                ["truth", "maps"],
                "coarse_views",
                name="sum_coarse_views",
                namespace="tensor",
            ),
        ]
    )
