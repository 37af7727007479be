"""What each set of views adds to the PoF of `mtc`, with each map known and unknown.

5% observed, default options. A fit is compared with the fit of the same seed without views.
"""

import itertools
from collections.abc import Iterator

import pandas as pd

from benchmarks import tensors
from mtc.core.problem import Problem
from mtc.methods import registry
from mtc.methods.contract import Options
from mtc.scoring.masks import Mask, observe
from mtc.scoring.metrics import model_pof
from mtc.sources.source import Source

FIRST_SEED = 200  # no choice in the method was made on these
TOLERANCE = 0.02  # of PoF: the most that a view may cost
GROUPED = {"first": (0,), "time": (1,), "both": (0, 1)}  # each view's groupings


def _subsets(items: tuple) -> Iterator[tuple]:
    for size in range(len(items) + 1):
        yield from itertools.combinations(items, size)


def problems(source: Source, seed: int) -> Iterator[tuple[str, str, Problem]]:
    """The views, the known maps and their problem. The first has no views."""
    truth, observed = source.tensor, observe(source.tensor, Mask(seed=seed))
    views = {
        name: truth.view(name, [source.groupings[index] for index in indices])
        for name, indices in GROUPED.items()
    }
    for names in _subsets(tuple(views)):
        problem = Problem(truth.modes, observed, tuple(views[name] for name in names))
        used = tuple(sorted({index for name in names for index in GROUPED[name]}))
        for known in _subsets(used):
            unknown = {source.groupings[index].name: None for index in used if index not in known}
            maps = " + ".join(list(GROUPED)[index] for index in known) or "none"
            yield " + ".join(names), maps, problem.with_maps(unknown)


def gains(source: Source, seed: int) -> Iterator[tuple[str, str, float]]:
    without = None
    for views, maps, problem in problems(source, seed):
        model = registry.fit("mtc", problem, Options(random_state=seed)).model
        assert model is not None
        pof = model_pof(model, source.tensor)
        if without is None:
            without = pof
        else:
            yield views, maps, pof - without


def main() -> None:
    parser = tensors.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="each seeds one mask and one start")
    args = parser.parse_args()
    rows = [
        (name, seed, *gain)
        for name, source in tensors.chosen(args)
        if args.tensors or not name.startswith(("simulated", "synthetic"))
        for seed in range(FIRST_SEED, FIRST_SEED + args.seeds)
        for gain in gains(source, seed)
    ]
    found = pd.DataFrame(rows, columns=["table", "seed", "views", "known maps", "gain"])
    for keys in (["views", "known maps"], ["table"]):
        table = found.groupby(keys, sort=False)["gain"].agg(["mean", "min"])
        print(table.to_string(float_format="{:+.3f}".format), end="\n\n")
    worse = found[found["gain"] < -TOLERANCE]
    print(f"{len(worse)} of {len(found)} fits are more than {TOLERANCE} below having no view.")
    if len(worse):
        print(worse.to_string(index=False))


if __name__ == "__main__":
    main()
