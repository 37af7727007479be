import pytest

from mtc.sources.crosswalks import read_code_classes, tidy_zip
from mtc.tables.reading.options import DETECT

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("text", ["02134", "2134", "2134.0", "02134-0001", "021340001", "21340001"])
def test_zip_codes(text):
    assert tidy_zip(text) == "02134"


def test_ahrqs_file_for_icd9_is_read_as_published(save):
    lines = (
        "NOTE: A line that explains the file",
        "'ICD-9-CM CODE','CCS CATEGORY','CCS CATEGORY DESCRIPTION','ICD-9-CM CODE DESCRIPTION'",
        "'     ','0    ','No DX',\"NONE\"",
        "'4019 ','777  ','Made up',\"HIGH, SO\"",
    )
    assert read_code_classes(save("\n".join(lines) + "\n"), DETECT) == {"4019": "777"}
