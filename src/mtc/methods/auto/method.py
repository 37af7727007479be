from dataclasses import replace

from mtc.methods.exact import mtc_exact
from mtc.methods.reconciliation.reconcile import reconcile

STORED_TYPES = ()


def auto(problem, options, callback):
    f = mtc_exact(problem, replace(options, max_iter=min(30, options.max_iter), tol=0), callback)
    return replace(reconcile(problem, f.model), model=f.model)
