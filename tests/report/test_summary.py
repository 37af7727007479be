"""The summary claims no more than the fit did."""

import numpy as np
import pytest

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
        return explain(problem.with_maps({"week": None}), fit, "auto")

    return make


def test_totals_are_called_met_only_if_they_are(summary):
    assert "were not made to add up" in summary({})
    assert "adds up to the totals of 'by_state', 'by_week'." in summary(MET, used=True)
    unused, guiding = summary(MET), summary(MET | {"guiding_views": ["by_week"]}, used=True)
    assert all("adds up to the totals of 'by_state'." in each for each in (unused, guiding))
    assert "not made to add up to 'by_week'" in unused and "'by_week' guided" in guiding


def test_an_unsettled_map_is_called_so(summary):
    assert "the data do not settle it (mean confidence 60%, not used)" in summary(MET)


def test_an_error_is_stated_only_if_measured(summary):
    assert "about 25.0%" in summary({"estimated_pof": 0.75})
    assert "unmeasured" in summary({"estimated_pof": None})
    assert "Accuracy" not in summary({"estimated_pof": 0.75}, fraction=1)
