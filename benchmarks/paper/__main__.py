"""Rerun the tables, selection rates and figures of Nott, Tran, Kuk and Kohn: python -m benchmarks.paper"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import pandas as pd

import vbglmm
from benchmarks.paper import real_data, simulations
from benchmarks.paper.common import fit, sample

# Replications by (meanfield, stochastic): the default, and the paper's count.
COUNTS = {"table1": ((50, 50), 50), "selection": ((100, 20), 100), "table2": ((10, 10), 10)}
PARTS = ("table1", "selection", "table2", "table3", "figures")


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="run only these parts")
    parser.add_argument("--skin", type=Path, help="the skin cancer trial as CSV, for Table 3 and Figure 4")
    parser.add_argument("--out", type=Path, default=Path("build/paper"), help="where to write (default: %(default)s)")
    parser.add_argument("--full", action="store_true", help="use the paper's replication counts for both methods")
    parser.add_argument("--draws", type=int, default=500, help="MCMC draws a chain (default: %(default)s)")
    for name, (default, _) in COUNTS.items():
        parser.add_argument(
            f"--{name}", nargs=2, type=int, metavar=("MEANFIELD", "STOCHASTIC"), help=f"replications {default}"
        )
    return parser.parse_args()


def markdown(table: pd.DataFrame) -> str:
    def text(value: object) -> str:
        return (
            f"{value:.1f}"
            if isinstance(value, float) and abs(value) >= 100
            else f"{value:.3g}"
            if isinstance(value, float)
            else str(value)
        )

    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(text, row))} |" for row in rows)


def main() -> None:
    arguments = parse()
    skin = None if arguments.skin is None else pd.read_csv(arguments.skin)
    arguments.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", vbglmm.VbglmmWarning)  # fits that did not converge are counted instead
    warnings.simplefilter("ignore", FutureWarning)

    def counts(name: str) -> dict[str, int]:
        default, published = COUNTS[name]
        chosen = getattr(arguments, name) or ((published, published) if arguments.full else default)
        return dict(zip(("meanfield", "stochastic"), chosen, strict=True))

    # Compile and import everything first, so that no timing includes it.
    small = "y ~ x + (1 | id)", vbglmm.datasets.simulate_poisson(20), "poisson"
    fit(*small, "stochastic", pieces=2)[0].lpds(nodes=1)
    sample(*small, draws=4)

    parts: dict[str, Callable[[], pd.DataFrame]] = {
        "table1": lambda: simulations.number_of_pieces(counts("table1")),
        "selection": lambda: simulations.selection(counts("selection")),
        "table2": lambda: simulations.against_mcmc(counts("table2"), arguments.draws),
        "table3": lambda: real_data.skin_models(skin),
        "figures": lambda: real_data.figures(skin, arguments.draws, arguments.out),
    }
    if skin is None:
        print("Without --skin, Table 3 and Figure 4 are left out.\n")
    for name in arguments.only:
        if name == "table3" and skin is None:
            continue
        started = time.process_time()
        report = f"## {name}\n\n{markdown(parts[name]())}\n\n{time.process_time() - started:.0f} CPU seconds in all.\n"
        (arguments.out / f"{name}.md").write_text(report, encoding="utf-8")
        print(report, flush=True)


if __name__ == "__main__":
    main()
