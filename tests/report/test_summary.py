"""The summary claims no more than the fit did."""

import numpy as np
import pandas as pd
import pytest

import mtc
from mtc.core.estimate import Block, Dense
from mtc.core.problem import Problem
from mtc.core.views import Aggregation
from mtc.methods.contract import Fit, RecoveredMap
from mtc.report.summary import explain
from mtc.scoring.masks import Mask, observe

HALVES = np.arange(4) // 2
MET = {"max_total_error": 0.0, "n_conflicts": 0}


@pytest.fixture
def summary(tensor_of):
    truth = tensor_of(np.ones((4, 4)))
    views = tuple(
        truth.view(f"by_{name}", [Aggregation(name, axis, np.arange(2), HALVES)])
        for axis, name in enumerate(("state", "week"))
    )

    def make(diagnostics, used=False, fraction=0.5):
        problem = Problem(truth.modes, observe(truth, Mask(fraction=fraction)), views)
        guess = RecoveredMap("week", HALVES, np.full(4, 0.6), False, used, "")
        fit = Fit(
            Dense(
                Block(
                    (),
                    np.ones((4, 4)),
                )
            ),
            None,
            diagnostics,
            (guess,),
        )
        return explain(problem.with_maps({"week": None}), fit, "auto", "visits")

    return make


def test_totals_are_called_met_only_if_they_are(summary):
    assert "were not made to add up" in summary({})
    assert "adds up to the totals of 'by_state' and of 'by_week'." in summary(MET, used=True)
    unused, guiding = summary(MET), summary(MET | {"guiding_views": ["by_week"]}, used=True)
    assert all("adds up to the totals of 'by_state'." in each for each in (unused, guiding))
    assert "not made to add up to 'by_week'" in unused and "'by_week' guided" in guiding


def test_an_unsettled_map_is_called_so(summary):
    assert "the data do not settle it (mean confidence 60%, not used)" in summary(MET)


def test_an_error_is_stated_only_if_measured(summary):
    assert "about 25% of their size" in summary({"estimated_pof": 0.75})
    assert "unmeasured" in summary({"estimated_pof": None})
    assert "How wrong" not in summary({"estimated_pof": 0.75}, fraction=1)


def towns(people, **more):
    names = ["Ash", "Elm", "Oak", "Total"] * (len(people) // 4)
    years = 2020 + np.arange(len(people)) // 4
    return pd.DataFrame({"town": names, "year": years, "people": people, **more})


def test_it_leads_with_the_figures_of_her_table_totals_among_them():
    table = towns(["c", "c", "9", "30", "4", "c", "z", "12", "c", "7", "8", "c"])
    marks = {"c": "withheld", "z": "not applicable"}
    summary = mtc.fill(table, marks=marks, method="raking").summary()
    assert summary.splitlines()[:5] == [
        "What was filled",
        "  5 of the 12 figures were filled. 6 were published and are unchanged.",
        "  Of those filled, 3 are estimates, 1 follows exactly from the inputs and 1 is a total, "
        "added up from its parts.",
        "  1 figure is left without an estimate, as not applicable.",
        "How wrong it may be",
    ]
    assert "'raking' does not check itself" in summary
    assert "interval" not in summary and "lies in the range" not in summary


def test_a_warning_is_repeated_among_what_needs_attention(tmp_path):
    table = towns(["c", "c", "9", "30", "4", "6", "2", "12"]).drop(index=4)
    with pytest.warns(mtc.DataWarning, match="marks its own gaps") as warned:
        result = mtc.complete(table, marks={"c": "withheld"}, method="raking")
    result.save(tmp_path / "result.mtc")
    summary = mtc.load(tmp_path / "result.mtc").summary()
    attention = summary.split("What needs your attention")[1].split("How it was estimated")[0]
    assert all(str(each.message) in attention for each in warned)


def test_a_label_cannot_start_a_line_or_steer_a_terminal():
    table = towns([1, None, 9, 30, 4, 6, 2, 12]).rename(columns={"town": "a\nNotes\x1b[2J"})
    summary = mtc.fill(table, method="raking").summary()
    assert "a Notes [2J" in summary and "\x1b" not in summary


def test_figures_with_errors_are_not_called_filled_nor_their_error_tested():
    table = towns([100, 200, None, 390], se=[10, 20, None, 5]).drop(columns="year")
    summary = mtc.fill(table, standard_error="se").summary()
    assert "1 of the 4 figures was filled.\n  3 have stated errors" in summary
    assert "unchanged" not in summary and "by hiding" not in summary


def test_means_over_time_are_not_said_to_be_added_up_to():
    years = pd.DataFrame({"year": [2021, 2022, 2023], "staff": [400, 380, 470]})
    summary = mtc.complete(years, to="quarter", conversion="mean", method="denton").summary()
    assert "gives figures by year" in summary and "adds up" not in summary
