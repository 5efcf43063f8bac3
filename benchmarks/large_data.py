"""Fit a logistic random-intercept model to Parquet files that do not fit in the workers' memory.

    python benchmarks/large_data.py --rows 50_000_000

It simulates the files, fits them on a local cluster of two workers and then of one, and prints tables for
docs/measurements/large-data.md. It fails if an estimate is far from the truth, a worker is lost, or the client passes
1 GB.
"""

import argparse
import itertools
import math
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

FORMULA = "y ~ x1 + x2 + arm + (1 | id)"
TRUTH = {"Intercept": -1.0, "x1": 0.5, "x2": -0.3, "arm[T.b]": 0.2, "arm[T.c]": 0.4, "sd(Intercept|id)": 1.0}
ROWS_A_GROUP, ROWS_A_FILE = 10, 1_000_000
MEGABYTE = 1e6
LARGE_ROWS, LARGE_WORKERS, SHUFFLE_STAGES = 1e9, 100, 2


@dataclass(frozen=True)
class Run:
    """One fit. `seconds` are by phase. `shuffled` is the bytes moved before the rounds, and `moved` those in each."""

    workers: int
    seconds: dict[str, float]
    shuffled: float
    moved: list[float]
    tasks: int
    pieces: int
    rounds: int
    client_peak: float
    worker_peak: float
    lost_workers: int
    converged: bool
    estimates: pd.DataFrame

    @property
    def total(self) -> float:
        return sum(self.seconds.values())


def simulate(folder: Path, rows: int) -> None:
    """Every row draws its group at random, so each group is scattered over the files."""
    generator = np.random.default_rng(0)
    effects = generator.normal(0.0, TRUTH["sd(Intercept|id)"], rows // ROWS_A_GROUP)
    for number, start in enumerate(range(0, rows, ROWS_A_FILE)):
        count = min(ROWS_A_FILE, rows - start)
        group, arm = generator.integers(len(effects), size=count), generator.integers(3, size=count)
        x1, x2 = generator.standard_normal((2, count))
        eta = TRUTH["Intercept"] + TRUTH["x1"] * x1 + TRUTH["x2"] * x2 + effects[group]
        eta += np.array([0.0, TRUTH["arm[T.b]"], TRUTH["arm[T.c]"]])[arm]
        y = (generator.random(count) < special.expit(eta)).astype(np.int8)
        table = {"y": y, "x1": x1, "x2": x2, "arm": pd.Categorical.from_codes(arm, ["a", "b", "c"]), "id": group}
        pd.DataFrame(table).to_parquet(folder / f"part-{number:04}.parquet")


def peak_memory() -> float:
    """This process's largest resident size, in bytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1.0 if sys.platform == "darwin" else 1024.0)


def network_bytes() -> float:
    """All that has crossed the loopback interface: tasks, results, transfers between workers, and heartbeats."""
    import psutil

    counters = psutil.net_io_counters(pernic=True)
    return float(sum(each.bytes_sent for name, each in counters.items() if name in ("lo", "lo0")))


def measure(folder: Path, workers: int, memory: str) -> Run:
    """Runs in a process of its own, which is the client and also hosts the scheduler."""
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    import vbglmm
    from vbglmm.pieces import objective, structured

    marks: list[tuple[str, float, float]] = []

    def mark(phase: str) -> None:
        marks.append((phase, time.perf_counter(), network_bytes()))

    def marked(function: Any, phase: str) -> Any:
        return lambda *arguments: (mark(phase), function(*arguments))[1]

    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=memory,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=40,
    )
    with cluster, Client(cluster) as client:
        sample = pd.read_parquet(min(folder.iterdir())).head(40_000).assign(id=lambda rows: rows["id"] % 4000)
        vbglmm.fit(FORMULA, dd.from_pandas(sample, npartitions=2), "binomial", client=client, progress=False)
        processes, tasks = client.run(os.getpid), cluster.scheduler.n_tasks  # the kernels are now compiled and loaded

        structured._run_pilot = marked(structured._run_pilot, "pilot")
        objective.PiecesObjective._round = marked(objective.PiecesObjective._round, "rounds")
        structured._collect = marked(structured._collect, "finish")
        mark("prepare")
        fit = vbglmm.fit(FORMULA, dd.read_parquet(folder), "binomial", client=client, progress=False)
        fit.summary()
        mark("end")
        spans = [(start[0], end[1] - start[1], end[2] - start[2]) for start, end in itertools.pairwise(marks)]
        return Run(
            workers,
            {name: sum(seconds for phase, seconds, _ in spans if phase == name) for name, _, _ in spans},
            spans[0][2],
            [moved for phase, _, moved in spans if phase == "rounds"],
            cluster.scheduler.n_tasks - tasks,
            fit.diagnostics["pieces"],
            fit.diagnostics["rounds"],
            peak_memory(),
            max(client.run(peak_memory).values()),
            len(set(processes.values()) - set(client.run(os.getpid).values())),
            fit.converged,
            pd.concat([fit.fixef(), fit.varcorr()]),
        )


def print_table(header: list[str], rows: list[list[str]]) -> None:
    print("\n" + "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]))


def print_runs(runs: list[Run]) -> None:
    lines = {
        "Whole fit and summary": lambda run: f"{run.total:.0f} s",
        "Reading, learning the columns, shuffling": lambda run: f"{run.seconds['prepare']:.0f} s",
        "Pilot fit of one piece": lambda run: f"{run.seconds['pilot']:.1f} s",
        "Rounds": lambda run: f"{run.rounds}, in {run.seconds['rounds']:.0f} s",
        "Random effects, and the search for doubts": lambda run: f"{run.seconds['finish']:.0f} s",
        "Pieces": lambda run: f"{run.pieces}",
        "Network traffic before the rounds": lambda run: f"{run.shuffled / MEGABYTE:,.0f} MB",
        "Network traffic in each round": lambda run: ", ".join(f"{one / MEGABYTE:.2f}" for one in run.moved) + " MB",
        "Peak memory of a worker": lambda run: f"{run.worker_peak / MEGABYTE:,.0f} MB",
        "Peak memory of the client, with the scheduler": lambda run: f"{run.client_peak / MEGABYTE:,.0f} MB",
    }
    header = ["", *(f"{run.workers} worker{'s' * (run.workers > 1)}" for run in runs)]
    print_table(header, [[name, *map(show, runs)] for name, show in lines.items()])
    if len(runs) > 1:
        (many, few), ratio = runs[:2], runs[1].seconds["rounds"] / runs[0].seconds["rounds"]
        print(f"\nSpeed-up from {few.workers} to {many.workers}: {few.total / many.total:.2f} ({ratio:.2f} in rounds).")


def print_estimate(runs: list[Run], rows: int) -> None:
    """Work grows with the rows and is shared by the workers. The pilot and the scheduler are not shared."""
    run = runs[0]
    own_traffic = min(moved for each in runs for moved in each.moved)  # of a round in which no piece moved
    growth, share = LARGE_ROWS / rows, run.workers / LARGE_WORKERS
    pieces, factor = run.pieces * growth, f"× {growth:g} × {run.workers} / {LARGE_WORKERS}"
    shuffle_tasks = SHUFFLE_STAGES * pieces * math.sqrt(pieces)
    tasks = shuffle_tasks + growth * max(run.tasks - run.pieces * math.ceil(rows / ROWS_A_FILE), 0)
    prepare, fitting = run.seconds["prepare"], run.seconds["rounds"] + run.seconds["finish"]
    lines = [
        ("Reading and shuffling, now in two stages", f"{prepare:.0f} s {factor} × 2", prepare * growth * share * 2),
        ("Pilot", "one piece, as before", run.seconds["pilot"]),
        (f"{run.rounds} rounds, the effects and the doubts", f"{fitting:.0f} s {factor}", fitting * growth * share),
        ("Scheduling", f"{tasks:,.0f} tasks at an assumed 1 ms", tasks / 1000),
    ]
    lines.append(("Total", "", sum(seconds for _, _, seconds in lines)))
    print(
        f"\nEstimate, not a measurement, for {LARGE_ROWS:,.0f} rows on {LARGE_WORKERS} workers ({pieces:,.0f} pieces):"
    )
    print_table(["Step", "Worked out as", "Time"], [[step, how, f"{seconds:.0f} s"] for step, how, seconds in lines])
    print(f"\nA round would move about {growth * own_traffic / MEGABYTE:,.0f} MB, and any piece that Dask moves.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=50_000_000)
    parser.add_argument("--workers", type=int, nargs="+", default=[2, 1], help="the clusters to try, in turn")
    parser.add_argument("--memory", default="2GB", help="each worker's limit")
    options = parser.parse_args()
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        simulate(Path(folder), options.rows)
        size = sum(path.stat().st_size for path in Path(folder).iterdir())
        print(f"{FORMULA}: {options.rows:,} rows, {size / MEGABYTE:,.0f} MB of Parquet", flush=True)
        for workers in options.workers:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                runs.append(pool.submit(measure, Path(folder), workers, options.memory).result())
            print(f"{workers} worker(s): {runs[-1].total:.0f} s", file=sys.stderr, flush=True)
    print_runs(runs)
    estimates = runs[0].estimates
    errors = (estimates["mean"] - pd.Series(TRUTH)) / estimates["sd"]
    rows = [
        [
            f"`{name}`".replace("|", r"\|"),
            f"{TRUTH[name]:g}",
            f"{row['mean']:.4f}",
            f"{row['sd']:.4f}",
            f"{errors[name]:+.1f}",
        ]
        for name, row in estimates.iterrows()
    ]
    print_table(["Parameter", "Truth", "Mean", "SD", "Error in SDs"], rows)
    print_estimate(runs, options.rows)
    if errors.abs().max() > 4.0 or any(run.lost_workers or run.client_peak > 1e9 or not run.converged for run in runs):
        sys.exit(
            "FAILED: an estimate is over 4 SDs off, a fit lost a worker or did not converge, or the client passed 1 GB."
        )


if __name__ == "__main__":
    main()
