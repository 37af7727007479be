"""The examples and links of README.md and docs/.

Each page runs from top to bottom in its own folder, which holds simulated example tables.
Python blocks and `mtc` commands are executed, but `kedro run` and `mtc run` go only as far as
checking their parameters. A comment above a block changes that:

    <!-- test: skip, REASON -->   Python is only compiled
    <!-- test: slow -->           run in full, by the slow suite, in a folder made by `mtc init`
    <!-- test: file PATH -->      written to PATH
    <!-- test: starts PATH -->    the first lines of PATH, which an earlier block wrote
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

import numpy as np
import pandas as pd
import pytest
import yaml
from kedro.framework.project import pipelines
from markdown_it import MarkdownIt

from mtc import cli
from mtc.project import folder as project
from mtc.project.session import Session

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]
SHELLS = ("sh", "bash", "shell")


class Example(NamedTuple):
    place: str
    language: str
    text: str
    mark: str
    argument: str


def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text("utf-8"))


def examples(page):
    parsed = tokens(page)
    for before, token in zip([None, *parsed], parsed, strict=False):
        if token.type == "fence":
            comment = before and re.fullmatch(r"<!-- test: (\w+),? ?(.*?) ?-->\s*", before.content)
            mark, argument = comment.groups() if comment else ("", "")
            place = f"{page.name}:{token.map[0] + 1}"
            assert mark in ("", "slow") or (mark in ("skip", "file", "starts") and argument), place
            yield Example(place, token.info.strip(), token.content, mark, argument)


def commands(script):
    """The words of each command, without leading variables and the folder of its program."""
    for line in re.split(r"\n|&&", script.replace("\\\n", " ")):
        words = shlex.split(line, comments=True)
        while words and re.match(r"\w+=", words[0]):
            words.pop(0)
        if words:
            yield [Path(words[0]).name, *words[1:]]


def check_command(words):
    match words:
        case ["mtc" | "kedro", "run", *flags]:
            assert project.run(flags) == 0
        case ["mtc", *arguments] if not {"--help", "--version"} & set(arguments):
            assert cli.main(arguments) == 0
        case ["make", target, *_]:
            assert f"\n{target}:" in (ROOT / "Makefile").read_text()
        case ["python" | "python3", script, *_] if script.endswith(".py"):
            assert (ROOT / script).is_file()


def run_page(page, in_full):
    namespace = {"__name__": "__main__"}
    for example in examples(page):
        print(example.place)  # shown if the example fails
        runs = example.mark == "" or (in_full and example.mark == "slow")
        if example.mark == "file":
            Path(example.argument).parent.mkdir(parents=True, exist_ok=True)
            Path(example.argument).write_text(example.text, "utf-8")
        if example.mark == "starts":
            assert Path(example.argument).read_text("utf-8").startswith(example.text)
        if example.language == "yaml":
            yaml.safe_load(example.text)
        elif example.language == "python":
            code = compile(example.text, example.place, "exec")
            if runs:
                exec(code, namespace)
        elif example.language in SHELLS and example.mark == "slow" and in_full:
            script = f'mtc() {{ python -m mtc "$@"; }}\n{example.text}'
            path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
            subprocess.run(["bash", "-ec", script], env=os.environ | {"PATH": path}, check=True)
        elif example.language in SHELLS and runs:
            for words in commands(example.text):
                check_command(words)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    def check_only(session, pipeline_names=None, **_):
        session.load_context()  # its hook checks the parameters
        assert set(pipeline_names or ()) <= set(pipelines)

    monkeypatch.setattr(Session, "run", check_only)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    project.init(tmp_path)
    assert cli.main(["example", "--separate"]) == 0
    return tmp_path


def write_like_brazil(path):
    """Simulated counts in the layout of the Brazil file, with one state hidden."""
    rng = np.random.default_rng(0)
    months = pd.date_range("2003-01-01", periods=24, freq="MS", name="date")
    tables = {}
    for stratum in ("02_1", "02_2", "09_1", "09_2"):
        counts = rng.poisson(30, (3, len(months), 3))
        series = {f"{stratum[-1]}{state}": counts[state] for state in range(3)}
        for state, values in (series | {"AA": counts.sum(axis=0)}).items():
            shown = values * np.nan if state == "12" else values
            tables[f"{stratum}_{state}"] = pd.DataFrame(shown, months, ["A", "B", "ach_noj"])
    for age in ("02", "09"):
        tables[f"{age}_A_AA"] = tables[f"{age}_1_AA"] + tables[f"{age}_2_AA"]
    pd.concat(tables, names=["age_group"]).to_csv(path, na_rep="NA")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, folder):
    run_page(page, in_full=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "<!-- test: slow" in page.read_text("utf-8")],
    ids=lambda page: page.name,
)
def test_slow_examples(page, folder):
    (folder / "examples").symlink_to(ROOT / "examples")
    write_like_brazil(folder / "brazil-hospitalisations.csv")
    run_page(page, in_full=True)


@pytest.mark.parametrize(
    "command",
    ["kedro run --pipeline=nope", "mtc run --env nope", "mtc run --params rnak=3", "make nope"],
)
def test_a_wrong_command_would_be_caught(folder, command):
    with pytest.raises(AssertionError):
        check_command(command.split())


def anchors(page):
    """Headings as GitHub names them."""
    parsed = tokens(page)
    titles = (parsed[i + 1].content for i, t in enumerate(parsed) if t.type == "heading_open")
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    inline = [child for token in tokens(page) for child in token.children or ()]
    for link in filter(None, (each.attrs.get("href") or each.attrs.get("src") for each in inline)):
        if not (parts := urlsplit(link)).scheme:
            target = (page.parent / unquote(parts.path)).resolve() if parts.path else page
            assert target.exists() and target.is_relative_to(ROOT), link
            assert not parts.fragment or parts.fragment in anchors(target), link
