"""Totals that stand among a table's rows."""

import numpy as np
import pandas as pd
import pytest

import mtc
from mtc.runtime.errors import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::mtc.runtime.errors.DataWarning")
COUNTIES = ["Ash", "Elm", "Oak", "Yew", "Fir", "Box"]
YEARS = [2018, 2019, 2020, 2021]


@pytest.fixture
def table(counts):
    return counts(county=COUNTIES, year=YEARS)


@pytest.fixture
def states(table):
    return table.total("county", "North", COUNTIES[:3]).total("county", "South", COUNTIES[3:])


def completed(rows, *others, **settings):
    frame = mtc.complete(rows, *others, **settings).to_frame(basis=True)
    return frame.set_index(list(frame)[: list(frame).index("observed") - 1])


@pytest.mark.parametrize(
    "label", ["Total", "ALL", "All counties", "T", "Insgesamt", "合計", "Total [1]", ""]
)
def test_a_total_is_known_by_its_word_even_where_every_sum_has_a_gap(label, table, read):
    table.total("county", label).confirm(problem := read(table.published(0.45)), 0.45)
    assert "is a total, according to the wording" in problem.notes[-1]


@pytest.mark.parametrize("label", ["Ohio", "Cyfanswm", "39000"])
def test_any_other_total_is_known_by_arithmetic(label, table, read):
    table.total("county", label).confirm(problem := read(table.published(0.1)), 0.1)
    assert f"'{label}' is a total, according to how the figures add up" in problem.notes[-1]


@pytest.mark.parametrize(
    ("name", "labels", "total"),
    [
        ("year", YEARS, "All years"),
        ("year", YEARS, "2018-2021"),
        ("date", ["2020-01-01", "2020-01-02", "2020-01-03"], "Total"),
        ("sex", ["Female", "Male"], "Both sexes"),
        ("sex", [1, 2], 0),
        ("age", [0, 1, 2, 3, "4+"], 999),
        ("state", ["Ohio"], "Total"),
    ],
)
def test_any_column_may_have_one(name, labels, total, counts, read):
    table = counts(county=COUNTIES, **{name: labels}).total(name, total)
    table.confirm(read(table.published(0.1)), 0.1)


def test_a_withheld_cell_is_what_its_total_leaves(table):
    rows = table.total("county", "Total").published(0)
    rows.loc[5, "n"] = "(D)"
    cells = completed(rows)
    assert cells["n"].to_dict() == pytest.approx(table.cells.to_dict())
    assert cells["basis"].value_counts().to_dict() == {"given": 23, "determined": 1}


def test_a_total_in_the_table_and_in_a_coarse_one_counts_once():
    rows = pd.DataFrame({"town": np.repeat(["Ash", "Elm"], 3), "sex": ["All", "F", "M"] * 2})
    totals = pd.DataFrame({"town": ["Ash", "Elm"], "n": [84, 30]})
    cells = completed(rows.assign(n=[84, "*", "*", 30, "*", "*"]), [totals])
    assert cells["n"].groupby("town").sum().tolist() == pytest.approx([84, 30])


def test_labels_that_only_sound_like_totals_stay(counts, read):
    table = counts(county=["Allen", "All Saints", "Total Wine", "T", "Elm", "Oak"], year=YEARS)
    table.confirm(read(table.published()))


@pytest.mark.parametrize("name", ["year", "code"])
def test_a_round_label_does_not_total_its_neighbour_of_like_size(name, counts, read):
    table = counts(county=[*COUNTIES, "Ivy", "Bay"], **{name: [2019, 2020, 2021]})
    table.rows["n"] = table.cells[:] = 5000 + np.random.default_rng(0).integers(-40, 40, 24)
    table.confirm(read(table.published(0)), 0)


def test_a_total_that_the_figures_leave_in_doubt_is_pointed_out(counts, read):
    rows = counts(7, county=COUNTIES, year=YEARS).total("county", "Ohio").rows
    rows["n"] = rows["n"].astype(object).mask(rows["n"] < 11, "<11")
    with pytest.warns(DataWarning, match="'Ohio' in 'county' may be a total.*--total"):
        assert read(rows).shape == (7, 4)
    assert read(rows, totals={"county": "Ohio"}).shape == (6, 4)


def test_the_total_of_rates_is_no_sum(table, read):
    rates = table.total("county", "Total").rows.assign(n=np.linspace(18, 22, 28).round(1))
    with pytest.warns(DataWarning, match="'Total' in 'county' may be a total"):
        assert not read(rates).views


def test_the_setting_overrides_what_is_found(table, read):
    rows = table.total("county", "Total").total("year", "Total").published()
    assert read(rows, totals=False).shape == (7, 5)
    assert read(rows, totals={"year": False}).shape == (6, 5)
    with pytest.raises(InputError, match="table.csv: Unknown county 'Totl'. Did you mean 'Total'"):
        read(rows, totals={"county": "Totl"})
    with pytest.raises(InputError, match="Unknown column in totals 'state'"):
        read(rows, totals={"state": "Total"})


@pytest.mark.parametrize("across", ["year", "county"])
def test_margins_on_both_sides_of_a_wide_table(across, table, read):
    rows = table.total("county", "Total").total("year", "Total").published().astype(str)
    (down,) = {"year", "county"} - {across}
    wide = rows.pivot(index=down, columns=across, values="n").reset_index()
    table.confirm(read(wide, read={"wide": across}))


def test_margins_alone_give_the_cells_between_them(counts, read):
    table = counts(county=COUNTIES, sex=["F", "M"], age=["young", "old"])
    rows = table.total("sex", "All").total("age", "All").rows[len(table.cells) :]
    problem = read(rows)
    assert (len(problem.observed), table.check(problem)) == (0, set(rows["n"]))


@pytest.mark.parametrize("word", ["Total", "", "Cyfanswm"])
def test_a_state_column_beside_the_counties(word, states, read):
    rows = states.published(0.1)
    above = dict(zip(COUNTIES, ["North"] * 3 + ["South"] * 3, strict=True))
    rows.insert(0, "state", rows["county"].replace(above))
    states.confirm(read(rows.replace({"county": {"North": word, "South": word}})), 0.1)


def test_a_county_that_every_state_has_is_no_total(table, read):
    rows = table.published().assign(state=np.repeat(["N", "S"], 12)).replace("Yew", "Ash")
    problem = read(rows)
    assert problem.modes[0].labels.tolist() == ["Ash, N", "Ash, S", "Box", "Elm", "Fir", "Oak"]
    assert not problem.views


def test_a_pivot_table_writes_each_state_once(states, read):
    wide = states.published().pivot(index="county", columns="year", values="n")
    wide = wide.loc[[*COUNTIES[:3], "North", *COUNTIES[3:], "South"]].reset_index()
    wide.insert(0, "state", ["North", "", "", "", "South", "", "", ""])
    states.confirm(read(wide.replace({"county": {"North": "Total", "South": "Total"}})))


@pytest.mark.parametrize("seed", range(3))
def test_subtotals_are_found_wherever_they_stand(seed, states, read):
    rows = states.total("county", "Land").published(0)
    states.confirm(read(rows.sample(frac=1, random_state=seed)), 0)


def test_the_census_bureaus_industry_codes(counts, read):
    table = counts(state=COUNTIES, naics=["1131//", "1132//", "114///", "311///", "321///"])
    table.total("naics", "113///", ["1131//", "1132//"])
    table.total("naics", "11----", ["113///", "114///"])
    table.total("naics", "31----", ["311///", "321///"]).total("naics", "------")
    table.confirm(read(table.published()))


@pytest.mark.parametrize(
    "bands",
    [
        ["Under 5 years", "5-14 years", "15-64 years", "65 years and over", "0-14 years", "15+"],
        ["Y_LT5", "Y5-14", "Y15-64", "Y_GE65", "Y_LT15", "Y_GE15"],
    ],
)
def test_wide_age_bands_total_the_narrow_ones(bands, counts, read):
    table = counts(county=COUNTIES, age=[*bands[:4], "Unknown"])
    table.total("age", bands[4], bands[:2]).total("age", bands[5], bands[2:4])
    table.total("age", "All ages").confirm(read(table.published(0.3)), 0.3)


def split_twice(counts, name="group", first=("F", "M"), second=("young", "middle", "old")):
    table = counts(county=COUNTIES, **{name: [*first, *second]})
    cells = table.cells.unstack()
    cells[first[-1]] += 2000 - cells[list(first)].sum(axis=1) + 37 * np.arange(6)
    cells[second[-1]] += cells[list(first)].sum(axis=1) - cells[list(second)].sum(axis=1)
    table.rows["n"] = table.cells[:] = cells.stack()[table.cells.index].to_numpy()
    return table.total(name, "Total", first)


@pytest.mark.parametrize(
    "labels", [(), ("age", ("0-17", "18+"), ("0-14", "15-24", "25+"))], ids=["groups", "bands"]
)
def test_a_total_split_in_two_ways_binds_both_splits(labels, counts):
    table = split_twice(counts, *labels)
    rows = table.published(0)
    rows.loc[[0, 2, 6, 9], "n"] = "*"  # one cell of each split, in two counties
    assert completed(rows)["n"].to_dict() == pytest.approx(table.cells.to_dict())


def test_the_two_splits_of_a_withheld_total_are_equal(counts):
    table = split_twice(counts)
    rows = table.published(0)
    rows.loc[[0, len(table.cells)], "n"] = "*"
    assert completed(rows)["n"].iloc[:5].to_dict() == pytest.approx(table.cells[:5].to_dict())


def test_what_no_row_lists_is_not_forced_on_the_withheld_cells(table):
    rows = table.total("county", "Total").published(0).query("county != 'Box'").copy()
    rows.loc[0, "n"] = "*"
    result = mtc.complete(rows)
    assert "left to labels that no row lists" in result.summary()
    truth, unlisted = table.cells["Ash", 2018], table.cells["Box", 2018]
    assert abs(result.to_frame()["n"][0] - truth) < unlisted / 2


def test_a_withheld_subtotal_and_its_children_narrow_each_other():
    """B is 100 - 60 = 40, so b2 is 40 - 25. A is at least 57, by the ranges of its children."""
    rows = pd.DataFrame(
        {
            "item": ["all", "A", "a1", "a2", "B", "b1", "b2"],
            "n": [100, "57-60", "50-55", "10-15", "*", 25, "*"],
        }
    )
    parents = {"A": "all", "B": "all", "a1": "A", "a2": "A", "b1": "B", "b2": "B"}
    cells = completed(rows, maps=parents, level=1)
    assert cells["n"].to_dict() == pytest.approx({"a1": 50, "a2": 10, "b1": 25, "b2": 15})


def test_a_map_in_which_a_label_is_its_own_part_is_refused(table, read):
    parents = pd.DataFrame({"county": ["Ash", "Elm"], "parent": ["Elm", "Ash"]})
    with pytest.raises(InputError, match="would be a part of itself"):
        read(table.published(), maps=[parents])


@pytest.mark.parametrize("step", [5, 100])
def test_a_total_is_found_among_rounded_figures(step, counts, read):
    rows = counts(30 * step, county=COUNTIES, year=range(2014, 2022)).total("county", "Land").rows
    problem = read(rows.assign(n=(rows["n"] / step).round() * step))
    assert problem.shape == (6, 8)
    assert "the figures were rounded" in problem.notes[-1]


def test_codes_of_counties_that_start_again_in_each_state(counts, read):
    rows = counts(
        fipstate=["01", "02", "04"], fipscty=["001", "003", "005", "007"], year=YEARS
    ).rows
    problem = read(rows.query("fipstate == '01' or fipscty < '005'"))
    assert problem.shape == (8, 4) and len(problem.observed) == 32
    assert problem.modes[0].labels.tolist()[:2] == ["001, 01", "001, 02"]


def filled(table, **settings):
    """The estimates of the figures that are not given, and the whole table."""
    table = mtc.fill(table, method="raking", **settings).to_table()
    return table["estimate"][table["basis"] != "given"].tolist(), table


def lines(*rows):
    return "\n".join(rows).replace(" | ", "\n") + "\n"


def wards(shown=int):
    """The nation has no area, and the City stands in the same column as its halves."""
    areas = {"Moor": ["Ash", "Box"], "City North": ["Elm", "Fir"], "City South": ["Oak", "Yew"]}
    rows = ["year,area,ward,n"]
    for year, counts in {2021: [47, 36, 58, 24, 63, 41], 2022: [52, 32, 61, 27, 66, 38]}.items():
        sums = dict(zip(areas, np.add.reduceat(counts, [0, 2, 4]), strict=True))
        sums = {"": sum(counts), "City": sum(counts[2:]), **sums}
        rows += [f"{year},{area},,{shown(total)}" for area, total in sums.items()]
        places = [f"{area},{ward}" for area, own in areas.items() for ward in own]
        rows += [f"{year},{p},{'c' if n == 36 else n}" for p, n in zip(places, counts, strict=True)]
    return lines(*rows)


def test_a_middle_tier_stands_in_the_column_of_the_tier_below(save):
    estimates, table = filled(save(wards()))
    assert estimates == [36] and table["role"].tolist() == (["total"] * 5 + ["cell"] * 6) * 2


def test_raking_meets_a_rounded_total_itself_and_its_bounds_allow_for_the_rounding(save):
    estimates, table = filled(save(wards(lambda total: round(total, -1))), level=1)
    assert estimates == pytest.approx([80 - 47]) and (table["role"] == "cell").sum() == 12
    assert table["lower"][6] <= 29 and table["upper"][6] >= 37


@pytest.mark.parametrize("method", ["even-split", "denton"])
def test_no_baseline_takes_a_rounded_total_for_proof(method, counts):
    table = counts(3000, county=COUNTIES, year=YEARS).total("year", "Total")
    rows = table.rows.assign(n=table.rows["n"].round(-1).astype(object))
    rows.loc[0, "n"] = "*"
    found = mtc.fill(rows, method=method).to_table().loc[0]
    assert found["basis"] == "estimated" and abs(found["estimate"] - table.cells.iloc[0]) <= 20


def test_a_level_that_is_blank_throughout_a_tier_adds_no_rows(save):
    text = lines(
        "level,state,basin,county,n | COUNTY,EAST,UPPER,ASH,14 | COUNTY,EAST,UPPER,BOX,(D)",
        "COUNTY,EAST,LOWER,ELM,(D) | COUNTY,WEST,UPPER,ASH,9 | COUNTY,WEST,DELTA,FIR,17",
        "STATE,EAST,,,37 | STATE,WEST,,,26 | NATION,ALL TOTAL,,,63",
    )
    assert filled(save(text))[0] == pytest.approx([11.5, 11.5])
    assert len(mtc.complete(save(text), method="raking").to_frame()) == 5


def test_a_column_of_levels_gives_two_splits_that_count_once(save):
    rows = ["tier,unit,kind,n"]
    for kind, n in {"new": [640, 410, 230, 505, 127], "old": [370, 160, 210, 280, 90]}.items():
        units = ["Land,Whole", "Payer,P1", "Payer,P2", "Site,S1", "Site,S2", "Site,S3", "Site,S4"]
        rows += [f"{u},{kind},{x}" for u, x in zip(units, [*n, "*", "*"], strict=True)]
    estimates, table = filled(save(lines(*rows)))
    assert estimates == pytest.approx([4, 4, 0, 0])
    assert table["estimate"][table["role"] == "cell"].sum() == pytest.approx(640 + 370)


def test_sums_that_are_off_by_a_few_hide_no_total(save):
    kinds = [
        "Short stays",
        "Long stays",
        "All stays",
        "All visits",
        "Other",
        "All stays and visits",
    ]
    sites = {
        "Ash": [410, 620, 1032, 350, 3, 1382],
        "Box": [170, 390, 557, 240, 0, 799],
        "Elm": ["*", "*", 230, 60, 0, 290],
    }
    rows = (f"{s},{k},{n}" for s, own in sites.items() for k, n in zip(kinds, own, strict=True))
    estimates, table = filled(save(lines("site,kind,n", *rows)))
    assert estimates == pytest.approx([115, 115]) and (table["role"] == "total").sum() == 6


def test_a_few_wrong_sums_hide_no_range_of_codes(counts):
    table = counts(900, geo=COUNTIES, year=YEARS, trade=["K641", "K642", "K643"])
    rows = table.total("trade", "K642_K643", ["K642", "K643"]).total("trade", "K641-K643").rows
    rows.loc[[75, 110], "n"] += 90
    rows = rows.astype({"n": object})
    rows.loc[[1, 2], "n"] = "c"
    with pytest.warns(DataWarning, match="3 totals disagree"):
        assert sum(filled(rows)[0]) == pytest.approx(table.cells.iloc[1:3].sum())


def test_a_stated_total_is_never_extended_by_a_stray(counts):
    """Yew is known only where the total is not, and so fits into it without contradiction."""
    members = COUNTIES[:3]
    table = counts(900, county=[*members, "Yew"], year=range(2010, 2020))
    rows = table.total("county", "League", members).rows.astype({"n": object})
    rows.loc[[*range(30, 39), 49], "n"] = ":"
    rows.loc[40, "n"] += 400
    with pytest.warns(DataWarning, match="1 total disagrees.*county League, year 2010"):
        found = filled(rows, maps=dict.fromkeys(members, "League"))[1]
    assert set(found["basis"][30:39]) == {"extrapolated"}
    assert found["estimate"][49] == table.cells[members][:, 2019].sum()


def test_ratios_beside_counts_hide_no_total(save):
    text = lines(
        "indic,size,geo\\time;2020;2021 | N1,SMALL,AT;510;530 | N1,LARGE,AT;70;: c",
        "N1,TOTAL,AT;580;604 | R1,SMALL,AT;31.5;32.1 | R1,LARGE,AT;66.4;: c",
        "R1,TOTAL,AT;52.3;53.9 | N1,SMALL,BE;280;290 | N1,LARGE,BE;35;38 | N1,TOTAL,BE;315;328",
        "R1,SMALL,BE;44.1;45.2 | R1,LARGE,BE;71.8;72.6 | R1,TOTAL,BE;60.7;61.3",
    )
    assert filled(save(text.replace(";", "\t"), "table.tsv"))[0][0] == 74


@pytest.mark.parametrize("verb", [mtc.fill, mtc.complete])
@pytest.mark.parametrize(
    "method", ["raking", "midpoint", "denton", "chow-lin", "mtc-exact", "cpc-als"]
)
def test_every_kind_of_method_meets_the_totals_among_the_rows(verb, method, table, tmp_path):
    rows = table.total("county", "Total").total("year", "Total").published(0.3)
    rows.loc[24, "n"] = "*"
    settings = {"withheld": (0, 5000), "reconcile": True, "rank": 2, "max_iter": 5, "tol": 0}
    result = verb(rows, method=method, **settings)
    found = result.to_table()
    np.testing.assert_allclose(found["estimate"][24:], table.rows["n"][24:], 1e-6)
    np.testing.assert_allclose(result.sum("year")["n"], table.rows["n"][24:28], 1e-6)
    assert len(result.forecast(2)) == 12
    result.save(tmp_path / "saved.mtc")
    assert mtc.load(tmp_path / "saved.mtc").to_table()["estimate"].equals(found["estimate"])


def test_flows_among_many_places_have_only_the_cells_that_are_listed():
    """Their labels make 48 million combinations."""
    rng, count = np.random.default_rng(0), 2000
    names = np.array([f"Place {n}" for n in range(count)])
    ends = np.column_stack([np.tile(names, 2), rng.choice(names, 2 * count)])
    rows = pd.DataFrame(ends, columns=["from", "to"]).assign(
        year=rng.integers(2010, 2022, len(ends))
    )
    rows = rows.drop_duplicates().assign(n=lambda own: rng.integers(1, 60, len(own)))
    margins = [rows.groupby([side, "year"], as_index=False)["n"].sum() for side in ("from", "to")]
    shown = rows.astype({"n": object}).assign(n=lambda own: own["n"].mask(rows["n"] < 10, "*"))
    result = mtc.fill(shown, margins, method="raking")
    assert result.problem.size == len(rows)
    assert result.to_table()["estimate"].tolist() == pytest.approx(rows["n"].tolist(), abs=9)


def test_a_place_with_fewer_decimals_is_rounded_to_its_own(counts):
    kinds = ["a", "b", "c", "d", "e", "f"]
    table = counts(40_000, county=COUNTIES, year=YEARS[:2], kind=kinds).total("kind", "Total")
    rows = table.rows.assign(n=table.rows["n"] / 1000)
    rows["n"] = rows["n"].mask(rows["county"] == "Elm", rows["n"].round(1))
    elm = rows[rows["county"] == "Elm"].pivot(index="year", columns="kind", values="n")
    assert (elm["Total"] - elm[kinds].sum(axis=1)).abs().max() > 0.05
    assert not mtc.fill(rows, method="raking").diagnostics["conflicts"]


@pytest.mark.parametrize("indented", [True, False])
def test_a_city_listed_beside_its_district_lies_within_it(indented, counts):
    districts = [f"072{n}" for n in range(11, 17)]
    table = counts(900, code=districts, year=YEARS).total("code", "072")
    city = pd.DataFrame({"code": "07212004", "year": YEARS, "n": "*"})
    rows = pd.concat([table.rows[24:], table.rows[:8], city, table.rows[8:24]])
    if indented:
        rows["name"] = [f"{'  ' * (len(c) > 3)}Place {c[::-1]}" for c in rows["code"]]
    with pytest.warns(DataWarning, match="seem to be parts of other labels"):
        found = filled(rows, level=1)[1]
    hidden = found[found["basis"] != "given"]
    assert hidden["upper"].tolist() == table.cells["07212"].tolist()
    assert set(hidden["basis"]) == {"estimated"}
    assert found["estimate"][found["role"] == "cell"].sum() == table.cells.sum()


def test_a_part_of_a_sum_that_fails_determines_nothing(counts):
    """The total's tents are 700 too many in one year, which only its own sum over kinds shows."""
    table = counts(900, county=COUNTIES, year=YEARS, kind=["inns", "huts", "tents"])
    rows = table.total("kind", "Total").total("county", "Total").rows
    rows = rows.set_index(table.names).sort_index().astype(object)
    rows.loc[("Total", 2018, "tents"), "n"] += 700
    hidden = [("Ash", year, kind) for year in YEARS[:2] for kind in ("huts", "tents", "Total")]
    truth, rows.loc[hidden, "n"] = rows.loc[hidden, "n"], "*"
    with pytest.warns(DataWarning, match="disagree"):
        found = filled(rows.reset_index(), level=1)[1].set_index(table.names).loc[hidden]
    assert found["basis"].tolist() == ["estimated"] * 3 + ["determined"] * 3
    assert ((found["lower"] <= truth) & (truth <= found["upper"])).all()


def test_the_parts_of_a_subtracted_line_are_not_counted_as_cells(counts):
    table = counts(900, county=COUNTIES, year=YEARS, line=["Pay", "Fees", "Dues", "Levies"])
    n = table.cells.unstack().eval("Pay = Pay * 20")
    gross, taken = n["Pay"] + n["Fees"], n["Dues"] + n["Levies"]
    account = {
        "Earnings": gross, " Less: Charges": taken, "  Dues": n["Dues"], "  Levies": n["Levies"],
        " Equals: Net earnings": gross - taken, " Pay": n["Pay"], " Fees": n["Fees"],
    }  # fmt: skip
    rows = pd.DataFrame(account).rename_axis(columns="line").stack().rename("n").reset_index()
    found = filled(rows)[1]
    assert set(found["line"][found["role"] == "cell"].str.strip()) == {"Pay", "Fees"}


def test_a_label_that_is_most_of_another_is_kept_within_it(counts):
    table = counts(900, county=COUNTIES, year=YEARS, trade=["Farms", "Works", "Shops", "Banks"])
    mills = table.rows.query("trade == 'Works'").assign(trade="Mills")
    mills["n"] = (mills["n"] * np.random.default_rng(0).uniform(0.7, 0.95, 24)).astype(int)
    rows = pd.concat([table.total("trade", "Total").rows, mills]).sort_index(kind="stable")
    rows = rows.astype({"n": object}).reset_index(drop=True)
    rows.loc[2, "n"] = "*"
    with pytest.warns(DataWarning, match="'Mills' in 'trade' seem to be parts"):
        found = filled(rows, level=1)[1]
    assert found["upper"][2] == table.cells["Ash", 2018, "Works"]


def test_what_one_total_leaves_to_unlisted_labels_is_not_taken_from_others(counts):
    table = counts(900, county=COUNTIES, year=YEARS)
    table.total("county", "North", COUNTIES[:3]).total("county", "South", COUNTIES[3:])
    rows = table.total("county", "Land", ["North", "South"]).rows.astype({"n": object})
    rows.loc[32:, "n"] += 500
    rows.loc[[*range(4), *range(28, 32)], "n"] = "*"  # Ash, and the South
    parents = dict(zip(COUNTIES, ["North"] * 3 + ["South"] * 3, strict=True))
    estimates, found = filled(rows, maps=parents | {"North": "Land", "South": "Land"})
    assert estimates == pytest.approx(table.rows["n"][[*range(4), *range(28, 32)]].tolist(), 1e-3)
    assert "determined" not in set(found["basis"])


def test_a_sum_with_a_part_that_is_mostly_zero_is_found_beside_other_sums(counts):
    table = counts(60, county=COUNTIES, year=range(2014, 2022), kind=["let", "idle", "late"])
    n = table.cells.unstack().eval("let = let * 3")
    n["lost"] = np.where(np.arange(len(n)) % 24 == 0, 6, 0)
    n = n.eval("supply = let + idle \n narrow = let + lost \n wide = narrow + late")
    found = filled((n / 3).round().mul(3).stack().rename("n").reset_index())[1]
    assert set(found["kind"][found["role"] == "total"]) == {"supply", "narrow", "wide"}
