"""The outer loop that all factor methods share: start, sweep, report, stop."""

import itertools
import warnings
from collections.abc import Callable, Iterator

from mtc.core.estimate import CPModel
from mtc.methods.contract import Callback, Fit, Options, Step
from mtc.methods.cp.system import Factors, System
from mtc.runtime.errors import ConvergenceWarning

# Yields the factors and their loss: first as given, then after every sweep, without end.
Solver = Callable[[System, Factors, Options], Iterator[tuple[Factors, float]]]


def advance(sweeps: Iterator[tuple[Factors, float]], count: int) -> Factors:
    """The factors after `count` sweeps."""
    return next(itertools.islice(sweeps, count, None))[0]


def iterate(
    sweeps: Iterator[tuple[Factors, float]],
    model_of: Callable[[Factors], CPModel],
    options: Options,
    callback: Callback,
) -> Fit:
    """Sweep until the loss has changed by less than `tol` twice running, or `max_iter` times."""
    changes = [1.0, 1.0]
    first = before = 0.0
    for iteration, (factors, loss) in enumerate(sweeps):
        model = model_of(factors)
        callback(Step(iteration, options.max_iter, loss, model))
        if iteration:
            changes = [changes[1], abs(before - loss) / before if before else 0.0]
        first, before = first or loss, loss
        if max(changes) < options.tol or iteration == options.max_iter:
            break
    converged = max(changes) < options.tol
    if options.tol and not converged and min(changes) > 0.05 and loss > 1e-4 * first:
        warnings.warn(
            f"The loss was still changing by {changes[1]:.0%} an iteration at max_iter="
            f"{options.max_iter}. Raise max_iter, or set tol=0 to accept that.",
            ConvergenceWarning,
            stacklevel=2,
        )
    facts = {"iterations": iteration, "converged": converged, "rank": model.rank, "loss": loss}
    return Fit(model, model, facts)
