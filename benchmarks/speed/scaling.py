"""How time and memory grow with rows and shrink with threads, and what start-up and the steps after a fit cost.

python -m benchmarks.speed.scaling [SECTION ...]
"""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from benchmarks.speed.time_one import peak_megabytes
from benchmarks.speed.workloads import WORKLOADS, logit_intercept, ratings

FIT_SIX_CITIES = "import vbglmm as v; str(v.fit('wheeze ~ age + smoke + (1 | id)', v.datasets.load('six_cities'), 'binomial').summary())"  # noqa: E501


def timed(function, *arguments, **options):
    started = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - started


def python(code, **environment):
    """What a new process prints, and the seconds that it takes."""
    done, seconds = timed(
        subprocess.run, [sys.executable, "-c", code], env=os.environ | environment, stdout=subprocess.PIPE, check=True
    )
    return done.stdout.decode().split(), seconds


def fit(workload, data, formula=None):
    import vbglmm

    result = vbglmm.fit(formula or workload.formula, data, workload.family)
    str(result.summary())
    return result


def fit_alone(name, rows=None, repeats=3):
    """For a child process: prints the best time, and the peak memory with the data frame in it."""
    fit(WORKLOADS["six_cities"], WORKLOADS["six_cities"].data())
    data = logit_intercept(rows) if rows else WORKLOADS[name].data()
    print(min(timed(fit, WORKLOADS[name], data)[1] for _ in range(repeats)), peak_megabytes())


def child(call, **environment):
    return [float(word) for word in python(f"from benchmarks.speed.scaling import *; {call}", **environment)[0]]


def rows():
    small, large = (child(f"fit_alone('logit_intercept', {count}, 2)") for count in (10**6, 10**7))
    print(f"10^6 rows: {small[0]:.2f} s, {small[1]:.0f} MB. 10^7 rows: {large[0]:.1f} s, {large[1]:.0f} MB.", end=" ")
    print(f"Time grows {large[0] / small[0]:.1f} times.")


def fit_ratings(rows, users, items):
    """For a child process, as `fit_alone`."""
    fit(WORKLOADS["ratings"], ratings(50_000, 10_000, 5_000))
    print(timed(fit, WORKLOADS["ratings"], ratings(rows, users, items))[1], peak_megabytes())


def crossed():
    for sizes in ((200_000, 20_000, 10_000), (2_000_000, 200_000, 100_000), (20_000_000, 140_000, 27_000)):
        print("{:,} rows of {:,} by {:,}: {:.3g} s, {:.0f} MB.".format(*sizes, *child(f"fit_ratings{sizes}")))


def ordinal():
    """Five levels against two, cut from one latent response."""
    import vbglmm

    data, generator = logit_intercept(), np.random.default_rng(5)
    effects = generator.normal(size=data["id"].max() + 1)[data["id"]]
    latent = generator.logistic(2.5 * data["t"] + 0.5 * data["x1"] - 0.3 * data["x2"] - 1.5 + 1.2 * effects)
    seconds = {}
    for family, cuts in (("binomial", [0.0]), ("ordinal", [-2.0, -0.7, 0.7, 2.0])) * 3:
        arguments = WORKLOADS["logit_intercept"].formula, data.assign(y=np.digitize(latent, cuts)), family
        fitted, fitting = timed(vbglmm.fit, *arguments)
        seconds[family] = min(fitting + timed(fitted.summary)[1], seconds.get(family, np.inf))
    print("10^6 rows: {binomial:.2f} s if binary, {ordinal:.2f} s if ordinal.".format(**seconds))


def threads():
    for name in ("logit_intercept", "poisson_slope", "logit_crossed", "insteval"):
        seconds = [child(f"fit_alone({name!r})", NUMBA_NUM_THREADS=count)[0] for count in "121212"]
        one, two = min(seconds[::2]), min(seconds[1::2])
        print(f"{name}: {one:.2f} s on one thread, {two:.2f} s on two, {one / two:.2f} times faster.")


def afterwards():
    import vbglmm

    for name, smaller in (("six_cities", "wheeze ~ age + (1 | id)"), ("logit_intercept", "y ~ t + x1 + x2 + (1 | id)")):
        workload, data = WORKLOADS[name], WORKLOADS[name].data()
        for _ in range(2):  # the first round compiles
            (one, first), (two, second) = timed(fit, workload, data), timed(fit, workload, data, smaller)
            predicting, comparing = timed(one.predict, data)[1], timed(vbglmm.compare, {"one": one, "two": two})[1]
        print(
            f"{name}: fit {first:.3f} s, predict {predicting:.3f} s; "
            f"two fits {first + second:.3f} s, compare {comparing:.3f} s."
        )
    print(
        f"to_arviz on 10^6 rows: {timed(one.to_arviz)[1]:.1f} s, with the process peaking at {peak_megabytes():.0f} MB."
    )


def startup():
    code = (
        "import time, pandas, scipy, formulaic; t = time.perf_counter(); import vbglmm; print(time.perf_counter() - t)"
    )
    print(f"import vbglmm adds {min(float(python(code)[0][0]) for _ in range(3)):.2f} s.")
    with tempfile.TemporaryDirectory() as folder:
        first, *later = (python(FIT_SIX_CITIES, NUMBA_CACHE_DIR=folder)[1] for _ in range(4))
    print(f"A new process fits six cities in {min(later):.2f} s, and in {first:.1f} s the very first time.")


if __name__ == "__main__":
    for section in sys.argv[1:] or ("startup", "rows", "crossed", "ordinal", "threads", "afterwards"):
        globals()[section]()
