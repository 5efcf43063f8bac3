"""Time `refit` and `fixef` on simulated responses of the sleep study, beside lme4's. Needs R with lme4.

Usage: python benchmarks/speed/refits.py
"""

import subprocess
import time

import vbglmm

FORMULAS = ("Reaction ~ Days + (Days | Subject)", "Reaction ~ Days + (1 | Subject)")
RESPONSES = 100
IN_R = """
suppressMessages(library(lme4)); model <- lmer({formula}, sleepstudy); responses <- simulate(model, {count}, seed = 1)
loop <- function() for (y in responses) fixef(suppressWarnings(suppressMessages(refit(model, y))))
cat(min(replicate(2, system.time(loop())[["elapsed"]])))
"""


def seconds_of_loop(fit: vbglmm.Fit) -> float:
    responses = fit.simulate(RESPONSES)
    start = time.perf_counter()
    for _, response in responses.items():
        fit.refit(response).fixef()
    return time.perf_counter() - start


def main() -> None:
    for formula in FORMULAS:
        fit = vbglmm.fit(formula, vbglmm.datasets.load("sleepstudy"))
        ours = min(seconds_of_loop(fit) for _ in range(2))
        script = IN_R.format(formula=formula, count=RESPONSES)
        theirs = float(subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True).stdout)
        each = 1e3 / RESPONSES
        print(f"{formula}: {ours * each:.1f} ms, lme4 {theirs * each:.1f} ms, ratio {ours / theirs:.2f}")


if __name__ == "__main__":
    main()
