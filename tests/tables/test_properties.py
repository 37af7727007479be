"""Seeded random tables: hierarchies in many layouts, tables without totals, and mangled files."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import mtc
from mtc.report.understanding import understanding
from mtc.runtime.errors import DataWarning, InputError
from mtc.tables.problem.build import build_problem
from mtc.tables.reading.reader import read_table

YEARS = list(range(2016, 2022))
seeds = st.integers(0, 10**6)


def examples(count):
    checks = [HealthCheck.function_scoped_fixture, HealthCheck.too_slow]
    return settings(
        max_examples=count,
        derandomize=True,
        database=None,
        phases=[Phase.generate],  # shrinking a failure would take minutes
        deadline=None,
        suppress_health_check=checks,
    )


@st.composite
def trees(draw):
    """Each code's children, parents first. A child's code is its parent's and one more digit."""
    tree, waiting = {}, ["7"]
    while waiting:
        code = waiting.pop()
        branches = len(code) < 2 or (len(code) < 4 and len(tree) < 12 and draw(st.booleans()))
        tree[code] = [f"{code}{n + 1}" for n in range(draw(st.integers(2, 4)) * branches)]
        waiting += tree[code][::-1]
    return tree


def word(code):
    """A name that says nothing of the hierarchy, and sorts as the code does."""
    return "".join("_bcdfgh-k"[int(digit)] + "a" for digit in code).title()


def hierarchy(counts, tree, seed):
    """The table, and its rows with one figure in ten withheld, subtotals among them."""
    table = counts(400, seed, item=[word(code) for code in tree if not tree[code]], year=YEARS)
    for code in (code for code in reversed(tree) if tree[code]):
        table.total("item", word(code), list(map(word, tree[code])))
    rows = table.published(0)
    rows.loc[np.random.default_rng(seed).random(len(rows)) < 0.1, "n"] = "*"
    return table, rows


def laid_out(layout, tree, rows):
    """A table, and any maps."""
    codes = {word(code): code for code in tree}
    order = list(codes)[:: -1 if layout == "subtotals below" else 1]
    rows = rows.sort_values("item", key=lambda items: items.map(order.index), kind="stable")
    if layout == "map":
        pairs = [(word(child), word(code)) for code in tree for child in tree[code]]
        return rows.sample(frac=1, random_state=0), [
            pd.DataFrame(pairs, columns=["item", "parent"])
        ]
    if layout.endswith("codes"):
        width = 4 * (layout == "padded codes")
        rows = rows.assign(code=[codes[item].ljust(width, "0") for item in rows["item"]])
        return rows[["code", "item", "year", "n"]].sample(frac=1, random_state=0), []
    wide = rows.pivot(index="item", columns="year", values="n").loc[order].reset_index()
    if layout == "indented":
        wide["item"] = ["  " * (len(codes[item]) - 1) + item for item in wide["item"]]
    return wide, []


STATED = ["map", "codes", "padded codes", "indented"]


@pytest.mark.parametrize("layout", STATED)
@examples(8)
@given(tree=trees(), seed=seeds)
def test_a_hierarchy_that_the_layout_shows_is_read_whole(layout, counts, read, tree, seed):
    table, rows = hierarchy(counts, tree, seed)
    laid, maps = laid_out(layout, tree, rows)
    assert table.check(read(laid, maps=maps)) == set(rows["n"][len(table.cells) :]) - {"*"}


@pytest.mark.parametrize("layout", ["subtotals above", "subtotals below"])
@examples(8)
@given(tree=trees(), seed=seeds)
def test_so_is_one_that_only_the_figures_show(layout, counts, read, tree, seed):
    table, rows = hierarchy(counts, tree, seed)
    laid, _ = laid_out(layout, tree, rows)
    assert table.check(read(laid)) == set(rows["n"][len(table.cells) :]) - {"*"}


@examples(5)
@given(tree=trees(), seed=seeds, layout=st.sampled_from(STATED))
def test_it_gives_the_answer_of_clean_cells_totals_and_maps(counts, save, tree, seed, layout):
    table, rows = hierarchy(counts, tree, seed)
    clean = rows.assign(n=pd.to_numeric(rows["n"], errors="coerce")).astype({"year": int})
    coarse, maps, alike = [], [], {"method": "raking", "level": 1}
    for depth in {len(code) for code in tree if tree[code]}:
        above = {word(c): word(c[:depth]) for c in tree if not tree[c] and len(c) > depth}
        level = clean[clean["item"].isin(above.values())]
        coarse.append(level.rename(columns={"item": f"level {depth}"}))
        maps.append(pd.DataFrame(above.items(), columns=["item", f"level {depth}"]))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*are not in this map")  # the leaves of higher levels
        expected = mtc.complete(clean[: len(table.cells)], coarse, maps=maps, **alike).to_frame()
    laid, maps = laid_out(layout, tree, rows)
    found = mtc.complete(save(laid.to_csv(index=False)), maps=maps, **alike).to_frame()
    assert found["item"].tolist() == expected["item"].tolist()
    np.testing.assert_allclose(found.iloc[:, 2], expected["n"], rtol=1e-4)
    np.testing.assert_allclose(found[["lower", "upper"]], expected[["lower", "upper"]], rtol=1e-4)


LABELS = {
    "names": lambda count: [word(f"{n + 64:o}") for n in range(count)],
    "numbers": lambda count: list(range(1, count + 1)),
    "round codes": lambda count: list(range(100, 100 + 5 * count, 5)),
    "years": lambda count: list(range(2000, 2000 + count)),
}


@examples(60)
@given(
    kind=st.sampled_from(list(LABELS)),
    shape=st.tuples(st.integers(2, 30), st.integers(1, 8)),
    mean=st.sampled_from([0.3, 3, 40, 5000]),
    share=st.sampled_from([0, 0.2, 0.6]),
    seed=seeds,
)
def test_a_table_without_totals_has_none(counts, kind, shape, mean, share, seed):
    table = counts(mean, seed, item=LABELS[kind](shape[0]), group=list("abcdefgh")[: shape[1]])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*may be a total", DataWarning)
        problem, _ = build_problem(table.published(share), modes=["item", "group"])
    assert (problem.shape, problem.views, problem.totals) == (shape, (), None)


texts = st.text(st.sampled_from(list("abcXYZ é東,;|\t\"'\n#.-01")), max_size=8).map("q{}q".format)


@examples(40)
@given(
    labels=st.lists(texts, min_size=2, max_size=6, unique=True),
    values=st.lists(st.floats(-1e12, 1e12), min_size=12, max_size=12),
    sep=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    ending=st.sampled_from(["\n", "\r\n"]),
)
def test_what_pandas_writes_is_read_back(save, labels, values, sep, encoding, ending):
    days = pd.to_datetime(["2020-01-31", "2020-02-13"])
    rows = pd.MultiIndex.from_product([labels, days], names=["place", "date"]).to_frame(False)
    rows["value"] = [0.5, *values[1 : len(rows)]]  # the first settles the decimal mark
    text = rows.to_csv(index=False, sep=sep, lineterminator=ending)
    pd.testing.assert_frame_equal(read_table(save(text.encode(encoding))), rows, check_exact=True)


SAMPLES = [
    "county,year,n\nAsh,2020,<5\nElm,2020,12\nTotal,2020,15\nAsh,2021,7\nElm,2021,*\nTotal,2021,9",
    "Title\n\nitem,2020,2021,Total\nAll,30,40,70\n  a,10,(D),25\n  b,20,25,45\nNote: simulated",
    "state,county,age,n\nN,Ash,0-4,3\n,Ash,5+,4\n,Ash,All,7\nS,Elm,0-4,*\n,Elm,5+,9\n,Elm,All,11",
    "Year,Month,Day,place,n\n2020,1,30,a,3\n2020,1,31,a,\n2020,2,1,a,5\n2020,2,1,b,6",
    "freq,sex,geo\\time\t2020W01 \t2020W02 \nW,F,XA\t4 p\t: \nW,M,XA\t: c\t3 \nW,T,XA\t9 \t8 ",
    '"Notes"\t"Year"\t"Year Code"\tDeaths\tPopulation\n\t"2020"\t"2020"\t14\t90\n'
    '\t"2021"\t"2021"\tSuppressed\t91\n"Total"\t\t\t21\t181\n"---"\n"Show Zero Values: True"',
    'GeoFIPS,GeoName,Region,LineCode,Description,Unit,2020,2021\n "77000",Zed,1,1,All,jobs,9,8\n'
    ' "77001",Ash,1,1,All,jobs,(D),3\n "77003",Elm,1,1,All,jobs,4,(L)\n"Note: simulated"',
    "area_fips,own_code,industry_code,agglvl_code,size_code,qtr,disclosure_code,month1_emplvl\n"
    "77000,5,10,51,0,1,,9\n77001,5,10,71,0,1,N,0\n77003,5,10,71,0,1,,4\n77003,5,11,74,0,1,,4",
]
PIECES = ["", "", ",", "\t", "\n", '"', " ", "0", "-1", "1e99", "Total", "<", "é", "\0", "2020-13"]
edits = st.tuples(
    st.integers(0, 400), st.sampled_from([0, 1, 2, 5, 20, 400]), st.sampled_from(PIECES)
)


@examples(150)
@given(text=st.sampled_from(SAMPLES), edits=st.lists(edits, min_size=1, max_size=3))
def test_a_mangled_file_gives_a_problem_or_an_input_error(save, text, edits):
    for place, length, piece in edits:
        place %= len(text) + 1
        text = text[:place] + piece + text[place + length :]
    with warnings.catch_warnings(), contextlib.suppress(InputError):
        warnings.simplefilter("ignore", DataWarning)
        problem, value = build_problem(save(text))
        assert understanding(problem, value).startswith(f"Read '{value}' by ")
        assert np.isfinite(problem.observed.values).all()
