"""Simulated tables in each publisher's layout, read with no setting."""

import numpy as np
import pandas as pd
import pytest

import mtc
from mtc.runtime.errors import DataWarning
from mtc.tables.detection.presets.eurostat import MEMBERS
from mtc.tables.problem.build import build_problem

pytestmark = pytest.mark.filterwarnings("error::mtc.runtime.errors.DataWarning")
YEARS = [2018, 2019, 2020, 2021]
COUNTIES = ["Ash County, ZZ", "Elm County, ZZ", "Oak County, ZZ", "Yew County, ZZ"]


def wonder(rows, sep="\t", zeros=True, suppressed=True, dataset="Deaths", value="Deaths"):
    """A label `name|code` has a code of its own. A total has blank labels, and a note."""
    table = {"Notes": np.where((rows == "Total").any(axis=1), "Total", "")}
    for name in list(rows)[:-1]:
        parts = rows[name].replace("Total", "").astype(str).str.split("|")
        table |= {name: parts.str[0], f"{name} Code": parts.str[-1]}
    table |= {value: rows["n"].replace("*", "Suppressed"), "Population": 9000, "Crude Rate": 1.5}
    footer = [
        *("---", f"Dataset: {dataset}", "Query Parameters:", "Show Totals: True"),
        *(f"Show Zero Values: {zeros}", f"Show Suppressed: {suppressed}", "---"),
        "Help: See http://wonder.cdc.gov/wonder/help/ucd.html for more information.",
        "1. Data are, in short, Suppressed when they meet the criteria.",
    ]
    body = pd.DataFrame(table).to_csv(index=False, sep=sep)
    return body + "".join(f'"{line}"\n' for line in footer)


def hidden_ranges(problem):
    blank = np.flatnonzero(np.isnan(problem.observed.to_dense(np.nan)))
    return set(zip(*problem.ranges.at(blank), strict=True))


@pytest.fixture
def deaths(counts):
    return counts(County=COUNTIES, Year=YEARS).total("Year", "Total").total("County", "Total")


@pytest.mark.parametrize("sep", ["\t", ","])
@pytest.mark.parametrize("value", ["Deaths", "Births", "Infant Deaths"])
def test_wonder_as_text_and_as_csv(sep, value, deaths, save):
    problem, name = build_problem(save(wonder(deaths.published(), sep, value=value)))
    deaths.confirm(problem)
    assert (name, [each.name for each in problem.indicators]) == (value, ["Population"])
    assert "terms forbid publishing counts of 9 or fewer" in " ".join(problem.notes)


@pytest.mark.parametrize(
    ("footer", "expected"),
    [
        ({}, (1, 9)),
        ({"zeros": False}, (0, 9)),
        ({"suppressed": False}, (1, 9)),
        ({"zeros": False, "suppressed": False}, (0, 9)),
        ({"dataset": "United States Cancer Statistics"}, (1, 15)),
    ],
)
def test_wonders_footer_gives_the_range(footer, expected, counts, read):
    rows = counts(County=COUNTIES, Year=YEARS).published()
    shown = rows if footer.get("suppressed", True) else rows[rows["n"] != "*"]
    assert hidden_ranges(read(wonder(shown, **footer))) == {expected}


def test_a_suppressed_count_follows_from_wonders_total(save):
    rows = pd.DataFrame({"County": "Ash", "Year": [2020, 2021, 2022, "Total"]})
    result = mtc.complete(save(wonder(rows.assign(n=[14, "*", 12, 33]))))
    assert result.to_frame()["Deaths"].tolist() == pytest.approx([14, 7, 12])


def test_wonder_by_state_and_county(counts, read):
    table = counts(County=COUNTIES, Year=YEARS)
    table.total("County", "N", COUNTIES[:2]).total("County", "S", COUNTIES[2:])
    rows = table.total("County", "Total").published()
    rows.insert(0, "State", rows["County"].replace(dict(zip(COUNTIES, "NNSS", strict=True))))
    table.confirm(read(wonder(rows.replace({"County": {"N": "Total", "S": "Total"}}))))


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("Year", ["2022", "2023 (provisional)|2023"], ["2022", "2023"]),
        ("Month", ["Dec., 2020|2020/12", "Jan., 2021|2021/01"], ["2020-12-01", "2021-01-01"]),
        ("MMWR Week", ["Week 53 ending|2020/53", "Week 01 end|2021/01"], ["2020-W53", "2021-W01"]),
    ],
)
def test_wonders_periods_are_read_from_their_codes(name, given, expected, counts, read):
    mode = read(wonder(counts(County=COUNTIES, **{name: given}).published())).modes[1]
    assert ([str(label)[:10] for label in mode.labels], mode.ordered) == (expected, True)


def eurostat(rows, across="TIME_PERIOD", **constant):
    flags = np.resize(["", "p", "", "bep"], len(rows))
    cells = (rows["n"].astype(str) + " " + flags).mask(rows["n"] == "*", ": c")
    keys = pd.DataFrame(constant, rows.index).join(rows.drop(columns=["time", "n"]))
    long = pd.DataFrame({"key": keys.agg(",".join, axis=1), "time": rows["time"], "n": cells})
    wide = long.astype(str).pivot(index="key", columns="time", values="n").fillna(": ")
    wide = wide.iloc[:, ::-1].add_suffix(" ").rename_axis(f"{','.join(keys)}\\{across}")
    return wide.to_csv(sep="\t")


@pytest.mark.parametrize("across", ["time", "TIME_PERIOD"])
@pytest.mark.parametrize("times", [YEARS, ["2020Q4", "2021Q1"], ["2020-W53", "2021-W01"]])
def test_eurostat_with_flags_sexes_and_regions(across, times, counts, read):
    table = counts(sex=["F", "M"], geo=["XA11", "XA12", "XA2", "XB"], time=times).total("sex", "T")
    table.total("geo", "XA1", ["XA11", "XA12"]).total("geo", "XA", ["XA1", "XA2"])
    table.confirm(read(eurostat(table.published(), across, freq="A", unit="NR")))


def test_eurostats_groups_of_countries_are_no_countries(counts, read):
    table = counts(geo=MEMBERS["EU28"].split(), time=YEARS)
    for group in ("EU28", "EU27_2020", "EA19"):
        table.total("geo", group, MEMBERS[group].split())
    table.confirm(read(eurostat(table.published())))
    problem = read(eurostat(table.published().query("geo in ['AT', 'BE', 'EU28']")))
    assert problem.modes[0].labels.tolist() == ["AT", "BE"]
    assert "'EU28' is a total" in " ".join(problem.notes)


def test_eurostats_other_units_and_periods_are_left_out_and_named(counts, read):
    table = counts(geo=["XA", "XB"], time=["2020W01", "2020W02", "2020W03"])
    rows = table.published().assign(unit="NR", freq="W")
    first = rows[rows["time"] == "2020W01"]
    others = rows.assign(unit="PC"), first.assign(time="2020W99"), first.assign(time=2020, freq="A")
    table.confirm(problem := read(eurostat(pd.concat([rows, *others], ignore_index=True))))
    assert all(each in " ".join(problem.notes) for each in ("'PC'", "'2020W99'", "'2020'"))


def test_eurostats_rates_are_not_made_to_add_up(counts, read):
    rows = counts(geo=["XA", "XA1", "XA2", "XA3"], time=YEARS).rows
    with pytest.warns(DataWarning, match="do not add up over 'geo', as rates and averages"):
        problem = read(eurostat(rows.assign(n=np.linspace(7, 9, 16).round(1)), unit="PC"))
    assert (problem.shape, problem.views, problem.totals) == ((4, 4), (), None)


PLACES = {
    "Zed": ("77000", 1), "Ash, ZZ": ("77001", 1), "Elm, ZZ": ("77003", 1), "Oak, ZZ": ("77005", 1),
    "United States": ("00000", ""), "Wye": ("78000", 1), "Ex": ("79000", 2), "Vee": ("76000", 2),
    "East": ("91000", 1), "West": ("92000", 2),
}  # fmt: skip
INDENTS = {"All": 0, "Private": 1, "Farms": 2, "Mines": 2, "Shops": 2, "Government": 1, "Land": 0}


def bea(rows, indents=INDENTS):
    wide = rows.replace("*", "(D)").pivot(index=["place", "line"], columns="year", values="n")
    header = "GeoFIPS,GeoName,Region,TableName,LineCode,IndustryClassification,Description,Unit"
    lines = [",".join([header, *map(str, wide.columns)])]
    for place, (fips, region) in PLACES.items():
        for code, (line, depth) in enumerate(indents.items(), 1):
            if (place, line) in wide.index:
                text = " " * depth + line + " 2/" * (line == "Mines")
                start = f' "{fips}","{place}",{region},CAGDP2,{code},"...","{text} ","Thousands"'
                lines.append(",".join([start, *map(str, wide.loc[place, line])]))
    return "\n".join([*lines, '"Note: See the included footnote file."', '"U.S. Bureau"', ""])


def industries(counts, places, years=YEARS):
    table = counts(3000, place=places, line=["Farms", "Mines", "Shops", "Government"], year=years)
    return table.total("line", "Private", ["Farms", "Mines", "Shops"]).total("line", "All")


@pytest.mark.parametrize("indent", [1, 0], ids=["indented", "a part that is not indented"])
def test_bea_with_its_state_its_indented_lines_and_its_addenda(indent, counts, read):
    table = industries(counts, ["Ash, ZZ", "Elm, ZZ", "Oak, ZZ"])
    table.total("line", "Land", ["Farms", "Mines"]).total("place", "Zed")
    table.confirm(read(bea(table.published(0.1), INDENTS | {"Government": indent})), 0.1)


def test_beas_regions_and_nation_total_the_states(counts, read):
    table = industries(counts, ["Zed", "Wye", "Ex", "Vee"]).total("place", "United States")
    table.total("place", "East", ["Zed", "Wye"]).total("place", "West", ["Ex", "Vee"])
    table.confirm(read(bea(table.published())))


def test_bea_for_one_year(counts, read):
    table = industries(counts, ["Ash, ZZ", "Elm, ZZ"], [2020]).total("place", "Zed")
    assert read(bea(table.published())).shape == (2, 4)


@pytest.fixture
def jobs(counts):
    table = counts(area=["77001", "77003"], own=["3", "5"], naics=["311", "321", "722"], qtr=[1, 2])
    above = {"31-33": ["311", "321"], "72": ["722"], "1013": ["31-33"], "1026": ["72"]}
    for code, parts in (above | {"10": None}).items():
        table.total("naics", code, parts)
    return table.total("own", "0").total("area", "77000")


def qcew(rows, value="month1_emplvl"):
    hidden = rows["n"] == "*"
    names = {"area": "area_fips", "own": "own_code", "naics": "industry_code"}
    return rows.drop(columns="n").rename(columns=names).assign(
        agglvl_code=70, size_code=0, year=2020, disclosure_code=np.where(hidden, "N", ""),
        qtrly_estabs_count=3, **{value: rows["n"].mask(hidden, 0)}, total_qtrly_wages=1000,
    )  # fmt: skip


@pytest.mark.parametrize("value", ["month1_emplvl", "annual_avg_emplvl"])
def test_qcew_area_files_in_a_folder(value, jobs, tmp_path):
    for area, rows in qcew(jobs.published(), value).groupby("area_fips"):
        rows.to_csv(tmp_path / f"{area}.csv", index=False)
    problem, name = build_problem(tmp_path)
    jobs.confirm(problem)
    assert (name, [each.name for each in problem.indicators]) == (value, ["qtrly_estabs_count"])


def test_an_industry_that_qcew_does_not_list_has_no_jobs(jobs, read):
    rows = jobs.published(0)[: len(jobs.cells)]
    assert hidden_ranges(read(qcew(rows[2:]))) == {(0, 0)}
