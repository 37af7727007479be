"""The command on the 24 cells of `mtc example`, against release 0.2.0, in one run."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import command
from mtc.sources.simulated.example import write_example

RELEASE = "841d90a"
ROOT = Path(__file__).resolve().parents[1]
FLAGS = "--indicator", "population", "--whole", "--output", "filled.csv"
FIRST_RUNS, LATER_RUNS = 3, 3  # the later ones follow each first one


def _release(folder: Path) -> Path:
    archive = subprocess.check_output(["git", "archive", RELEASE, "src"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folder


def startup(work: Path) -> Iterator[str]:
    """A table of 24 cells: a first run, which compiles, and a later one. 0.2.0 had no `fill`."""
    with tempfile.TemporaryDirectory(dir=work) as name:
        (table,) = write_example(folder := Path(name))
        cases = [(_release(folder), "complete"), (ROOT, "complete"), (ROOT, "fill")]

        def seconds(tree: Path, verb: str, attempt: int) -> float:
            cache = folder / f"kernels-{cases.index((tree, verb))}-{attempt}"
            settings = f"PYTHONPATH={tree / 'src'}", f"NUMBA_CACHE_DIR={cache}"
            words = "env", "-u", "PYTHONDONTWRITEBYTECODE", *settings, sys.executable, "-m", "mtc"
            return command(*words, verb, table, *FLAGS, cwd=folder)[0]

        first, later = [], []
        for attempt in range(FIRST_RUNS):  # in turns, so that a slow spell costs all alike
            first.append([seconds(*case, attempt) for case in cases])
            later += [[seconds(*case, attempt) for case in cases] for _ in range(LATER_RUNS)]
    for label, rounds in (("first run", first), ("later run", later)):
        then, *now = map(statistics.median, zip(*rounds, strict=True))
        ratios = (
            f"{verb} {each:.1f} s, {each / then:.2f}x"
            for (_, verb), each in zip(cases[1:], now, strict=True)
        )
        yield f"{label}: release {then:.1f} s; {'; '.join(ratios)}"
