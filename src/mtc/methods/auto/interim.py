from dataclasses import replace

import numpy as np

from mtc.methods.reconciliation.finishing import Errors, Start
from mtc.methods.reconciliation.reconcile import reconcile
from mtc.methods.splitting import _flat
from mtc.methods.uncertainty.draws import Uncertainty


def interim(problem, options):
    flat = _flat(problem)

    def start(block):
        n = len(block.cells)
        return Start(
            flat(block),
            None,
            lambda f, t: (
                Errors(np.abs(f.values[:n]) / 2, f.proof.variables.at(slice(n))),
                Errors(np.abs(t) / 2, f.proof.totals),
            ),
        )

    fit = reconcile(problem, start, options)
    return replace(
        fit,
        uncertainty=Uncertainty(problem),
        diagnostics=fit.diagnostics | {"spread_from": None, "level": 1.0, "unmeasured": "interim"},
    )
