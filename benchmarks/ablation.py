"""What `auto` loses when each of its parts is taken out."""

from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import pandas as pd

from benchmarks import tensors
from benchmarks.accuracy import SETTINGS, measure
from mtc.methods.auto import candidates, censoring, checked, disaggregation, low_rank, validation
from mtc.methods.uncertainty.variance import VarianceLaw


def _instead(module: Any, name: str, function: Callable) -> Callable:
    return lambda: patch.object(module, name, function)


# Each gives a context within which `auto` lacks that part.
SAMPLED = {
    "smooth path in time": _instead(disaggregation, "has_runs", lambda grouping: False),
    "effects": _instead(validation, "candidate_margins", lambda *_: []),
    "low-rank model": lambda: patch.multiple(low_rank, HELPS=0, WORTH_TUNING=0),
    "search of its settings": lambda: patch.multiple(low_rank, WORTH_TUNING=0),
    "correction": _instead(checked, "fit_coefficients", lambda _, errors, *r: (None, 0 * errors)),
    "neighbours in time": lambda: patch.dict(candidates.NEIGHBOURS, clear=True),
    "pooling": _instead(candidates, "pooled", lambda block, expected, raked: raked),
    "swings by variance": _instead(candidates, "by_variance", lambda _, e, raked, time: raked),
}
WITHHELD = {
    "effects": _instead(censoring, "candidate_margins", lambda *_: []),
    "classes by size": _instead(censoring, "_size_classes", lambda *_: {}),
    "overdispersion": _instead(censoring, "fit_law", lambda *_: VarianceLaw(1.0, 0.0)),
    "rounds after the first": lambda: patch.multiple(censoring, ROUNDS=1),
}


def main() -> None:
    args, rows = tensors.parser(__doc__).parse_args(), []
    for name, source in tensors.chosen(args):
        cases = ["known", *["blanks"] * (name == "brazil")] * (name != "synthetic")
        for setting in cases + ["withheld"] * (name in tensors.SMALL_COUNTS):
            kind, parts = ("withheld", WITHHELD) if setting == "withheld" else ("sample", SAMPLED)
            whole = measure(source, SETTINGS[setting], "auto", 0)["pof_hidden"]
            for part, without in parts.items():
                with without():
                    found = measure(source, SETTINGS[setting], "auto", 0)["pof_hidden"]
                rows.append((kind, part, f"{name} {setting}", 1000 * (whole - found)))
    losses = pd.DataFrame(rows, columns=["gaps", "part", "case", "loss"]).set_index("case")
    table = losses.groupby(["gaps", "part"], sort=False)["loss"].agg(
        ["mean", "min", "max", "idxmax"]
    )
    print(f"PoF lost, in thousandths\n{table.to_string(float_format='{:.1f}'.format)}")


if __name__ == "__main__":
    main()
