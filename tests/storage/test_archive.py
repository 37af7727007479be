import io
import math
import zipfile
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import psutil
import pytest

from mtc.core.cells import Cells, everything
from mtc.core.estimate import CPModel
from mtc.core.problem import Mode, Problem
from mtc.core.tabulated import Tabulated
from mtc.core.tensor import Tensor
from mtc.core.views import Aggregation
from mtc.forecast.backtest import forecast_all
from mtc.methods.contract import Fit, Options
from mtc.runtime.errors import InputError
from mtc.scoring.trial import Trial
from mtc.storage.archive import load, read_summary, save


def assert_same(left, right):
    assert type(left) is type(right)
    if is_dataclass(left):
        for each in fields(left):
            assert_same(getattr(left, each.name), getattr(right, each.name))
    elif isinstance(left, dict):
        assert_same(list(left.items()), list(right.items()))
    elif isinstance(left, tuple | list):
        for pair in zip(left, right, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(left, right, strict=True)


@pytest.fixture
def problem():
    modes = (
        Mode("place", np.array(["NA", "007", "=São\n"], object)),
        Mode("date", np.arange("2020-01", "2020-05", dtype="M8[M]").astype("M8[us]"), True),
    )
    cells = Cells((3, 4), np.array([0, 5, 11]), np.array([0.1, -2, 3]))
    one = Aggregation("one", 0, np.arange(1), np.zeros(3, int))
    view = Tensor("test", modes, cells).view("all", [one])
    return Problem(modes, cells, (view,))


@pytest.fixture
def path(tmp_path, problem):
    save(problem, tmp_path / "problem.mtc")
    return tmp_path / "problem.mtc"


def rewrite(path, member, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members[member] = change(members[member])
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def reword(path, old, new):
    assert old in zipfile.Path(path, "header.json").read_text()
    rewrite(path, "header.json", lambda text: text.replace(old.encode(), new.encode()))


def test_what_is_saved_comes_back(problem, tmp_path):
    model = CPModel((np.asfortranarray(np.arange(6.0).reshape(3, 2)), np.eye(4)[:, ::2]))
    fit = Fit(model, model, {"notes": ["a"], "pof": math.nan, "blend": {"flat": 1.0}, "x": None})
    things = {
        "problem": problem,
        "trial": Trial("mtc", Options(view_decay=math.inf), ("one",), fit),
        "forecasts": forecast_all(fit, problem.modes, 2),
        "empty": Cells.empty((2, 2)),
    }
    save(things, tmp_path / "things.mtc")
    loaded = load(tmp_path / "things.mtc")
    assert_same(things, loaded)
    assert loaded["trial"].fit.estimate is loaded["trial"].fit.model


def test_equal_objects_give_equal_bytes(path):
    save(load(path), path.with_name("again.mtc"))
    assert path.read_bytes() == path.with_name("again.mtc").read_bytes()


def test_the_summary_tells_shape_density_and_labels(path):
    summary = read_summary(path)
    assert (summary["shape"], summary["density"], summary["format_version"]) == ([3, 4], 0.25, 3)
    assert summary["modes"][1]["last"] == "2020-04-01"


def test_a_cut_file_is_refused_by_name(path):
    whole = path.read_bytes()
    for length in range(0, len(whole), 37):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"problem\.mtc' is damaged"):
            load(path)


def test_a_changed_byte_is_refused_or_harmless(path, problem):
    whole, refused = path.read_bytes(), 0
    for place in range(0, len(whole), 7):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x15]) + whole[place + 1 :])
        try:
            assert_same(load(path), problem)
        except InputError as error:
            assert "problem.mtc" in str(error)
            refused += 1
    assert refused > len(whole) / 7 / 2


@pytest.mark.parametrize(
    ("old", "new"),
    [('"version": 3', '"version": 4'), ('"View"', '"Cube"'), ('"mean"', '"median"')],
)
def test_a_newer_file_is_refused_by_name(path, old, new):
    reword(path, old, new)
    with pytest.raises(InputError, match=r"problem\.mtc' was written by a newer mtc"):
        load(path)


def test_loading_does_not_unpickle(tmp_path):
    marker, path = tmp_path / "ran", tmp_path / "array.mtc"

    class Touch:
        def __reduce__(self):
            return Path.touch, (marker,)

    pickled = io.BytesIO()
    np.save(pickled, np.array([Touch()]), allow_pickle=True)
    save(np.zeros(1), path)
    rewrite(path, "arrays/0.npy", lambda _: pickled.getvalue())
    with pytest.raises(InputError, match="pickled"):
        load(path)
    assert not marker.exists()


def test_only_listed_classes_are_stored_or_built(path):
    with pytest.raises(TypeError, match="cannot be stored"):
        save({"path": path}, path)
    reword(path, '"View"', '"pathlib.Path"')
    with pytest.raises(InputError, match="does not know the type"):
        load(path)


@pytest.mark.parametrize("keys", [[0, 5, 12], [-1, 5, 11], [5, 0, 11], [0, 5]])
def test_cells_that_would_mislead_a_kernel_are_refused(path, problem, keys):
    save(replace(problem.observed, keys=np.array(keys)), path)
    with pytest.raises(InputError, match="damaged"):
        load(path)


def test_a_file_too_large_for_memory_is_refused_before_it_is_read(tmp_path, monkeypatch):
    save(np.zeros(200_000), tmp_path / "large.mtc")
    monkeypatch.setenv("MTC_MEMORY_GB", "0.001")
    with pytest.raises(InputError, match=r"large\.mtc.*memory"):
        load(tmp_path / "large.mtc")


def test_the_wrong_file_is_named(path):
    with pytest.raises(InputError, match="holds a Problem, not a Tensor"):
        load(path, Tensor)
    with pytest.raises(InputError, match=r"Cannot read .*absent\.mtc"):
        load(path.with_name("absent.mtc"))
    path.write_text("county,value\n")
    with pytest.raises(InputError, match="not a file stored by mtc"):
        load(path)


def test_what_is_loaded_needs_its_file_no_more(problem, path):
    table = Tabulated.of(problem.observed, [everything(problem.shape)], [b"a page"])
    save(table, path)
    loaded = load(path)
    assert str(path) not in [each.path for each in psutil.Process().open_files()]
    path.write_bytes(b"overwritten in place")
    save(loaded, path)
    assert list(load(path).pages) == [b"a page"]
