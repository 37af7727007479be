"""A large table, a piece at a time. Each piece learns a model of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mtc.core.cells import Cells, Selection, everything
from mtc.core.ranges import Bounds
from mtc.methods.auto.fitted import First, Fitted
from mtc.methods.auto.learning import Learning
from mtc.methods.auto.model import Hints, Model
from mtc.methods.auto.posterior import Posterior
from mtc.methods.auto.validation import Validation
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.finishing import Errors, Start
from mtc.methods.reconciliation.pieces import Piece, cut
from mtc.methods.reconciliation.proofs import prove
from mtc.runtime.stages import in_stages, stage
from mtc.runtime.threads import parallel_stream

Array = np.ndarray
PIECE_CELLS = 150_000  # a model that is learned from more is hardly better
FEWEST_GIVEN = 1000  # cells in a piece, on average: with fewer, the pieces must learn together


def _on_piece(whole: Validation, piece: Piece) -> Validation:
    """The validation of one piece, which holds nothing of the others."""
    (selection, problem), shape, hints = piece, whole.problem.shape, whole.hints
    kept = whole.problem.observed.locate(selection)[0]
    holdout = replace(
        whole.holdout, folds=whole.holdout.folds[kept], inner=whole.holdout.inner[kept]
    )
    indicators = tuple(each.take(selection, shape) for each in whole.expectation.indicators)
    hints = hints._replace(
        ranges=hints.ranges and hints.ranges.take(selection),
        negative=[
            has_negative[rows]
            for has_negative, rows in zip(hints.negative, selection, strict=False)
        ],
        zeros=[each.take(selection, shape) for each in hints.zeros],
    )
    expectation = replace(whole.expectation, indicators=indicators)
    return Validation(problem, problem, (), holdout, expectation, hints, whole.rng, whole.imitating)


def solve(piece: Validation, fitted: Fitted) -> First:
    """The estimates of a piece's open cells. Both arguments can be pickled, and neither changes.

    The model of `fitted` is not used, but its checks are.
    """
    learning = Learning(piece.guided, piece.expectation, piece.hints, piece.holdout.inner)
    return _by(learning, fitted)


def _by(learning: Learning, fitted: Fitted) -> First:
    block, proven = learning.known.whole
    return replace(fitted, model=learning.model).first((block, block), proven)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """`block` is the whole table. `own` has each piece's validation, the best known piece first."""

    block: Constraints
    hints: Hints
    selections: Sequence[Selection]
    own: Sequence[Validation]

    @classmethod
    def of(cls, whole: Validation) -> "Piecewise | None":
        problem = whole.guided
        if problem.totals is None or whole.problem.views or problem.size <= PIECE_CELLS:
            return None
        pieces = cut(block := Constraints(problem, everything(problem.shape)), PIECE_CELLS)
        if not 0 < FEWEST_GIVEN * len(pieces) <= len(problem.observed):
            return None
        pieces.sort(key=lambda each: -len(each.problem.observed))
        validations = [_on_piece(whole, each) for each in pieces]
        return cls(block, whole.hints, [each.selection for each in pieces], validations)

    def start(self, fitted: Fitted, block: Constraints) -> tuple[Constraints, Start]:
        """The whole table's start, joined from its pieces.

        `fitted` was learned and checked on the first.
        """

        def first(piece: Validation) -> First:
            return _by(piece.learning, fitted) if piece is self.own[0] else solve(piece, fitted)

        estimates = list(
            in_stages(parallel_stream(first, self.own), len(self.own), "estimating", 0.65)
        )
        stage("proving bounds", 0.25)
        cells, model = Cells(block.shape, block.cells, block.cells), fitted.model
        joined = _joined(estimates, [cells.locate(each)[0] for each in self.selections])
        whole = Model(block.shape, model.expectation, model.family, self.hints)
        return block, replace(fitted, model=whole).started(block, joined, prove(block))


def _joined(estimates: Sequence[First], places: Sequence[Array]) -> First:
    order = np.argsort(np.concatenate(places), kind="stable")

    def joined(*arrays: Array) -> Array:
        return np.concatenate(arrays)[order]

    def ends(*bounds: Bounds | None) -> Bounds:
        pairs = zip(bounds, places, strict=True)
        return Bounds(*map(joined, *(b or Bounds.of(np.full(len(p), np.nan)) for b, p in pairs)))

    priors, checks = [each.prior for each in estimates], [each.calibrated for each in estimates]
    likely = ends(*(p.likely for p in priors)) if any(p.likely for p in priors) else None
    prior = Posterior._make([*map(joined, *(each[:-1] for each in priors)), likely])
    calibrated = None
    if any(checks):  # a piece with no open cell has none
        spreads = joined(*(np.empty(0) if each is None else each.spread for each in checks))
        calibrated = Errors(spreads, ends(*(each and each.interval for each in checks)))
    # Cells that meet their own totals already move to the linking ones by all their variance.
    variances = (each.prior.unled if each.variance is None else each.variance for each in estimates)
    values, by_model = (joined(*(getattr(e, n) for e in estimates)) for n in ("values", "by_model"))
    return First(values, joined(*variances), prior, by_model, calibrated)
