from functools import partial

from kedro.pipeline import Node, Pipeline

from mtc.pipelines.recovery import nodes, pages

node = partial(Node, namespace="recovery")
PROBLEM, DESCRIPTION, TRIAL = "recovery_problem", "recovery_description", "recovery_trial"
SHARDS, SCORES, MAPS = "recovery_shards", "recovery_scores", "recovery_maps_table"
FIGURES = ["recovery_series_figure", "recovery_factors_figure"]
METHOD = [DESCRIPTION, "params:recovery.method", "params:options"]


def create_pipeline(on_cluster: bool) -> Pipeline:
    if on_cluster:
        held = [SHARDS, "cluster"]
        completing = [
            node(nodes.cut_shards, [PROBLEM, "cluster"], SHARDS, name="cut_into_shards"),
            node(nodes.complete_on_cluster, [PROBLEM, *held, *METHOD], TRIAL, name="complete"),
            node(nodes.export_on_cluster, [TRIAL, *held, DESCRIPTION], "completed", name="export"),
        ]
    else:
        completing = [
            node(nodes.complete, [PROBLEM, *METHOD], TRIAL, name="complete"),
            node(nodes.export, [TRIAL, PROBLEM, DESCRIPTION], "completed", name="export"),
        ]
    given = ["raw_files", "params:recovery"]
    shown = [DESCRIPTION, SCORES, MAPS, *FIGURES]
    return Pipeline(
        [
            node(nodes.read_tables, given, [PROBLEM, DESCRIPTION], name="read_tables"),
            *completing,
            node(pages.assess, [TRIAL, PROBLEM, DESCRIPTION], [SCORES, MAPS], name="assess"),
            node(pages.draw, [DESCRIPTION, SCORES], FIGURES, name="draw_figures"),
            node(pages.write_page, shown, "recovery_report", name="write_report"),
        ]
    )
