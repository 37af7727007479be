"""What `auto` loses when each of its parts is taken out."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import pandas as pd

from benchmarks import tensors
from benchmarks.accuracy import SETTINGS, measure
from mtc.methods.auto import candidates, checked, disaggregation, learning, low_rank, memory


def _instead(owner: Any, name: str, function: Callable) -> Callable:
    return lambda: patch.object(owner, name, function)


def _then(owner: Any, name: str, change: Callable) -> Callable:
    original = getattr(owner, name)
    return _instead(owner, name, lambda *args: change(original(*args)))


# Each gives a context within which `auto` lacks that part.
PARTS = {
    "smooth split of totals": _instead(disaggregation, "has_runs", lambda grouping: False),
    # The first margin is the common level.
    "effects": _then(learning, "candidate_margins", lambda margins: margins[:1]),
    # A series keeps its level, and the variance of its path becomes noise.
    "paths in time": _then(memory, "fit_memory", lambda found: replace(found, lasting=1e-6)),
    "linking by the totals": lambda: patch.multiple(candidates, STEPS=0, FEWER_STEPS=0),
    "moving by variance": _then(candidates.Effort, "of", lambda e: e._replace(by_variance=False)),
    "low-rank model": lambda: patch.multiple(low_rank, HELPS=0, WORTH_TUNING=0),
    "search of its settings": lambda: patch.multiple(low_rank, WORTH_TUNING=0),
    "correction": _instead(checked, "fit_coefficients", lambda _, errors, *r: (None, 0 * errors)),
    "pooling": _instead(candidates, "pooled", lambda block, expected, raked: raked),
    "rounds after the first": lambda: patch.multiple(learning, RANGED_ROUNDS=1),
}
OF_MODEL = ["effects", "paths in time", "linking by the totals", "moving by variance"]
OF_CHECKING = ["low-rank model", "search of its settings", "correction"]
# The parts that can act under each setting.
ACTING = {
    "known": ["smooth split of totals", *OF_MODEL, *OF_CHECKING],
    "late": [*OF_MODEL, *OF_CHECKING],
    "places": ["pooling"],
    "withheld": [*OF_MODEL, "rounds after the first"],
}


def main() -> None:
    args, rows = tensors.parser(__doc__).parse_args(), []
    for name, source in tensors.chosen(args):
        for setting, parts in ACTING.items():
            if name == "synthetic" or (setting == "withheld" and name not in tensors.SMALL_COUNTS):
                continue
            whole = measure(source, SETTINGS[setting], "auto", 0)["pof_hidden"]
            for part in parts:
                with PARTS[part]():
                    found = measure(source, SETTINGS[setting], "auto", 0)["pof_hidden"]
                rows.append((setting, part, name, 1000 * (whole - found)))
    losses = pd.DataFrame(rows, columns=["gaps", "part", "table", "loss"]).set_index("table")
    table = losses.groupby(["gaps", "part"], sort=False)["loss"].agg(
        ["mean", "min", "max", "idxmax"]
    )
    print(f"PoF lost, in thousandths\n{table.to_string(float_format='{:.1f}'.format)}")


if __name__ == "__main__":
    main()
