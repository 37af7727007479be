from collections.abc import Sequence

from kedro.pipeline import Node, Pipeline

from mtc.pipelines.experiments.fits import plan_studies, run_fits
from mtc.pipelines.experiments.summaries import draw_portraits, summarise, write_page
from mtc.pipelines.wiring import bind

PLANNED_BY = (
    *("experiments", "methods", "options", "mask", "known_maps"),
    *("horizon", "views", "date_groups"),
)


def create_pipeline(studies: Sequence[str], on_cluster: bool) -> Pipeline:
    fits = ["study_plan", "study_fits"]
    portraits = {"series": "study_series_figure", "factors": "study_factors_figure"}
    parts = {f"{s}_{k}": f"study_{s}_{k}" for s in studies for k in ("table", "figure")}
    return Pipeline(
        [
            Node(
                plan_studies,
                ["source", *(f"params:{name}" for name in PLANNED_BY)],
                "study_plan",
                name="plan_fits",
                namespace="experiments",
            ),
            Node(
                run_fits,
                ["source", "study_plan", "earlier_fits", *["cluster"] * on_cluster],
                "study_fits",
                name="run_missing_fits",
                namespace="experiments",
            ),
            *(
                Node(
                    bind(summarise, study),
                    fits,
                    [f"study_{study}_table", f"study_{study}_figure"],
                    name=f"summarise_{study}",
                    namespace="experiments",
                )
                for study in studies
            ),
            Node(
                draw_portraits,
                fits,
                list(portraits.values()),
                name="draw_series_and_factors",
                namespace="experiments",
            ),
            Node(
                write_page,
                {"plan": "study_plan", **portraits, **parts},
                "experiments_report",
                name="write_report",
                namespace="experiments",
            ),
        ]
    )
