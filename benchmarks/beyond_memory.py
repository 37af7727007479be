"""`auto` on Dask: a simulated table beyond the client's memory, and what shards cost in PoF."""

import argparse
import os
import tempfile
import threading
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import mtc
from benchmarks.harness import hardware, isolated, peak_gb

COUNTIES, CAUSES, WEEKS = 1800, 100, 52
COUNTIES_A_STATE, OBSERVED, RANK = 40, 0.85, 4
CELL_BYTES = 16  # a position and a value: the least that one machine holds of an observed cell
LARGE = (682, 422, 362)  # the tensor `large`: simulated, and cut even where memory is ample
START = np.datetime64("2023-01-02")


def _rows(columns: dict[str, list[str]], week: int, counts: np.ndarray) -> pd.DataFrame:
    first, second, day = np.unravel_index(np.arange(counts.size), counts.shape)
    pairs = zip(columns.items(), (first, second), strict=True)
    labels = {name: pd.Categorical.from_codes(codes, texts) for (name, texts), codes in pairs}
    return pd.DataFrame(labels | {"date": START + 7 * week + day, "cases": counts.ravel()})


def write(folder: Path, counties: int = COUNTIES) -> None:
    """Poisson counts of low rank, and their totals by state. Each file is one week of every county,
    so that every shard needs rows of every file."""
    rng = np.random.default_rng(0)
    names = [f"county {number:05}" for number in range(counties)]
    states = [f"state {number:03}" for number in range(counties // COUNTIES_A_STATE)]
    causes = [f"cause {number:03}" for number in range(CAUSES)]
    sizes = rng.lognormal(0, 1, (counties, 1)) * rng.gamma(4, 0.25, (counties, RANK))
    rates = rng.gamma(2, 1, (CAUSES, RANK))
    seasons = 1 + 0.5 * np.sin(np.arange(7 * WEEKS)[:, None] / 58 + np.arange(RANK))
    for name in ("observed", "by_state"):
        (folder / name).mkdir(parents=True)
    shape = counties, CAUSES, 7 * WEEKS
    truth = np.lib.format.open_memmap(folder / "truth.npy", "w+", np.int32, shape)
    for week in range(WEEKS):
        days = slice(7 * week, 7 * week + 7)
        truth[..., days] = counts = rng.poisson(np.einsum("ir,jr,kr", sizes, rates, seasons[days]))
        rows = _rows({"county": names, "cause": causes}, week, counts)
        file = f"part-{week:02}.parquet"
        rows[rng.random(len(rows)) < OBSERVED].to_parquet(folder / "observed" / file, index=False)
        totals = counts.reshape(len(states), COUNTIES_A_STATE, CAUSES, 7).sum(1)
        rows = _rows({"state": states, "cause": causes}, week, totals)
        rows.to_parquet(folder / "by_state" / file, index=False)
    pairs = {"county": names, "state": np.repeat(states, COUNTIES_A_STATE)}
    pd.DataFrame(pairs).to_csv(folder / "county_state.csv", index=False)


def _kill_a_worker(shared: Path, killed: list[int]) -> None:
    """Once a shard has been fitted: this process's largest child, which is then fitting another."""
    while not any(shared.glob("*/fit-*.mtc")):
        time.sleep(0.2)
    worker = max(psutil.Process().children(recursive=True), key=lambda p: p.memory_info().rss)
    worker.kill()
    killed.append(worker.pid)


def _check(folder: Path, output: Path) -> str:
    """Every cell is there once, and the given ones are unchanged."""
    truth = np.load(folder / "truth.npy")
    seen, rows, error, size = np.zeros(truth.shape, bool), 0, 0.0, 0.0
    for file in sorted(output.iterdir()):
        part = pd.read_parquet(file, read_dictionary=["county", "cause"])
        labels = (part[name].cat for name in ("county", "cause"))
        cells = tuple(
            c.categories.str.split().str[1].astype(int).to_numpy()[c.codes] for c in labels
        )
        cells += ((part["date"].to_numpy("M8[D]") - START).astype(int),)
        misses, given = part["cases"].to_numpy() - truth[cells], part["observed"].to_numpy()
        assert not misses[given].any()
        seen[cells], rows = True, rows + len(part)
        error, size = error + misses @ misses, size + np.sum(truth[cells][~given] ** 2.0)
    assert seen.all() and rows == seen.size
    return f"{rows:,} rows written; PoF of the hidden cells {1 - np.sqrt(error / size):.4f}"


def fit(folder: Path) -> list[str]:
    """Run it in a fresh process: that process is the client, and holds the scheduler too."""
    with tempfile.TemporaryDirectory(dir=folder) as shared:
        os.environ["MTC_SHARED_DIR"], killed = shared, list[int]()
        threading.Thread(target=_kill_a_worker, args=(Path(shared), killed), daemon=True).start()
        start, output = time.perf_counter(), Path(shared, "completed.parquet")
        result = mtc.complete(
            folder / "observed",
            coarse=[folder / "by_state"],
            maps=[folder / "county_state.csv"],
            scheduler="local",
            show_progress=True,
        )
        fitted = time.perf_counter()
        result.write(output, show_progress=True)
        written, peak, facts = time.perf_counter(), peak_gb(), result.diagnostics
        cells = facts["observed_cells"] * CELL_BYTES / 1e9
        return [
            f"{result.problem.shape}: {facts['observed_cells']:,} observed cells, {cells:.2f} GB",
            f"the client peaked at {peak:.2f} GB; the cells take {cells / peak:.2f} times that",
            f"{facts['shards']} shards, {len(killed)} worker killed; {fitted - start:.0f} s to "
            f"read and fit, {written - fitted:.0f} s to write",
            _check(folder, output),
            f"its own estimate of that {facts['estimated_pof']:.4f}; totals met to "
            f"{facts['max_total_error']:.0e}",
        ]


def compare(args: argparse.Namespace) -> None:
    """PoF of the hidden cells on one machine, in the shards that Dask chooses, and in more."""
    # Imported here, so that they add nothing to the memory of the client in `fit`.
    from benchmarks import accuracy, problems, tensors
    from mtc import cluster
    from mtc.cluster.files import write_problem
    from mtc.cluster.sizing import Load, Workers, choose_layout
    from mtc.core.problem import Indicator
    from mtc.methods import registry
    from mtc.methods.contract import Options
    from mtc.scoring.metrics import score
    from mtc.sources.simulated import gcss_source

    # Totals by period would tell all that the indicator does.
    settings = accuracy.SETTINGS | {"indicator": accuracy.Setting(n_views=1)}
    with cluster.connect("local") as client:
        for name in args.tensors:
            if name == "large":
                source = tensors.with_periods(gcss_source(**problems.gcss_arguments(LARGE)))
            else:
                source = tensors.load(name, args.data)
            truth = source.tensor
            for setting in ["known", "indicator", *["withheld"] * (name in tensors.SMALL_COUNTS)]:
                problem = settings[setting].problem(source, 0)
                if setting == "indicator":  # simulated: each series' mean, with 30% of noise
                    means = np.nan_to_num(truth.cells.to_dense()).mean(2, keepdims=True)
                    means *= np.random.default_rng(0).lognormal(0, 0.3, means.shape)
                    problem = replace(problem, indicators=(Indicator("level", means),))
                fits = {"one machine": registry.fit("auto", problem, Options())}
                layouts = {
                    "chosen": choose_layout(problem, Load.of(problem), "auto", Workers.of(client))
                }
                for count in args.shards:
                    layouts[f"cut in {count}"] = cluster.plan_layout(
                        problem.modes, problem.views, count, True
                    )
                with tempfile.TemporaryDirectory() as work:
                    for index, (how, layout) in enumerate(layouts.items()):
                        write_problem(folder := Path(work, str(index)), layout, problem)
                        shards = cluster.open_shards(folder, client)
                        fits[f"{how} ({len(layout)})"] = cluster.fit(
                            "auto", shards, Options(), folder
                        )
                    scores = {
                        how: score(each.estimate, truth, problem.observed)["pof_hidden"]
                        for how, each in fits.items()
                    }
                shown = ", ".join(f"{how} {pof:.4f}" for how, pof in scores.items())
                print(f"{name} {problem.shape}, {setting}: {shown}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counties", type=int, default=COUNTIES, help="a multiple of 40")
    parser.add_argument("--work", type=Path, help="a folder that keeps the simulated input")
    parser.add_argument("--tensors", nargs="+", help="compare accuracy on these instead")
    parser.add_argument("--data", type=Path, help="the folder with the reference files")
    parser.add_argument("--shards", type=int, nargs="*", default=[2, 4], help="cuts to force")
    args = parser.parse_args()
    print(hardware())
    if args.tensors:
        compare(args)
        return
    with tempfile.TemporaryDirectory() as temporary:
        folder = (args.work or Path(temporary)).resolve() / f"counties-{args.counties}"
        if not (folder / "county_state.csv").exists():
            isolated(write, folder, args.counties)
        print(*isolated(fit, folder)[0], sep="\n")


if __name__ == "__main__":
    main()
