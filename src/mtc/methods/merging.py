"""The account of a table whose parts were completed each on its own."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mtc.methods.contract import RecoveredMap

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
    for name in {"notes", "guiding_views"} & {"notes", *merged}:
        merged[name] = list(dict.fromkeys(item for each in parts for item in each.get(name, ())))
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


def merge_maps(
    parts: Sequence[Sequence[RecoveredMap]],
) -> tuple[tuple[RecoveredMap, ...], set[str]]:
    """Each part recovers a map of all the mode's labels. Also the names of those that some part
    followed and the parts disagree on: no one map then adds the table up to its totals."""
    by_name: dict[str, list[RecoveredMap]] = {}
    for found in (each for part in parts for each in part):
        by_name.setdefault(found.name, []).append(found)
    merged, disputed = [], set()
    for name, maps in by_name.items():
        groups = np.array([each.groups for each in maps])
        confidence = np.array([each.confidence for each in maps])
        support = np.array([(confidence * (groups == own)).sum(0) for own in groups]) / len(parts)
        best = groups[support.argmax(0), np.arange(groups.shape[1])]
        agreed = len(maps) == len(parts) and bool((groups == best).all())
        used = [each.used for each in maps]
        note = maps[0].note if agreed else "The shards disagree: this is their vote."
        identified = agreed and all(each.identified for each in maps)
        merged.append(RecoveredMap(name, best, support.max(0), identified, any(used), note))
        if any(used) and not (agreed and all(used)):
            disputed.add(name)
    return tuple(merged), disputed
