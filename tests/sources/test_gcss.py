import gzip

import numpy as np
import pytest

from mtc.runtime.errors import InputError
from mtc.sources.gcss import read_gcss
from mtc.sources.simulated import gcss_source, write_gcss
from mtc.tables.reading import decoding

pytestmark = pytest.mark.filterwarnings("error")

ROWS = [
    ("ZZ_BB_02001", "2020-03-04", "5", ""),
    ("ZZ_AA_01001", "2020-03-01", "1.5", "2"),
    ("ZZ_AA", "2020-03-01", "9", "9"),
    ("ZZ_AA_01003", "2020-03-02", "0", "4"),
    ("ZZ", "2020-03-01", "8", ""),
]
OPEN_DATA = "key,date,search_trends_cough,search_trends_sore_throat\n"
KNOWN = {(0, 0, 0): 1.5, (0, 1, 0): 2, (1, 0, 1): 0, (1, 1, 1): 4, (2, 0, 3): 5}


def text(header=OPEN_DATA, rows=ROWS, mark="_"):
    return header + "".join(",".join(row).replace("_", mark) + "\n" for row in rows)


def dense(source):
    return source.tensor.block(tuple(map(np.arange, source.tensor.shape)))


def expected(blank=0.0):
    array = np.full((3, 2, 4), blank)
    array[tuple(np.array(list(KNOWN)).T)] = list(KNOWN.values())
    return array


@pytest.mark.parametrize(
    "content",
    [
        text(),
        text(OPEN_DATA.replace("key", "location_key")),
        text("open_covid_region_code,date,symptom_Cough,symptom_Sore_throat\n", mark="-"),
        text("open_covid_region_code,date,symptom:Cough,symptom:Sore throat\n", mark="-"),
        gzip.compress(text().encode()),
        text().replace(",", ";").replace(".", ",").encode("utf-16"),
        text().replace(",\n", ",NA\n"),
    ],
    ids=["open data", "v3", "bigquery", "export", "gzip", "spreadsheet", "NA"],
)
def test_layouts(content, save):
    source = read_gcss(save(content))
    np.testing.assert_array_equal(dense(source), expected())
    assert [label.lower() for label in source.tensor.modes[1].labels] == ["cough", "sore throat"]
    (state,) = source.groupings
    assert (state.name, state.groups.tolist()) == ("state", [0, 0, 1])


def test_an_export_without_a_key(save):
    header = "country_region_code,sub_region_1_code,sub_region_2_code,date,symptom:Cough\n"
    path = save(header + "ZZ,ZZ-AA,1001,2020-03-01,2\nZZ,ZZ-AA,,2020-03-01,3\n")
    assert read_gcss(path).tensor.modes[0].labels.tolist() == ["ZZ-AA-01001"]


def test_blanks_may_be_unknown(save):
    source = read_gcss(save(text()), blanks="unknown")
    np.testing.assert_array_equal(dense(source), expected(np.nan))


def test_levels_and_dates_are_chosen(save):
    path = save(text())
    assert dense(read_gcss(path, level="state")).ravel().tolist() == [9, 9]
    assert dense(read_gcss(path, level="country")).ravel().tolist() == [8, 0]
    np.testing.assert_array_equal(dense(read_gcss(path, end="2020-03-02")), expected()[:2, :, :2])
    assert "2 rows of other levels than county are left out." in read_gcss(path).notes


def test_several_files_of_mixed_layouts(save, tmp_path):
    export = "open_covid_region_code,date,symptom:Sore throat,symptom:Cough\n"
    swapped = [(key, date, b, a) for key, date, a, b in ROWS[2:]]
    paths = [save(text(rows=ROWS[:2]), "a.csv"), save(text(export, swapped, "-"), "b.csv")]
    for source in (paths, str(tmp_path / "*.csv"), [*paths, tmp_path / "*.csv"]):
        np.testing.assert_array_equal(dense(read_gcss(source)), expected())


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        (text(rows=ROWS + ROWS[:1]), {}, "row 7 repeats the region and date of .*row 2"),
        (text().replace("1.5", "inf"), {}, "row 3, column 'search_trends_cough'.*infinite"),
        (text().replace("1.5", "x1"), {}, "row 3, column 'search_trends_cough'.*not a number"),
        (text().replace("2020-03-04", "9999-03-04"), {}, "row 2.*placeholder"),
        (text().replace("date", "when"), {}, "Unknown column 'date'"),
        (text().replace("key", "where"), {}, "no region column"),
        (text().replace("search_trends_", ""), {}, "no symptom columns"),
        (text(rows=ROWS[2:3]), {}, "no rows at the county level. Set 'level' to 'state'"),
        (OPEN_DATA, {}, "nothing below the header"),
        (text(), {"level": "counties"}, "Did you mean"),
        (text(), {"blanks": "zeros"}, "Did you mean 'zero'"),
        (text(), {"start": "2021-01-01"}, "outside 'start' and 'end'"),
    ],
    ids=range(12),
)
def test_mistakes_are_named(content, settings, message, save):
    with pytest.raises(InputError, match=message):
        read_gcss(save(content), **settings)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match="No file matches .*nothing"):
        read_gcss(tmp_path / "nothing*.csv")


def test_the_simulated_file_streams_back_as_its_tensor(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 1 << 16)
    write_gcss(tmp_path / "gcss.csv", n_regions=40)
    read, direct = read_gcss(tmp_path / "gcss.csv"), gcss_source(n_regions=40)
    np.testing.assert_array_equal(dense(read), dense(direct))
    np.testing.assert_array_equal(read.groupings[0].groups, direct.groupings[0].groups)
    assert read.tensor.simulated and "simulated" in read.tensor.name


def test_the_simulation_is_seeded_and_inconvenient():
    values = dense(gcss_source())
    np.testing.assert_array_equal(values, dense(gcss_source()))
    assert not np.array_equal(values, dense(gcss_source(seed=1)))
    assert 0.2 < (values == 0).mean() < 0.6
    assert np.ptp(gcss_source().groupings[0].sizes) > 5
    energy = np.linalg.svd(values.reshape(len(values), -1), compute_uv=False) ** 2
    assert np.sqrt(energy[10:].sum() / energy.sum()) > 0.1  # the least error of a rank-10 model
    spectrum = np.abs(np.fft.rfft(np.diff(values.sum(axis=(0, 1)), append=values[..., 0].sum())))
    assert spectrum.argmax() == values.shape[2] // 7
