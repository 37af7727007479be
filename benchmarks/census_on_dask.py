"""`mtc fill --scheduler local` on a simulated census, with a worker killed, beside one machine.

The client's memory includes the scheduler's. A worker's is the most that any of them took.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil

from benchmarks import census, census_tables
from benchmarks.harness import hardware, isolated

LOOK_SECONDS = 0.2


def _peak_gb(process: psutil.Process) -> float:
    """Needs Linux. It is 0 once the process has ended."""
    with suppress(OSError, IndexError):
        status = Path(f"/proc/{process.pid}/status").read_text()
        return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024e-9
    return 0.0


def on_dask(folder: Path) -> dict[str, float]:
    """Once a part has been modelled, the largest worker is killed."""
    words = "-m", "mtc", "fill", "areas.csv", "--scheduler", "local", "-o", "filled.csv"
    settings, start = os.environ | {"MTC_SHARED_DIR": str(folder)}, time.perf_counter()
    with (folder / "output.log").open("w") as log:
        client = psutil.Popen(
            [sys.executable, *words], cwd=folder, env=settings, stdout=log, stderr=subprocess.STDOUT
        )
    own = most = killed = 0.0
    while client.poll() is None:
        with suppress(psutil.NoSuchProcess):
            workers, own = client.children(recursive=True), max(own, _peak_gb(client))
            most = max([most, *map(_peak_gb, workers)])
            if not killed and any(folder.glob(".mtc-shards-*/modelling-*.parquet")):
                max(workers, key=lambda each: each.memory_info().rss).kill()
                killed = 1
        time.sleep(LOOK_SECONDS)
    if client.returncode:
        raise RuntimeError((folder / "output.log").read_text())
    return {"seconds": time.perf_counter() - start, "GB": own, "worker GB": most, "killed": killed}


def measure(size: str, seed: int, alone: bool) -> pd.DataFrame:
    rows = {}
    with tempfile.TemporaryDirectory() as name:
        isolated(census_tables.write, folder := Path(name), *map(int, size.split("x")), seed)
        rows[size, "Dask"] = on_dask(folder) | isolated(census.scores, folder)[0]
        if alone:
            costs = dict(zip(("seconds", "GB"), census.run("auto", folder), strict=True))
            rows[size, "one machine"] = costs | isolated(census.scores, folder)[0]
    frame = pd.DataFrame.from_dict(rows, "index")
    return (
        frame.assign(**{"WAPE ratio": frame["WAPE"] / frame["WAPE"].iloc[-1]}) if alone else frame
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", default=["3x62"], help="states x counties")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dask-only", action="store_true", help="leave out one machine")
    args = parser.parse_args()
    print(hardware())
    for size in args.sizes:
        print(measure(size, args.seed, not args.dask_only).round(4).to_string(), flush=True)


if __name__ == "__main__":
    main()
