"""The wheel and a git URL, installed outside the checkout and used in an empty folder."""

import os
import re
import site
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

from mtc.sources.simulated import example_tables

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
PIP = sys.executable, "-m", "pip"
SMALL = "--params=methods=[mtc,raking],options.max_iter=5,options.tol=0"


def call(*command, cwd=None):
    hidden = ("PYTHONPATH", "KEDRO_LOGGING_CONFIG", "MLFLOW_TRACKING_URI")
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def install(requirement, folder):
    """A new environment with only mtc in it. It borrows the dependencies, to save minutes."""
    venv.create(folder)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": folder}))
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    offline = "--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"
    call(*PIP, "--python", folder / "bin/python", "install", *offline, requirement)
    home = call(folder / "bin/python", "-c", "import mtc; print(mtc.__file__)", cwd=folder)
    assert Path(home.strip()).is_relative_to(packages)
    return folder / "bin"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


def test_the_wheel_is_typed_and_licensed_and_holds_the_one_configuration(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
        packaged = {name: archive.read(name) for name in names if name.endswith(".yml")}
    assert "mtc/py.typed" in names
    assert any(name.endswith("licenses/LICENSE") for name in names)
    shared = [path for path in ROOT.glob("conf/**/*.yml") if path.parent.name != "local"]
    assert packaged == {f"mtc/{path.relative_to(ROOT)}": path.read_bytes() for path in shared}


def test_the_wheel_runs_in_an_empty_folder_and_in_one_that_it_laid_out(wheel, tmp_path):
    scripts = install(wheel, tmp_path / "environment")
    (folder := tmp_path / "work").mkdir()
    output = call(scripts / "mtc", "run", "--pipeline=completion", SMALL, cwd=folder)
    assert "warning" not in output.lower()
    assert list(folder.glob("data/08_reporting/completion.html/*/completion.html"))
    assert (folder / "mlflow.db").exists()

    call(scripts / "mtc", "init", cwd=folder)
    (folder / "conf/local/parameters.yml").write_text("methods: even-split")
    kedro = scripts / "python", "-m", "kedro"
    output = call(*kedro, "run", "--pipelines=fitting", cwd=folder)
    assert "Fitted even-split" in output
    assert "warning" not in output.lower()

    example_tables()[0].to_csv(folder / "observed.csv", index=False)
    call(scripts / "mtc", "complete", "observed.csv", "--output=completed.csv", cwd=folder)
    assert len((folder / "completed.csv").read_text().splitlines()) == 1 + 12 * 5 * 56


def test_the_readme_s_first_screen_runs_from_the_wheel(wheel, tmp_path):
    scripts, readme = install(wheel, tmp_path / "environment"), (ROOT / "README.md").read_text()
    commands, python = (
        re.search(f"```{kind}\n(.*?)```", readme, re.S)[1] for kind in ("sh", "python")
    )
    call("bash", "-ec", f'PATH="{scripts}:$PATH"\n{commands}', cwd=tmp_path)
    assert "".join((tmp_path / "filled.csv").read_text().splitlines(True)[:8]) in readme
    assert "adds up" in call(scripts / "python", "-c", python, cwd=tmp_path)


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a git checkout")
def test_a_git_url_installs_with_its_configuration(tmp_path):
    scripts = install(f"git+{ROOT.as_uri()}", tmp_path / "environment")
    (folder := tmp_path / "work").mkdir()
    output = call(scripts / "mtc", "run", "--pipeline=ingestion", cwd=folder)
    assert "Read simulated GCSS" in output
