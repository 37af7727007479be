"""The account of a table whose parts were completed each on its own."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

Facts = Mapping[str, Any]
AVERAGED = ("estimated_coverage", "estimated_coverage_nonzero", "estimated_coverage_uncertain")


def merge_diagnostics(parts: Sequence[Facts]) -> dict[str, Any]:
    """What is not a sum or a mean is taken from the part with the most uncertain cells."""
    hidden = [sum(each["basis"].values()) - each["basis"]["given"] for each in parts]
    uncertain = [each["basis"]["estimated"] + each["basis"]["extrapolated"] for each in parts]
    merged = dict(parts[int(np.argmax(uncertain))])
    counts: Counter[str] = Counter()
    for each in parts:
        counts.update(each["basis"])
    merged["basis"] = dict(counts)
    if "n_conflicts" in merged:
        errors = [each["max_total_error"] for each in parts if each["max_total_error"] is not None]
        merged["n_conflicts"] = sum(each["n_conflicts"] for each in parts)
        merged["max_total_error"] = max(errors, default=None)
    merged["notes"] = list(dict.fromkeys(note for each in parts for note in each.get("notes", ())))
    if "estimated_pof" not in merged:
        return merged

    doubtful = [each for each, count in zip(parts, uncertain, strict=True) if count]
    merged["unmeasured"] = next(filter(None, (each["unmeasured"] for each in doubtful)), None)
    if merged["unmeasured"] or not sum(hidden):
        return merged | dict.fromkeys(("estimated_pof", "estimated_rmse", *AVERAGED))
    error, size = (sum(each["squares"][side] for each in parts) for side in (0, 1))
    merged |= {"squares": [error, size], "estimated_rmse": math.sqrt(error / sum(hidden))}
    merged["estimated_pof"] = 1 - math.sqrt(error / size) if size else None
    for name in AVERAGED:
        known = [
            (each[name], n) for each, n in zip(parts, uncertain, strict=True) if each[name] and n
        ]
        merged[name] = (
            sum(share * n for share, n in known) / sum(n for _, n in known) if known else None
        )
    return merged
