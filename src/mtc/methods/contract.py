"""The one signature of a method: (Problem, Options, Callback) -> Fit."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mtc.core.estimate import CPModel, Estimate, Flat
from mtc.core.totals import Conflict
from mtc.runtime.errors import InputError, check_names, unknown_name
from mtc.runtime.limits import MAX_RANK

if TYPE_CHECKING:
    from mtc.methods.uncertainty.draws import Uncertainty

DEFAULT_RANK = 10
INITIALISATIONS = ("multiresolution", "random", "mrtl", "tendib", "hosvd")


@dataclass(frozen=True)
class Options:
    """Settings of a fit. A method ignores those that do not concern it."""

    rank: int | None = None  # None: `auto` chooses, the others take DEFAULT_RANK
    max_iter: int = 200
    tol: float = 1e-5  # relative change of the loss; 0 never stops early
    random_state: int | None = 0
    init: str = "multiresolution"
    coarse_iter: int = 10  # iterations at each lower resolution
    jacobi_iter: int = 5  # iterations of the paper's stage 1; 0 leaves it out
    jacobi_rounds: int = 10
    view_decay: float = 20.0  # the paper weights views by exp(-i / view_decay); inf fixes them
    ridge: float = 1.0  # `mtc-exact`; multiples of the strength it derives from the data
    smoothness: float = 1.0  # likewise, along ordered modes
    recover_maps: bool = True  # `auto`
    reconcile: bool = False  # make a factor method meet the known totals, as `auto` always does
    level: float = 0.9  # of the intervals; 1 gives the bounds that the inputs prove
    factors: bool = True  # `auto` fits those of `Result.cp` even where no estimate needs them
    whole: bool = False  # estimates are whole numbers

    def __post_init__(self) -> None:
        if self.rank is not None:
            self._check("rank", Integral, 1, MAX_RANK)
        if self.random_state is not None:
            self._check("random_state", Integral, 0)
        for name, least in (("max_iter", 1), ("coarse_iter", 0), ("jacobi_iter", 0)):
            self._check(name, Integral, least)
        self._check("jacobi_rounds", Integral, 1)
        self._check("view_decay", Real, 0.1)
        for name in ("tol", "ridge", "smoothness"):
            self._check(name, Real, 0, 1e9)
        for name in ("recover_maps", "reconcile", "whole", "factors"):
            if not isinstance(value := getattr(self, name), bool):
                raise InputError(f"'{name}' must be true or false, not {value!r}.")
        level: Any = self.level
        if isinstance(level, bool) or not (isinstance(level, Real) and 0 < self.level <= 1):
            raise InputError(
                f"'level' must be above 0 and at most 1, not {level!r}. Write 90% as 0.9."
            )
        if self.init not in INITIALISATIONS:
            raise unknown_name("init", self.init, INITIALISATIONS)

    def _check(self, name: str, kind: type, least: float, most: float = math.inf) -> None:
        value: Any = getattr(self, name)
        if isinstance(value, bool) or not (isinstance(value, kind) and least <= value <= most):  # type: ignore[operator]
            noun = "a whole number" if kind is Integral else "a number"
            bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most:g}"
            raise InputError(f"'{name}' must be {noun} {bounds}, not {value!r}.")

    @classmethod
    def parse(cls, settings: Mapping[str, Any]) -> "Options":
        """From configuration or keyword arguments, refusing a misspelt name."""
        return cls(**check_names("option", settings, cls))

    @property
    def reconciles(self) -> bool:
        """Whole numbers and proven bounds mean nothing unless the totals are met."""
        return self.reconcile or self.whole or self.level == 1

    @property
    def fixed_rank(self) -> int:
        return self.rank or DEFAULT_RANK


class Step(NamedTuple):
    """Progress. Iteration 0 is the start; a `stage` has no loss or model."""

    iteration: int
    total: int
    loss: float | None = None
    model: CPModel | None = None
    stage: str = ""


Callback = Callable[[Step], None]


def ignore(step: Step) -> None:
    """The callback of a caller who does not watch."""


@dataclass(frozen=True, eq=False)
class RecoveredMap:
    """An estimate of the unknown map `name`, with a confidence in [0, 1] for each fine label."""

    name: str
    groups: np.ndarray
    confidence: np.ndarray
    identified: bool  # the data pin it down
    used: bool  # the estimate relies on it
    note: str  # one sentence for the user


@dataclass(frozen=True, eq=False)
class Fit:
    """A method's answer.

    `diagnostics` holds JSON values. Factor methods give `iterations`, `converged`, `rank`, `loss`.
    Reconciled estimates give `max_total_error` (relative) and `n_conflicts`. `auto` adds `rank`,
    `holdout`, `held_out`, `blend`, `guiding_views` (not met exactly, their maps being in doubt),
    `notes` (sentences for the user) and, as None when nothing could be held out,
    `estimated_pof`, `estimated_coverage` and `estimated_coverage_nonzero`.
    """

    estimate: Estimate
    model: CPModel | None = None
    diagnostics: dict[str, Any] = field(default_factory=dict)
    recovered: tuple[RecoveredMap, ...] = ()
    conflicts: tuple[Conflict, ...] = ()  # the largest first
    uncertainty: "Uncertainty | None" = None  # to draw plausible tables from
    totals: "Flat | None" = None  # of each of the problem's sparse totals
    held_out: np.ndarray | None = None  # of some checked figures: truth, estimate, 1 if covered
