"""A project folder with a tiny configuration, run in this process or in its own."""

import contextlib
import io
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from dataclasses import dataclass

import pytest
import yaml

from mtc import cli
from mtc.project import folder as project
from mtc.storage import archive
from mtc.tracking import client as tracking

TINY = {
    "source": {"simulated": {"n_regions": 12, "n_states": 3, "n_symptoms": 5, "n_days": 35}},
    "horizon": 4,
    "methods": ["mtc", "raking"],
    "mask": {"fraction": 0.3},
    "options": {"rank": 3, "max_iter": 6, "tol": 0, "coarse_iter": 2},
    "experiments": {"seeds": [0, 1], "fractions": [0.1], "sparse_fractions": [0.2], "horizon": 4},
}
PATIENCE = 300  # seconds, for a machine that is busy compiling


@dataclass
class Outcome:
    status: int
    out: str
    err: str


class Project:
    def __init__(self, folder, empty_store):
        self.folder = folder
        project.init(folder)
        shutil.copy(empty_store, folder / tracking.DATABASE)
        self.configure(TINY)

    def configure(self, parameters):
        (self.folder / "conf/local/parameters.yml").write_text(yaml.safe_dump(parameters))

    def attempt(self, *flags):
        out, err = io.StringIO(), io.StringIO()
        with contextlib.chdir(self.folder):  # noqa: SIM117
            with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
                status = cli.main(["run", *flags])
        return Outcome(status, out.getvalue(), err.getvalue())

    def run(self, *flags):
        outcome = self.attempt(*flags)
        assert outcome.status == 0, outcome.err
        return outcome

    @contextlib.contextmanager
    def started(self, *flags, prelude=""):
        """`kedro run` as a process of its own, after the Python statements in `prelude`."""
        script = f"{prelude}\nfrom kedro.framework.cli import main\nmain()"
        process = subprocess.Popen(
            [sys.executable, "-c", script, "run", *flags],
            cwd=self.folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            # A shell starts background jobs with Ctrl-C ignored, and children inherit that.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        with process:
            try:
                yield process
            finally:
                process.kill()

    @staticmethod
    def wait(process, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert process.poll() is None, process.stdout.read()
            assert time.monotonic() < deadline
            time.sleep(0.02)

    def versions(self, name):
        """The stored files of an entry, oldest first."""
        return sorted(self.folder.glob(f"data/**/{name}/*/{name}"))

    def load(self, name):
        return archive.load(self.versions(f"{name}.mtc")[-1])

    @property
    def mlflow(self):
        from mlflow import MlflowClient

        return MlflowClient(f"sqlite:///{self.folder / tracking.DATABASE}")

    def runs(self, experiment="completion"):
        """Newest first."""
        client = self.mlflow
        return client.search_runs([client.get_experiment_by_name(experiment).experiment_id])

    def statuses(self):
        with contextlib.closing(sqlite3.connect(self.folder / tracking.DATABASE, 30)) as database:
            return [row[0] for row in database.execute("select status from runs order by rowid")]


@pytest.fixture(scope="session")
def new_project(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        logging = project.packaged_configuration() / "logging.yml"
        patch.setenv("KEDRO_LOGGING_CONFIG", os.fspath(logging))
        import mtc.settings  # noqa: F401 (Kedro's log handler keeps the stream it first finds)

        empty_store = tmp_path_factory.mktemp("store") / tracking.DATABASE
        tracking._create_store(empty_store)
        yield lambda: Project(tmp_path_factory.mktemp("project"), empty_store)


@pytest.fixture
def tiny(new_project):
    return new_project()
