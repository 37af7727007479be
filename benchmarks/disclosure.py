"""Real tables, protected by the rules of statistical offices and filled in again.

    python -m benchmarks.disclosure --data FOLDER

Each table reaches `mtc` as an analyst has it: long, with rows of totals and with marks. Only the
hidden cells are scored, and not the hidden totals. To measure another version of `mtc`, put its
`src` in PYTHONPATH.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

import mtc
import mtc.scoring
from benchmarks import disclosure_tables as tables
from benchmarks.disclosure_tables import TOTAL, Records

# A version that has no rules of its own borrows those of this checkout.
mtc.scoring.__path__.append(str(Path(__file__).parents[1] / "src/mtc/scoring"))
disclosure = import_module("mtc.scoring.disclosure")

METHODS = ("auto", "raking", "interpolate", "even-split")
WITHHELD, NOT_COLLECTED = "(D)", ""
MISS_PENALTY = 20  # of the interval score: 2 / (1 - 0.9)
SLACK = 1e-6  # an interval may miss by this share, which is arithmetic


@dataclass(frozen=True)
class Rule:
    small: tuple[int, int] | None = None  # figures in this range are hidden
    percent: float | None = None  # of the p% rule
    every: int | None = None  # cells are known at every so many steps, and totals always
    complements: bool = False
    perturbation: str | None = None
    base: int = 5
    told_range: tuple[float, float] | None = None
    told_rounding: bool = False


SMALL = Rule(small=(1, 9), told_range=(1, 9))
COMPLEMENTS = Rule(small=(1, 4), complements=True)
DOMINANCE = Rule(percent=15, complements=True)
USELESS = (0, 1e9)
RULES = {
    "small": replace(SMALL, told_range=None),
    "small-told": SMALL,
    "under-5": Rule(small=(0, 4)),
    "complements": COMPLEMENTS,
    "complements-told": replace(COMPLEMENTS, told_range=(1, 4)),
    "complements-useless": replace(COMPLEMENTS, told_range=USELESS),
    "dominance": DOMINANCE,
    "dominance-useless": replace(DOMINANCE, told_range=USELESS),
    "rounding": replace(SMALL, perturbation="rounding"),
    "rounding-told": replace(SMALL, perturbation="rounding", told_rounding=True),
    "random-rounding": replace(SMALL, perturbation="random-rounding"),
    "random-rounding-told": replace(SMALL, perturbation="random-rounding", told_rounding=True),
    "noise": replace(SMALL, perturbation="noise", base=3),
    "noise-told": replace(SMALL, perturbation="noise", base=3, told_rounding=True),
    "every-4": Rule(every=4),
    "every-12": Rule(every=12),
}
RANGE_CHECKS = {  # a rule with a range, and the same cells with none
    "A true but useless range": {
        "dominance-useless": "dominance",
        "complements-useless": "complements",
    },
    "A range that complements exceed": {"complements-told": "complements"},
}
TABLES: dict[str, tuple[Callable[..., Records], str]] = {
    "employment": (tables.employment, "dominance every-12"),
    "capital": (tables.capital, "dominance dominance-useless every-4"),
    "research": (tables.research, "dominance dominance-useless"),
    "groceries": (tables.groceries, "dominance"),
    "listings": (tables.listings, "every-12"),
    "murders": (tables.murders, "small small-told under-5 complements complements-told"),
    "strikes": (
        tables.strikes,
        "small complements complements-told complements-useless "
        "rounding random-rounding-told noise",
    ),
    "ohio": (
        tables.ohio,
        "small-told complements complements-told rounding rounding-told random-rounding noise-told",
    ),
}
# Set apart before any method had run on any table. Nothing is to be tuned on them.
HELD_BACK: dict[str, tuple[Callable[..., Records], str]] = {
    "flights": (tables.flights, "dominance dominance-useless"),
    "rodents": (tables.rodents, "small complements complements-told random-rounding"),
    "tourism": (tables.tourism, "every-4 every-12"),
    "tuberculosis": (
        tables.tuberculosis,
        "small-told complements complements-told rounding rounding-told noise every-4",
    ),
}
NEEDS_FOLDER = ("ohio",)


class Axis(NamedTuple):
    """A mode's labels, the fine ones first."""

    labels: pd.Index
    counting: sparse.csr_array  # labels x fine labels
    sums: sparse.csr_array  # a row for each total: itself and its parts
    parents: dict[Any, str]


def axis_of(records: Records, mode: str) -> Axis:
    fine = pd.Index(records.rows[mode].unique()).sort_values()
    parents = {}
    if mode in records.subtotals:
        parents = records.rows.groupby(mode)[records.subtotals[mode]].first().to_dict()
        parents |= dict.fromkeys(sorted(set(parents.values())), TOTAL)
    elif records.totals and not (records.timed and mode == records.modes[-1]):
        parents = dict.fromkeys(fine, TOTAL)
    labels = pd.Index([*parents, TOTAL]) if parents else fine
    parts, own = np.zeros((len(labels), len(labels))), np.eye(len(labels))
    parts[labels.get_indexer(list(parents.values())), np.arange(len(parents))] = 1
    counting, sums = np.linalg.inv(own - parts)[:, : len(fine)], (own + parts)[len(fine) :]
    return Axis(labels, sparse.csr_array(counting.round()), sparse.csr_array(sums), parents)


def crossed(matrices: list[sparse.csr_array]) -> sparse.csr_array:
    return reduce(partial(sparse.kron, format="csr"), matrices)


class Table:
    """Every figure that an office could publish from some records."""

    def __init__(self, records: Records) -> None:
        self.records, self.modes = records, list(records.modes)
        self.axes = [axis_of(records, mode) for mode in self.modes]
        self.shape = tuple(axis.counting.shape[1] for axis in self.axes)
        self.counting = crossed([axis.counting for axis in self.axes])
        labels = pd.MultiIndex.from_product([axis.labels for axis in self.axes], names=self.modes)
        self.labels = labels.to_frame(index=False)
        self.is_cell = np.ones(len(labels), bool)
        codes = []
        for mode, axis, size in zip(self.modes, self.axes, self.shape, strict=True):
            self.is_cell &= axis.labels.get_indexer(self.labels[mode]) < size
            codes.append(axis.labels.get_indexer(records.rows[mode]))
        self.cell_of_row = np.ravel_multi_index(codes, self.shape)
        self.values = self.added_up("value")

    def added_up(self, column: str) -> np.ndarray:
        cells = np.bincount(self.cell_of_row, self.records.rows[column], self.counting.shape[1])
        return self.counting @ cells

    def sums(self) -> sparse.csr_array:
        same = [sparse.eye_array(len(axis.labels), format="csr") for axis in self.axes]
        along = (crossed([*same[:m], a.sums, *same[m + 1 :]]) for m, a in enumerate(self.axes))
        return sparse.vstack(list(along), "csr")

    def contributions(self, rng: np.random.Generator) -> sparse.csr_array:
        if self.records.contributor is None:
            series = self.values[self.is_cell].reshape(-1, self.shape[-1])
            return self.counting @ disclosure.simulated_contributions(series, rng)
        rows = self.records.rows
        who, names = pd.factorize(rows[self.records.contributor])
        entries = rows["value"].to_numpy(float), (self.cell_of_row, who)
        return self.counting @ sparse.csr_array(entries, (self.counting.shape[1], len(names)))


class Publication(NamedTuple):
    rows: pd.DataFrame
    settings: dict[str, Any]
    scored: np.ndarray  # the rows of hidden cells


def publish(table: Table, rule: Rule, seed: int) -> Publication:
    rng, values = np.random.default_rng(seed), table.values
    if rule.small:
        hidden = (values >= rule.small[0]) & (values <= rule.small[1])
    elif rule.percent:
        hidden = disclosure.dominated(table.contributions(rng), rule.percent)
    else:
        step = np.arange(len(values)) % table.shape[-1]
        hidden = table.is_cell & (step % rule.every != seed % rule.every)
    if rule.complements:
        hidden = disclosure.with_complements(values, hidden, table.sums())
    if rule.perturbation:
        values = disclosure.PERTURBATIONS[rule.perturbation](values, rule.base, rng)
    mark = NOT_COLLECTED if rule.every else WITHHELD
    rows = table.labels.assign(value=np.where(hidden, mark, values.astype(np.int64).astype(str)))

    records, axes = table.records, dict(zip(table.modes, table.axes, strict=True))
    settings: dict[str, Any] = {
        "modes": table.modes,
        "value": "value",
        "ordered": table.modes[-1:] * records.timed,
        "totals": {m: TOTAL for m in axes if axes[m].parents and m not in records.subtotals}
        or None,
        "maps": [
            pd.DataFrame(axes[mode].parents.items(), columns=[mode, "parent"])
            for mode in records.subtotals
        ],
        "withheld": rule.told_range,
        "random_state": seed,
    }
    if rule.told_rounding:
        settings["rounded"] = disclosure.declared_step(rule.perturbation, rule.base)
    if records.indicator:
        rows[records.indicator] = table.added_up(records.indicator)
        settings["indicator"] = records.indicator
    return Publication(rows, settings, hidden & table.is_cell)


def estimates(publication: Publication, method: str) -> tuple[pd.DataFrame, float | None]:
    """For the scored rows, and the PoF that the method states."""
    rows, settings, scored = publication
    if hasattr(mtc, "fill"):
        result = mtc.fill(rows, method=method, **settings)
        found = result.to_table()[scored]
    else:
        result, modes = mtc.complete(rows, method=method, **settings), settings["modes"]
        cells = result.to_frame(basis=True).rename(columns={"value": "estimate"})
        text = dict.fromkeys(modes, str)
        found = rows.loc[scored, modes].astype(text).merge(cells.astype(text), how="left")
    if found["estimate"].isna().any():
        raise ValueError(f"{found['estimate'].isna().sum()} hidden cells have no estimate.")
    return found, result.diagnostics.get("estimated_pof")


def measure(table: Table, publication: Publication, method: str) -> dict[str, float]:
    start = time.perf_counter()
    found, stated = estimates(publication, method)
    seconds, truth = time.perf_counter() - start, table.values[publication.scored]
    errors = found["estimate"].to_numpy(float) - truth
    scores = {
        f"WAPE {method}": np.abs(errors).sum() / truth.sum(),
        f"PoF {method}": 1 - np.linalg.norm(errors) / np.linalg.norm(truth),
    }
    if method != "auto":
        return scores
    uncertain = (found["basis"] != "determined").to_numpy()
    if uncertain.any():
        lower, upper = found.loc[uncertain, ["lower", "upper"]].to_numpy(float).T
        miss = np.abs(truth[uncertain] - truth[uncertain].clip(lower, upper))
        scores["auto holds"] = np.mean(miss <= SLACK * (1 + truth[uncertain]))
        scores["auto score"] = np.mean(upper - lower + MISS_PENALTY * miss)
    return scores | {"auto stated": np.nan if stated is None else stated, "auto seconds": seconds}


def cases(args: argparse.Namespace) -> Iterator[tuple[str, Table, str]]:
    for name, (load, suited) in (HELD_BACK if args.held_back else TABLES).items():
        rules = [rule for rule in suited.split() if rule in (args.rules or RULES)]
        if name not in (args.tables or [name]) or not rules:
            continue
        if name in NEEDS_FOLDER and not args.data:
            print(f"{name} is left out: it needs --data.", file=sys.stderr)
            continue
        table = Table(load(args.data) if name in NEEDS_FOLDER else load())
        yield from ((name, table, rule) for rule in rules)


def run(name: str, table: Table, rule: str, seed: int, methods: list[str]) -> dict[str, Any]:
    publication = publish(table, RULES[rule], seed)
    row = {"table": name, "rule": rule, "cells hidden": publication.scored.sum()}
    if table.records.timed:
        hidden = publication.scored[table.is_cell].reshape(-1, table.shape[-1])
        positive = table.values[table.is_cell].reshape(hidden.shape) > 0
        row["cells unseen"] = 1 - (positive & ~hidden).any(1)[hidden.any(1)].mean()
    needs_met = dict.fromkeys(("raking", "even-split"), table.records.totals)
    needs_met["interpolate"] = table.records.timed
    for method in methods:
        if not needs_met.get(method, True):
            continue
        try:
            row |= measure(table, publication, method)
        except Exception as error:  # one failure should not cost the other figures
            row["failed"] = True
            print(f"{name}, {rule}, {method} failed: {error!r}", file=sys.stderr)
    return row


def report(rows: pd.DataFrame, simulated: set[str]) -> None:
    means = (
        rows.drop(columns="failed", errors="ignore").groupby(["table", "rule"], sort=False).mean()
    )
    wape = means.filter(like="WAPE")
    if "WAPE auto" in wape and wape.shape[1] > 1:
        means["WAPE auto/best"] = wape["WAPE auto"] / wape.drop(columns="WAPE auto").min(axis=1)
    groups = ["cells", "WAPE", "PoF", "auto"]
    shown = means[sorted(means, key=lambda column: groups.index(column.split()[0]))]
    shown.columns = pd.MultiIndex.from_tuples([tuple(column.split()) for column in shown])
    formats = {("cells", "hidden"): "{:.0f}".format, ("auto", "seconds"): "{:.1f}".format}
    print(shown.to_string(float_format="{:.3f}".format, formatters=formats, na_rep="-"))
    print("\nunseen: the share of series with gaps that show no figure above zero.")
    print("holds, score: coverage and interval score of 90% intervals, on uncertain cells.")
    if simulated:
        print(f"Dominance is among simulated contributors in: {', '.join(sorted(simulated))}.")
    errors = wape.get("WAPE auto", {})
    for title, pairs in RANGE_CHECKS.items():
        ratios = [
            f"  {name}, {rule}: {errors[name, rule] / errors[name, pairs[rule]]:.3f}"
            for name, rule in means.index
            if rule in pairs and (name, pairs[rule]) in errors
        ]
        if ratios:
            print(f"\n{title}: auto's WAPE over that with no range", *ratios, sep="\n")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="holds ohio-lung-cancer.csv")
    parser.add_argument("--tables", nargs="+", choices=[*TABLES, *HELD_BACK])
    parser.add_argument("--rules", nargs="+", choices=RULES, help="of those that suit each table")
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="figures are their mean")
    parser.add_argument("--held-back", action="store_true", help="run the tables set apart")
    args = parser.parse_args()
    if other := set(args.tables or ()) - set(HELD_BACK if args.held_back else TABLES):
        parser.error(f"--held-back runs {', '.join(HELD_BACK)}, and only it does: {sorted(other)}")
    warnings.simplefilter("ignore", mtc.DataWarning)
    rows, simulated = [], set()
    for name, table, rule in cases(args):
        rows += [run(name, table, rule, seed, args.methods) for seed in args.seeds]
        if RULES[rule].percent and not table.records.contributor:
            simulated.add(name)
    if not rows:
        parser.error("none of those rules suits those tables")
    report(pd.DataFrame(rows), simulated)
    return int(any("failed" in row for row in rows))


if __name__ == "__main__":
    sys.exit(main())
