import pickle

import numpy as np
import pandas as pd
import pytest

from mtc.runtime.errors import DataWarning, InputError
from mtc.sources.claims import ClaimsSettings, read_claims
from mtc.sources.crosswalks import read_code_classes
from mtc.sources.simulated import claims_source, write_claims
from mtc.tables.reading.options import DETECT

pytestmark = pytest.mark.filterwarnings("error")

LINES = """claim_id,patient_id,zip,service_date,dx1,dx2
SECRET1,SECRET9,02134,2020-03-01,U07.1,I10
SECRET1,SECRET9,02134,2020-03-01,u071,
SECRET1,SECRET9,02134,2020-03-02,I10,U071
SECRET2,SECRET8,2134,2020-03-01,U071 ,
SECRET3,SECRET7,10001-1234,2020-03-04,I10,i10
"""
COUNTS = {
    ("02134", "U071", "2020-03-01"): 2,
    ("02134", "I10", "2020-03-01"): 1,
    ("10001", "I10", "2020-03-04"): 1,
}


def read(source, **settings):
    return read_claims(source, ClaimsSettings.parse({"horizon": 0, **settings}))


def counts(source):
    cells, modes = source.tensor.cells, source.tensor.modes
    labels = [pd.Index(m.labels).astype(str)[cells.coord(i)] for i, m in enumerate(modes)]
    return dict(zip(zip(*labels, strict=True), cells.values.tolist(), strict=True))


def groups(source, name):
    grouping = next(each for each in source.groupings if each.name == name)
    labels = source.tensor.modes[grouping.mode].labels
    return dict(zip(labels, grouping.labels[grouping.groups], strict=True))


def test_a_diagnosis_counts_once_a_claim(save):
    source = read(save(LINES))
    assert counts(source) == COUNTS
    assert source.tensor.shape == (2, 2, 4)
    assert not source.tensor.simulated


def test_a_claim_may_span_files_and_formats(save, tmp_path):
    lines = pd.read_csv(save(LINES), dtype=str)
    lines[:2].astype({"zip": int}).to_parquet(tmp_path / "a.parquet")
    lines[[False, False, True, False, True]].to_excel(tmp_path / "b.xlsx", index=False)
    lines[3:4].drop(columns="dx2").to_parquet(tmp_path / "c.parquet")
    assert counts(read([tmp_path / "*.parquet", tmp_path / "b.xlsx"])) == COUNTS


def test_counts_beyond_the_memory_are_refused(save, monkeypatch):
    monkeypatch.setattr("mtc.tables.reading.reader.require_memory", lambda *_: None)
    monkeypatch.setenv("MTC_MEMORY_GB", "1e-7")
    with pytest.raises(InputError, match="Counting 8 diagnoses needs"):
        read(save(LINES))


def test_column_names_are_configurable(save):
    path = save("Visit,Who,Home,Seen,ICD A,ICD B\n" + LINES.partition("\n")[2])
    names = {"claim": "visit", "location": "home", "date": "seen"}
    assert counts(read(path, **names, diagnoses="icd *")) == COUNTS
    assert sum(counts(read(path, **names, diagnoses=["ICD A"])).values()) == 4
    assert sum(counts(read(path, **names, diagnoses=["ICD A"], end="2020-03-01")).values()) == 2


@pytest.mark.parametrize("claim", ["", "NULL"])
def test_rows_without_an_identifier_are_claims_of_their_own(claim, save):
    path = save("claim_id,zip,date,dx\n" + f"{claim},02134,2020-03-01,I10\n" * 3)
    assert list(counts(read(path)).values()) == [3]


def test_ready_counts(save):
    text = "fips,date,code,count\n1001,2020-03-01,I10,12\n01003,2020-03-02,I10,{}\n"
    source = read(save(text.format(30)))
    assert counts(source) == {
        ("01001", "I10", "2020-03-01"): 12,
        ("01003", "I10", "2020-03-02"): 30,
    }
    assert groups(source, "state") == {"01001": "01", "01003": "01"}
    tensor = read(save(text.format("<11"))).tensor
    block = tensor.block(tuple(map(np.arange, tensor.shape)))
    np.testing.assert_array_equal(block[:, 0], [[12, 0], [0, np.nan]])
    with pytest.raises(InputError, match="row 3.*negative"):
        read(save(text.format(-1)))
    with pytest.raises(InputError, match="row 4: a duplicate of .*row 2"):
        read(save(text.format(1) + "1001,2020-03-01,I10,5\n"))


def test_frequency_is_judged_before_the_held_back_days(save):
    early = ["1,2020-03-01,I10"] * 2 + ["2,2020-03-02,E119"]
    late = ["2,2020-03-09,E119"] * 9 + ["1,2020-03-10,I10"]
    path = save("\n".join(["zip,date,dx", *early, *late]))
    source = read(path, n_locations=1, n_codes=1, horizon=5)
    assert counts(source) == {("00001", "I10", "2020-03-01"): 2, ("00001", "I10", "2020-03-10"): 1}
    assert read(path, n_codes=1).tensor.modes[1].labels.tolist() == ["E119"]
    with pytest.raises(InputError, match="shorter 'horizon'"):
        read(path, horizon=30)


def test_the_packaged_classes_are_the_default(save):
    assert groups(read(save(LINES)), "ccs") == {"I10": "CIR007", "U071": "INF012"}


@pytest.mark.parametrize(
    "classes",
    [
        "'ICD-10-CM CODE','CCS CATEGORY','ICD-10-CM CODE DESCRIPTION'\n'I10','98',\"High, so\"\n",
        "'ICD-10-CM CODE','Default CCSR CATEGORY IP','CCSR CATEGORY 1'\n'I10','XXX000','98'\n",
        "mine,theirs\ni10,98\n",
    ],
)
def test_unmapped_codes_are_counted_reported_and_grouped(classes, save):
    with pytest.warns(DataWarning, match="1 of 2 labels have no 'ccs'.*'U071'"):
        source = read(save(LINES), code_classes=save(classes, "ccs.csv"))
    assert groups(source, "ccs") == {"I10": "98", "U071": "unmapped"}
    assert counts(source) == COUNTS
    assert any("'U071'" in note for note in source.notes)


def test_a_split_zip_goes_to_its_largest_county(save):
    hud = "ZIP,COUNTY,RES_RATIO,TOT_RATIO\n2134,25017,0.2,0.6\n2134,25025,0.8,0.4\n10001,1001,1,1\n"
    source = read(save(LINES), zip_county=save(hud, "hud.csv"))
    assert groups(source, "county") == {"02134": "25025", "10001": "01001"}
    assert any(note.startswith("1 ZIP codes are split") for note in source.notes)
    with pytest.raises(InputError, match="map.csv, row 3.*two groups"):
        read(save(LINES), zip_county=save("zip,county\n2134,A\n02134,B\n", "map.csv"))


def test_rows_without_a_place_or_code_are_reported(save):
    with pytest.warns(DataWarning) as caught:
        source = read(save(LINES + "S,S,,2020-03-01,I10,\nS,S,10001,2020-03-01,NA,\n"))
    assert [str(each.message)[:23] for each in caught] == [
        "1 rows have no location",
        "1 rows have no diagnosi",
    ]
    assert counts(source) == COUNTS


def test_among_named_places_na_is_a_place(save):
    path = save("region,date,dx\nNA,2020-03-01,I10\nEU,2020-03-01,I10\n")
    assert read(path, location="region").tensor.modes[0].labels.tolist() == ["EU", "NA"]


def test_identifiers_are_never_returned(save):
    assert b"SECRET" not in pickle.dumps(read(save(LINES))).upper()


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (LINES.partition("\n")[2], {}, "no location column"),
        (LINES.partition("\n")[2], {"location": "zip"}, "no column 'zip'"),
        (LINES + "a,b,10001,SECRET5,I10,\n", {}, "row 7, column 'service_date'"),
        (LINES + "SECRET5,SECRET6,100", {}, "row 7: 3 cells"),
        (LINES, {"location": "patient_id"}, "identifies patients or claims"),
        (LINES, {"diagnoses": "*_id"}, "identifies patients or claims"),
        (LINES, {"n_code": 3}, "Did you mean 'n_codes'"),
        (LINES, {"n_codes": 0}, "'n_codes' must be"),
        (LINES, {"start": "2021-01-01"}, "no row"),
    ],
    ids=range(9),
)
def test_mistakes_are_named_without_quoting_a_record(text, settings, message, save):
    with pytest.raises(InputError, match=message) as caught:
        read(save(text), **settings)
    assert "SECRET" not in str(caught.value).upper()


def test_simulated_lines_read_back_as_their_counts(tmp_path, monkeypatch):
    monkeypatch.setattr("mtc.tables.reading.decoding.CHUNK_BYTES", 1000)
    monkeypatch.setattr("mtc.sources.claim_counts.PART_ROWS", 1000)
    shape = {"n_zips": 20, "n_counties": 4, "n_days": 40}
    write_claims(tmp_path / "lines.csv", zip_county=tmp_path / "hud.csv", **shape)
    source, direct = (
        read(tmp_path / "lines.csv", zip_county=tmp_path / "hud.csv"),
        claims_source(**shape),
    )
    assert counts(source) == counts(direct)
    assert all(groups(source, name) == groups(direct, name) for name in ("county", "ccs"))
    assert source.tensor.simulated and "The data are simulated." in source.notes
    assert set(source.tensor.modes[1].labels) <= set(read_code_classes(None, DETECT))
    assert len(source.tensor.cells) / source.tensor.cells.size == pytest.approx(0.24, abs=0.03)


def test_the_simulator_reaches_the_papers_labels():
    source = claims_source(n_zips=1200, n_counties=220, n_codes=1000, n_classes=189, n_days=1)
    assert source.tensor.shape == (1200, 1000, 1)
    assert [len(each) for each in source.groupings] == [220, 189]


def test_of_a_ccsr_file_the_default_category_is_taken(save):
    ccsr = (
        "'ICD-10-CM CODE','Default CCSR CATEGORY IP','Default CCSR CATEGORY OP','CCSR CATEGORY 1'\n"
        "'I10','XXX000','XXX111','AAA001'\n'U071','BBB002','BBB003','AAA001'\n"
    )
    source = read(save(LINES), code_classes=save(ccsr, "ccsr.csv"))
    assert groups(source, "ccs") == {"I10": "AAA001", "U071": "BBB002"}


@pytest.mark.parametrize("others", ["", "25017,01720,0.9,0.9\n25025,02199,0.5,0.5\n"])
def test_huds_county_to_zip_file_is_refused_whole_or_as_an_extract(others, save):
    hud = "COUNTY,ZIP,RES_RATIO,TOT_RATIO\n25017,02134,0.1,0.1\n25025,02134,0.5,0.5\n"
    with pytest.raises(InputError, match="hud.csv: the ratios are shares of each 'COUNTY'"):
        read(save(LINES), zip_county=save(hud + "36061,10001,0.3,0.3\n" + others, "hud.csv"))


def rows(header, *lines):
    return "\n".join([header, *lines, ""])


CMS = rows(
    "CLM_ID|CLM_THRU_DT|CLM_FROM_DT|BENE_MLG_CNTCT_ZIP_CD|PRNCPAL_DGNS_CD|ICD_DGNS_CD1|"
    "ICD_DGNS_VRSN_CD1|ICD_DGNS_CD2|ICD_PRCDR_CD1|ICD_DGNS_POA_IND1",
    "1|09-Apr-2017|02-Apr-2017|606011111|K219|K219|0|N390|0FT44ZZ|Y",
)


@pytest.mark.parametrize("settings", [{}, {"diagnoses": ["icd_*"]}])
def test_cms_files_need_no_setting_and_a_pattern_takes_only_diagnoses(settings, save):
    source = read(save(CMS), **settings)
    assert counts(source) == {("60601", code, "2017-04-02"): 1 for code in ("K219", "N390")}
    counted, _, left = source.notes[0].partition("Not counted")
    assert all(name in counted for name in ("'ICD_DGNS_CD2'", "'CLM_FROM_DT'", "'CLM_ID'"))
    assert "'ICD_PRCDR_CD1'" in left


@pytest.mark.parametrize(
    "header",
    [
        *("principal_diagnosis", "PrimaryDx", "pdx", "ICD9_DGNS_CD_1", "LINE_ICD_DGNS_CD"),
        *("I10_DX1", "DGNS_1_CD", "diagnosiscode2", "icd10cm", "Admitting Diagnosis"),
    ],
)
def test_a_diagnosis_column_is_known_by_its_words(header, save):
    path = save(rows(f"zip,date,dx2,{header}", "60601,2020-03-01,I10,K219"))
    assert read(path).tensor.modes[1].labels.tolist() == ["I10", "K219"]


@pytest.mark.parametrize("header", ["code", "icd10_pcs", "dx_type", "proc_code", "diag_pointer"])
def test_other_codes_are_left_out_and_said_to_be(header, save):
    source = read(save(rows(f"zip,date,dx1,{header}", "60601,2020-03-01,I10,J1100")))
    assert source.tensor.modes[1].labels.tolist() == ["I10"]
    assert source.notes[0].endswith(f"once for each row. Not counted: '{header}'.")


def test_a_bare_code_column_of_procedures_is_refused(save):
    path = save(rows("zip,date,code", "60601,2020-03-01,J1100", "60601,2020-03-01,99214"))
    with pytest.raises(InputError, match="50% of the codes in 'code' look like procedures"):
        read(path)


FALL, METABOLIC = "2603", "END016"  # the classes of E888.9 in ICD-9 and in ICD-10


@pytest.mark.parametrize(
    ("date", "other", "expected"),
    [
        ("2009-03-01", "401.9", FALL),
        ("2109-03-01", "401.9", FALL),  # dates shifted for privacy
        ("2009-03-01", "I10", METABOLIC),  # outside the US
        ("2015-09-30", "", FALL),
        ("2015-10-01", "", METABOLIC),
    ],
)
def test_a_code_of_both_revisions_goes_by_the_others_or_else_the_date(date, other, expected, save):
    lines = [f"60601,{date},{code}" for code in ("E888.9", other) if code]
    source = read(save(rows("zip,date,dx", *lines)))
    assert groups(source, "ccs")["E8889"] == expected
    assert ("The codes are ICD-9-CM." in source.notes) == (expected == FALL)


@pytest.mark.parametrize(
    "text",
    [
        rows("zip,date,dx", "60601,2015-09-30,E8889", "60601,2015-10-01,E8889"),
        rows("zip,date,dx,icd_version", "60601,2015-10-01,E8889,9", "60601,2015-10-01,E8889,10"),
    ],
)
def test_the_revisions_are_kept_apart(text, save):
    with pytest.warns(DataWarning, match="1 diagnoses are ICD-9-CM and 1 are ICD-10-CM"):
        source = read(save(text))
    assert groups(source, "ccs") == {"E8889": METABOLIC, "ICD9:E8889": FALL}
    assert counts(source)["60601", "E8889", "2015-10-01"] == 1


def test_a_class_file_serves_only_its_own_revision(save):
    path = save(rows("zip,date,dx", "60601,2015-09-30,E8889", "60601,2015-10-01,E8889"))
    with pytest.warns(DataWarning, match="kept apart"):
        source = read(path, code_classes=save("ICD-10-CM CODE,CCS CATEGORY\nE8889,58\n", "c.csv"))
    assert groups(source, "ccs") == {"E8889": "58", "ICD9:E8889": FALL}


@pytest.mark.parametrize(
    ("header", "places", "states"),
    [
        (
            "SP_STATE_CODE,BENE_COUNTY_CD",
            ("7,30", "07,030", "21,030"),
            {"07030": "07", "21030": "21"},
        ),
        ("state,county", ("OR,Lake", "IL,Lake"), {"IL/LAKE": "IL", "OR/LAKE": "OR"}),
        ("state,county_fips", ("IL,17097",), {"17097": "17"}),
    ],
)
def test_counties_of_two_states_stay_apart(header, places, states, save):
    path = save(rows(f"{header},date,dx", *(f"{place},2020-03-01,I10" for place in places)))
    assert groups(read(path), "state") == states


def test_local_county_codes_need_their_state(save):
    path = save(rows("BENE_COUNTY_CD,date,dx", "030,2020-03-01,I10"))
    with pytest.raises(InputError, match="'BENE_COUNTY_CD'.*unique only within a state"):
        read(path)
    assert read(path, state=False).tensor.modes[0].labels.tolist() == ["030"]


def test_counties_are_not_taken_for_zip_codes(save):
    counties = save(rows("fips,date,dx", "10001,2020-03-01,I10"), "counties.csv")
    with pytest.raises(InputError, match="Some claims files have counties"):
        read([save(LINES), counties])
    with pytest.raises(InputError, match="'zip_county' maps ZIP codes"):
        read(counties, zip_county=save("zip,county\n10001,36061\n", "map.csv"))


def test_a_column_in_doubt_is_not_lost_among_the_procedures(save):
    procedures = [f"ICD_PRCDR_CD{n}" for n in range(1, 26)]
    header = ",".join(["zip,date,dx1", *procedures, "referral_dx"])
    source = read(save(rows(header, "60601,2020-03-01,I10" + "," * 26)))
    assert "Not counted: 'referral_dx', 'ICD_PRCDR_CD1'" in source.notes[0]
