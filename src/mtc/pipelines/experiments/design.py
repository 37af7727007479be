"""Which fits each study needs. A fit that several studies need is one case."""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from mtc.methods.contract import INITIALISATIONS, Options
from mtc.methods.registry import METHODS
from mtc.report.records import plain
from mtc.runtime.errors import InputError, check_names, unknown_name
from mtc.scoring.masks import Mask
from mtc.tables.reading.options import as_tuple, check_counts

ABLATIONS = ("mtc", "mtc-no-multiresolution", "mtc-no-jacobi", "mtc-neither")
ORACLE = "oracle-cpd"
FIRST_ITERATIONS = 30  # of the initialisations, as in the paper


@dataclass(frozen=True)
class Case:
    """Everything that decides a fit, besides the data and the code."""

    method: str
    options: Options
    mask: Mask
    views: tuple[tuple[str, ...], ...]
    known_maps: tuple[str, ...]
    horizon: int
    synthetic: bool = False  # the appendix's tensor stands in for the configured data
    forecast: bool = False

    def to_json(self) -> dict[str, Any]:
        return plain(asdict(self)) | {"options": json.dumps(asdict(self.options))}

    @classmethod
    def from_json(cls, case: Mapping[str, Any]) -> "Case":
        parsed = {"options": Options(**json.loads(case["options"])), "mask": Mask(**case["mask"])}
        return cls(**{**case, **parsed})

    def observing(self, fraction: float) -> "Case":
        return replace(self, mask=replace(self.mask, fraction=fraction))

    def with_options(self, **options: Any) -> "Case":
        return replace(self, options=replace(self.options, **options))


@dataclass(frozen=True)
class Settings:
    """The parameter `experiments`."""

    studies: Any = "all"
    seeds: Any = (0, 1, 2)
    fractions: Any = (0.01, 0.025, 0.05, 0.1, 0.2)
    sparse_fractions: Any = (0.05, 0.02, 0.01)
    horizon: int = 14

    @classmethod
    def parse(cls, settings: Mapping[str, Any]) -> "Settings":
        self = cls(**check_names("setting of 'experiments'", settings, cls))
        studies = tuple(STUDIES) if self.studies == "all" else self.studies
        self = replace(self, studies=studies)
        lists: dict[str, Any] = {}
        for name in ("studies", "seeds", "fractions", "sparse_fractions"):
            if not (values := as_tuple(getattr(self, name))):
                raise InputError(f"'experiments.{name}' is empty. List at least one.")
            for value in values:
                if name == "studies" and value not in tuple(STUDIES):
                    raise unknown_name("study", value, STUDIES)
                if name != "studies":
                    Mask(seed=value) if name == "seeds" else Mask(fraction=value)
            lists[name] = tuple(dict.fromkeys(values))
        check_counts(1, **{"experiments.horizon": self.horizon})
        return replace(self, **lists)


# A study varies the configured case of one method and seed, and labels each variant.
Variants = Iterator[tuple[dict[str, Any], Case]]


def _completion(case: Case, settings: Settings) -> Variants:
    yield {}, case


def _fraction(case: Case, settings: Settings) -> Variants:
    if case.method in ("mtc", "cpc-als", ORACLE, "mtc-exact", "auto"):
        for fraction in settings.fractions:  # the oracle sees everything, whatever the mask
            yield (
                {"fraction": fraction},
                case if case.method == ORACLE else case.observing(fraction),
            )


def _convergence(case: Case, settings: Settings) -> Variants:
    if METHODS[case.method].has_factors and case.method != "auto":
        sparse = settings.sparse_fractions if case.method in ABLATIONS else ()
        for fraction in dict.fromkeys((case.mask.fraction, *sparse)):
            yield {"fraction": fraction}, case.observing(fraction)


def _initialisation(case: Case, settings: Settings) -> Variants:
    if case.method == "mtc":
        short = case.with_options(max_iter=min(FIRST_ITERATIONS, case.options.max_iter), tol=0)
        for fraction in settings.sparse_fractions:
            for init in INITIALISATIONS:
                labels = {"fraction": fraction, "init": init}
                yield labels, short.observing(fraction).with_options(init=init)


def _maps(case: Case, settings: Settings) -> Variants:
    if case.method in ("mtc", "mtc-exact", "auto", "raking", "even-split", ORACLE):
        names = tuple(dict.fromkeys(name for view in case.views for name in view))
        for known in dict.fromkeys(((), *((name,) for name in names), names)):
            told = case if case.method == ORACLE else replace(case, known_maps=known)
            yield {"known": ", ".join(known) or "none"}, told


def _prediction(case: Case, settings: Settings) -> Variants:
    yield {}, replace(case, horizon=settings.horizon)


def _synthetic(case: Case, settings: Settings) -> Variants:
    if case.method in (*ABLATIONS, "mtc-exact", "auto"):
        both = (("first",), ("second",))
        scenarios = {
            "no views": ((), ()),
            "two views, one map known": (both, ("second",)),
            "two views, maps unknown": (both, ()),
        }
        options, mask = case.with_options(rank=10).options, Mask("uniform", 0.01, case.mask.seed)
        for name, (views, known) in scenarios.items():
            yield {"scenario": name}, Case(case.method, options, mask, views, known, 0, True)


STUDIES: dict[str, Callable[[Case, Settings], Variants]] = {
    "completion": _completion,
    "fraction": _fraction,
    "convergence": _convergence,
    "initialisation": _initialisation,
    "maps": _maps,
    "prediction": _prediction,
    "synthetic": _synthetic,
}


def variants(study: str, configured: Case, methods: Sequence[str], settings: Settings) -> Variants:
    for seed in settings.seeds:
        for method in methods:
            case = replace(configured, method=method, mask=replace(configured.mask, seed=seed))
            case = case.with_options(random_state=seed)
            ((_, predicting),) = _prediction(case, settings)
            for labels, variant in STUDIES[study](case, settings):
                yield labels, replace(variant, forecast=variant == predicting)


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:20]
