"""The table, the figure and the words of each study."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd

from mtc.report import figures, sections, tables
from mtc.report.records import Record


@dataclass(frozen=True)
class Study:
    title: str
    text: str
    table: Callable[[Sequence[Record]], pd.DataFrame]
    figure: Callable[[Sequence[Record]], bytes]
    shown: Callable[[pd.DataFrame], pd.DataFrame] = pd.DataFrame.copy  # the table on the page


def _table(labels: list[str], *scores: str) -> Callable[[Sequence[Record]], pd.DataFrame]:
    def table(records: Sequence[Record]) -> pd.DataFrame:
        rows = tables.over_seeds(records, labels, scores)
        first_seen = pd.factorize(rows[labels[0]])[0]
        return rows.iloc[first_seen.argsort(kind="stable")].reset_index(drop=True)

    return table


STUDIES = {
    "completion": Study(
        "Ranking",
        "Mean ± standard deviation over the seeds, each of which draws a mask and a start. p is "
        f"of the paired two-tailed t-test on PoF against mtc. {sections.POF}",
        tables.against_mtc,
        figures.ranking,
    ),
    "fraction": Study(
        "Observed fraction",
        "cpc-als uses the observed cells alone, so its gap to mtc is what the coarse views add.",
        _table(["fraction"], "pof", "pof_hidden"),
        figures.by_fraction,
    ),
    "convergence": Study(
        "Convergence",
        "PoF along each fit, then MTC’s ablations as fewer cells are observed. Time includes the "
        "start and leaves out the scoring.",
        _table(["fraction"], "start_pof", "pof", "iterations", "fit_seconds"),
        figures.convergence_with_ablations,
    ),
    "initialisation": Study(
        "Initialisation",
        "The first iterations of MTC’s solver from each start, and what the start costs.",
        _table(["fraction", "init"], "start_pof", "pof", "init_seconds"),
        partial(figures.curves_by, panel="fraction", line="init"),
    ),
    "maps": Study(
        "Known and unknown maps",
        "The same views throughout; only the maps that the methods are told differ.",
        _table(["known"], "pof", "pof_hidden"),
        figures.by_maps,
        lambda table: table.drop(columns="maps_given"),
    ),
    "prediction": Study(
        "Forecast", sections.FORECAST, tables.forecasts, figures.forecast, tables.forecasts_in_brief
    ),
    "synthetic": Study(
        "Synthetic tensor",
        "Not the configured data, but the simulated tensor of the paper’s appendix: 125 × 125 × "
        "125, exactly of rank 10, with 1% observed.",
        _table(["scenario"], "pof", "pof_hidden"),
        partial(figures.curves_by, panel="scenario", line="method"),
    ),
}
