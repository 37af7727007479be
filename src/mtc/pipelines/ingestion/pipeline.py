from kedro.pipeline import Node, Pipeline

from mtc.pipelines.ingestion.nodes import read_source


def create_pipeline() -> Pipeline:
    inputs = ["raw_files", "params:source", "params:horizon"]
    return Pipeline([Node(read_source, inputs, "source", name="read_data", namespace="ingestion")])
