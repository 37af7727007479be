"""`fill` gives the user's table back, whatever its shape, marks and measures. All are invented."""

import json
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mtc
from mtc.runtime.errors import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::mtc.runtime.errors.DataWarning")
ADDED = ["estimate", "lower", "upper", "basis", "role"]


def lines(*rows):
    return "\n".join(rows) + "\n"


@pytest.fixture
def fill(save):
    """The table that some lines of a file come back as."""

    def run(*rows, **settings):
        return mtc.fill(save(lines(*rows)), **settings).to_table()

    return run


def filled(table, *labels):
    """The estimate of each gap, by its labels."""
    gaps = table[table["basis"].isin(["determined", "estimated", "extrapolated"])]
    keys = gaps[list(labels)].agg(" ".join, axis=1) if len(gaps) else []
    return dict(zip(keys, gaps["estimate"].round(3), strict=True))


def test_the_contract(fill):
    rows = [
        *("Period,Quay,Quay code,Boats,Remark", "2031-02,Total,,31,", "2031-02,Tarn,007,c,"),
        *("2031-02,Mere,008,20,revised", "2031-02,Loch,009,-,", "2031-01,Tarn,007,9,"),
        *("2031-01,Mere,008,14,", "2031-01,Loch,009,z,", "2031-01,Total,,c,"),
    ]
    table = fill(*rows, marks={"-": 0, "z": "not applicable", "c": "withheld"})
    assert list(table) == [*rows[0].split(","), *ADDED]
    assert table.iloc[:, :5].agg(",".join, axis=1).tolist() == rows[1:]
    for name in ADDED[:3]:
        np.testing.assert_allclose(table[name], [31, 11, 20, 0, 9, 14, np.nan, 23], atol=1e-4)
    assert table["basis"].tolist() == [
        *("given", "determined", "given", "given"),
        *("given", "given", "not applicable", "determined"),
    ]
    assert table["role"].tolist() == ["total", *["cell"] * 6, "total"]


def test_the_cells_add_up_once_where_a_total_is_split_twice(fill):
    rows = "All,90", "Rowed,50", "Sailed,*", "Hired,*", "Owned,65"
    parts = {"class": {"All": [["Rowed", "Sailed"], ["Hired", "Owned"]]}}
    table = fill("class,boats", *rows, layout={"parts": parts})
    assert filled(table, "class") == {"Sailed": 40, "Hired": 25}
    assert table["role"].tolist() == ["total", "cell", "cell", "total", "total"]


@pytest.mark.parametrize(
    ("parts", "rest", "bounds"),
    [
        ({"plus": ["Fees"], "less": ["Dues"]}, ["Dues,12"], [42, 42]),
        ({"includes": ["Fees"]}, ["Dues,*", "Total,42"], [0, 30]),
    ],
)
def test_a_total_may_be_a_difference_or_only_include_its_parts(parts, rest, bounds, fill):
    layout = {"parts": {"item": {"Net": parts}}}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*parts of other labels")
        table = fill("item,pounds", "Net,30", "Fees,*", *rest, layout=layout, level=1)
    assert table.loc[1, ["lower", "upper"]].tolist() == pytest.approx(bounds)


def test_a_withheld_subtotal_gets_an_estimate_and_an_interval(fill):
    rows = (
        "All,90",
        "  Lakes,*",
        "    Tarn,*",
        "    Mere,20",
        "  Coast,*",
        "    Cove,*",
        "    Bay,30",
    )
    lakes, tarn = (fill("quay,boats", *rows, level=1).iloc[n] for n in (1, 2))
    assert (lakes["role"], lakes["basis"]) == ("total", "estimated")
    assert (lakes["lower"], lakes["upper"]) == pytest.approx((20, 60))
    assert lakes["estimate"] == pytest.approx(tarn["estimate"] + 20)


def test_no_totals_holds_for_nested_columns_too(fill):
    rows = "coast,quay,n", "N,Tarn,4", "N,Mere,*", "N,Total,9", "S,Cove,2", "S,Bay,3", "S,Total,5"
    assert fill(*rows)["role"].tolist() == ["cell", "cell", "total"] * 2
    assert set(fill(*rows, totals=False)["role"]) == {"cell"}


def test_a_column_of_the_users_keeps_its_name(fill):
    table = fill("role,estimate", "Mate,4", "Cook,*", "Total,9", value="estimate")
    assert list(table) == ["role", "estimate", "estimate_", "lower", "upper", "basis", "role_"]


UNEVEN = [
    *("quay,year,craft,n", "Tarn,2030,Punt,70", "Tarn,2030,Skiff,<5", "Mere,2030,Punt,52"),
    *("Mere,2030,Skiff,12", "Tarn,2031,Punt,75", "Tarn,2031,Canoe,16", "Mere,2031,Punt,55"),
]


def test_fill_adds_no_row_and_complete_warns_that_it_does(fill, save):
    assert (table := fill(*UNEVEN))["n"].tolist() == [row.split(",")[-1] for row in UNEVEN[1:]]
    assert list(filled(table, "quay", "craft")) == ["Tarn Skiff"]
    with pytest.warns(DataWarning, match="adds 5 rows that it does not list.*`fill`"):
        assert len(mtc.complete(save(lines(*UNEVEN))).to_frame()) == 12


@pytest.mark.parametrize("verb", [mtc.fill, mtc.complete])
def test_the_code_of_a_flag_is_not_looked_for_among_the_figures(verb, save):
    path = save(lines("quay,n,why", "Tarn,1,", "Mere,2,", "Loch,,1", "Cove,,2.0", "Bay,30,"))
    table = verb(path, value="n", flag="why", withheld={1: (1, 4), 2: (5, 9)}, level=1).to_table()
    assert table["lower"].tolist() == [1, 2, 1, 5, 30]
    assert table["upper"].tolist() == [1, 2, 4, 9, 30]


def test_dashes_that_the_totals_leave_nothing_are_zeros(save):
    rows = "kai;punt;kahn;Insgesamt", "Tarn;8;3;11", "Mere;-;-;-", "Loch;.;-;17", "Cove;6;-;6"
    result = mtc.fill(save(lines(*rows)), read={"wide": "boot"})
    assert result.to_table()["estimate"].tolist() == [8, 3, 11, 0, 0, 0, 17, 0, 17, 6, 0, 6]
    assert "'-' stands 5 times: zero" in result.summary()


def test_a_dash_that_the_totals_leave_something_is_not(fill):
    table = fill("quay,2030,2031", "Tarn,8,-", "Mere,-,5", "Loch,0,2", "Total,15,16")
    assert filled(table, "quay") == {"Tarn": 9, "Mere": 7}


def test_eurostats_flags_tell_what_cannot_exist_from_what_is_confidential(fill):
    table = fill("unit,geo\\TIME_PERIOD\t2030\t2031", "NR,XA\t: z\t7 p", "NR,XB\t: m\t: @C")
    assert table["basis"].tolist()[:3] == ["not applicable", "given", "not applicable"]
    assert list(filled(table, "geo", "TIME_PERIOD")) == ["XB 2031"]


def test_chained_dollars_are_not_made_to_add_up(fill):
    start = '"97000",Isle,,CAGDP9,{},...,{},Thousands of chained 2012 dollars,{}'
    rows = (1, "All", "700,720"), (2, "  Nets", "(L),(D)"), (3, "  Ropes", "400,410")
    header = "GeoFIPS,GeoName,Region,TableName,LineCode,IndustryClassification,Description,Unit"
    with pytest.warns(DataWarning, match="chained dollars do not add up"):
        table = fill(f"{header},2030,2031", *(start.format(*row) for row in rows))
    assert table["upper"][2] < 50 and "determined" not in set(table["basis"])


def test_wonders_absent_rows_are_zero_where_it_shows_small_counts(save):
    rows = ["Notes,Quay,Quay Code,Year,Year Code,Deaths", ",Tarn,1,2030,2030,88"]
    rows += [",Tarn,1,2031,2031,91", ",Mere,2,2031,2031,2", "---"]
    path = save(lines(*rows, "Show Zero Values: False", "Show Suppressed: False"))
    assert mtc.complete(path).to_array().tolist() == [[0, 2], [88, 91]]


def test_a_remark_withholds_and_its_range_is_asked_for(fill):
    rows = "quay,n,Comment", "Tarn,210,", "Mere,,Masked: small count", "Loch,190,", "Cove,205,"
    with pytest.warns(DataWarning, match="--mark 'Masked: small count=1-9'"):
        fill(*rows)
    assert 1 <= filled(fill(*rows, marks={"Masked: small count": "1-9"}), "quay")["Mere"] <= 9


def test_a_blank_figure_does_not_repeat_the_one_above(fill):
    rows = "Tarn,4,a,x", "Mere,,b,x", "Loch,,c,x", "Total,30,d,x"
    table = fill("quay,n,Notes,Comment", *rows)
    assert table["n"].tolist() == ["4", "", "", "30"] and len(filled(table, "quay")) == 2


def test_a_column_of_flags_is_not_taken_for_the_figures(fill):
    table = fill("quay,n,n_qf,note_code", "Tarn,12,,", "Mere,,c,1", "Loch,30,,", "Total,49,d,")
    assert filled(table, "quay") == {"Mere": 7}


def test_one_message_names_every_unknown_mark_and_the_year_is_not_taken_instead(fill):
    marked = "Tarn,2030,q", "Mere,2030,(W)", "Loch,2030,k", "Cove,2030,3 or fewer"
    rows = "quay,year,count", "Bay,2030,25", *marked, "Total,2030,40"
    with pytest.raises(InputError, match=r"column 'count': 'q' is not.*these: '\(W\)', 'k'\. "):
        fill(*rows)
    table = fill(*rows, marks={"q": 0, "(W)": "not applicable", "k": "unknown"}, level=1)
    assert table[["lower", "upper"]][3:5].to_numpy().tolist() == [[12, 15], [0, 3]]


def test_each_mark_is_told_with_its_count_and_its_reading(save):
    rows = (
        "quay,2030,2031",
        "Tarn,q,12",
        "Mere,q,k",
        "Loch,30,<5",
        "",
        "q = nil",
        "k = not applicable",
    )
    summary = mtc.fill(save(lines(*rows))).summary()
    assert "'q' stands 2 times: zero (by the file's legend)" in summary
    assert "'k' stands once: not applicable (by the file's legend)" in summary
    assert "'<5' stands once: withheld, and at most 4" in summary


def test_percentages_beside_counts_are_another_measure(fill):
    rows = "Tarn,80,60,75.0,20,25.0", "Mere,40,c,c,c,c", "Loch,50,20,40.0,30,60.0"
    rows += "Cove,90,36,40.0,54,60.0", "Total,260,149,57.3,111,42.7"
    table = fill("quay,all,oar,oar_percent,sail,sail_percent", *rows)
    assert filled(table, "quay", "heading") == {"Mere oar": 33, "Mere sail": 7}
    assert (table["role"] == "other").equals(table["heading"].str.endswith("percent"))


def test_measures_in_rows_are_listed_and_one_is_selected(fill):
    rows = ["quay;craft;value;measure", "Tarn;punt;6;boats", "Tarn;skiff;.;boats"]
    rows += ["Tarn;Total;15;boats", "Tarn;;310;metres", "Mere;punt;2;boats", "Mere;skiff;5;boats"]
    rows += ["Mere;Total;7;boats", "Mere;;120;metres"]
    with pytest.raises(InputError, match=r"(?s)'boats', 'metres'.*--select measure=boats"):
        fill(*rows)
    table = fill(*rows, select={"measure": "boats"})
    assert filled(table, "craft") == {"skiff": 9}
    assert table.query("role == 'other'")["estimate"].tolist() == [310, 120]
    with pytest.raises(InputError, match="Did you mean 'boats'"):
        fill(*rows, select={"measure": "boat"})


def test_a_repeated_header_does_no_harm_and_the_counts_are_suggested(fill):
    rows = ["Quay,Rate,Low,High,Wrecks,Trend,Low,High", "Total,20.5,19,22,95,0.4,0.2,0.6"]
    rows += ["Tarn,21.5,18,25,51,0.1,-1,1", "Mere,19.5,15,24,41,0.7,-1,2", "Loch,*,*,*,<5,*,*,*"]
    with pytest.raises(InputError, match="For example: --value Wrecks"):
        fill(*rows)
    assert filled(fill(*rows, value="Wrecks"), "Quay") == {"Loch": 3}


SHAPES = {
    "a heading at any level is the value": (
        ["Fleet,,,,,,", "Quay,Punts,,,Skiffs,,", ",2030,2031,% change,2030,2031,% change"],
        ["Tarn,50,55,10.0,8,9,12.5", "Mere,*,21,*,*,*,*", "Total,73,76,4.1,11,14,27.3"],
        {"value": "Punts"},
        {"Mere Punts 2030": 23},
    ),
    "codes above names": (
        ["KEY,NAME,B_01,B_02,B_03", "Key,Quay,All,All: oar,All: sail"],
        ["Q1,Tarn,70,45,25", "Q2,Mere,30,*,12", "Q3,Loch,90,20,70"],
        {},
        {"Q2 Mere B_02 All: oar": 18},
    ),
    "sections": (
        ["Craft,Boats", "LAKES,"],
        ["Punt,30", "Skiff,*", "Total,41", "COAST,", "Punt,*", "Skiff,8", "Total,25"],
        {},
        {"LAKES Skiff": 11, "COAST Punt": 17},
    ),
    "a preamble of two cells": (
        ["Harbour Office", "", '"Counting","Boats"', '"Shown as: numbers"', "", "Of,Oars,Count,"],
        ["Boats,Two,31", "Boats,Four,*", "Boats,Total,45"],
        {},
        {"Boats Four": 14},
    ),
    "columns of flags and a legend": (
        ["TIME,2030,,2031,", "QUAY,,,,"],
        ["Tarn,31,e,35,", "Mere,:,c,22,p", "Total,50,,57,", ",,,,", "Key,,,,", ":,no figure,,,"],
        {},
        {"Mere 2030": 19},
    ),
    "unnamed columns of labels": (
        ["Tafel 8", ";;;Boote;Boote je Kopf", ";;;Anzahl;Anzahl"],
        [
            *("2031;05;See;70;3", "2031;051;  Tarn;45;2", "2031;052;  Mere;25;5"),
            *("2030;05;See;64;3", "2030;051;  Tarn;.;.", "2030;052;  Mere;21;4"),
        ],
        {},
        {"2030 051   Tarn": 43},
    ),
    "Portuguese months": (
        ["Cais;2031/Jan;2031/Fev;2031/Mar;2031/Abr;2031/Mai;Total"],
        ["Tarn;4;50;6;70;8;138", "Mere;5;X;7;30;9;71"],
        {},
        {"Mere 2031/Fev": 20},
    ),
    "a first count that looks like a year": (
        ["quay,year,boats"],
        ["Tarn,2030,1987", "Mere,2030,*", "Total,2030,2400", "Tarn,2031,12", "Mere,2031,30"],
        {},
        {"Mere 2030": 413},
    ),
    "a grand total with no year": (
        ["quay,year,boats"],
        ["Tarn,2030,7", "Mere,2030,*", "Tarn,2031,12", "Mere,2031,30", "Total,,58"],
        {},
        {"Mere 2030": 9},
    ),
    "SDMX-CSV with codes and names": (
        ["STRUCTURE,REF_AREA,Reference area,RIG,Rig,TIME_PERIOD,OBS_VALUE,OBS_STATUS"],
        [
            *("DATAFLOW,XT,Tarn,O,Oar,2030,26,A", "DATAFLOW,XT,Tarn,S,Sail,2030,,Q"),
            *("DATAFLOW,XT,Tarn,_T,Total,2030,60,A", "DATAFLOW,XM,Mere,O,Oar,2030,,M"),
            *("DATAFLOW,XM,Mere,S,Sail,2030,9,A", "DATAFLOW,XM,Mere,_T,Total,2030,9,A"),
        ],
        {},
        {"DATAFLOW XT Tarn S Sail 2030": 34},
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_shapes(shape, fill):
    header, body, settings, expected = SHAPES[shape]
    table = fill(*header, *body, method="raking", **settings)
    value = next(
        name for name in table if name.lower() in ("value", "boats", "boote", "count", "obs_value")
    )
    assert filled(table, *table.columns[: table.columns.get_loc(value)]) == expected


def test_a_label_that_is_spelled_in_two_ways_is_one(fill):
    rows = "Tarn,number,7", "Mere,NUMBER ,*", "Loch,number,12", "Total,number,24"
    with pytest.warns(DataWarning, match="spells some labels in several ways"):
        assert filled(fill("quay,unit,boats", *rows), "quay") == {"Mere": 5}


def test_several_tables_in_a_file_are_listed_and_one_is_chosen(fill):
    first = "Punts", "Quay;2030;2031", "Tarn;7;X", "Mere;9;4", "Total;16;15"
    second = "Skiffs", "Quay;2030;2031", "Tarn;X;3", "Mere;1;2", "Total;6;5"
    with pytest.raises(InputError, match=r"2 tables: at row 2 \(Punts\); at row 7 \(Skiffs\)"):
        fill(*first, *second)
    for row, expected in ((2, {"2031": 11}), (7, {"2030": 5})):
        assert filled(fill(*first, *second, read={"header_row": row}), "year") == expected


JSON_STAT = {
    "id": ["quay"],
    "dimension": {
        "quay": {
            "category": {
                "index": ["L", "T", "M", "C"],
                "label": {"L": "Lakes", "T": "Tarn", "M": "Mere", "C": "Cove"},
                "child": {"L": ["T", "M"]},
            }
        }
    },
    "value": {"0": 30, "2": 12},
    "status": {"1": "k", "3": "w"},
    "extension": {"status": {"label": {"k": "confidential", "w": "not applicable"}}},
}
PC_AXIS = lines(
    *('CHARSET="ANSI";', 'STUB="quay";', 'VALUES("quay")="Lakes","Tarn","Mere","Cove";'),
    *('CODES("quay")="L","T","M","C";', 'HIERARCHIES("quay")="L","L":"T","L":"M";'),
    *('NOTE="... = not applicable";', 'DATA=30 ".." 12 "...";'),
)


@pytest.mark.parametrize("text", [json.dumps(JSON_STAT), PC_AXIS], ids=["JSON-stat", "PC-Axis"])
def test_a_format_states_its_totals_and_statuses(text, save):
    result = mtc.fill(save(text, "cube"), method="raking")
    assert filled(table := result.to_table(), "quay") == {"Tarn": 18}
    assert table["basis"].iloc[-1] == "not applicable"
    assert "'Lakes' is a total, according to the file itself" in result.summary()
    with pytest.raises(InputError, match="whole"):
        mtc.fill(save(text[:-12], "cube"))


@pytest.mark.parametrize(
    "labels",
    [
        ["Januar", "Februar", "März", "April", "Mai"],
        ["ene", "feb", "mar", "abr"],
        ["janv.", "févr.", "mars", "avr."],
        ["1. Quartal", "2. Quartal", "3. Quartal"],
        ["I trimestre", "II trimestre", "III trimestre", "IV trimestre"],
    ],
)
def test_months_and_quarters_of_other_languages_are_in_order(labels, counts, read):
    mode = read(counts(quay=["Tarn", "Mere"], zeit=labels).rows[::-1]).modes[1]
    assert (mode.labels.tolist(), mode.ordered) == (labels, True)


def workbook(path, *cells):
    """A column of (value, number format) beside quays."""
    book = openpyxl.Workbook()
    book.active.append(["quay", "moored"])
    for row, (quay, (value, code)) in enumerate(zip(["Tarn", "Mere", "Loch"], cells, strict=True)):
        book.active.append([quay, value])
        book.active.cell(row + 2, 2).number_format = code
    book.save(path / "in.xlsx")
    return path / "in.xlsx"


def test_a_workbook_is_read_as_it_is_shown(tmp_path):
    shares = mtc.fill(workbook(tmp_path, (0.58, "0%"), (">90", "@"), (0.715, "0.0%"))).to_table()
    assert shares["estimate"][[0, 2]].tolist() == [58, 71.5] and 90 <= shares["estimate"][1] <= 100
    code = '0;-0;"[c]"'
    masked = mtc.fill(workbook(tmp_path, (14, code), (0, code), (0, '0;-0;"-"'))).to_table()
    assert (masked["basis"] == "given").tolist() == [True, False, True]
    assert masked["moored"][1] == "[c]"
    with pytest.raises(InputError, match="row 4.*a formula whose value the file does not hold"):
        mtc.fill(workbook(tmp_path, (1, "0"), (2, "0"), ("=B2+B3", "0")))


def test_a_frame_with_a_multiindex_on_both_axes():
    rows = pd.MultiIndex.from_product(
        [["Tarn", "Mere"], ["Punt", "Skiff"]], names=["quay", "craft"]
    )
    columns = pd.MultiIndex.from_product(
        [[2030, 2031], ["Oar", "Sail", "Total"]], names=["year", "rig"]
    )
    cells = np.arange(16.0).reshape(4, 2, 2) ** 2 + 3
    figures = np.concatenate([cells, cells.sum(2, keepdims=True)], 2).reshape(4, 6)
    frame = pd.DataFrame(figures, rows, columns, copy=True)
    frame.iloc[1, 3] = np.nan
    table = mtc.fill(frame, method="raking").to_table()
    assert list(table) == ["quay", "craft", "year", "rig", "value", *ADDED]
    np.testing.assert_allclose(table["estimate"], figures.ravel())
    assert table.iloc[9, :4].tolist() == ["Tarn", "Skiff", 2031, "Oar"]


def test_an_unnamed_period_index_is_time():
    months = pd.period_range("2030-11", periods=3, freq="M")
    frame = pd.DataFrame(
        {"Oar": [4, np.nan, 6], "Sail": [10, 13, 17], "Total": [14, 21, 23]}, months
    )
    result = mtc.fill(frame, method="raking")
    table = result.to_table()
    assert table["period"].tolist() == months.repeat(3).tolist() and table["estimate"][3] == 8
    assert result.to_frame()["period"].iloc[0] == pd.Timestamp("2030-11-01")
