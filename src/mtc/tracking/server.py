"""Serve the MLflow store of this folder on loopback."""

import argparse
import os
import sys
from pathlib import Path

from mtc.runtime.errors import InputError
from mtc.tracking.client import DATABASE, EXPERIMENTS, Tracker

HOST = "127.0.0.1"
# These serve language models. They would start ten more processes and fetch a price list.
SWITCHED_OFF = {
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    "MLFLOW_ENABLE_AI_GATEWAY": "false",
    "MLFLOW_MODEL_CATALOG_URI": "",
}


def serve(port: int) -> None:
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    # MLflow's front page leads to an empty view of language-model traces, so link past it.
    pages = {name: Tracker(Path.cwd(), name).page for name in EXPERIMENTS}
    print("MLflow is starting. Open one of these, and stop it with Ctrl-C:")
    for name, page in pages.items():
        print(f"  {name:<12} http://{HOST}:{port}/{page}", flush=True)
    store = ["--backend-store-uri", f"sqlite:///{Path.cwd() / DATABASE}"]
    place = ["--host", HOST, "--port", str(port), "--workers", "1"]
    quiet = ["--uvicorn-opts", "--log-level warning"]
    command = [sys.executable, "-m", "mlflow", "server", *store, *place, *quiet]
    os.execve(sys.executable, command, {**os.environ, **SWITCHED_OFF})


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m mtc.dashboard", description=__doc__)
    parser.add_argument("port", nargs="?", type=int, default=5000)
    try:
        serve(parser.parse_args().port)
    except InputError as error:
        sys.exit(f"Error: {error}")
