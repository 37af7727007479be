"""What must hold of any ragged hierarchy, at any magnitude, with or without rounding."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import mtc
from mtc.runtime.errors import DataWarning

pytestmark = pytest.mark.filterwarnings("error::mtc.runtime.errors.DataWarning")
SEEDS = range(6)  # which take every mix of one size or many, and one mode of totals or two


@dataclass
class Tree:
    """A row for each node, year and any sex. `truth` is exact, and `n` is as it was published."""

    rows: pd.DataFrame
    parents: dict[str, str]

    @classmethod
    def grown(cls, seed, coded=True, step=0, mixed=False, hidden=0.2, years=6, crossed=False):
        """The cells are of one size from 1 to 1e12, or if `mixed` each leaf has its own."""
        rng, parents, nodes = np.random.default_rng(seed), {}, {}
        words = iter(
            rng.permutation([a + b + c for a in "BDFGKLMPRV" for b in "aeiou" for c in "lmnrx"])
        )
        size = 10 ** rng.uniform(np.log10(20 * step + 1), 11)

        def grow(code, depth):
            name = code or "Total" if coded else next(words)
            nodes[name] = None  # a total stands above its parts
            if depth and (depth == 3 or rng.random() < 0.4):
                own = 10 ** rng.uniform(0, 11) if mixed else size * rng.lognormal(0, 0.7)
                nodes[name] = rng.poisson(own * rng.lognormal(0, 0.3, (years, 1 + crossed)))
                return name
            children = [grow(f"{code}{n + 1}", depth + 1) for n in range(rng.integers(2, 5))]
            parents.update(dict.fromkeys(children, name))
            nodes[name] = sum(nodes[child] for child in children)
            return name

        grow("", 0)
        table, sexes = np.array(list(nodes.values())), ["F"]
        if crossed:
            table, sexes = np.dstack([table, table.sum(2)]), ["F", "M", "Total"]
        labels = {"item": list(nodes), "year": range(2010, 2010 + years), "sex": sexes}
        rows = pd.MultiIndex.from_product(labels.values(), names=list(labels)).to_frame(index=False)
        rows["truth"] = table.ravel()
        shown = (rows["truth"] + step // 2) // step * step if step else rows["truth"]
        rows["n"] = shown.astype(str).mask(rng.random(len(rows)) < hidden, "(D)")
        rows["is_total"] = rows["item"].isin(parents.values()) | (rows["sex"] == "Total")
        return cls(rows if crossed else rows.drop(columns="sex"), parents)

    def filled(self, **settings):
        result = mtc.fill(
            self.rows.drop(columns=["truth", "is_total"]), **{"method": "raking"} | settings
        )
        return result.to_table().assign(truth=self.rows["truth"], is_total=self.rows["is_total"])

    def misses(self, table):
        """How far each total's estimate lies above the sum of its parts'."""
        values = table.pivot(index="item", columns=list(self.rows)[1:-3], values="estimate")
        sums = values.groupby(self.parents).sum()
        return (values.loc[sums.index] - sums).to_numpy()


def assert_roles(table):
    assert (table["role"] == "total").tolist() == table["is_total"].tolist()


def assert_proven(table):
    hidden = table[table["n"] == "(D)"]
    wrong = ~((hidden["lower"] <= hidden["truth"]) & (hidden["truth"] <= hidden["upper"]))
    assert not wrong.any(), hidden[wrong].to_string()
    assert ((hidden["lower"] <= hidden["estimate"]) & (hidden["estimate"] <= hidden["upper"])).all()
    assert_determined_rightly(table)


def assert_determined_rightly(table):
    fixed = table[table["basis"] == "determined"]
    assert fixed["estimate"].tolist() == fixed["truth"].tolist()


def varied(seed):
    return {"mixed": seed % 2 == 1, "crossed": seed % 3 == 0}


@pytest.mark.parametrize("seed", [*SEEDS, 11])  # in 11, one part is all but the whole
def test_coded_totals_are_found_and_met_and_their_bounds_hold(seed):
    tree = Tree.grown(seed, **varied(seed))
    table = tree.filled(level=1)
    assert_roles(table)
    assert_proven(table)
    assert np.abs(tree.misses(table)).max() <= 1e-9 * table["truth"].max()


@pytest.mark.parametrize("step", [0, 10])
@pytest.mark.parametrize("seed", SEEDS)
def test_totals_are_found_by_arithmetic_alone(seed, step):
    tree = Tree.grown(seed, coded=False, step=step, hidden=0.05, years=12, crossed=seed % 3 == 0)
    table = tree.filled(level=1)
    assert_roles(table)
    assert_proven(table)


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("seed", SEEDS)
def test_rounding_hides_no_total_and_determines_nothing(seed, declared):
    step = (5, 10, 100)[seed // 2]
    tree = Tree.grown(seed, step=step, **varied(seed))
    table = tree.filled(level=1, rounded=step if declared else None)
    assert_roles(table)
    assert_proven(table)
    assert "determined" not in set(table["basis"])


@pytest.mark.parametrize("seed", SEEDS)
def test_no_total_is_found_where_there_is_none(seed):
    tree = Tree.grown(seed, False, 10 * (seed % 4 == 0), seed % 2 == 1, 0.1, years=2 + seed)
    tree.rows = tree.rows[~tree.rows["is_total"]].reset_index(drop=True)
    assert_roles(tree.filled(method="midpoint", withheld=(0, 1e13)))


@pytest.mark.parametrize("seed", SEEDS)
def test_whole_numbers_meet_every_total_withheld_or_not(seed):
    tree = Tree.grown(seed, hidden=0.45, **varied(seed))
    table = tree.filled(whole=True, maps=tree.parents)
    assert not (table["estimate"] % 1).any() and not tree.misses(table).any()
    assert_determined_rightly(table)


@pytest.mark.parametrize("seed", SEEDS)
def test_bounds_hold_where_half_of_all_figures_are_withheld(seed):
    tree = Tree.grown(seed, hidden=0.5, years=3, **varied(seed))
    assert_proven(tree.filled(level=1, maps=tree.parents))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_wrong_total_is_reported_and_proves_nothing(seed):
    """Its published parts alone exceed it, so the figures show that it is wrong."""
    tree = Tree.grown(seed, hidden=0.25, crossed=seed % 2 == 0)
    rows, shown = tree.rows, tree.rows["n"] != "(D)"
    contexts = list(rows)[1:-3]
    parts = rows[shown].assign(item=rows["item"].map(tree.parents)).groupby(["item", *contexts])
    parts = parts["truth"].sum().reindex(pd.MultiIndex.from_frame(rows[["item", *contexts]]))
    wrong = np.random.default_rng(seed).choice(np.flatnonzero(shown & (parts.to_numpy() > 20)))
    rows.loc[wrong, "n"] = str(int(parts.iloc[wrong] // 2))
    with pytest.warns(DataWarning, match="disagrees? with other published figures"):
        assert_proven(tree.filled(level=1, maps=tree.parents))


@pytest.mark.parametrize("seed", [4, 6, 20])
def test_nested_totals_are_found_in_any_order_of_rows(seed):
    tree = Tree.grown(seed, coded=False, hidden=0.03, years=30)
    tree.rows = tree.rows.sample(frac=1, random_state=0).reset_index(drop=True)
    assert_roles(tree.filled())


@pytest.mark.parametrize("seed", [7, 37])
def test_a_sum_that_is_nowhere_seen_whole_proves_nothing(seed):
    """With three years and no names to go by, a run may take in the wrong labels."""
    assert_proven(Tree.grown(seed, coded=False, hidden=0.1, years=3).filled(level=1))


def test_a_withheld_total_of_rounded_parts_has_an_interval_of_some_width():
    hidden = Tree.grown(4, step=5, hidden=0.3).filled(method="auto").query("n == '(D)'")
    assert (hidden["lower"] < hidden["upper"]).all()
