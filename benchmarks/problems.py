"""Simulated problems with 5% observed, stored so that a fresh process can load just one."""

from pathlib import Path

from benchmarks.harness import isolated
from benchmarks.tensors import with_periods
from mtc.core.problem import Problem
from mtc.core.tensor import Tensor
from mtc.scoring.masks import Mask, observe
from mtc.sources import simulated
from mtc.storage import archive

Shape = tuple[int, int, int]
SMALL, GCSS, CLAIMS = (300, 200, 180), (2727, 422, 362), (1200, 1000, 128)


def gcss_arguments(shape: Shape) -> dict[str, int]:
    regions, symptoms, days = shape
    states = round(regions * 51 / 2727)
    return {"n_regions": regions, "n_states": states, "n_symptoms": symptoms, "n_days": days}


def simulate(shape: Shape) -> tuple[Problem, Tensor]:
    """With the paper's two views, their maps known."""
    if shape == CLAIMS:
        source = simulated.claims_source(
            n_zips=1200, n_counties=220, n_codes=1000, n_classes=189, n_days=128
        )
    else:
        source = with_periods(simulated.gcss_source(**gcss_arguments(shape)))
    truth = source.tensor
    views = tuple(truth.view(each.name, [each]) for each in source.groupings)
    return Problem(truth.modes, observe(truth, Mask()), views), truth


def _store(folder: Path, shape: Shape) -> None:
    problem, truth = simulate(shape)
    archive.save(truth, folder / "truth.mtc")
    archive.save(problem, folder / "problem.mtc")


def stored(work: Path, shape: Shape) -> Path:
    folder = work / "x".join(map(str, shape))
    if not (folder / "problem.mtc").exists():
        isolated(_store, folder, shape)
    return folder


def load(folder: Path, known: bool = False) -> Problem:
    problem: Problem = archive.load(folder / "problem.mtc")
    return problem if known else problem.with_maps({a.name: None for a in problem.aggregations})
