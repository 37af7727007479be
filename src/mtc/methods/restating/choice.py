"""Which restatement comes first. Its working problem may need another."""

from mtc.core.problem import Problem
from mtc.methods.restating.rates import Rates
from mtc.methods.restating.running import RunningTotals
from mtc.methods.restating.terms import Restatement
from mtc.methods.restating.weighing import Weighing


def restatement_of(problem: Problem) -> Restatement:
    if problem.denominator is not None:
        return Rates(problem)
    return RunningTotals(problem) if problem.cumulative else Weighing(problem)
