from kedro.pipeline import Node, Pipeline

from mtc.pipelines.masking.nodes import cut_shards, hide_cells


def create_pipeline(on_cluster: bool) -> Pipeline:
    hide = Node(
        hide_cells,
        ["truth", "coarse_views", "data_facts", "params:mask", "params:known_maps"],
        ["problem", "description"],
        name="hide_cells",
        namespace="masking",
    )
    inputs = ["problem", "truth", "cluster"]
    cut = Node(cut_shards, inputs, "shards", name="cut_into_shards", namespace="masking")
    return Pipeline([hide, cut] if on_cluster else [hide])
