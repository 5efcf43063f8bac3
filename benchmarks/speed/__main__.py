"""Times the workloads beside lme4, glmm and gpboost, one process at a time.

    python -m benchmarks.speed [--skin skin.csv] [--limit 60] [WORKLOAD ...]

It needs `pip install glmm gpboost`, and R with lme4. A peer that is missing or fails is shown as such.
"""

import argparse
import math
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.speed.workloads import LARGE_CROSSED, WORKLOADS

PEERS = ("lme4", "glmm", "gpboost")


def measure(package, name, path, limit):
    """The seconds, and the table's cell. Past the limit the seconds are a lower bound, and on failure infinite."""
    if name in LARGE_CROSSED and package not in ("vbglmm", "gpboost"):
        return math.inf, "not run"
    command = [sys.executable, "-m", "benchmarks.speed.time_one", package, name, path]
    if package == "lme4":
        workload = WORKLOADS[name]
        command = ["Rscript", Path(__file__).with_name("time_lme4.R"), workload.formula, workload.family, path]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=limit + 10, check=True)
    except subprocess.TimeoutExpired:
        return limit, f"over {limit:g}"
    except FileNotFoundError:
        return math.inf, "missing"
    except subprocess.CalledProcessError as error:
        print(f"{package} on {name}: {error.stderr.strip().splitlines()[-1:]}", file=sys.stderr)
        return math.inf, "failed"
    seconds, megabytes = map(float, done.stdout.split()[-2:])
    return seconds, f"{seconds:.3g} ({megabytes:.0f})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*")
    parser.add_argument("--skin", help="the skin trial's CSV file, without which its two workloads are left out")
    parser.add_argument("--limit", type=float, default=60, help="seconds after which a peer is stopped")
    arguments = parser.parse_args()
    names = [name for name in arguments.workloads or WORKLOADS if arguments.skin or WORKLOADS[name].source != "skin"]
    print("Seconds (peak MB). A ratio above 1 means that vbglmm is faster.\n")
    print("| Workload | Rows | vbglmm | lme4 | glmm | gpboost | lme4 / vbglmm | Best peer / vbglmm |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as folder:
        WORKLOADS["six_cities"].data().to_csv(Path(folder) / "six_cities.csv", index=False)
        for name in names:
            data, path = WORKLOADS[name].data(arguments.skin), Path(folder) / f"{name}.csv"
            data.to_csv(path, index=False)
            found = {}
            for package in ("vbglmm", *PEERS) * 2:  # twice round, since a machine's speed can drift
                if package not in found or found[package][0] < 5.0:
                    result = measure(package, name, path, arguments.limit)
                    found[package] = min(found.get(package, result), result)
            ratios = [
                f"{'over ' * cell.startswith('over')}{seconds / found['vbglmm'][0]:.3g}"
                for seconds, cell in (found["lme4"], min(found[peer] for peer in PEERS))
            ]
            cells = [name, f"{len(data):,}", *(cell for _, cell in found.values()), *ratios]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
