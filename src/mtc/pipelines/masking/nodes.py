from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mtc.core.problem import Problem
from mtc.core.tensor import Tensor
from mtc.core.views import View, distinct_aggregations
from mtc.pipelines.sharding import shard_writer
from mtc.report.records import Record, describe
from mtc.runtime.errors import InputError, unknown_name
from mtc.scoring.masks import Mask
from mtc.scoring.publishing import publish
from mtc.tables.problem.views import with_discrepancies
from mtc.tables.reading.options import as_tuple


def hide_cells(
    truth: Tensor, views: list[View], facts: dict[str, Any], mask: dict[str, Any], known_maps: Any
) -> tuple[Problem, Record]:
    """What the methods are told, and its description for the report."""
    names = [each.name for each in distinct_aggregations(views)]
    known = told_maps(known_maps, names)
    settings = Mask.parse(mask)
    problem, notes = publish(truth, views, settings), list(facts["notes"])
    if settings.kind == "dominance":
        notes.append("The contributors of the dominance rule are simulated.")
    problem = problem.with_maps({name: None for name in names if name not in known})
    if settings.perturbation:  # the methods get what reading a user's tables would find
        try:
            problem = with_discrepancies(problem, notes)
        except InputError as refusal:  # here the totals are known to be the right ones
            notes.append(f"The methods ran, but a user's tables would be refused. {refusal}")
    return problem, facts | describe(problem, truth) | {"mask": asdict(settings), "notes": notes}


def told_maps(known_maps: Any, names: Sequence[str]) -> list[str]:
    """The parameter `known_maps` as names."""
    known = names if known_maps == "all" else () if known_maps == "none" else as_tuple(known_maps)
    for name in known:
        if name not in names:
            raise unknown_name("map in 'known_maps'", name, [*names, "all", "none"])
    return [name for name in names if name in known]


def cut_shards(problem: Problem, truth: Tensor, cluster: Any) -> Callable[[Path], None]:
    return shard_writer(problem, truth, cluster)
