"""PoF of the factor solvers: the paper's start against a random one, and `mtc-exact` by rank."""

from collections.abc import Iterator

import pandas as pd

from benchmarks import tensors
from benchmarks.accuracy import Setting
from mtc.methods import registry
from mtc.methods.contract import Options
from mtc.scoring.metrics import model_pof
from mtc.sources.source import Source

FIRST_SEED = 100  # the solvers' constants were chosen on lower seeds
START_ITERATIONS = 30  # as the paper compares starts

Scores = Iterator[tuple[str, str, float]]  # a row, a column and a PoF


def _pof(source: Source, setting: Setting, method: str, options: Options, seed: int) -> float:
    model = registry.fit(method, setting.problem(source, seed), options).model
    assert model is not None
    return model_pof(model, source.tensor)


def start(name: str, source: Source, seed: int) -> Scores:
    """`mtc` at rank 10 after 30 iterations, maps unknown."""
    for fraction in (0.05, 0.01) if name in tensors.REFERENCE else ():
        for init in ("multiresolution", "random"):
            options = Options(max_iter=START_ITERATIONS, tol=0, random_state=seed, init=init)
            setting = Setting(fraction=fraction, known=False)
            yield f"{name}, {fraction:.0%}", init, _pof(source, setting, "mtc", options, seed)


def rank(name: str, source: Source, seed: int) -> Scores:
    """Default options, 5% observed (synthetic: 1%), maps known unless a row says otherwise."""
    settings = {name: Setting(fraction=0.01 if name == "synthetic" else 0.05)}
    if name in tensors.REFERENCE:
        settings[f"{name}, maps unknown"] = Setting(known=False)
    for label, setting in settings.items():
        for method, size in (("mtc", 10), ("mtc-exact", 10), ("mtc-exact", 20)):
            options = Options(size, random_state=seed)
            yield label, f"{method} {size}", _pof(source, setting, method, options, seed)


def summary(scores: pd.DataFrame) -> str:
    """Means over the seeds, and the range of the differences between neighbouring columns."""
    by_seed = scores.pivot_table("pof", ["case", "seed"], "fit", sort=False)
    table = by_seed.groupby("case", sort=False).mean()
    for first, second in zip(by_seed.columns, by_seed.columns[1:], strict=False):
        gain = (by_seed[second] - by_seed[first]).groupby("case")
        table[f"{second} - {first}"] = gain.agg(lambda d: f"{d.min():+.4f} to {d.max():+.4f}")
    return table.to_string(float_format="{:.4f}".format)


def main() -> None:
    parts = {part.__name__: part for part in (start, rank)}
    parser = tensors.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--seeds", type=int, default=3, help="each seeds one mask and one start")
    args = parser.parse_args()
    for part in args.parts:
        rows = [
            (case, seed, fit, pof)
            for name, source in tensors.chosen(args)
            for seed in range(FIRST_SEED, FIRST_SEED + args.seeds)
            for case, fit, pof in parts[part](name, source, seed)
        ]
        if rows:
            scores = pd.DataFrame(rows, columns=["case", "seed", "fit", "pof"])
            print(f"\n{part}: {parts[part].__doc__}\n{summary(scores)}", flush=True)


if __name__ == "__main__":
    main()
