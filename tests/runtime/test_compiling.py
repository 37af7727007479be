"""Cached machine code follows every file that went into it, and no other."""

import importlib
import sys

import pytest

FILES = {
    "plain": """
from typing import NamedTuple
SCALE = 2
class Pair(NamedTuple):
    first: int
    second: int
def unrelated():
    return 'old'
""",
    "special": """
from numba import extending, types
@extending.intrinsic
def hundreds(typing):
    return types.int64(), lambda context, *_: context.get_constant(types.int64, 100)
""",
    "inner": """
from mtc.runtime.compiling import compiled
from kernels.plain import SCALE
@compiled
def scaled(x):
    return SCALE * x
""",
    "outer": """
from mtc.runtime.compiling import compiled
from kernels.inner import scaled
from kernels.plain import Pair, unrelated
from kernels.special import hundreds
@compiled
def answer(pair):
    return scaled(pair.first) + hundreds()
""",
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Edits a file and imports the package afresh. Gives the answer, and whether it was cached."""
    (folder := tmp_path / "kernels").mkdir()
    for name, text in FILES.items():
        (folder / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def after(name="plain", old="", new=""):
        path = folder / f"{name}.py"
        path.write_text(path.read_text().replace(old, new))
        outer = importlib.import_module("kernels.outer")
        try:
            return outer.answer(outer.Pair(3, 4)), bool(outer.answer.dispatcher.stats.cache_hits)
        finally:
            for module in [each for each in sys.modules if each.split(".")[0] == "kernels"]:
                del sys.modules[module]

    return after


def test_a_kernel_is_compiled_again_only_when_what_it_builds_in_changes(run):
    assert run() == (106, False)
    assert run("plain", "'old'", "'new'") == (106, True)
    assert run("inner", "* x", "* x + 1") == (107, False)
    assert run("plain", "SCALE = 2", "SCALE = 5") == (116, False)
    assert run("special", "100", "200") == (216, False)
    assert run("plain", "first: int\n    second", "second: int\n    first") == (221, False)
