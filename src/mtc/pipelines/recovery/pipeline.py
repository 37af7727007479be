from functools import partial
from pathlib import Path

import pandas as pd
from kedro.pipeline import Node, Pipeline

from mtc.cluster.ingestion import reading_of
from mtc.core.problem import Problem
from mtc.pipelines.recovery import nodes, pages
from mtc.report.records import Record
from mtc.scoring.trial import Trial

node = partial(Node, namespace="recovery")
PROBLEM, DESCRIPTION, TRIAL = "recovery_problem", "recovery_description", "recovery_trial"
SHARDS, SCORES, MAPS = "recovery_shards", "recovery_scores", "recovery_maps_table"
FIGURES = ["recovery_series_figure", "recovery_factors_figure"]
METHOD = [DESCRIPTION, "params:recovery.method", "params:options"]


def assess_on_cluster(
    trial: Trial, problem: Problem, description: Record, shards: Path
) -> tuple[Record, pd.DataFrame]:
    record, maps = pages.assess(trial, problem, description)
    return reading_of(shards).counted(record), maps


def create_pipeline(on_cluster: bool) -> Pipeline:
    given, read = ["raw_files", "params:recovery"], [PROBLEM, DESCRIPTION]
    if on_cluster:
        held, fitted = [SHARDS, "cluster"], [TRIAL, PROBLEM, "cluster", DESCRIPTION]
        completing = [
            node(nodes.read_into_shards, [*given, "cluster"], SHARDS, name="cut_into_shards"),
            node(nodes.describe_shards, [SHARDS, "params:recovery"], read, name="read_tables"),
            node(nodes.complete_on_cluster, [PROBLEM, *held, *METHOD], TRIAL, name="complete"),
            node(nodes.export_on_cluster, fitted, "completed", name="export"),
            node(assess_on_cluster, [TRIAL, *read, SHARDS], [SCORES, MAPS], name="assess"),
        ]
    else:
        completing = [
            node(nodes.read_tables, given, read, name="read_tables"),
            node(nodes.complete, [PROBLEM, *METHOD], TRIAL, name="complete"),
            node(nodes.export, [TRIAL, *read], "completed", name="export"),
            node(pages.assess, [TRIAL, *read], [SCORES, MAPS], name="assess"),
        ]
    shown = [DESCRIPTION, SCORES, MAPS, *FIGURES]
    return Pipeline(
        [
            *completing,
            node(pages.draw, [DESCRIPTION, SCORES], FIGURES, name="draw_figures"),
            node(pages.write_page, shown, "recovery_report", name="write_report"),
        ]
    )
