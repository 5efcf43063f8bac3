"""Times a whole new process that has no compiled kernels, as a multiple of importing the libraries that it needs.

python -m benchmarks.speed.first_fit [--repeats 3] [MODEL ...]
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time

IMPORTS = "import pandas, scipy.stats, scipy.sparse, formulaic"
# The formula, a smaller one to compare it with, and the family.
MODELS = {
    "sleepstudy": ("Reaction ~ Days + (Days | Subject)", "Reaction ~ Days + (1 | Subject)", "gaussian"),
    "six_cities": ("wheeze ~ age + smoke + (1 | id)", "wheeze ~ age + (1 | id)", "binomial"),
}
SCRIPT = """
import sys, time, vbglmm
name, formula, smaller, family, goes_on = sys.argv[1:]
data = vbglmm.datasets.load(name)
fit = vbglmm.fit(formula, data, family)
str(fit.summary())
if goes_on:
    other = vbglmm.fit(smaller, data, family)
    for call in (lambda: fit.predict(data), lambda: vbglmm.compare({"larger": fit, "smaller": other})):
        start = time.perf_counter()
        call()
        print(time.perf_counter() - start)
"""


def run(cache, *arguments):
    """The seconds from a process's start to its end, and the numbers that it printed."""
    environment, start = os.environ | {"NUMBA_CACHE_DIR": cache}, time.perf_counter()
    done = subprocess.run([sys.executable, "-c", *arguments], env=environment, capture_output=True, check=True)
    return time.perf_counter() - start, [float(word) for word in done.stdout.split()]


def measure(name):
    with tempfile.TemporaryDirectory() as cache:
        before, _ = run(cache, IMPORTS)
        first, _ = run(cache, SCRIPT, name, *MODELS[name], "")
        imports = (before + run(cache, IMPORTS)[0]) / 2
        later, _ = run(cache, SCRIPT, name, *MODELS[name], "")
        _, (predict, compare) = run(cache, SCRIPT, name, *MODELS[name], "yes")
    return imports, first, first / imports, later, predict, compare


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--repeats", type=int, default=3, help="the table has the medians of this many, in seconds")
    arguments = parser.parse_args()
    print("| Model | Imports | First process | Ratio | Later process | First `predict` | First `compare` |")
    print("|---" * 7 + "|")
    for name in arguments.models:
        columns = zip(*(measure(name) for _ in range(arguments.repeats)), strict=True)
        print(f"| {name} |", *(f"{statistics.median(column):.1f} |" for column in columns), flush=True)


if __name__ == "__main__":
    main()
