import numpy as np
import pytest

from mtc.runtime.errors import InputError
from mtc.sources.simulated import example_tables, synthetic_source
from mtc.sources.table import read_tensor
from mtc.tables.reading.options import ReadOptions

pytestmark = pytest.mark.filterwarnings("error")

TEXT = """shop,day,tea,milk,all
n_1,2020-03-01,1,NA,1
s_1,2020-03-02,2,3,5
n_2,2020-03-02,0,4,4
both,2020-03-02,2,7,9
"""
SETTINGS = {
    "modes": ["shop", "item", "day"],
    "drop": ["all"],
    "where": {"shop": "_"},
    "read": ReadOptions(wide="item"),
}


def test_a_wide_table_with_filters_and_maps(save):
    crosswalks = {
        "side": {"mode": "shop", "pattern": "^[ns]"},
        "owner": {"mode": "shop", "path": save("shop,owner\nN_1,a\nn_2,b\ns_1,a\n", "map.csv")},
    }
    source = read_tensor(save(TEXT), **SETTINGS, crosswalks=crosswalks, blanks="unknown")
    nan = np.nan
    np.testing.assert_array_equal(
        source.tensor.block(tuple(map(np.arange, source.tensor.shape))),
        [[[nan, nan], [1, nan]], [[nan, 4], [nan, 0]], [[nan, 3], [nan, 2]]],
    )
    assert [each.groups.tolist() for each in source.groupings] == [[0, 0, 1], [0, 1, 0]]


def test_a_long_table(fine, save):
    tensor = read_tensor(save(fine.to_csv()), modes=["county", "symptom", "date"]).tensor
    assert tensor.cells.to_dense().ravel().tolist() == fine["value"].tolist()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"modes": ["shop"]}, "two or more"),
        ({"modes": ["shops", "item", "day"]}, "Did you mean 'shop'"),
        ({"where": {"shop": "("}}, "not a regular expression"),
        ({"where": {"shop": "z"}}, "no rows that meet the filter"),
        ({"crosswalks": {"side": {"mode": "shop"}}}, "either a 'path' or a 'pattern'"),
    ],
)
def test_mistakes_are_named(settings, message, save):
    with pytest.raises(InputError, match=message):
        read_tensor(save(TEXT), **SETTINGS | settings)


def test_the_synthetic_tensor_has_rank_ten():
    dense = synthetic_source().tensor.cells.to_dense()
    assert dense.shape == (125, 125, 125)
    assert np.linalg.matrix_rank(dense[:, :4].reshape(125, -1), rtol=1e-6) == 10


def test_the_example_tables_agree():
    _, by_state, by_week, county_state = example_tables()
    through_weeks = by_week.merge(county_state).groupby(["state", "symptom"])["value"].sum()
    assert through_weeks.equals(by_state.groupby(["state", "symptom"])["value"].sum())


PEOPLE = """town,year,cases,people
a,2020,1,10
a,2021,2,11
b,2020,3,20
b,2021,4,21
"""
TOWNS = {"modes": ["town", "year"], "crosswalks": {"area": {"mode": "town", "pattern": "."}}}


def test_a_column_is_an_indicator_across_files(save):
    header, *rows = PEOPLE.splitlines(keepends=True)
    paths = [save(header + "".join(rows[i::2]), f"{i}.csv") for i in range(2)]
    tensor = read_tensor(paths, **TOWNS, indicator="people").tensor
    assert tensor.cells.values.tolist() == [1, 2, 3, 4]
    assert tensor.indicators[0].values.tolist() == [[10, 11], [20, 21]]


@pytest.mark.parametrize("label", ["Town", "area"])
def test_a_file_over_some_modes_is_an_indicator(label, save):
    sizes = save(f"{label},size\nb,7\na,5\n", "sizes.csv")
    source = read_tensor(save(PEOPLE), **TOWNS, indicator=["people", sizes])
    assert source.tensor.indicators[1].values.tolist() == [[5], [7]]
    assert "Methods are given the indicator 'size'." in source.notes


def test_a_wrong_indicator_is_named(save):
    with pytest.raises(InputError, match="Did you mean 'people'"):
        read_tensor(save(PEOPLE), **TOWNS, value="cases", indicator="peeple")
    with pytest.raises(InputError, match="sizes.csv has the columns 'city', 'size'"):
        read_tensor(
            save(PEOPLE), **TOWNS, indicator=["people", save("city,size\na,1\n", "sizes.csv")]
        )
