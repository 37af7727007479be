"""Time and memory, mostly on simulated data. Every ratio compares two measurements of this run."""

import argparse
import math
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pyarrow import csv

import mtc
from benchmarks import beyond_memory, peers, problems, roofline
from benchmarks.harness import command, hardware, isolated, median_seconds, peak_gb
from benchmarks.problems import CLAIMS, GCSS, SMALL, stored
from benchmarks.startup import startup
from mtc.methods import registry
from mtc.methods.contract import Options
from mtc.scoring.metrics import score
from mtc.scoring.trial import run_trial
from mtc.sources import simulated
from mtc.sources.gcss import read_gcss
from mtc.storage import archive

Lines = Iterator[str]
MTC = sys.executable, "-m", "mtc"
PEER_GB = 12  # what a 16 GB laptop can spare
TENTH = (273, 422, 362)


def iteration(work: Path) -> Lines:
    """An iteration of `mtc` and of each peer."""
    small = stored(work, SMALL)
    fits = {"mtc": peers.ours} | peers.SLOW_ROUTES | peers.PEERS
    rounds = [
        [isolated(peers.iteration_seconds, f, small, 8) for f in fits.values()] for _ in "abc"
    ]
    medians = np.median(rounds, axis=0)
    for name, (seconds, peak) in zip(fits, medians, strict=True):
        yield f"{name}: {seconds * 1e3:.1f} ms, {seconds / medians[0, 0]:.1f}x, {peak:.2f} GB"


def largest(work: Path) -> Lines:
    """Each peer on the GCSS shape, its regions halved until the peer can hold it."""
    for name, peer in peers.PEERS.items():
        tenth = isolated(peers.iteration_seconds, peer, stored(work, TENTH), 2)[1] - 0.2
        share = min(1.0, 2.0 ** math.floor(math.log2(PEER_GB / (10 * tenth))))
        folder = stored(work, shape := (round(GCSS[0] * share), *GCSS[1:]))
        (seconds, peak), (ours, _) = (
            isolated(peers.iteration_seconds, fit, folder, 3) for fit in (peer, peers.ours)
        )
        yield f"{name} at {shape}: {seconds:.1f} s, {seconds / ours:.1f}x, {peak:.1f} GB"


def _on_threads(threads: int, folder: Path) -> float:
    os.environ["MTC_NUM_THREADS"] = str(threads)
    return peers.iteration_seconds(peers.ours, folder, 2)


def threads(work: Path) -> Lines:
    """Two threads against one."""
    for shape in (SMALL, GCSS):
        times = [[isolated(_on_threads, n, stored(work, shape))[0] for n in (1, 2)] for _ in "abc"]
        one, two = np.median(times, axis=0)
        yield f"{shape}: {one * 1e3:.0f} ms and {two * 1e3:.0f} ms an iteration, {one / two:.2f}x"


def _race(folder: Path) -> str:
    problem, truth = problems.load(folder), archive.load(folder / "truth.mtc")
    slow = run_trial("mtc", problem, truth, Options(peers.RANK, tol=0), curve=False).metrics
    fast = run_trial("mtc-exact", problem, truth, Options(peers.RANK, 25, tol=0)).curve
    seconds = fast["seconds"][fast["pof"] >= slow["pof"]].min(initial=np.inf)
    return (
        f"mtc ends at PoF {slow['pof']:.3f} after {slow['fit_seconds']:.2f} s; mtc-exact is there "
        f"after {seconds:.2f} s, {slow['fit_seconds'] / seconds:.1f}x sooner"
    )


def race(work: Path) -> Lines:
    """Time to the PoF at which `mtc` ends."""
    for shape in (SMALL, GCSS):
        yield f"{shape}: {isolated(_race, stored(work, shape))[0]}"


def _fit(method: str, folder: Path, rank: int | None, known: bool) -> tuple[float, float, str]:
    """Seconds, peak GB before the truth is loaded, and in words its PoF and its stored size."""
    problem, options = problems.load(folder, known), Options(rank, tol=0)
    registry.warm_up(options)
    start = time.perf_counter()
    fit = registry.fit(method, problem, options)
    seconds, peak = time.perf_counter() - start, peak_gb()
    with tempfile.TemporaryDirectory(dir=folder) as kept:
        saving = median_seconds(lambda: archive.save(fit, Path(kept, "fit.mtc")), 1)
        size = Path(kept, "fit.mtc").stat().st_size / 1e9
    pof = score(fit.estimate, archive.load(folder / "truth.mtc"), problem.observed)["pof"]
    return seconds, peak, f"PoF {pof:.3f}; stored in {saving:.1f} s and {size:.2f} GB"


def full_size(work: Path) -> Lines:
    """Whole fits at the paper's shapes, and at a tenth of GCSS. Only raking is told the maps."""
    runs = [("mtc", TENTH, 20), ("mtc", GCSS, 20), ("auto", TENTH, None), ("auto", GCSS, None)]
    found = {}
    for method, shape, rank in [*runs, ("raking", GCSS, None), ("mtc", CLAIMS, 50)]:
        arguments = method, stored(work, shape), rank, method == "raking"
        seconds, peak, words = isolated(_fit, *arguments)[0]
        found[method, shape] = np.array([seconds, peak])
        yield f"{method} at {shape}: {seconds:.1f} s, {peak:.2f} GB, {words}"
    yield f"auto takes {found['auto', GCSS][0] / found['mtc', GCSS][0]:.2f}x the time of mtc"
    for method in ("mtc", "auto"):
        seconds, peak = found[method, GCSS] / found[method, TENTH]
        yield f"{method}, ten times the cells: {seconds:.1f}x the time, {peak:.1f}x the memory"


def _withheld_seconds(places: int) -> float:
    rng = np.random.default_rng(0)
    mean = rng.lognormal(2.85, 1, (places, 1, 1)) * rng.lognormal(0, 0.5, (20, 1))
    counts = rng.poisson(mean * rng.gamma(20, 0.05, (places, 20, 50))).astype(float)
    views = [
        (counts.reshape(-1, 50, 20, 50).sum(1), {0: np.arange(places) // 50}),
        (counts.reshape(places, 20, 5, 10).sum(3), {2: np.arange(50) // 10}),
    ]
    counts[(counts >= 1) & (counts <= 9)] = np.nan
    start = time.perf_counter()
    mtc.complete_array(counts, views, ordered=[2], withheld=(1, 9)).to_array()
    return time.perf_counter() - start


def withheld(work: Path) -> Lines:
    """`auto` on a million counts and on ten million, with about 30% withheld."""
    _, small, large = (isolated(_withheld_seconds, places) for places in (50, 1000, 10_000))
    yield f"{small[0]:.1f} s, {small[1]:.1f} GB and {large[0]:.1f} s, {large[1]:.1f} GB"
    yield f"{large[0] / small[0]:.1f}x the time"


def _write_csv(path: Path) -> None:
    simulated.write_gcss(path, **problems.gcss_arguments(GCSS))


def _csv(work: Path) -> Path:
    if not (path := work / "gcss.csv").exists():
        isolated(_write_csv, path)
    return path


def _read(path: Path, bare: bool) -> float:
    return median_seconds(lambda: (csv.read_csv if bare else read_gcss)(path), 1)


def ingestion(work: Path) -> Lines:
    """A GCSS file of 987,174 rows and 424 columns."""
    runs = [[isolated(_read, _csv(work), bare) for bare in (False, True)] for _ in range(3)]
    (ours, peak), (bare, bare_peak) = np.median(runs, axis=0)
    yield f"mtc {ours:.1f} s, {peak:.1f} GB; PyArrow {bare:.1f} s, {bare_peak:.1f} GB"
    yield f"{ours / bare:.2f}x the time"


def pipeline(work: Path) -> Lines:
    """`completion` with `mtc` and `auto`, from that file to the report."""
    with tempfile.TemporaryDirectory(dir=work) as folder:
        flags = "--env=gcss", f"--params=source.path={_csv(work)},methods=[mtc,auto]"
        seconds, peak = command(*MTC, "run", "--pipeline=completion", *flags, cwd=Path(folder))
    yield f"{seconds:.0f} s, {peak:.1f} GB"


def tiny(work: Path) -> Lines:
    """`mtc complete` on a table of 3,360 cells, after a first call."""
    names = "observed.csv", "by_state.csv", "by_week.csv", "map.csv"
    for name, table in zip(names, simulated.example_tables(), strict=True):
        table.to_csv(work / name, index=False)
    words = (
        "complete observed.csv --coarse by_state.csv --coarse by_week.csv --map map.csv "
        "--group state=county --group week=date --output completed.csv"
    )
    times = [command(*MTC, *words.split(), cwd=work)[0] for _ in range(6)]
    yield f"{statistics.median(times[1:]):.1f} s"


def kernels(work: Path) -> Lines:
    """The kernels at the GCSS shape, against this machine's peaks."""
    yield from isolated(roofline.rates, stored(work, GCSS))[0]


def dask(work: Path) -> Lines:
    """A table beyond the memory of the client, from Parquet to Parquet."""
    if not (folder := work / "shards").exists():
        isolated(beyond_memory.write, folder)
    yield from isolated(beyond_memory.fit, folder)[0]


PARTS = (iteration, largest, threads, kernels, race, full_size, withheld)
PARTS += (ingestion, pipeline, tiny, startup, dask)


def main() -> None:
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--work", type=Path, help="a folder that keeps the simulated inputs")
    args = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as temporary:
        (work := (args.work or Path(temporary)).resolve()).mkdir(parents=True, exist_ok=True)
        for name in args.parts:
            print(f"\n{name}: {parts[name].__doc__}", flush=True)
            for line in parts[name](work):
                print(f"  {line}", flush=True)


if __name__ == "__main__":
    main()
